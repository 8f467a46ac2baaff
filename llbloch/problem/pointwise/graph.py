"""UFL expressions at one point, as a graph of scalar operations in which equal parts are one node.

The graph is evaluated by NumPy (values.py), bounded over spans of time (intervals.py) and printed as C
(printing.py). An operation is named as in NumPy.
"""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.domain import extract_unique_domain

from ...physics.lookups import Lookup, Schedule

#: What a node may depend on, besides Constants and Functions. UNKNOWN is anything that has no value at a point.
TIME, SYMBOL, UNKNOWN = "time", "symbol", "unknown"
OPERATIONS = {
    **{getattr(classes, name.title()): name for name in "sqrt exp sin cos tan sinh cosh tanh erf abs power".split()},  # noqa: SIM905
    classes.Sum: "add", classes.Product: "multiply", classes.Division: "divide", classes.Ln: "log",
    classes.Asin: "arcsin", classes.Acos: "arccos", classes.Atan: "arctan", classes.Atan2: "arctan2",
    classes.MinValue: "minimum", classes.MaxValue: "maximum", classes.Conditional: "where",
    classes.LT: "less", classes.LE: "less_equal", classes.GT: "greater", classes.GE: "greater_equal",
    classes.EQ: "equal", classes.NE: "not_equal",
    classes.AndCondition: "logical_and", classes.OrCondition: "logical_or", classes.NotCondition: "logical_not",
}  # fmt: skip
#: The elements whose Functions are sampled.
FAMILIES = {"Lagrange", "Discontinuous Lagrange", "Kong-Mulder-Veldhuizen"}


class NotPointwise(Exception):
    """An expression is not of the kind that was asked for."""


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    #: Operands come before the nodes that use them.
    index: int
    op: str
    operands: tuple["Node", ...]
    #: A number, a symbol's name, a Constant or a Function with its component, or a Python function.
    payload: Any
    #: The Constants and Functions that it depends on, and any of TIME, SYMBOL and UNKNOWN.
    sources: frozenset


def below(roots: Iterable[Node], into: Callable[[Node], bool] = lambda node: True) -> list[Node]:
    """The roots and all that they use, operands first. The search goes only `into` some nodes."""
    found, pending = set(), list(roots)
    while pending:
        if (node := pending.pop()) not in found:
            found.add(node)
            pending += node.operands if into(node) else ()
    return sorted(found, key=lambda node: node.index)


def functions(nodes: Iterable[Node]) -> list[fd.Function]:
    """The Functions that vary in space, among those that the nodes depend on."""
    return list(dict.fromkeys(node.payload[0] for node in below(nodes) if node.op == "field"))


class Clocked(Protocol):
    """A Model, or a heat equation."""

    @property
    def time(self) -> fd.Constant: ...

    @property
    def updates(self) -> Sequence[Callable[[float], None]]: ...


