"""Initial data from an OVF file or from the folder of an earlier run."""

import dataclasses
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from mpi4py import MPI

from ..meshing.cells import cell_numbers
from ..meshing.tiles import ROUNDING
from ..space import COMPONENTS, Space
from ..storage.files import read_json
from ..storage.series import last_snapshot
from ..storage.snapshot import Snapshot
from ..support.errors import AccuracyWarning, InputError
from ..support.parallel import together
from ..support.simplices import Locator, kd_tree
from .fields import CaseOnSpace, evaluate, has_formula_for_ms
from .formulas import Formula
from .meshes import Bounds
from .reader import CheckedCase
from .toml import Data

if TYPE_CHECKING:
    from ..formats.grid import Grid

#: A [model] has no Ms to divide by, and longer vectors than this can only be in A/m.
LONGEST_REDUCED = 1e3
#: With `llbar`, vectors that are mostly shorter than this fraction of Ms are hardly a magnetisation.
SHORTEST_TYPICAL = 0.9


class MagneticPart(NamedTuple):
    """A part of the mesh, as every rank knows it."""

    Ms: float | Formula
    #: Those of its cells on all ranks, or None if the mesh has no other part.
    centres: np.ndarray | None


class Subdomains:
    """The subdomains of a cut mesh, which keep an OVF file from being interpolated across a cut.

    Making it is collective, and its method is not.

    Attributes:
        at_nodes: The subdomain number of each of this rank's own nodes.
    """

    def __init__(self, space: Space) -> None:
        numbers = cell_numbers(space.mesh)
        at_nodes = np.zeros((len(space.nodes), 1))
        np.maximum.at(at_nodes[:, 0], space.cells, numbers[:, None])
        self.at_nodes = space.to_owners(at_nodes, MPI.MAX)[:, 0]
        self._vertices = np.concatenate(space.comm.allgather(space.vertices))
        self._numbers = np.concatenate(space.comm.allgather(numbers))
        self._box = space.box

    def at(self, points: np.ndarray) -> np.ndarray:
        """Returns the subdomain number at the points [..., axis] of a grid."""
        box = self._box
        in_mesh = points.reshape(-1, points.shape[-1])[:, : len(box.low)]
        periods = np.where(box.periodic, box.periods, np.inf)
        wrapped = np.where(box.periodic, box.low + (in_mesh - box.low) % periods, in_mesh)
        cells = Locator(self._vertices)(wrapped)[0]
        return self._numbers[cells].reshape(points.shape[:-1])


def from_file(on_space: CaseOnSpace, path: Path, bounds: Bounds | None) -> list[np.ndarray]:
    """Returns the u of each sublattice in a file, interpolated at this rank's own nodes. It is collective.

    Args:
        on_space: The case, and the space to interpolate into.
        path: An OVF file, or the folder of a run, whose last state is taken.
        bounds: Those of the mesh with its non-magnetic cells, if it has any. An OVF file may cover those too.
    """
    return _from_run(on_space, path) if path.is_dir() else [_from_ovf(on_space, path, bounds)]


def _from_run(on_space: CaseOnSpace, folder: Path) -> list[np.ndarray]:
    case = on_space.case
    space = on_space.space
    points, hints = space.anchors()
    diagonal = space.comm.allreduce(_longest_diagonal(space.vertices), op=max)
    with together(space.comm):
        snapshot = last_snapshot(folder)
        dim = snapshot.points.shape[1]
        if dim != space.dim:
            raise InputError(f"the run in {folder} is {dim}D, but this mesh is {space.dim}D; use a {space.dim}D run")
        stored = []
        for field in _stored_sublattices(case, folder, snapshot):
            of_one = dataclasses.replace(snapshot, fields={"u": field}, shares={})
            values = of_one.evaluate(points, hints=hints, keep_length=case.kind == "material")
            if has_formula_for_ms(case):
                _fill_outline(values, points, of_one, diagonal)
            stored.append(values)
        if np.isnan(stored).any():
            raise InputError(f"the run in {folder} does not cover this mesh; check mesh.size, mesh.scale and any holes")
    _warn_of_temperatures(case, folder)
    return stored


def _stored_sublattices(case: CheckedCase, folder: Path, snapshot: Snapshot) -> list[np.ndarray]:
    """Returns the u of each sublattice in a frame or a checkpoint, in the order in which the case has them."""
    names = list(_recorded_case(folder).get("sublattices", ()))
    u = snapshot.fields["u"]
    if not names and u.shape[1] == COMPONENTS:
        return [u]
    if sorted(names) != sorted(case.sublattices) or not names:
        raise InputError(
            f"the run in {folder} has the sublattices {' and '.join(names) or 'of a lost run.json'}; give this case "
            "[sublattices] of the same names, or start from an OVF file of one"
        )
    # The u of a frame is the net moment.
    is_frame = u.shape[1] == COMPONENTS
    fields = [snapshot.fields[f"u_{name}"] for name in names] if is_frame else np.hsplit(u, len(names))
    return [fields[names.index(name)] for name in case.sublattices]


def _recorded_case(folder: Path) -> Data:
    """Returns the tables of the case that a folder was run from, or none if it has no record."""
    return read_json(folder / "run.json", "case")["case"] if (folder / "run.json").exists() else {}


