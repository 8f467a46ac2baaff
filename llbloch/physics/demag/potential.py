"""The potential of charged facets at many points, in time proportional to their number.

Facets and points are each sorted into a tree of boxes. Boxes that are well apart act on each other through Chebyshev
points alone (Fong and Darve, 2009). A multipole library would take only point charges, and not a film's kernel.
"""

import collections
import ctypes
import itertools
import math
import operator
from importlib import resources

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from ...support.internals import compile_c
from .boxes import Block, Sources, Tree

#: Boxes are well apart if their radii add up to less than this fraction of their distance.
APART = 0.7
#: The same where images fill all space. Far ones then add as much to the field as near ones, and so to its error.
APART_IN_BULK = 0.5
#: Chebyshev points along an axis, by dimension, and the most points and facets in a leaf.
ORDER, POINTS, FACETS = {2: 8, 3: 5}, {2: 200, 3: 600}, {2: 16, 3: 48}
#: A facet is integrated exactly within this many of its radii.
REACH = 3
#: Three-point rules on a segment and on a triangle: barycentric coordinates, and weights.
RULES = {
    2: (0.5 + 0.15**0.5 * np.array([[-1, 1, 0], [0, 0, 0], [1, -1, 0]]) - [0, 0, 0.5], np.array([5, 8, 5]) / 18),
    3: (np.eye(3) / 2 + 1 / 6, np.full(3, 1 / 3)),
}
#: Images reach this many times the sample's size. Further ones would add less than rounding loses.
IMAGES = 1e4
#: The number of probes along each side of a period's face.
PROBES = 6

#: A block of facets, and the shift that brings it to its place.
Placed = tuple[Block, tuple[float, ...]]


class Potential:
    """The potentials of three sets of charges on the same facets.

    Args:
        corners: The facets' coordinates [facet, vertex, axis].
        charges: The densities [facet, 3].
        thickness: That of a film, or 0.
        comm: The ranks that compile the kernels together. Each has all facets.
        periods: The period along each axis, or 0. A period starts at the origin, and its charges add up to zero.
    """

    def __init__(
        self, corners: np.ndarray, charges: np.ndarray, thickness: float, comm: MPI.Comm, periods: ArrayLike = 0
    ) -> None:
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
        at, weights = RULES[self.dim][0] @ corners, RULES[self.dim][1] * sizes
        # The struct Facet.
        self.facets = np.hstack(
            [corners.reshape(-1, 9), normals / sizes, charges, sizes, centres, reach, at.reshape(-1, 9), weights]
        )
        self.periods = np.zeros(3)
        self.periods[: self.dim] = periods
        periodic = self.periods > 0
        self.apart = APART_IN_BULK if periodic.all() else APART
        # A leaf that is much wider than a period would be near to very many images of a point.
        widest = 4 * self.periods[periodic].min(initial=np.inf)
        tree = Tree(corners, np.arange(len(corners)), FACETS[self.dim], ORDER[self.dim], widest)
        extent = IMAGES * max(2 * tree.radius, thickness, self.periods.max())
        counts = [3 ** math.ceil(math.log(extent / period, 3)) if period else 1 for period in self.periods]
        self.root = Sources(at, weights[..., None] * charges[:, None], self.periods).block(tree, counts)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Returns the potentials [point, 3]."""
        points = np.pad(points, [(0, 0), (0, 3 - self.dim)])
        is_bulk = self.periods.all() and len(points)
        return (self._sum_in_bulk(points) if is_bulk else self._sum(points)) / (4 * np.pi)

    def _sum_in_bulk(self, points: np.ndarray) -> np.ndarray:
        """Where images fill all space, the faces of their block add a uniform field, however far away they are.

        Without it the potential repeats. So it is measured between probes on a period's faces, and taken away.
        """
        fractions = np.array(list(itertools.product((np.arange(PROBES) + 0.5) / PROBES, repeat=2)))
        probes = np.array([[np.insert(fractions, axis, face, axis=1) for face in (0, 1)] for axis in range(3)])
        # They share the points' tree, and so its errors.
        both = self._sum(np.concatenate([points, probes.reshape(-1, 3) * self.periods]))
        psi, at_probes = np.split(both, [len(points)])
        low, high = at_probes.reshape(probes.shape).mean(axis=2).swapaxes(0, 1)
        return psi - (points / self.periods) @ (high - low)

    def _sum(self, points: np.ndarray) -> np.ndarray:
        psi = np.zeros((len(points), 3))
        if len(points):
            root = Tree(points[:, None], np.arange(len(points)), POINTS[self.dim], ORDER[self.dim])
            self._descend(root, [(self.root, (0.0, 0.0, 0.0))], 0.0, points, psi)
        return psi

    def _descend(
        self, box: Tree, sources: list[Placed], inherited: np.ndarray | float, points: np.ndarray, psi: np.ndarray
    ) -> None:
        """Finds the potential at the box's points: that of some sources, and a far one that is known at its proxies."""
        far, near = [], []
        while sources:
            block, shift = source = sources.pop()
            distance = math.dist(tuple(map(operator.sub, box.position, shift)), block.position)
            if box.radius + block.radius < self.apart * distance:
                far.append(source)
            elif block.children and (block.radius > box.radius or not box.children):
                sources += [(child, tuple(map(operator.add, shift, step))) for child, step in block.children]
            else:
                near.append(source)
        at_proxies = self._points(box.proxies, far) + inherited
        for child in box.children:
            self._descend(child, list(near), at_proxies @ box.basis(child.proxies), points, psi)
        if not box.children:
            psi[box.items] = (at_proxies @ box.basis(points[box.items]) + self._facets(points[box.items], near)).T

    def _points(self, targets: np.ndarray, sources: list[Placed]) -> np.ndarray:
        x, psi = np.ascontiguousarray(targets.T), np.zeros((3, len(targets)))
        if sources:
            at = np.concatenate([block.at + shift if any(shift) else block.at for block, shift in sources])
            charges = np.concatenate([block.charges for block, _ in sources])
            self.library.points(len(targets), x.ctypes, psi.ctypes, len(at), at.ctypes, charges.ctypes, self.thickness)
        return psi

    def _facets(self, targets: np.ndarray, sources: list[Placed]) -> np.ndarray:
        psi, work = np.zeros((3, len(targets))), np.empty(len(targets))
        items_by_shift = collections.defaultdict(list)
        for block, shift in sources:
            items_by_shift[shift].append(block.items)
        for shift, items in items_by_shift.items():
            x = np.ascontiguousarray((targets - shift).T)
            facets = self.facets[np.concatenate(items)]
            self.library.facets(
                len(targets), x.ctypes, psi.ctypes, work.ctypes, len(facets), facets.ctypes, self.thickness
            )
        return psi
