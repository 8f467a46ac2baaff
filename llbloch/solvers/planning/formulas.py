"""Picks the formulas in time out of an equation's coefficients, and follows them at a sample of points in space."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np

from ...problem.pointwise.graph import SYMBOL, TIME, UNKNOWN, Node, below, functions
from ...problem.pointwise.values import Values, at_points
from ...space import Space
from ...support.simplices import scatter
from .features import search, timed_nodes
from .spans import Spans

#: Formulas in space and time are followed at the vertices of about this many cells.
CELLS = 400
#: Interval arithmetic cannot look into these operations.
OPAQUE = {"table", "call"}
#: The operations by which a coefficient is joined to u.
JOINING = {"add", "multiply", "negative"}


def formulas_in_time(expressions: Sequence[Node]) -> list[Node]:
    """Returns the largest parts of some expressions in u that are formulas in time.

    One with u inside a function is taken whole, and followed at some fixed u.
    """
    opaque: set[Node] = set()
    for node in below(expressions):
        if node.op in OPAQUE or UNKNOWN in node.sources or opaque.intersection(node.operands):
            opaque.add(node)

    def must_be_taken_apart(node: Node) -> bool:
        return node in opaque or (SYMBOL in node.sources and node.op in JOINING)

    parts = below(expressions, must_be_taken_apart)
    return [node for node in parts if TIME in node.sources and not must_be_taken_apart(node)]


def formula_spans(formulas: Sequence[Node], space: Space, end: float) -> list[Spans]:
    """Returns the spans of the formulas that are uniform in space, and those of the others, if there are any.

    It is collective. Every rank follows the same points, and so makes the same plan.
    """
    if not formulas:
        return []
    operands = [operand for node in timed_nodes(formulas) for operand in node.operands]
    static_nodes = [operand for operand in operands if TIME not in operand.sources]
    samples = _samples(space, functions(static_nodes))
    values = Values(static_nodes, samples.__getitem__)
    values.resample()
    values.update(0.0)
    static = {node: values[node] for node in static_nodes}

    uniform = [node for node in formulas if node.sources.isdisjoint(samples)]
    varying = [node for node in formulas if not node.sources.isdisjoint(samples)]
    spans = []
    if uniform:
        spans.append(search(uniform, static, points=1, end=end))
    if varying:
        points = max(len(sample) for sample in samples.values())
        spans.append(search(varying, static, points, end))
    return spans


def _samples(space: Space, fields: Sequence[fd.Function]) -> dict[fd.Function, np.ndarray]:
    """Returns the values [point, component] of each field at the points that are followed, those of all ranks."""
    if not fields:
        return {}
    cells = _followed_cells(space, fields)
    vertices = np.eye(space.dim + 1)
    widths = [field.function_space().block_size for field in fields]
    own_values = [at_points(field, vertices, cells).reshape(-1, width) for field, width in zip(fields, widths)]
    all_rows = np.concatenate(space.comm.allgather(np.hstack(own_values)))
    # Of the points that agree on every field, one is enough.
    rows = np.unique(all_rows, axis=0)
    by_field = np.split(rows, np.cumsum(widths)[:-1], axis=1)
    return dict(zip(fields, by_field))


def _followed_cells(space: Space, fields: Sequence[fd.Function]) -> np.ndarray:
    """Returns some of this rank's cells, drawn by lot from their places."""
    low, high = space.bounds
    centres = _at_centres(space.mesh.coordinates, space)
    lots = scatter((centres - low) / (high - low))[:, 0]
    even_chance = CELLS / space.comm.allreduce(len(centres))
    chances = np.maximum(even_chance, _chances_by_region(space, fields))
    # The lots lie between -1 and 1.
    return np.flatnonzero(lots < 2 * chances - 1)


def _chances_by_region(space: Space, fields: Sequence[fd.Function]) -> np.ndarray:
    """Returns each cell's chance of being followed, such that a small region gets as many cells as a large one.

    A region is here a set of cells that agree on all the fields that are uniform in each cell.
    """
    columns = [_at_centres(field, space) for field in fields if field.ufl_element().degree() == 0]
    if not columns or len(space.cells) == 0:
        return np.zeros(len(space.cells))
    _, region, sizes = np.unique(np.hstack(columns), axis=0, return_inverse=True, return_counts=True)
    cells_per_region = CELLS / space.comm.size / len(sizes)
    return cells_per_region / sizes[region.ravel()]


def _at_centres(field: fd.Function, space: Space) -> np.ndarray:
    """Returns the values [cell, component] at the centre of each of this rank's own cells."""
    vertices = space.dim + 1
    centre = np.full((1, vertices), 1 / vertices)
    return at_points(field, centre)[:, 0]
