"""UFL expressions at one point, as a graph of scalar operations in which equal parts are one node.

The graph is evaluated by NumPy (values.py), bounded over spans of time (solvers/planning/intervals.py) and printed as C
(compiled/printing.py). An operation is named as in NumPy. These are the other kinds of node:

    op          payload                      operands
    "number"    a float that is not negative
    "symbol"    a name and its indices
    "time"
    "constant"  a Constant and its component
    "field"     a Function and its component
    "table"     a Schedule                   the time
    "call"      a Lookup's function          its inputs
    "item"      which of its outputs         the call
    "unknown"   the name of the UFL class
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
#: The elements whose Functions are sampled.
FAMILIES = {"Lagrange", "Discontinuous Lagrange", "Kong-Mulder-Veldhuizen"}
#: Whole powers below this become products, which are far faster than C's pow.
MAX_POWER = 100

OPERATIONS = {
    classes.Sum: "add",
    classes.Product: "multiply",
    classes.Division: "divide",
    classes.Power: "power",
    classes.Abs: "abs",
    classes.Sqrt: "sqrt",
    classes.Exp: "exp",
    classes.Ln: "log",
    classes.Erf: "erf",
    classes.Sin: "sin",
    classes.Cos: "cos",
    classes.Tan: "tan",
    classes.Sinh: "sinh",
    classes.Cosh: "cosh",
    classes.Tanh: "tanh",
    classes.Asin: "arcsin",
    classes.Acos: "arccos",
    classes.Atan: "arctan",
    classes.Atan2: "arctan2",
    classes.MinValue: "minimum",
    classes.MaxValue: "maximum",
    classes.Conditional: "where",
    classes.LT: "less",
    classes.LE: "less_equal",
    classes.GT: "greater",
    classes.GE: "greater_equal",
    classes.EQ: "equal",
    classes.NE: "not_equal",
    classes.AndCondition: "logical_and",
    classes.OrCondition: "logical_or",
    classes.NotCondition: "logical_not",
}

#: A component of a tensor, and the values of UFL's free indices, by their counts.
Component = tuple[int, ...]
Indices = dict[int, int]


class NotPointwise(Exception):
    """An expression is not of the kind that was asked for."""


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """One scalar of a Graph. Equal nodes are the same object."""

    #: Operands come before the nodes that use them.
    index: int
    op: str
    operands: tuple["Node", ...]
    #: What the table at the top of this module lists for each kind.
    payload: Any
    #: The Constants and Functions that it depends on, and any of TIME, SYMBOL and UNKNOWN.
    sources: frozenset


def below(roots: Iterable[Node], into: Callable[[Node], bool] = lambda node: True) -> list[Node]:
    """Returns the roots and all that they use, operands first. The search goes only `into` some nodes."""
    found = set()
    pending = list(roots)
    while pending:
        node = pending.pop()
        if node not in found:
            found.add(node)
            if into(node):
                pending += node.operands
    return sorted(found, key=lambda node: node.index)


def functions(nodes: Iterable[Node]) -> list[fd.Function]:
    """Returns the Functions that vary in space, among those that the nodes depend on."""
    return list(dict.fromkeys(node.payload[0] for node in below(nodes) if node.op == "field"))


class Clocked(Protocol):
    """A Model, or a heat equation."""

    @property
    def time(self) -> fd.Constant: ...

    @property
    def updates(self) -> Sequence[Callable[[float], None]]: ...


class Graph:
    """Makes nodes, each only once, and simplifies them where a zero, a one or a sign allows.

    Args:
        model: Its time, and the Constants and Functions that its tables write to, become what they stand for. With
            None, every Constant and Function stands for itself.
        mesh: The mesh whose coordinates and Functions have values at a point.
    """

    def __init__(self, model: Clocked | None, mesh: fd.MeshGeometry) -> None:
        self.mesh = mesh
        self._nodes: dict[tuple, Node] = {}
        self.zero = self.number(0)
        self.one = self.number(1)
        self.time = self._node("time", sources=[TIME])
        #: The terminals that stand for something else.
        self._defined: dict[Expr, Node] = {}
        if model is not None:
            self._define_tables(model)

    def number(self, value: float) -> Node:
        """Returns a number. Its sign stands outside it, so that opposite coefficients are seen to be so."""
        if value < 0:
            return self.make("negative", self.number(-value))
        return self._node("number", payload=float(value))

    def symbol(self, *name: str | int) -> Node:
        """Returns a quantity whose value the user of the graph provides, such as a component of u."""
        return self._node("symbol", payload=name, sources=[SYMBOL])

    def make(self, op: str, *operands: Node) -> Node:
        """Returns an operation's result."""
        match op:
            case "negative":
                return self._negative(*operands)
            case "add":
                return self._add(*operands)
            case "multiply":
                return self._multiply(*operands)
            case "square":
                return self._multiply(operands[0], operands[0])
            case "divide":
                return self._divide(*operands)
            case "power" if operands[1].op == "number" and operands[1].payload in range(1, MAX_POWER):
                return self._whole_power(operands[0], int(operands[1].payload))
            case "where" if operands[1] is operands[2]:
                return operands[1]
        return self._node(op, operands)

    def sum(self, nodes: Iterable[Node]) -> Node:
        """Returns the sum, which is zero if there are no nodes."""
        return functools.reduce(self._add, nodes, self.zero)

    def dot(self, first: Iterable[Node], second: Iterable[Node]) -> Node:
        """Returns the scalar product."""
        return self.sum(self._multiply(a, b) for a, b in zip(first, second))

    def scalars(self, expression: Expr, symbols: Mapping[Expr, str] | None = None) -> list[Node]:
        """Returns each component of a UFL expression.

        Args:
            expression: A tensor of any shape, or a number.
            symbols: Terminals by name. Their components, and those of their gradients, become (name, *component).
        """
        expression = expand_derivatives(ufl.as_ufl(expression))
        translation = _Translation(self, symbols or {})
        return [translation.node(expression, component, {}) for component in np.ndindex(expression.ufl_shape)]

    def terminal(self, terminal: Expr, component: Component) -> Node:
        """Returns one component of a UFL terminal."""
        if terminal in self._defined:
            return self._defined[terminal]
        match terminal:
            case classes.Zero():
                return self.zero
            case classes.RealValue():
                return self.number(float(terminal))
            case classes.Identity():
                return self.number(component[0] == component[1])
            case classes.SpatialCoordinate() if extract_unique_domain(terminal) is self.mesh:
                terminal = self.mesh.coordinates

        place = int(np.ravel_multi_index(component, terminal.ufl_shape)) if component else 0
        is_function = isinstance(terminal, fd.Function)
        if isinstance(terminal, fd.Constant) or (is_function and terminal.ufl_element().family() == "Real"):
            return self._node("constant", payload=(terminal, place), sources=[terminal])
        if is_function and self._can_sample(terminal):
            return self._node("field", payload=(terminal, place), sources=[terminal])
        return self.unknown(terminal)

    def unknown(self, expression: Expr) -> Node:
        """Returns the node of an expression that has no value at a point."""
        return self._node("unknown", payload=type(expression).__name__, sources=[UNKNOWN])

    def affine(self, node: Node, symbols: Iterable[Node]) -> dict[Node, Node]:
        """Returns the factor of each symbol in a node, and the rest as the factor of `one`. Zeros are left out.

        Raises:
            NotPointwise: If the node is not affine in the symbols.
        """
        factors = {symbol: {symbol: self.one} for symbol in symbols}
        for part in below([node]):
            if any(operand in factors for operand in part.operands):
                factors[part] = self._factors(part, factors)
        found = factors.get(node, {self.one: node})
        return {symbol: factor for symbol, factor in found.items() if factor is not self.zero}

    def _factors(self, node: Node, known: Mapping[Node, dict[Node, Node]]) -> dict[Node, Node]:
        """Returns the factors of the symbols in an operation, from those in its operands."""
        varies = [operand in known for operand in node.operands]
        # The operation distributes over the operands that are split, and takes the others whole.
        match node.op:
            case "add" | "negative":
                is_split = [True] * len(varies)
            case "multiply" if not all(varies):
                is_split = varies
            case "divide" if not varies[1]:
                is_split = varies
            case "where" if not varies[0]:
                is_split = [False, True, True]
            case _:
                raise NotPointwise("is not linear in the gradient of u")

        splits = {
            place: known.get(operand, {self.one: operand})
            for place, operand in enumerate(node.operands)
            if is_split[place]
        }
        factors = {}
        for symbol in dict.fromkeys(symbol for split in splits.values() for symbol in split):
            operands = list(node.operands)
            for place, split in splits.items():
                operands[place] = split.get(symbol, self.zero)
            factors[symbol] = self.make(node.op, *operands)
        return factors

    def _define_tables(self, model: Clocked) -> None:
        self._defined[model.time] = self.time
        for update in model.updates:
            if isinstance(update, Schedule):
                self._defined[update.value] = self._node("table", (self.time,), update)
            elif isinstance(update, Lookup):
                inputs = tuple(self.scalars(given)[0] for given in update.inputs)
                call = self._node("call", inputs, update.function)
                for number, output in enumerate(update.outputs):
                    self._defined[output] = self._node("item", (call,), number)

    def _can_sample(self, function: fd.Function) -> bool:
        element = function.ufl_element()
        is_plain = element.family() in FAMILIES and element.mapping() == "identity"
        return is_plain and function.function_space().mesh() is self.mesh

    def _negative(self, a: Node) -> Node:
        if a is self.zero:
            return a
        return a.operands[0] if a.op == "negative" else self._node("negative", (a,))

    def _add(self, a: Node, b: Node) -> Node:
        if a is self.zero:
            return b
        if b is self.zero:
            return a
        return self._commutative("add", a, b)

    def _multiply(self, a: Node, b: Node) -> Node:
        if a is self.zero or b is self.zero:
            return self.zero
        if b is self.one:
            return a
        if a is self.one:
            return b
        if a.op == "negative":
            return self._negative(self._multiply(a.operands[0], b))
        if b.op == "negative":
            return self._negative(self._multiply(a, b.operands[0]))
        # As a square it is known not to be negative, which keeps the bounds of intervals tight.
        return self._node("square", (a,)) if a is b else self._commutative("multiply", a, b)

    def _divide(self, a: Node, b: Node) -> Node:
        if a is self.zero or b is self.one:
            return a
        if a.op == "negative":
            return self._negative(self._divide(a.operands[0], b))
        if b.op == "negative":
            return self._negative(self._divide(a, b.operands[0]))
        return self._node("divide", (a, b))

    def _whole_power(self, base: Node, exponent: int) -> Node:
        half = self._whole_power(base, exponent // 2) if exponent > 1 else self.one
        square = self._multiply(half, half)
        return self._multiply(square, base) if exponent % 2 else square

    def _commutative(self, op: str, a: Node, b: Node) -> Node:
        return self._node(op, (a, b) if a.index <= b.index else (b, a))

    def _node(self, op: str, operands: tuple[Node, ...] = (), payload: object = None, sources: Iterable = ()) -> Node:
        key = op, operands, payload
        if key not in self._nodes:
            all_sources = frozenset(sources).union(*(operand.sources for operand in operands))
            self._nodes[key] = Node(len(self._nodes), op, operands, payload, all_sources)
        return self._nodes[key]


class _Translation:
    """Turns the components of one UFL expression into nodes, and visits each part that it shares only once."""

    def __init__(self, graph: Graph, symbols: Mapping[Expr, str]) -> None:
        self.graph = graph
        self.symbols = symbols
        self._known: dict[tuple, Node] = {}

    def node(self, expression: Expr, component: Component, indices: Indices) -> Node:
        key = id(expression), component, *(indices[count] for count in expression.ufl_free_indices)
        if key not in self._known:
            self._known[key] = self._translate(expression, component, indices)
        return self._known[key]

    def _translate(self, expression: Expr, component: Component, indices: Indices) -> Node:
        operands = expression.ufl_operands
        match expression:
            case classes.Indexed():
                tensor, multi_index = operands
                return self.node(tensor, tuple(_value_of(index, indices) for index in multi_index), indices)
            case classes.IndexSum():
                summand, (index,) = operands
                values = range(expression.dimension())
                return self.graph.sum(self.node(summand, component, indices | {index.count(): n}) for n in values)
            case classes.ComponentTensor():
                scalar, multi_index = operands
                bound = {index.count(): n for index, n in zip(multi_index, component)}
                return self.node(scalar, (), indices | bound)
            case classes.ListTensor():
                return self.node(operands[component[0]], component[1:], indices)
            case classes.Variable() | classes.Conj() | classes.Real():
                return self.node(operands[0], component, indices)
            case classes.Grad() if operands[0] in self.symbols:
                return self.graph.symbol(self.symbols[operands[0]], *component)
            case classes.Terminal() if expression in self.symbols:
                return self.graph.symbol(self.symbols[expression], *component)
            case classes.Terminal():
                return self.graph.terminal(expression, component)
        if type(expression) not in OPERATIONS:
            return self.graph.unknown(expression)
        # The condition of a conditional is a scalar, whatever the shape of its result.
        nodes = [self.node(operand, component if operand.ufl_shape else (), indices) for operand in operands]
        return self.graph.make(OPERATIONS[type(expression)], *nodes)


def _value_of(index: classes.IndexBase, indices: Indices) -> int:
    return int(index) if isinstance(index, classes.FixedIndex) else indices[index.count()]
