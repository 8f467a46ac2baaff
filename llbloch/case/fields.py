"""A case's values on its mesh: as UFL, or as numbers at points."""

from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from ufl.classes import ScalarValue, Zero

from ..meshing.cells import cells_in, subdomains
from ..space import Space
from .formulas import Formula
from .reader import CheckedCase
from .values import TableFile


def translate(value: Any, mesh: fd.MeshGeometry, time: fd.Constant) -> Any:
    """What the Python API takes for a value of the case."""
    if isinstance(value, list):
        return [translate(entry, mesh, time) for entry in value]
    if isinstance(value, Formula) and "T" in value.variables:
        return lambda T: value.ufl(fd.SpatialCoordinate(mesh), time, fd.Constant, T)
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


class Part(NamedTuple):
    """A region, or with no name the cells of none."""

    name: str | None
    number: int
    table: Any
    #: This rank's own cells in it.
    cells: np.ndarray


def parts(case: CheckedCase, space: Space) -> list[Part]:
    """Those that have cells on any rank, the one with no name last. Every rank must call it."""
    found, rest, present = [], np.ones(len(space.cells), dtype=bool), subdomains(space.mesh)
    for number, (name, table) in enumerate(case.regions.items(), 1):
        if number in present:
            found.append(Part(name, number, table, cells_in(space.mesh, number)))
            rest[found[-1].cells] = False
    return found + [Part(None, 0, case.physics, np.flatnonzero(rest))] * bool(space.comm.allreduce(int(rest.any())))
