"""A case's initial data: formulas, random directions, an OVF file or an earlier run, and each region's own."""

import warnings
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..physics.model import Model
from ..space import Space
from ..support.coefficients import from_values
from ..support.errors import AccuracyWarning, InputError
from .fields import evaluate, parts, translate
from .initial_files import Box, from_file
from .reader import CheckedCase

#: A [material]'s u is clearly too long above this.
LONGEST = 1.05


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
    return evaluate(start, space.nodes[: space.scalar.node_set.size])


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
