"""Fields together with their mesh, as plain arrays.

Frames and checkpoints are stored in this form. It needs neither Firedrake nor the ranks that wrote it, and unlike
Firedrake's own checkpoints it unpickles nothing.
"""

import functools
import itertools
import os
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..support import simplices
from ..support.errors import InputError

if TYPE_CHECKING:
    from ..space import Space


@dataclass(eq=False)
class Snapshot:
    t: float
    #: The coordinates of the nodes. Those on cuts, on periodic faces and between the writers' ranks are repeated.
    points: np.ndarray
    #: Each cell's nodes, and which of those are its vertices.
    cells: np.ndarray
    corners: np.ndarray
    #: The shape function of a cell's j-th node is Σᵢ basis[i, j] Π λ^exponents[i], in barycentric coordinates λ.
    exponents: np.ndarray
    basis: np.ndarray
    #: The values at the nodes, by name.
    fields: dict[str, np.ndarray]

    @classmethod
    def of(cls, space: "Space", t: float, **functions: Any) -> "Snapshot":
        """This rank's part of some Functions. Every rank must call it."""
        element, degree = space.element, space.full_degree
        exponents = np.array(
            [p for p in itertools.product(range(degree + 1), repeat=space.dim + 1) if sum(p) == degree]
        )
        lattice = exponents / degree
        values = element.tabulate(0, lattice @ np.array(element.ref_el.vertices))[(0,) * space.dim]
        basis = np.linalg.solve((lattice[:, None] ** exponents).prod(axis=2), values.T)
        corners = np.array([element.entity_dofs()[0][i][0] for i in range(space.dim + 1)])
        nodes, points, cells = space.opened()
        fields = {name: function.dat.data_ro_with_halos[nodes] for name, function in functions.items()}
        return cls(t, points, cells, corners, exponents, basis, fields)

    def write(self, folder: Path, rank: int) -> None:
        arrays = {name: getattr(self, name) for name in ("points", "cells", "corners", "exponents", "basis")}
        arrays |= {f"field_{name}": values for name, values in self.fields.items()}
        with open(folder / f"part-{rank}.npz", "wb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())

    @classmethod
    def read(cls, folder: Path, t: float, ranks: int) -> "Snapshot":
        try:
            parts = []
            for rank in range(ranks):
                with open(folder / f"part-{rank}.npz", "rb") as file, np.load(file, allow_pickle=False) as arrays:
                    parts.append(dict(arrays))
            offsets = np.cumsum([0] + [len(part["points"]) for part in parts])
            cells = np.concatenate([part["cells"] + offset for part, offset in zip(parts, offsets)])
            joined = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
            fields = {key.removeprefix("field_"): values for key, values in joined.items() if key.startswith("field_")}
            first = parts[0]
            return cls(t, joined["points"], cells, first["corners"], first["exponents"], first["basis"], fields)
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(
                f"{folder}: is damaged ({error}); restore it from a copy, or start the run again"
            ) from None

    def evaluate(
        self, points: Any, field: str = "u", *, hints: np.ndarray | None = None, keep_length: bool = False
    ) -> np.ndarray:
        """The field at points of shape (n, dimension), and NaN outside the mesh.

        `hints` are points nearby that pick the cells. With them, points up to half a cell outside count as on the
        boundary, since two meshes of one curved shape differ. `keep_length` interpolates the length by itself.
        """
        points, dim = np.asarray(points, dtype=float), self.points.shape[1]
        if points.ndim != 2 or points.shape[1] != dim:
            raise InputError(f"the stored fields are on a {dim}D mesh, and need points of shape (n, {dim})")
        cells, depth = self._locate(points if hints is None else hints)
        inside = depth >= (-1e-9 if hints is None else -0.5)
        barycentric = np.maximum(simplices.barycentric(points[inside], self._locate.vertices[cells[inside]]), 0)
        barycentric /= barycentric.sum(axis=1, keepdims=True)
        weights = np.stack([(barycentric**powers).prod(axis=1) for powers in self.exponents], axis=1) @ self.basis
        # On a node the value is returned exactly, so that a resumed run continues exactly.
        on_node = (np.abs(weights - weights.round()) < 1e-9).all(axis=1)
        weights[on_node] = weights[on_node].round()
        nodal = self.fields[field][self.cells[cells[inside]]]
        values = np.einsum("pn,pn...->p...", weights, nodal)
        if keep_length:
            wanted, length = (weights * np.linalg.norm(nodal, axis=2)).sum(axis=1), np.linalg.norm(values, axis=1)
            values *= np.divide(wanted, length, out=np.ones(len(values)), where=length > 1e-6 * wanted)[:, None]
        result = np.full((len(points), *values.shape[1:]), np.nan)
        result[inside] = values
        return result

    def on_lattice(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """The points, cells and fields with other nodes in a cell: the degree times their barycentric coordinates."""
        corners = self.cells[:, self.corners]
        if len(nodes) == len(self.corners):
            return self.points, corners, self.fields
        barycentric = nodes / nodes[0].sum()
        weights = (barycentric[:, None] ** self.exponents).prod(axis=2) @ self.basis
        # Cells share a node if it has the same weights on the same vertices.
        keys = np.sort(np.where(nodes > 0, corners[:, None].astype(np.int64) * (nodes.max() + 1) + nodes, 0), axis=2)
        _, first, cells = np.unique(keys.reshape(-1, keys.shape[2]), axis=0, return_index=True, return_inverse=True)
        cell, node = np.divmod(first, len(nodes))
        fields = {
            key: np.einsum("pn,pn...->p...", weights[node], f[self.cells[cell]]) for key, f in self.fields.items()
        }
        points = np.einsum("pn,pnd->pd", barycentric[node], self.points[corners[cell]])
        return points, cells.reshape(-1, len(nodes)), fields

    @functools.cached_property
    def _locate(self) -> simplices.Locator:
        return simplices.Locator(self.points[self.cells[:, self.corners]])
