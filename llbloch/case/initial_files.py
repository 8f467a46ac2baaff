"""Initial data from an OVF file or an earlier run."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..meshing.cells import cell_numbers
from ..meshing.tiles import ROUNDING
from ..space import Space
from ..storage.series import last_snapshot
from ..storage.snapshot import Snapshot
from ..support.errors import AccuracyWarning, InputError
from ..support.parallel import together
from ..support.simplices import Locator, kd_tree
from .fields import evaluate, has_formula_for_ms, parts
from .reader import CheckedCase

if TYPE_CHECKING:
    from ..formats.grid import Grid

Box = tuple[np.ndarray, np.ndarray]
#: A [model] has no Ms to divide by, and longer vectors than this can only be in A/m.
LONGEST_REDUCED = 1e3


def from_file(case: CheckedCase, path: Path, space: Space, bounds: Box | None) -> fd.Function:
    in_si, u = case.kind == "material", fd.Function(space.V, name="u")
    values, (points, hints) = u.dat.data_wo, space.anchors()
    sides = _sides(space) if case.is_cut and not path.is_dir() else None
    reach = space.comm.allreduce(np.linalg.norm(np.ptp(space.vertices, axis=1), axis=1).max(initial=0), op=max)
    boxes = [space.bounds, bounds or space.bounds]
    regions = [
        (part.table.Ms, space.comm.allgather(space.vertices[part.cells].mean(axis=1)) if case.regions else [])
        for part in (parts(case, space) if in_si else [])
    ]
    with together(space.comm):
        if path.is_dir():
            snapshot = last_snapshot(path)
            if (dim := snapshot.points.shape[1]) != space.dim:
                raise InputError(f"the run in {path} is {dim}D, but this mesh is {space.dim}D; use a {space.dim}D run")
            values[:] = snapshot.evaluate(points, hints=hints, keep_length=in_si)
            if has_formula_for_ms(case):
                _fill_outline(values, points, snapshot, reach)
            if np.isnan(values).any():
                raise InputError(f"the run in {path} does not cover this mesh; check mesh.size and mesh.scale")
        else:
            grid = _from_ovf(case, path, boxes, regions).repeated(space.box.periods)
            values[:] = grid.sample(points, sides and (sides[0](grid.centres()), sides[1]))
    return u


def _fill_outline(values: np.ndarray, points: np.ndarray, snapshot: Snapshot, reach: float) -> None:
    """Gives each point that has no value that of the nearest stored node, if one is within `reach`.

    The steps of an outline that a formula cuts out differ from one mesh to another, by up to a cell of either.
    """
    (missing,) = np.nonzero(np.isnan(values).any(axis=1))
    if len(missing):
        stored_reach = np.linalg.norm(np.ptp(snapshot.points[snapshot.cells], axis=1), axis=1).max()
        distances, nearest = kd_tree(snapshot.points).query(points[missing])
        is_near = distances <= (reach + stored_reach) / 2 * (1 + ROUNDING)
        values[missing[is_near]] = snapshot.fields["u"][nearest[is_near]]


def _sides(space: Space) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
    """The subdomain at any points, and at this rank's nodes, so that nothing is interpolated across a cut."""
    numbers, at_nodes = cell_numbers(space.mesh), np.zeros((len(space.nodes), 1))
    np.maximum.at(at_nodes[:, 0], space.cells, numbers[:, None])
    vertices, numbers = map(np.concatenate, zip(*space.comm.allgather((space.vertices, numbers))))
    low, periods = space.box.low, np.where(space.box.periodic, space.box.periods, np.inf)

    def at(points: np.ndarray) -> np.ndarray:
        flat = points.reshape(-1, 3)[:, : space.dim]
        flat = np.where(space.box.periodic, low + (flat - low) % periods, flat)
        return numbers[Locator(vertices)(flat)[0]].reshape(points.shape[:-1])

    return at, space.to_owners(at_nodes, MPI.MAX)[:, 0]


def _from_ovf(case: CheckedCase, path: Path, boxes: list[Box], regions: list) -> "Grid":
    from ..formats.ovf import read_ovf  # Here, since few cases need it.

    grid = read_ovf(path).placed(boxes, case.tables.mesh.thickness)
    if case.kind == "model" and np.abs(grid.values).max() > LONGEST_REDUCED:
        raise InputError(f"{path} is in A/m, but [model] has no Ms; use [material], or unit vectors")
    if case.kind == "model" or grid.is_unit():
        return grid
    grid = _reduced(grid, regions, len(boxes[0][0]))
    lengths = np.linalg.norm(grid.values, axis=-1)
    typical = np.median(lengths[lengths > 0]) if lengths.any() else 1.0
    if case.physics.equation == "llbar" and typical < 0.9 and not case.tables.initial.normalise:
        warnings.warn(f"The vectors in {path} are only {typical:.2g} of Ms. Check that it holds the magnetisation, and "
                      "not a field. initial.normalise = true takes only their directions.",
                      AccuracyWarning, stacklevel=2)  # fmt: skip
    return grid


def _reduced(grid: "Grid", regions: Sequence[tuple[Any, list[np.ndarray]]], dim: int) -> "Grid":
    """Divides by Ms before interpolation blurs its jumps. `regions` has each Ms, and the centres of its cells."""
    points = grid.centres().reshape(-1, 3)[:, :dim]
    nearest = np.zeros(len(points), dtype=int)
    if len(regions) > 1:
        centres = [np.concatenate(ranks) for _, ranks in regions]
        owners = np.repeat(range(len(regions)), list(map(len, centres)))
        nearest = owners[kd_tree(np.concatenate(centres)).query(points)[1]]
    Ms = np.empty(len(points))
    for number, (value, _) in enumerate(regions):
        Ms[nearest == number] = evaluate(value, points[nearest == number])
    Ms[~(Ms > 0)] = np.inf  # A formula need not hold outside the mesh.
    return dataclasses.replace(grid, values=grid.values / Ms.reshape(*grid.values.shape[:3], 1))
