"""A case's initial data: formulas, an OVF file or an earlier run."""

import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from ..formats.grid import MAX_UNIT_LENGTH, Grid
from ..formats.ovf import read_ovf
from ..physics.model import Model
from ..space import Space
from ..storage.series import last_snapshot
from ..support.errors import AccuracyWarning, InputError
from ..support.parallel import together
from .fields import evaluate, parts, translate
from .reader import CheckedCase

#: A [model] has no Ms to divide by, and longer vectors than this can only be in A/m.
LONGEST_REDUCED = 1e3


def initial_data(case: CheckedCase, space: Space, model: Model) -> fd.Function:
    table = case.tables.initial
    model.time.assign(0.0)
    if not table.file and table.projection == "interpolate":  # This way nothing is compiled.
        u = fd.Function(space.V, name="u")
        u.dat.data_wo[:] = evaluate(table.u, space.nodes[: space.scalar.node_set.size])
    elif not table.file:
        u = space.project(translate(table.u, space.mesh, model.time), table.projection)
    elif table.projection == "interpolate":
        u = _from_file(case, table.file, space)
    else:
        u = space.project(_from_file(case, table.file, Space(space.mesh, space.full_degree + 2)), table.projection)
    longest = space.comm.allreduce(np.linalg.norm(u.dat.data_ro, axis=1).max(initial=0), op=max)
    if case.kind == "material" and longest > MAX_UNIT_LENGTH:
        warnings.warn(f"The initial |u| reaches {longest:.3g}, but u is M/Ms and is not normalised for you. "
                      "Check the initial data and Ms.", AccuracyWarning, stacklevel=2)  # fmt: skip
    return u


def _from_file(case: CheckedCase, path: Path, space: Space) -> fd.Function:
    in_si = case.kind == "material"
    u = fd.Function(space.V, name="u")
    values, points, hints = u.dat.data_wo, space.nodes[: space.scalar.node_set.size], space.interior_points()
    regions = [
        (part.Ms, space.comm.allgather(space.nodes[cells].mean(axis=1)) if case.regions else [])
        for _, part, cells in (parts(case, space) if in_si else [])
    ]
    with together(space.comm):
        if path.is_dir():
            snapshot = last_snapshot(path)
            if (dim := snapshot.points.shape[1]) != space.dim:
                raise InputError(f"the run in {path} is {dim}D, but this mesh is {space.dim}D; use a {space.dim}D run")
            values[:] = snapshot.evaluate(points, hints=hints, keep_length=in_si)
            if np.isnan(values).any():
                raise InputError(f"the run in {path} does not cover this mesh; check mesh.size and mesh.scale")
        else:
            grid = read_ovf(path)
            if not in_si and np.abs(grid.values).max() > LONGEST_REDUCED:
                raise InputError(f"{path} is in A/m, but [model] has no Ms; use [material], or unit vectors")
            values[:] = (_reduced(grid, regions, space.dim) if in_si and not grid.is_unit() else grid).sample(points)
    return u


def _reduced(grid: Grid, regions: Sequence[tuple[Any, list[np.ndarray]]], dim: int) -> Grid:
    """Divides by Ms before interpolation blurs its jumps. `regions` has each Ms, and the centres of its cells."""
    points = grid.centres().reshape(-1, 3)[:, :dim]
    nearest = np.zeros(len(points), dtype=int)
    if len(regions) > 1:
        from scipy.spatial import KDTree  # Here, since few cases need it.

        centres = [np.concatenate(ranks) for _, ranks in regions]
        owners = np.repeat(range(len(regions)), list(map(len, centres)))
        nearest = owners[KDTree(np.concatenate(centres)).query(points)[1]]
    Ms = np.empty(len(points))
    for number, (value, _) in enumerate(regions):
        Ms[nearest == number] = evaluate(value, points[nearest == number])
    Ms[~(Ms > 0)] = np.inf  # A formula need not hold outside the mesh.
    return dataclasses.replace(grid, values=grid.values / Ms.reshape(*grid.values.shape[:3], 1))
