"""The potential of charged facets at many points, in time proportional to their number.

Facets and points are each sorted into a tree of boxes. Boxes that are well apart act on each other through Chebyshev
points alone (Fong and Darve, 2009). A multipole library would take only point charges, and not a film's kernel.
"""

import ctypes
import functools
import math
from importlib import resources

import numpy as np
from mpi4py import MPI

from ...support.internals import compile_c

#: Boxes are well apart if their radii add up to less than this fraction of their distance.
APART = 0.7
#: Chebyshev points along an axis, by dimension, and the most points and facets in a leaf.
ORDER, POINTS, FACETS = {2: 8, 3: 5}, {2: 200, 3: 600}, {2: 16, 3: 48}
#: A facet is integrated exactly within this many of its radii.
REACH = 3
#: Three-point rules on a segment and on a triangle: barycentric coordinates, and weights.
RULES = {
    2: (0.5 + 0.15**0.5 * np.array([[-1, 1, 0], [0, 0, 0], [1, -1, 0]]) - [0, 0, 0.5], np.array([5, 8, 5]) / 18),
    3: (np.eye(3) / 2 + 1 / 6, np.full(3, 1 / 3)),
}


class Box:
    """Holds items, each of which has some points [item, point, axis]."""

    def __init__(self, points: np.ndarray, items: np.ndarray, leaf: int, order: int) -> None:
        self.items, self.order, self.children = items, order, list[Box]()
        own = points[items]
        low, high = np.array([[own[..., a].min(), own[..., a].max()] for a in range(3)]).T
        self.centre, self.half = (low + high) / 2, (high - low) / 2
        self.radius, self.position = float(np.linalg.norm(self.half)), tuple(self.centre.tolist())
        #: The charges or the potential at its Chebyshev points.
        self.values: np.ndarray | None = None
        if len(items) > leaf:
            ranks = np.argpartition(own[:, :, self.half.argmax()].sum(axis=1), len(items) // 2)
            self.children = [Box(points, part, leaf, order) for part in np.split(items[ranks], [len(items) // 2])]

    @functools.cached_property
    def axes(self) -> list[np.ndarray]:
        nodes = np.polynomial.chebyshev.chebpts1(self.order)
        return [c + h * (nodes if h > 1e-9 * self.radius else np.zeros(1)) for c, h in zip(self.centre, self.half)]

    @functools.cached_property
    def proxies(self) -> np.ndarray:
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1).reshape(-1, 3)

    def basis(self, points: np.ndarray) -> np.ndarray:
        """Lagrange's polynomials [proxy, point]."""
        result = np.ones((1, len(points)))
        for nodes, x in zip(self.axes, points.T):
            same = np.eye(len(nodes), dtype=bool)[..., None]
            factors = np.where(same, 1, (x - nodes[:, None]) / np.where(same, 1, (nodes[:, None] - nodes)[..., None]))
            result = (result[:, None] * factors.prod(axis=1)).reshape(-1, len(points))
        return result


class Potential:
    """`corners` are [facet, vertex, axis] and `charges` are [facet, 3]. A film has a `thickness`."""

    def __init__(self, corners: np.ndarray, charges: np.ndarray, thickness: float, comm: MPI.Comm) -> None:
        self.dim, self.thickness = corners.shape[2], thickness
        self.library = compile_c((resources.files(__package__) / "potential.c").read_text("utf-8"), comm)
        count, pointer, real = ctypes.c_int64, ctypes.c_void_p, ctypes.c_double
        self.library.points.argtypes = count, pointer, pointer, count, pointer, pointer, real
        self.library.facets.argtypes = count, pointer, pointer, pointer, count, pointer, real
        if self.dim == 2:
            corners = np.pad(corners[:, [0, 1, 1]], [(0, 0), (0, 0), (0, 1)])
        edges = corners[:, 1:] - corners[:, :1]
        normals = np.cross(edges[:, 0], edges[:, 1] / 2 if self.dim == 3 else [0, 0, 1])
        sizes, centres = np.linalg.norm(normals, axis=1, keepdims=True), corners[:, : self.dim].mean(axis=1)
        reach = REACH * np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1, keepdims=True)
        self.at, weights = RULES[self.dim][0] @ corners, RULES[self.dim][1] * sizes
        self.charges = weights[..., None] * charges[:, None]
        # The struct Facet.
        self.facets = np.hstack(
            [corners.reshape(-1, 9), normals / sizes, charges, sizes, centres, reach, self.at.reshape(-1, 9), weights]
        )
        self.root = Box(corners, np.arange(len(corners)), FACETS[self.dim], ORDER[self.dim])
        self._collect(self.root)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        points, psi = np.pad(points, [(0, 0), (0, 3 - self.dim)]), np.zeros((len(points), 3))
        if len(points):
            root = Box(points[:, None], np.arange(len(points)), POINTS[self.dim], ORDER[self.dim])
            self._descend(root, [self.root], None, points, psi)
        return psi / (4 * np.pi)

    def _collect(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """Gives each box point charges that stand for its facets from afar: their own, or those at its proxies."""
        parts = [self._collect(child) for child in box.children] or [(self.at[box.items], self.charges[box.items])]
        at, charges = (np.concatenate(arrays).reshape(-1, 3) for arrays in zip(*parts))
        if len(at) > len(box.proxies):
            at, charges = box.proxies, box.basis(at) @ charges
        box.values = np.stack([at, charges])
        return at, charges

    def _descend(self, box: Box, sources: list[Box], parent: Box | None, points: np.ndarray, psi: np.ndarray) -> None:
        """Adds the potential of some sources, and the far one that the parent has gathered, to the box's points."""
        far, near = [], []
        while sources:
            source = sources.pop()
            if box.radius + source.radius < APART * math.dist(box.position, source.position):
                far.append(source.values)
            elif source.children and (source.radius > box.radius or not box.children):
                sources += source.children
            else:
                near.append(source)
        box.values = self._points(box.proxies, far)
        if parent:
            box.values += parent.values @ parent.basis(box.proxies)
        for child in box.children:
            self._descend(child, list(near), box, points, psi)
        if not box.children:
            psi[box.items] = (box.values @ box.basis(points[box.items]) + self._facets(points[box.items], near)).T

    def _points(self, targets: np.ndarray, sources: list) -> np.ndarray:
        x, psi = np.ascontiguousarray(targets.T), np.zeros((3, len(targets)))
        if sources:
            at, charges = np.concatenate(sources, axis=1)
            self.library.points(len(targets), x.ctypes, psi.ctypes, len(at), at.ctypes, charges.ctypes, self.thickness)
        return psi

    def _facets(self, targets: np.ndarray, sources: list[Box]) -> np.ndarray:
        x, psi, work = np.ascontiguousarray(targets.T), np.zeros((3, len(targets))), np.empty(len(targets))
        if sources:
            facets = self.facets[np.concatenate([source.items for source in sources])]
            self.library.facets(
                len(targets), x.ctypes, psi.ctypes, work.ctypes, len(facets), facets.ctypes, self.thickness
            )
        return psi
