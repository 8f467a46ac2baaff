"""Evaluates the nodes of a graph with NumPy, at many points at once."""

import functools
import operator
from collections.abc import Callable, Collection, Iterable
from typing import TypeAlias

import firedrake as fd
import numpy as np
import scipy.special

from ...support.internals import cell_nodes, fiat_element, owned_cells
from .graph import Node, below, functions

#: A node's value: one number, or one for each point.
Value: TypeAlias = np.ndarray | np.float64

#: On single numbers these are ten times as fast as NumPy's functions.
ARITHMETIC: dict[str, Callable] = {"add": operator.add, "multiply": operator.mul, "negative": operator.neg}
#: A shape function this close to a whole number has that value.
ROUNDING = 1e-12


def at_points(function: fd.Function, barycentric: np.ndarray, cells: np.ndarray | None = None) -> np.ndarray:
    """Returns a Function's values [cell, point, component] at the same points in each cell.

    Args:
        function: Any Function whose values need no mapping from the reference cell.
        barycentric: The points' barycentric coordinates.
        cells: By default all of this rank's own.
    """
    V = function.function_space()
    element = fiat_element(V)
    (shapes,) = element.tabulate(0, barycentric @ np.array(element.ref_el.vertices)).values()
    # Values at nodes must be exact, or they would differ between the cells that share one.
    shapes = np.where(np.abs(shapes - shapes.round()) < ROUNDING, shapes.round(), shapes)
    nodes = cell_nodes(V)[: owned_cells(V.mesh())] if cells is None else cell_nodes(V)[cells]
    return shapes.T @ function.dat.data_ro_with_halos.reshape(-1, V.block_size)[nodes]


def operation(node: Node) -> Callable:
    """Returns the function that maps the values of a node's operands to its own."""
    match node.op:
        case "table":
            return node.payload.at
        case "call":
            return node.payload
        case "item":
            return operator.itemgetter(node.payload)
        case "erf":
            return scipy.special.erf
    return ARITHMETIC.get(node.op) or getattr(np, node.op)


class Values:
    """The values of some nodes, and of all that they use. Only what depends on a changed source is evaluated again.

    Args:
        roots: The nodes.
        sample: Maps a Function to its values [point, component].
    """

    def __init__(self, roots: Iterable[Node], sample: Callable[[fd.Function], np.ndarray]) -> None:
        self.nodes = below(roots)
        self.sample = sample
        self._functions = functions(self.nodes)
        self._t = np.float64(0)
        self._samples: dict[fd.Function, np.ndarray] = {}
        self._values: dict[Node, Value] = {}
        #: For each set of changed sources, the nodes to evaluate in order, each with its function.
        self._programs: dict[frozenset | None, list[tuple[Node, Callable]]] = {}

    def __getitem__(self, node: Node) -> Value:
        return self._values[node]

    def resample(self, changed: Collection | None = None) -> None:
        """Reads the Functions among the changed sources, or all of them. It is collective."""
        for function in self._functions:
            if changed is None or function in changed:
                self._samples[function] = np.ascontiguousarray(self.sample(function).T)

    def update(self, t: float, changed: frozenset | None = None) -> None:
        """Evaluates at the time t what depends on the changed sources, or everything."""
        if changed not in self._programs:
            outdated = [node for node in self.nodes if changed is None or node.sources & changed]
            self._programs[changed] = [(node, self._function_of(node)) for node in outdated]
        self._t = np.float64(t)
        values = self._values
        with np.errstate(all="ignore"):  # The branch of a conditional that is not taken need not be finite.
            for node, function in self._programs[changed]:
                values[node] = function(*[values[operand] for operand in node.operands])

    def _function_of(self, node: Node) -> Callable:
        return operation(node) if node.operands else functools.partial(self._leaf, node)

    def _leaf(self, node: Node) -> Value:
        match node.op:
            case "time":
                return self._t
            case "constant":
                constant, component = node.payload
                return constant.dat.data_ro.flat[component]
            case "field":
                function, component = node.payload
                return self._samples[function][component]
            case "symbol":  # Only a plan of steps asks for these, and any value that is not special will do.
                component = node.payload[1]
                return np.float64(0.3 + 0.1 * component)
        return np.float64(node.payload)
