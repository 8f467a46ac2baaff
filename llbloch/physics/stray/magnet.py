"""The stray field of a finite element u, on a mesh that is given as plain arrays.

A cell that is far from a point acts on it as dipoles at its quadrature points. For a near one, the exact field of a
linear M takes their place. If u has a higher degree, the near cell is first divided into pieces that are linear.
"""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import roots_sh_jacobi

from ...support.errors import InputError
from ...support.simplices import Locator, kd_tree, volumes
from .dipoles import BATCH, Dipoles, heights_beyond, tree_sum
from .polyhedra import exact_field

#: A cell is near a point within this many of its radii. Beyond, quadrature is off by about 1e-6 of Ms.
NEAR = 3.0
#: Above degree 1, a near cell's edges are divided into this many parts times its radius over its distance, and into
#: at most twice as many.
PARTS = 4
#: A point that is closer to a cell than this fraction of its size is on the surface, where H jumps.
ON_SURFACE = 1e-6
#: The tree code takes this many dipoles at a time, which need about 400 MB.
MAX_DIPOLES = 3_000_000
#: The exact field is found for this many cells at once, which keeps its arrays in the processor's cache.
EXACT_BATCH = 2048
#: Why a case without units has no stray field.
NEEDS_MS = "needs Ms, which a [model] does not have; describe the magnet as a [material]"