def _warn_of_temperatures(case: CheckedCase, folder: Path) -> None:
    """Warns if the earlier run has solved a heat equation too, since only its u is taken."""
    if case.tables.heat and "heat" in _recorded_case(folder):
        warnings.warn(
            f"initial.file takes only u from {folder}, and the temperatures start again from material.temperature. "
            "To go on with them, make the two runs [[stages]] of one case.",
            AccuracyWarning,
            stacklevel=2,
        )


def _longest_diagonal(vertices: np.ndarray) -> float:
    """Returns the longest diagonal of the box around any of the cells [cell, vertex, axis]."""
    return np.linalg.norm(np.ptp(vertices, axis=1), axis=1).max(initial=0)


def _fill_outline(values: np.ndarray, points: np.ndarray, snapshot: Snapshot, diagonal: float) -> None:
    """Gives each point that has no value that of the nearest stored node, if one is within a cell or so.

    The steps of an outline that a formula cuts out differ from one mesh to another, by up to a cell of either.
    `diagonal` is the longest of this mesh's cells.
    """
    missing = np.flatnonzero(np.isnan(values).any(axis=1))
    if not len(missing):
        return
    stored_diagonal = _longest_diagonal(snapshot.points[snapshot.cells])
    reach = (diagonal + stored_diagonal) / 2 * (1 + ROUNDING)
    distances, nearest = kd_tree(snapshot.points).query(points[missing])
    is_near = distances <= reach
    values[missing[is_near]] = snapshot.fields["u"][nearest[is_near]]


def _from_ovf(on_space: CaseOnSpace, path: Path, bounds: Bounds | None) -> np.ndarray:
    from ..formats.ovf import read_ovf  # Here, since few cases need it.

    case = on_space.case
    space = on_space.space
    # All that is collective comes first, since one rank alone may fail to read the file.
    points, _ = space.anchors()
    subdomains = Subdomains(space) if case.is_cut else None
    boxes = [space.bounds, bounds or space.bounds]
    parts = _magnetic_parts(on_space) if case.kind == "material" else []

    with together(space.comm):
        grid = read_ovf(path).placed(boxes, case.tables.mesh.thickness)
        if case.kind == "model" and np.abs(grid.values).max() > LONGEST_REDUCED:
            raise InputError(f"{path} is in A/m, but [model] has no Ms; use [material], or unit vectors")
        if case.kind == "material" and not grid.is_unit():
            grid = _divided_by_ms(grid, parts, space.dim)
            _warn_of_short_vectors(case, path, grid)
        grid = grid.repeated(space.box.periods)
        sides = (subdomains.at(grid.centres()), subdomains.at_nodes) if subdomains else None
        values = grid.sample(points, sides)
    return values


def _magnetic_parts(on_space: CaseOnSpace) -> list[MagneticPart]:
    space = on_space.space
    if len(on_space.parts) == 1:
        return [MagneticPart(on_space.parts[0].table.Ms, centres=None)]
    parts = []
    for part in on_space.parts:
        own_centres = space.vertices[part.cells].mean(axis=1)
        parts.append(MagneticPart(part.table.Ms, np.concatenate(space.comm.allgather(own_centres))))
    return parts


def _divided_by_ms(grid: "Grid", parts: list[MagneticPart], dim: int) -> "Grid":
    """Returns M/Ms on the file's own cells. Interpolation would blur the jumps of M, so it comes after this."""
    centres = grid.centres()
    points = centres.reshape(-1, centres.shape[-1])[:, :dim]
    nearest_part = _nearest_part(points, parts)
    Ms = np.empty(len(points))
    for index, part in enumerate(parts):
        is_inside = nearest_part == index
        Ms[is_inside] = evaluate(part.Ms, points[is_inside])
    Ms[~(Ms > 0)] = np.inf  # A formula need not hold outside the mesh.
    return dataclasses.replace(grid, values=grid.values / Ms.reshape(*centres.shape[:-1], 1))


def _nearest_part(points: np.ndarray, parts: list[MagneticPart]) -> np.ndarray:
    """Returns for each point the index of the part that has the cell whose centre is nearest."""
    centres = [part.centres for part in parts if part.centres is not None]
    if not centres:
        return np.zeros(len(points), dtype=int)
    part_of_cell = np.repeat(np.arange(len(centres)), [len(of_part) for of_part in centres])
    _, nearest_cell = kd_tree(np.concatenate(centres)).query(points)
    return part_of_cell[nearest_cell]


def _warn_of_short_vectors(case: CheckedCase, path: Path, grid: "Grid") -> None:
    lengths = np.linalg.norm(grid.values, axis=-1)
    if case.physics.equation != "llbar" or case.tables.initial.normalise or not lengths.any():
        return
    typical = np.median(lengths[lengths > 0])
    if typical < SHORTEST_TYPICAL:
        warnings.warn(
            f"The vectors in {path} are only {typical:.2g} of Ms. Check that it holds the magnetisation, and not a "
            "field. initial.normalise = true takes only their directions.",
            AccuracyWarning,
            stacklevel=2,
        )