class Graph:
    def __init__(self, model: Clocked, mesh: fd.MeshGeometry) -> None:
        self.mesh, self._nodes = mesh, dict[tuple, Node]()
        self.zero, self.one = self.number(0), self.number(1)
        self.time = self._node("time", sources=[TIME])
        #: The terminals that stand for something else.
        self._defined: dict[Any, Node] = {model.time: self.time}
        for update in model.updates:
            if isinstance(update, Schedule):
                self._defined[update.value] = self._node("table", (self.time,), update)
            elif isinstance(update, Lookup):
                call = self._node("call", tuple(self.scalars(e)[0] for e in update.inputs), update.function)
                self._defined |= {output: self._node("item", (call,), i) for i, output in enumerate(update.outputs)}

    def number(self, value: float) -> Node:
        # Signs stand outside, so that opposite coefficients are seen to be so.
        return self.make("negative", self.number(-value)) if value < 0 else self._node("number", (), float(value))

    def symbol(self, *name: Any) -> Node:
        return self._node("symbol", (), name, [SYMBOL])

    def make(self, op: str, *operands: Node) -> Node:
        a, b = operands[0], operands[-1]
        if op == "negative" and (a.op == "negative" or a is self.zero):
            return a.operands[0] if a.operands else a
        if op == "add" and self.zero in operands:
            return b if a is self.zero else a
        if op in ("multiply", "divide"):
            if a is self.zero or (op == "multiply" and b is self.zero):
                return self.zero
            if b is self.one or (op == "multiply" and a is self.one):
                return a if b is self.one else b
            if "negative" in (a.op, b.op):
                flipped = (a.operands[0], b) if a.op == "negative" else (a, b.operands[0])
                return self.make("negative", self.make(op, *flipped))
        if op == "square":
            return self.make("multiply", a, a)
        if op == "multiply" and a is b:
            return self._node("square", (a,))
        if op == "power" and b.op == "number" and b.payload in range(1, 100):
            half = self.make("power", a, self.number(b.payload // 2)) if b.payload > 1 else self.one
            return self.make("multiply", self.make("multiply", half, half), a if b.payload % 2 else self.one)
        if op == "where" and operands[1] is b:
            return b
        return self._node(op, tuple(sorted(operands, key=lambda n: n.index)) if op in ("add", "multiply") else operands)

    def sum(self, nodes: Iterable[Node]) -> Node:
        return functools.reduce(functools.partial(self.make, "add"), nodes, self.zero)

    def dot(self, a: Iterable[Node], b: Iterable[Node]) -> Node:
        return self.sum(self.make("multiply", *pair) for pair in zip(a, b))

    def scalars(self, expression: Expr, symbols: Mapping[Any, str] | None = None) -> list[Node]:
        """Each component. Those of the terminals in `symbols`, and of their gradients, become (name, *component)."""
        expression = expand_derivatives(ufl.as_ufl(expression))
        known: dict[tuple, Node] = {}

        def visit(e: Any, component: tuple[int, ...], indices: dict[int, int]) -> Node:
            key = id(e), component, *(indices[i] for i in e.ufl_free_indices)
            if key not in known:
                known[key] = self._translate(e, component, indices, visit, symbols or {})
            return known[key]

        return [visit(expression, component, {}) for component in np.ndindex(expression.ufl_shape)]

    def affine(self, node: Node, symbols: Iterable[Node]) -> dict[Node, Node]:
        """The factor of each symbol in a node that is affine in them, and the rest as the factor of `one`."""
        parts = {symbol: {symbol: self.one} for symbol in symbols}
        for n in below([node]):
            varying = [operand in parts for operand in n.operands]
            if not any(varying):
                continue
            linear = {"add": True, "negative": True, "multiply": not all(varying), "divide": not varying[-1],
                      "where": not varying[0]}  # fmt: skip
            if not linear.get(n.op):
                raise NotPointwise("is not linear in the gradient of u")
            split = [parts.get(operand, {self.one: operand}) for operand in n.operands]
            summands = {"add": [True, True], "where": [False, True, True]}.get(n.op, varying)
            parts[n] = {
                key: self.make(n.op, *(s.get(key, self.zero) if is_summand else operand
                                       for s, operand, is_summand in zip(split, n.operands, summands)))
                for s, is_summand in zip(split, summands) if is_summand for key in s
            }  # fmt: skip
        return {key: factor for key, factor in parts.get(node, {self.one: node}).items() if factor is not self.zero}

    def _node(self, op: str, operands: tuple = (), payload: Any = None, sources: Iterable = ()) -> Node:
        if (key := (op, operands, payload)) not in self._nodes:
            depends = frozenset(sources).union(*(operand.sources for operand in operands))
            self._nodes[key] = Node(len(self._nodes), op, operands, payload, depends)
        return self._nodes[key]

    def _translate(self, e: Any, component: tuple, indices: dict, visit: Callable, symbols: Mapping) -> Node:
        operands = e.ufl_operands
        match e:
            case classes.Indexed():
                fixed = (int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()] for i in operands[1])
                return visit(operands[0], tuple(fixed), indices)
            case classes.IndexSum():
                index = operands[1][0].count()
                return self.sum(visit(operands[0], component, indices | {index: n}) for n in range(e.dimension()))
            case classes.ComponentTensor():
                return visit(operands[0], (), indices | {i.count(): n for i, n in zip(operands[1], component)})
            case classes.ListTensor():
                return visit(operands[component[0]], component[1:], indices)
            case classes.Variable() | classes.Conj() | classes.Real():
                return visit(operands[0], component, indices)
            case classes.Grad() if operands[0] in symbols:
                return self.symbol(symbols[operands[0]], *component)
            case classes.Terminal():
                return self.symbol(symbols[e], *component) if e in symbols else self._terminal(e, component)
        if op := OPERATIONS.get(type(e)):
            return self.make(op, *(visit(o, component if o.ufl_shape else (), indices) for o in operands))
        return self._node("unknown", (), type(e).__name__, [UNKNOWN])

    def _terminal(self, e: Any, component: tuple[int, ...]) -> Node:
        if e in self._defined:
            return self._defined[e]
        if isinstance(e, classes.Zero | classes.RealValue):
            return self.number(float(e) if isinstance(e, classes.RealValue) else 0)
        if isinstance(e, classes.Identity):
            return self.number(component[0] == component[1])
        flat = int(np.ravel_multi_index(component, e.ufl_shape)) if component else 0
        if isinstance(e, classes.SpatialCoordinate) and extract_unique_domain(e) is self.mesh:
            e = self.mesh.coordinates
        element = e.ufl_element() if isinstance(e, fd.Function) else None
        if isinstance(e, fd.Constant) or (element and element.family() == "Real"):
            return self._node("constant", (), (e, flat), [e])
        if element and element.family() in FAMILIES and element.mapping() == "identity":  # noqa: SIM102
            if e.function_space().mesh() is self.mesh:
                return self._node("field", (), (e, flat), [e])
        return self._node("unknown", (), type(e).__name__, [UNKNOWN])