class Magnet:
    """Some cells of a magnet, in metres. A 2D mesh is a film from z = 0 to its thickness.

    Args:
        vertices: The coordinates [cell, vertex, axis].
        Ms: The saturation magnetisation of each cell, in A/m.
        shapes: Maps barycentric coordinates [point, vertex] to the shape functions [point, node of the cell].
        degree: Their highest degree.
        thickness: That of a film, and None in 3D.
    """

    def __init__(
        self,
        vertices: np.ndarray,
        Ms: np.ndarray,
        shapes: Callable[[np.ndarray], np.ndarray],
        degree: int,
        thickness: float | None,
    ) -> None:
        self._vertices = vertices
        self._Ms = Ms
        self._shapes = shapes
        self._degree = degree
        self._thickness = thickness
        self._dim = vertices.shape[2]
        self._centres = vertices.mean(axis=1)
        self._radii = np.linalg.norm(vertices - self._centres[:, None], axis=2).max(axis=1)
        self._volumes = volumes(vertices)
        # The rule is exact for u times the first five terms of the kernel's Taylor series.
        self._rule_points, self._rule_weights = _conical_rule(self._dim, 3 + degree // 2)
        #: The share [node, rule point] of a cell's moment that the u at each node gives to each dipole.
        self._shares = shapes(self._rule_points).T * self._rule_weights
        self._pieces: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Returns whether each of the points [point, 3] is in a cell, or on its surface."""
        low = self._vertices.min(axis=(0, 1), initial=np.inf)
        high = self._vertices.max(axis=(0, 1), initial=-np.inf)
        margin = ON_SURFACE * 2 * self._radii.max(initial=0)
        is_inside = ((points[:, : self._dim] >= low - margin) & (points[:, : self._dim] <= high + margin)).all(axis=1)
        if self._thickness:
            is_inside &= heights_beyond(points[:, 2], self._thickness) <= ON_SURFACE * self._thickness
        _, depths = Locator(self._vertices)(points[is_inside, : self._dim])
        is_inside[is_inside] = depths >= -ON_SURFACE
        return is_inside

    def field(self, u: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Returns H [point, component] in A/m, for u [cell, node of the cell, component] and points [point, 3]."""
        H = np.zeros(points.shape)
        for dipoles in self._listed_dipoles(u):
            H += tree_sum(dipoles, points.T.copy()).T
        for cells, near in self._near_pairs(points):
            of_dipoles = self._dipoles(cells, u[cells]).field(points[near].T).T
            np.add.at(H, near, self._exact(cells, u[cells], points[near]) - of_dipoles)
        return H

    def response(self, point: np.ndarray) -> np.ndarray:
        """Returns the matrices [cell, node of the cell, 3, 3] whose products with u add up to H at one point."""
        node_count = len(self._shares)
        matrices = np.empty((len(self._Ms), node_count, 3, 3))
        for cells in self._batches(np.arange(len(self._Ms)), BATCH):
            positions = self._positions(cells).reshape(self._dim, -1, 1)
            units = [Dipoles(positions, direction[:, None, None], self._thickness) for direction in np.eye(3)]
            matrices[cells] = self._by_node(cells, np.stack([unit.field(point[:, None]) for unit in units], axis=1))

        # Each near cell is taken once for every entry of its u, with that entry alone set to 1.
        entries = np.eye(3 * node_count).reshape(-1, node_count, 3)
        for cells, _ in self._near_pairs(point[None]):
            repeated = cells.repeat(len(entries))
            H = self._exact(repeated, np.tile(entries, (len(cells), 1, 1)), np.tile(point, (len(repeated), 1)))
            matrices[cells] = H.reshape(len(cells), node_count, 3, 3).swapaxes(2, 3)
        return matrices

    def _by_node(self, cells: np.ndarray, tensors: np.ndarray) -> np.ndarray:
        """Returns some cells' part of `response`, from the fields [3, 3, dipole] of unit moments at their dipoles."""
        by_node = tensors.reshape(3, 3, len(cells), -1) @ self._shares.T
        saturated_moments = self._Ms[cells] * self._volumes[cells]
        return (by_node * saturated_moments[:, None]).transpose(2, 3, 0, 1)

    def _listed_dipoles(self, u: np.ndarray) -> Iterator[Dipoles]:
        """Yields the dipoles [axis, dipole] of all cells, as many at a time as the memory allows."""
        for cells in self._batches(np.arange(len(u)), MAX_DIPOLES):
            positions, moments, _ = self._dipoles(cells, u[cells])
            yield Dipoles(positions.reshape(self._dim, -1), moments.reshape(3, -1), self._thickness)

    def _batches(self, cells: np.ndarray, dipole_count: int) -> list[np.ndarray]:
        """Returns the cells in groups that have about so many dipoles."""
        size = max(dipole_count // len(self._rule_weights), 1)
        return [cells[first : first + size] for first in range(0, len(cells), size)]

    def _positions(self, cells: np.ndarray) -> np.ndarray:
        """Returns the coordinates [axis, cell, rule point] of some cells' dipoles."""
        return np.moveaxis(self._vertices[cells], -1, 0).copy() @ self._rule_points.T

    def _dipoles(self, cells: np.ndarray, u: np.ndarray) -> Dipoles:
        """Returns the dipoles [axis, cell, rule point] of some cells, which have this u."""
        at_nodes = np.multiply(np.moveaxis(u, -1, 0), (self._Ms[cells] * self._volumes[cells])[:, None], order="C")
        return Dipoles(self._positions(cells), at_nodes @ self._shares, self._thickness)

    def _seen_from_mesh(self, points: np.ndarray) -> np.ndarray:
        """Returns the points, with the distance from a film's nearer face in the place of z."""
        if not self._thickness:
            return points
        return np.column_stack([points[:, :2], heights_beyond(points[:, 2], self._thickness)])

    def _centres_in_space(self, cells: np.ndarray) -> np.ndarray:
        return np.pad(self._centres[cells], [(0, 0), (0, 3 - self._dim)])

    def _near_pairs(self, points: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yields batches of the cells and the points that are near each other, as two arrays of their numbers."""
        tree = kd_tree(self._seen_from_mesh(points))
        centres = self._centres_in_space(np.arange(len(self._Ms)))
        reaches = NEAR * self._radii
        counts = tree.query_ball_point(centres, reaches, return_length=True)
        near_cells = np.flatnonzero(counts)
        batch_numbers = counts[near_cells].cumsum() // (10 * EXACT_BATCH)
        for group in np.split(near_cells, np.flatnonzero(np.diff(batch_numbers)) + 1):
            cells = group.repeat(counts[group])
            by_cell = tree.query_ball_point(centres[group], reaches[group], return_sorted=False)
            near = np.fromiter(itertools.chain.from_iterable(by_cell), dtype=int)
            for first in range(0, len(cells), EXACT_BATCH):
                yield cells[first : first + EXACT_BATCH], near[first : first + EXACT_BATCH]

    def _exact(self, cells: np.ndarray, u: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Returns the field [cell, component] of each of these cells, which have this u, at its own point."""
        parts = np.ones(len(cells), dtype=int)
        if self._degree > 1:
            distances = np.linalg.norm(self._seen_from_mesh(points) - self._centres_in_space(cells), axis=1)
            parts = np.ceil(PARTS * np.minimum(self._radii[cells] / distances, 2)).astype(int)

        H = np.empty(points.shape)
        for count in np.unique(parts):
            corners, projections = self._divided(count)
            chosen = np.flatnonzero(parts == count)
            for some in np.array_split(chosen, math.ceil(len(chosen) * len(corners) / EXACT_BATCH)):
                vertices = _on_pieces(corners, self._vertices[cells[some]])
                M = _on_pieces(projections, self._Ms[cells[some], None, None] * u[some])
                of_pieces = exact_field(vertices, M, np.tile(points[some].T, len(corners)), self._thickness)
                H[some] = of_pieces.reshape(3, len(corners), len(some)).sum(axis=1).T
        return H

    def _divided(self, parts: int) -> tuple[np.ndarray, np.ndarray]:
        """Returns a cell's pieces, as weights [piece, corner, ...] of its vertices, and of its nodes.

        The first give the corners. The second give the values there of u's L² projection onto a linear function.
        """
        if parts not in self._pieces:
            corners = _equal_pieces(self._dim, parts)
            weighted_hats = self._rule_points.T * self._rule_weights
            projection = np.linalg.solve(weighted_hats @ self._rule_points, weighted_hats)
            shapes = self._shapes((self._rule_points @ corners).reshape(-1, self._dim + 1))
            self._pieces[parts] = corners, projection @ shapes.reshape(len(corners), len(self._rule_points), -1)
        return self._pieces[parts]


def check_sample(name: str, dim: int, thickness: float | None) -> None:
    """Refuses a sample whose stray field is not defined. The message begins with `name`."""
    if dim == 1:
        raise InputError(
            f"{name}: a 1D mesh is the depth of an infinite film, which has no field outside; "
            "give a finite sample a 2D or a 3D mesh"
        )
    if dim == 2 and not thickness:
        raise InputError(f"{name}: a 2D mesh needs its thickness; give mesh.thickness")


def checked_points(name: str, given: ArrayLike) -> np.ndarray:
    """Returns points [..., 3] as an array. The message of an error begins with `name`."""
    try:
        points = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.shape[-1:] != (3,) or not np.isfinite(points).all():
        raise InputError(f"{name}: each point must be three finite numbers, x, y and z in metres, also for a 2D mesh")
    return points


def refuse_inside(name: str, points: np.ndarray, is_inside: np.ndarray, thickness: float | None) -> None:
    """Raises an InputError that names the first of the points [point, 3] that is in the magnet, if any is."""
    if not is_inside.any():
        return
    first = ", ".join(f"{coordinate:.6g}" for coordinate in points[is_inside][0])
    others = f", as are {is_inside.sum() - 1} more" if is_inside.sum() > 1 else ""
    film = f" The film reaches from z = 0 to {thickness:g}." if thickness else ""
    raise InputError(
        f"{name}: [{first}] is in the magnet or on its surface{others}; the stray field needs points outside it.{film}"
    )


def _on_pieces(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Returns [corner, axis, piece and cell], from weights [piece, corner, node] and values [cell, node, axis]."""
    combined = np.tensordot(weights, values, axes=(2, 1))
    return combined.transpose(1, 3, 0, 2).copy().reshape(weights.shape[1], values.shape[2], -1)


def _conical_rule(dim: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the barycentric coordinates and the weights, which add up to 1, of a rule of degree 2 `order` − 1.

    FIAT has such rules, but a stored frame is read without it.
    """
    points = np.ones((1, 1))
    weights = np.ones(1)
    for level in range(1, dim + 1):
        # A simplex is a cone over one of a dimension less, whose section grows as the distance from the tip does.
        distances, factors = roots_sh_jacobi(order, level, level)
        points = np.vstack([np.insert(distance * points, level, 1 - distance, axis=1) for distance in distances])
        weights = np.outer(factors, weights).ravel()
    return points, weights / weights.sum()


def _equal_pieces(dim: int, parts: int) -> np.ndarray:
    """Returns the barycentric coordinates [piece, corner, vertex] of a simplex whose edges are divided into parts.

    The simplex is taken as 1 ≥ x ≥ y ≥ z ≥ 0. Each path along the edges of a cube of the lattice spans one piece.
    """
    paths = [np.tri(dim + 1, dim, -1)[:, axes] for axes in itertools.permutations(range(dim))]
    cubes = np.array(list(np.ndindex((parts,) * dim)))
    corners = (cubes[:, None, None] + np.array(paths)).reshape(-1, dim + 1, dim) / parts
    coordinates = -np.diff(corners, prepend=1, append=0)
    return coordinates[(coordinates >= 0).all(axis=(1, 2))]
