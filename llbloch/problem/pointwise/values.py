"""Evaluates the nodes of a graph with NumPy, at many points at once."""

import operator
from collections.abc import Callable, Collection, Iterable
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import scipy.special

from ...support.internals import cell_nodes, fiat_element, owned_cells
from .graph import Node, below


def at_points(function: fd.Function, barycentric: np.ndarray, cells: Any = None) -> np.ndarray:
    """The values [cell, point, component] at the same points in each of this rank's own cells, or in `cells`."""
    V = function.function_space()
    element = fiat_element(V)
    (table,) = element.tabulate(0, barycentric @ np.array(element.ref_el.vertices)).values()
    # Values at nodes must be exact, or they would differ between the cells that share one.
    table = np.where(np.abs(table - table.round()) < 1e-12, table.round(), table)
    nodes = cell_nodes(V)[slice(owned_cells(V.mesh())) if cells is None else cells]
    return table.T @ function.dat.data_ro_with_halos.reshape(-1, V.block_size)[nodes]


def operation(node: Node) -> Callable[..., Any]:
    """What maps the values of a node's operands to its own."""
    match node.op:
        case "table":
            return node.payload.at
        case "call":
            return node.payload
        case "item":
            return operator.itemgetter(node.payload)
        case "add" | "multiply" | "negative":  # On single numbers these are ten times as fast as NumPy's functions.
            return getattr(operator, node.op[:3])
    return scipy.special.erf if node.op == "erf" else getattr(np, node.op)


class Values:
    """The values of some nodes: numbers, or arrays over the points at which `sample` gives a Function's components.

    Only what depends on a source that has changed is evaluated again.
    """

    def __init__(self, roots: Iterable[Node], sample: Callable[[fd.Function], np.ndarray]) -> None:
        self.nodes, self.sample = below(roots), sample
        self.t, self._samples = np.float64(0), dict[fd.Function, np.ndarray]()
        self._values: dict[Node, Any] = {}
        self._programs: dict[Any, list[tuple[Node, Callable]]] = {}

    def __getitem__(self, node: Node) -> Any:
        return self._values[node]

    def resample(self, changed: Collection | None = None) -> None:
        """Reads the Functions among the changed sources, or all of them. It is collective."""
        for function in dict.fromkeys(node.payload[0] for node in self.nodes if node.op == "field"):
            if changed is None or function in changed:
                self._samples[function] = np.ascontiguousarray(self.sample(function).T)

    def update(self, t: float, changed: frozenset | None = None) -> None:
        """Evaluates what depends on the changed sources, or everything."""
        if changed not in self._programs:
            stale = [node for node in self.nodes if changed is None or node.sources & changed]
            self._programs[changed] = [(n, operation(n) if n.operands else partial(self._leaf, n)) for n in stale]
        self.t, values = np.float64(t), self._values
        with np.errstate(all="ignore"):
            for node, function in self._programs[changed]:
                values[node] = function(*[values[operand] for operand in node.operands])

    def _leaf(self, node: Node) -> Any:
        match node.op:
            case "time":
                return self.t
            case "constant":
                return node.payload[0].dat.data_ro.flat[node.payload[1]]
            case "field":
                return self._samples[node.payload[0]][node.payload[1]]
            case "symbol":  # Only a plan asks for these, and any value that is not special will do.
                return np.float64(0.3 + 0.1 * node.payload[1])
        return np.float64(node.payload)
