"""Fields together with their mesh, as plain arrays.

Frames and checkpoints are stored in this form. It needs neither Firedrake nor the ranks that wrote it, and unlike
Firedrake's own checkpoints it unpickles nothing.
"""

import dataclasses
import functools
import itertools
import os
import zipfile
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..physics.pair_keys import NEEL
from ..support import simplices
from ..support.errors import InputError

if TYPE_CHECKING:
    import firedrake as fd

    from ..space import Space

#: The arrays that a file holds besides the fields, whose names there have a prefix.
MESH_ARRAYS = ("points", "cells", "corners", "exponents", "basis")
FIELD_PREFIX = "field_"
SHARE_PREFIX = "share_"
#: The error that rounding may leave in a barycentric coordinate, or in a shape function.
ROUNDING = 1e-9
#: How far outside a cell a hint may lie, in barycentric coordinates.
HINT_REACH = 0.5
#: An interpolated vector that is this much shorter than those at the nodes has no direction.
CANCELLATION = 1e-6


@dataclass(eq=False)
class Snapshot:
    """Finite element fields at one time, on a mesh of simplices.

    Attributes:
        t: The time.
        points: The coordinates [node, axis]. Nodes on cuts, on periodic faces and between the writers' ranks are
            repeated.
        cells: Each cell's nodes.
        corners: Which of a cell's nodes are its vertices.
        exponents: The powers [i, vertex] of the barycentric coordinates λ in each monomial Π λ^exponents[i].
        basis: The shape function of a cell's j-th node is Σᵢ basis[i, j] Π λ^exponents[i].
        fields: The values at the nodes, by name.
        Ms: The saturation magnetisation of each cell, in A/m, which the frames of a material have. With two
            sublattices it is the sum of theirs.
        shares: With two sublattices, each one's share of each cell's Ms, by its name. It is 0 where that one is absent.
    """

    t: float
    points: np.ndarray
    cells: np.ndarray
    corners: np.ndarray
    exponents: np.ndarray
    basis: np.ndarray
    fields: dict[str, np.ndarray]
    _: KW_ONLY
    Ms: np.ndarray | None = None
    shares: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, space: "Space", t: float, **functions: "fd.Function") -> "Snapshot":
        """Returns this rank's part of some Functions on a space, by their names. Every rank must call it."""
        vertex_count = space.dim + 1
        vertex_nodes = space.element.entity_dofs()[0]
        corners = np.array([vertex_nodes[vertex][0] for vertex in range(vertex_count)])
        exponents, basis = _shape_functions(space)
        nodes, points, cells = space.opened()
        fields = {name: function.dat.data_ro_with_halos[nodes] for name, function in functions.items()}
        return cls(t, points, cells, corners, exponents, basis, fields)

    def write(self, folder: Path, rank: int) -> None:
        """Writes this as one rank's part, and waits until it is on the disk."""
        arrays = {name: getattr(self, name) for name in MESH_ARRAYS}
        if self.Ms is not None:
            arrays["Ms"] = self.Ms
        for name, values in self.fields.items():
            arrays[FIELD_PREFIX + name] = values
        for name, values in self.shares.items():
            arrays[SHARE_PREFIX + name] = values
        with open(_part_file(folder, rank), "wb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())

    @classmethod
    def read(cls, folder: Path, t: float, ranks: int) -> "Snapshot":
        """Returns the parts that this many ranks wrote into a folder, joined into one at the time t."""
        try:
            parts = [_read_part(folder, rank) for rank in range(ranks)]
            first = parts[0]
            first_nodes = np.cumsum([0] + [len(part["points"]) for part in parts])
            cells = np.concatenate([part["cells"] + first_node for part, first_node in zip(parts, first_nodes)])
            points = np.concatenate([part["points"] for part in parts])
            fields = _joined(parts, FIELD_PREFIX)
            shares = _joined(parts, SHARE_PREFIX)
            Ms = np.concatenate([part["Ms"] for part in parts]) if "Ms" in first else None
            element = first["corners"], first["exponents"], first["basis"]
            return cls(t, points, cells, *element, fields, Ms=Ms, shares=shares)
        except (OSError, ValueError, KeyError, IndexError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(
                f"{folder}: is damaged ({error}); restore it from a copy, or start the run again"
            ) from None

    @property
    def magnetisations(self) -> list[str]:
        """The names of the fields that show the magnetic state: u, and with two sublattices each one's and `neel`."""
        return ["u", *(f"u_{name}" for name in self.shares), NEEL] if self.shares else ["u"]

    def summands(self, field: str) -> dict[str, np.ndarray]:
        """Returns the stored fields of which a field is the sum, each with its factor in each cell.

        The net moment and the Néel vector jump between regions, which their own values at the nodes cannot show.
        """
        if self.shares and field == "u":
            return {f"u_{name}": share for name, share in self.shares.items()}
        if self.shares and field == NEEL:
            return {f"u_{name}": half * self.cells_with(NEEL) for name, half in zip(self.shares, (0.5, -0.5))}
        return {field: np.ones(len(self.cells))}

    def in_cells(self, field: str) -> np.ndarray:
        """Returns a vector field as [cell, node of the cell, component], with its jumps between the cells."""
        terms = [
            factors[:, None, None] * self.fields[name][self.cells] for name, factors in self.summands(field).items()
        ]
        return functools.reduce(np.add, terms)

    def cells_with(self, field: str) -> np.ndarray:
        """Returns whether each cell has a field. Those of a sublattice that is absent there are missing."""
        needed = [share > 0 for name, share in self.shares.items() if field in (f"u_{name}", f"H_{name}", NEEL)]
        return np.logical_and.reduce([np.ones(len(self.cells), dtype=bool), *needed])

    def evaluate(
        self,
        points: ArrayLike,
        field: str = "u",
        *,
        hints: np.ndarray | None = None,
        keep_length: bool = False,
        blank: bool = False,
    ) -> np.ndarray:
        """Returns a field's value at each point, which is NaN outside the mesh.

        Args:
            points: The coordinates [point, axis].
            field: The field's name.
            hints: A point near each, which picks its cell. With them, points up to half a cell outside count as on the
                boundary, since two meshes of one curved shape differ.
            keep_length: Whether a vector's length is interpolated by itself, so that it does not shrink where the
                direction turns. With two sublattices, that is done for each.
            blank: Whether a sublattice's fields are NaN too in the cells from which it is absent.
        """
        points = np.asarray(points, dtype=float)
        dim = self.points.shape[1]
        if points.ndim != 2 or points.shape[1] != dim:
            raise InputError(f"the stored fields are on a {dim}D mesh, and need points of shape (n, {dim})")
        if hints is None:
            cells, depths = self._locator(points)
            is_inside = depths >= -ROUNDING
        else:
            cells, depths = self._locator(hints)
            is_inside = depths >= -HINT_REACH
        if blank:
            is_inside &= self.cells_with(field)[cells]
        cells = cells[is_inside]

        weights = self.weights(points[is_inside], cells)
        terms = []
        for name, factors in self.summands(field).items():
            interpolated = _interpolated(weights, self.fields[name][self.cells[cells]], keep_length)
            terms.append((factors[cells] * interpolated.T).T)
        values = functools.reduce(np.add, terms)

        result = np.full((len(points), *values.shape[1:]), np.nan)
        result[is_inside] = values
        return result

    def on_lattice(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """Returns the points, the cells and the fields with other nodes in each cell, such as those of VTK.

        Args:
            nodes: The degree times the barycentric coordinates [node, vertex] of a cell's new nodes.
        """
        vertices = self.cells[:, self.corners]
        if len(nodes) == len(self.corners):
            return self.points, vertices, self.fields
        degree = nodes[0].sum()
        barycentric = nodes / degree
        weights = _monomials(barycentric, self.exponents) @ self.basis

        # Cells share a node if it has the same weights on the same vertices. One integer codes each such pair.
        pairs = vertices[:, None].astype(np.int64) * (degree + 1) + nodes
        keys = np.sort(np.where(nodes > 0, pairs, 0), axis=2).reshape(-1, len(self.corners))
        _, first_uses, new_cells = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        cell, node = np.divmod(first_uses, len(nodes))

        points = _weighted_sum(barycentric[node], self.points[vertices[cell]])
        fields = {name: _weighted_sum(weights[node], values[self.cells[cell]]) for name, values in self.fields.items()}
        return points, new_cells.reshape(-1, len(nodes)), fields

    @functools.cached_property
    def vertices(self) -> np.ndarray:
        """The coordinates [cell, vertex, axis]."""
        return self.points[self.cells[:, self.corners]]

    def has_mesh_of(self, other: "Snapshot") -> bool:
        """Returns whether another snapshot has the same nodes and cells, in the same order."""
        return np.array_equal(self.points, other.points) and np.array_equal(self.cells, other.cells)

    @functools.cached_property
    def _locator(self) -> simplices.Locator:
        return simplices.Locator(self.vertices)

    def weights(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Returns the shape functions [point, node] of each point's cell. A point outside it is moved onto it."""
        barycentric = np.maximum(simplices.barycentric(points, self.vertices[cells]), 0)
        barycentric /= barycentric.sum(axis=1, keepdims=True)
        weights = _monomials(barycentric, self.exponents) @ self.basis
        # On a node the value is returned exactly, so that a resumed run continues exactly.
        is_on_node = (np.abs(weights - weights.round()) < ROUNDING).all(axis=1)
        weights[is_on_node] = weights[is_on_node].round()
        return weights


def _shape_functions(space: "Space") -> tuple[np.ndarray, np.ndarray]:
    """Returns the `exponents` and the `basis` of a space's element, by interpolating it at evenly spaced points."""
    degree = space.full_degree
    all_powers = itertools.product(range(degree + 1), repeat=space.dim + 1)
    exponents = np.array([powers for powers in all_powers if sum(powers) == degree])
    barycentric = exponents / degree
    reference_points = barycentric @ np.array(space.element.ref_el.vertices)
    no_derivative = (0,) * space.dim
    values = space.element.tabulate(0, reference_points)[no_derivative]
    return exponents, np.linalg.solve(_monomials(barycentric, exponents), values.T)


def _monomials(barycentric: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    """Returns Π λ^exponents[i] as [point, i]. It takes one i at a time, to spare memory when the points are many."""
    return np.stack([(barycentric**powers).prod(axis=1) for powers in exponents], axis=1)


def _weighted_sum(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Returns the sum over the nodes of weights [point, node] times values [point, node, ...]."""
    return np.einsum("pn,pn...->p...", weights, values)


def _interpolated(weights: np.ndarray, at_nodes: np.ndarray, keep_length: bool) -> np.ndarray:
    """Returns the `_weighted_sum`. With `keep_length`, the length of a vector is that sum of the nodes' lengths."""
    values = _weighted_sum(weights, at_nodes)
    if keep_length:
        wanted_lengths = (weights * np.linalg.norm(at_nodes, axis=2)).sum(axis=1)
        lengths = np.linalg.norm(values, axis=1)
        has_direction = lengths > CANCELLATION * wanted_lengths
        stretch = np.divide(wanted_lengths, lengths, out=np.ones(len(values)), where=has_direction)
        values *= stretch[:, None]
    return values


def stored_sublattices(folder: Path) -> list[str]:
    """Returns the names of the sublattices of the snapshot in a folder, or none if it has one or cannot be read."""
    try:
        with zipfile.ZipFile(_part_file(folder, 0)) as archive:
            keys = [Path(name).stem for name in archive.namelist()]
    except (OSError, zipfile.BadZipFile):
        return []
    return [key.removeprefix(SHARE_PREFIX) for key in keys if key.startswith(SHARE_PREFIX)]


def _joined(parts: list[dict[str, np.ndarray]], prefix: str) -> dict[str, np.ndarray]:
    """Returns the ranks' arrays whose keys have a prefix, one after another, by their keys without it."""
    keys = [key for key in parts[0] if key.startswith(prefix)]
    return {key.removeprefix(prefix): np.concatenate([part[key] for part in parts]) for key in keys}


def _part_file(folder: Path, rank: int) -> Path:
    return folder / f"part-{rank}.npz"


def _read_part(folder: Path, rank: int) -> dict[str, np.ndarray]:
    with open(_part_file(folder, rank), "rb") as file, np.load(file, allow_pickle=False) as arrays:
        return dict(arrays)
