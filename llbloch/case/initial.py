"""A case's initial data: formulas, random directions, an OVF file or an earlier run, and each region's own."""

import warnings
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..meshing.tiles import ROUNDING
from ..physics.model import Model
from ..space import Space
from ..support.coefficients import from_values
from ..support.errors import AccuracyWarning, InputError
from .fields import evaluate, parts, translate
from .formulas import Formula
from .initial_files import Box, from_file
from .reader import CheckedCase

#: A [material]'s u is clearly too long above this.
LONGEST = 1.05
#: A node moves this fraction of the way to its hint, which lies a thousandth of a cell away.
NUDGE = 1e3 * ROUNDING


def initial_data(case: CheckedCase, space: Space, model: Model, bounds: Box | None) -> fd.Function:
    """`bounds` are those of the mesh with its non-magnetic cells."""
    table = case.tables.initial
    model.time.assign(0.0)
    if table.file:
        fine = space if table.projection == "interpolate" else Space(space.mesh, space.full_degree + 2)
        u = from_file(case, table.file, fine, bounds)
        u = u if fine is space else space.project(u, table.projection)
    elif isinstance(table.u, list) and table.projection != "interpolate":
        u = space.project(translate(table.u, space.mesh, model.time), table.projection)
    else:  # This way nothing is compiled.
        u = from_values(space.V, _at_nodes(table.u or [0.0] * 3, case, space))
    if case.starts:
        _start_regions(case, space, u.dat.data)
    if table.normalise:
        return model.normalised(u)
    longest = space.comm.allreduce(np.linalg.norm(u.dat.data_ro, axis=1).max(initial=0), op=max)
    if case.kind == "material" and longest > (LONGEST if case.tables.relax is None else 2):
        warnings.warn(f"The initial |u| reaches {longest:.3g}, but u is M/Ms. Set initial.normalise = true, or check "
                      "the initial data and Ms.", AccuracyWarning, stacklevel=2)  # fmt: skip
    return u


def _at_nodes(start: Any, case: CheckedCase, space: Space) -> np.ndarray:
    if start == "random":
        return space.random(case.tables.initial.seed).dat.data_ro.copy()
    points = space.nodes[: space.owned]
    if not case.is_cut:
        return evaluate(start, points)
    return np.column_stack([evaluate(entry, _beside_cuts(entry, space)) for entry in start])


def _beside_cuts(entry: Formula | float, space: Space) -> np.ndarray:
    """Returns where each of this rank's own nodes reads a formula, so that a jump along a cut falls between its sides.

    A node whose cells all lie on one side of the jumps reads it just inside one of them. Others stay where they are.
    """
    points = space.nodes[: space.owned]
    if not (isinstance(entry, Formula) and entry.has_sides):
        return points
    positions = space.inside @ space.vertices
    inside = positions + ROUNDING * (positions.mean(axis=1, keepdims=True) - positions)
    sides = entry.sides(inside.reshape(-1, space.dim))
    seen = np.zeros((len(space.nodes), 2 * sides.shape[1]))
    np.maximum.at(seen, space.cells.ravel(), np.hstack([sides, ~sides]))
    on_one, on_other = np.split(space.to_owners(seen, MPI.MAX) > 0, 2, axis=1)
    is_misplaced = (on_one != on_other).all(axis=1) & (on_one != entry.sides(points)).any(axis=1)
    anchors, hints = space.anchors()
    return np.where(is_misplaced[:, None], anchors + NUDGE * (hints - anchors), points)


def _start_regions(case: CheckedCase, space: Space, u: np.ndarray) -> None:
    """A node between regions takes the u of the last, since a mean could be short."""
    found, last = parts(case, space), np.zeros((len(space.nodes), 1))
    for part in found:
        if part.name in case.starts:
            last[space.cells[part.cells]] = part.number
        elif not (case.tables.initial.u or case.tables.initial.file):
            raise InputError(f"u is missing; {f'regions.{part.name}' if part.name else 'a cell of no region'} needs it")
    last = space.to_owners(last, MPI.MAX)[:, 0]
    for part in found:
        if part.name in case.starts:
            u[last == part.number] = _at_nodes(case.starts[part.name], case, space)[last == part.number]
