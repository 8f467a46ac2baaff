"""A case's values on its mesh: as UFL, or as numbers at points."""

from typing import Any

import firedrake as fd
import numpy as np
from ufl.classes import ScalarValue, Zero

from ..space import Space
from .formulas import Formula
from .reader import CheckedCase
from .values import TableFile


def translate(value: Any, mesh: fd.MeshGeometry, time: fd.Constant) -> Any:
    """What the Python API takes for a value of the case."""
    if isinstance(value, list):
        return [translate(entry, mesh, time) for entry in value]
    if isinstance(value, Formula):
        # UFL may fold a formula such as x**0 to a number, which must then be one for Python too.
        result = value.ufl(fd.SpatialCoordinate(mesh), time, fd.Constant)
        return float(result) if isinstance(result, ScalarValue | Zero) else result
    return value.columns if isinstance(value, TableFile) else value


def evaluate(value: Any, points: np.ndarray, t: float = 0.0) -> np.ndarray:
    """A number, a formula or nested lists of them, with the points along the first axis."""
    if isinstance(value, list):
        return np.stack([evaluate(entry, points, t) for entry in value], axis=1)
    return value(points, t) if isinstance(value, Formula) else np.full(len(points), value)


def parts(case: CheckedCase, space: Space) -> list[tuple[str | None, Any, np.ndarray]]:
    """Each region's name, its table, and the nodes of its cells on this rank. The cells of no region come last.

    Every rank must call it.
    """
    nodes, found = space.scalar.cell_node_list, []
    rest = np.ones(len(nodes), dtype=bool)
    for number, (name, table) in enumerate(case.regions.items(), 1):
        cells = space.mesh.cell_subset(number).indices
        rest[cells] = False
        found.append((name, table, nodes[cells]))
    return [*found, (None, case.physics, nodes[rest])]
