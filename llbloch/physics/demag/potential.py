"""The potential of charged facets at many points, in time proportional to their number.

Facets and points are each sorted into a tree of boxes. Boxes that are well apart act on each other through Chebyshev
points alone (Fong and Darve, 2009). A multipole library would take only point charges, and not a film's kernel.

There are always three potentials, those of a uniform u along x, y and z. The points at which they are wanted are the
*targets*.
"""

import itertools
import math
import operator
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from ...support.arrays import dots
from .boxes import NO_SHIFT, Images, Placed, PointCharges, Tree, point_charges
from .kernels import Kernel, Triangles, Walls

#: Boxes are well apart if their radii add up to less than this fraction of their distance.
APART = 0.7
#: The same where images fill all space. Far ones then add as much to the field as near ones, and so to its error.
APART_IN_BULK = 0.5
#: The number of Chebyshev points along an axis, by dimension.
ORDER = {2: 8, 3: 5}
#: The most targets and the most facets in a leaf, by dimension.
LEAF_TARGETS = {2: 200, 3: 600}
LEAF_FACETS = {2: 16, 3: 48}
#: A leaf of facets is at most this many periods wide. A much wider one would be near to very many images of a point.
LEAF_PERIODS = 4
#: A facet is integrated exactly within this many of its radii, and beyond by three points. On a lattice some targets
#: are at exactly 3, and rounding should not decide for them.
REACH = 3.000001
#: Images reach this many times the sample's size. Further ones would add less than rounding loses.
IMAGES = 1e4
#: The number of probes along each side of a period's face.
PROBES = 6
#: So many pairs of a target and a source are taken at a time, so that the arrays stay in the processor's cache.
POINT_PAIRS = 60_000
EXACT_PAIRS = 4_000


class Potential:
    """The potentials of three sets of charges on the same facets.

    Args:
        corners: The facets' coordinates [facet, vertex, axis].
        densities: The densities of charge [facet, 3].
        thickness: That of the film, if the facets are the segments of a 2D mesh.
        periods: The period along each axis, or 0. A period starts at the origin, and its charges add up to zero.
    """

    def __init__(self, corners: np.ndarray, densities: np.ndarray, thickness: float, periods: ArrayLike = 0) -> None:
        self._dim = corners.shape[2]
        self._densities = densities
        self._periods = np.zeros(3)
        self._periods[: self._dim] = periods
        self._fills_space = bool(self._periods.all())
        self._apart = APART_IN_BULK if self._fills_space else APART

        corners = _in_space(corners)
        self._kernel: Kernel = Triangles(corners) if self._dim == 3 else Walls(corners, thickness)
        self._centres = corners.mean(axis=1)
        radii = np.linalg.norm(corners - self._centres[:, None], axis=2).max(axis=1)
        self._squared_reaches = (REACH * radii) ** 2
        weights = np.outer(self._kernel.sizes, self._kernel.rule_weights)
        #: The three point charges [facet, point] that stand for each facet beyond its reach.
        self._rule = PointCharges(self._kernel.rule_points @ corners, weights[..., None] * densities[:, None])

        widest_leaf = LEAF_PERIODS * self._periods[self._periods > 0].min(initial=np.inf)
        tree = Tree(corners, np.arange(len(corners)), LEAF_FACETS[self._dim], ORDER[self._dim], widest_leaf)
        extent = IMAGES * max(2 * tree.radius, thickness, self._periods.max())
        counts = [3 ** math.ceil(math.log(extent / period, 3)) if period else 1 for period in self._periods]
        self._root = Placed(Images(self._rule, self._periods).block(tree, counts), NO_SHIFT)

    def __call__(self, targets: np.ndarray) -> np.ndarray:
        """Returns the potentials [target, 3] at the coordinates [target, axis]."""
        if not len(targets):
            return np.zeros((0, 3))
        targets = _in_space(targets)
        psi = self._sum_in_bulk(targets) if self._fills_space else self._sum(targets)
        return psi / (4 * np.pi)

    def _sum_in_bulk(self, targets: np.ndarray) -> np.ndarray:
        """Returns the sum where images fill all space, without the uniform field of the faces of their block.

        That field stays, however far away the faces are. Without it the potential repeats. So it is measured between
        probes on a period's faces, and taken away.
        """
        along_side = (np.arange(PROBES) + 0.5) / PROBES
        on_face = np.array(list(itertools.product(along_side, repeat=2)))
        probes = np.empty((2, 3, len(on_face), 3))
        for face, axis in itertools.product((0, 1), range(3)):
            probes[face, axis] = np.insert(on_face, axis, face, axis=1) * self._periods
        # They share the targets' tree, and so its errors.
        both = self._sum(np.concatenate([targets, probes.reshape(-1, 3)]))
        psi, at_probes = np.split(both, [len(targets)])
        on_low_faces, on_high_faces = at_probes.reshape(probes.shape).mean(axis=2)
        return psi - (targets / self._periods) @ (on_high_faces - on_low_faces)

    def _sum(self, targets: np.ndarray) -> np.ndarray:
        """Returns 4π times the potentials, from a walk down the tree of the targets."""
        psi = np.zeros((len(targets), 3))

        def descend(box: Tree, sources: list[Placed], inherited: np.ndarray | float) -> None:
            """Fills in the box's targets. `inherited` is the potential at its proxies of all but these sources."""
            far, near = self._far_and_near(box, sources)
            at_proxies = self._of_far(box, far) + inherited
            for child in box.children:
                descend(child, near, box.basis(child.proxies).T @ at_proxies)
            if not box.children:
                own = targets[box.items]
                psi[box.items] = box.basis(own).T @ at_proxies + self._of_near(own, box.centre, near)

        root = Tree(targets[:, None], np.arange(len(targets)), LEAF_TARGETS[self._dim], ORDER[self._dim])
        descend(root, [self._root], 0.0)
        return psi

    def _far_and_near(self, box: Tree, sources: list[Placed]) -> tuple[list[Placed], list[Placed]]:
        """Splits the sources into blocks that are well apart from a box, and the rest. At a leaf those are leaves."""
        far = []
        near = []
        pending = list(sources)
        while pending:
            source = pending.pop()
            block, shift = source
            distance = math.dist(tuple(map(operator.sub, box.position, shift)), block.position)
            if box.radius + block.radius < self._apart * distance:
                far.append(source)
            elif block.children and (block.radius > box.radius or not box.children):
                pending += [Placed(child, tuple(map(operator.add, shift, step))) for child, step in block.children]
            else:
                near.append(source)
        return far, near

    def _of_far(self, box: Tree, sources: list[Placed]) -> np.ndarray:
        """Returns the potentials at a box's proxies of blocks that are well apart from it."""
        psi = np.zeros((len(box.proxies), 3))
        if not sources:
            return psi
        positions, charges = point_charges(sources)
        source_rows = _distance_rows(positions - box.centre)
        target_columns = _distance_columns(box.proxies - box.centre)
        for batch in _batches(len(positions), POINT_PAIRS // len(psi)):
            psi += self._kernel.of_point(source_rows[batch] @ target_columns).T @ charges[batch]
        return psi

    def _of_near(self, targets: np.ndarray, origin: np.ndarray, sources: list[Placed]) -> np.ndarray:
        """Returns the potentials at a leaf's targets, which lie around `origin`, of the facets in near leaves."""
        psi = np.zeros((len(targets), 3))
        if not sources:
            return psi
        facets = np.concatenate([block.items for block, _ in sources])
        shifts = np.repeat([shift for _, shift in sources], [len(block.items) for block, _ in sources], axis=0)
        target_columns = _distance_columns(targets - origin)
        centre_rows = _distance_rows(self._centres[facets] + (shifts - origin))
        rule_rows = _distance_rows(self._rule.positions[facets] + (shifts - origin)[:, None])
        points_per_facet = rule_rows.shape[1]

        # First by three points each, leaving out the pairs of a facet and a target within its reach.
        close_pairs = []
        for batch in _batches(len(facets), POINT_PAIRS // (points_per_facet * len(targets))):
            is_close = centre_rows[batch] @ target_columns < self._squared_reaches[facets[batch], None]
            pairs = np.flatnonzero(is_close)
            close_pairs.append(batch.start * len(targets) + pairs)
            close_facets, close_targets = np.divmod(pairs, len(targets))
            squares = rule_rows[batch].reshape(-1, len(target_columns)) @ target_columns
            squares.reshape(-1, points_per_facet, len(targets))[close_facets, :, close_targets] = np.inf
            psi += self._kernel.of_point(squares).T @ self._rule.charges[facets[batch]].reshape(-1, 3)

        # Then those pairs, exactly.
        close_facets, close_targets = np.divmod(np.concatenate(close_pairs), len(targets))
        for batch in _batches(len(close_facets), EXACT_PAIRS):
            places = close_facets[batch]
            unshifted = targets.T.take(close_targets[batch], axis=1) - shifts.T.take(places, axis=1)
            values = self._kernel.of_facets(facets[places], unshifted)
            for potential, densities in zip(psi.T, self._densities.take(facets[places], axis=0).T):
                potential += np.bincount(close_targets[batch], values * densities, len(targets))
        return psi


def _in_space(points: np.ndarray) -> np.ndarray:
    """Returns points [..., axis] with three coordinates."""
    result = np.zeros((*points.shape[:-1], 3))
    result[..., : points.shape[-1]] = points
    return result


def _distance_rows(x: np.ndarray) -> np.ndarray:
    """Returns the rows (−2x, |x|², 1) for points x [..., axis].

    Their product with `_distance_columns` is |x − y|², and BLAS finds it several times as fast as NumPy would. The
    origin must lie among the y, or the sum would cancel too many digits.
    """
    rows = np.ones((*x.shape[:-1], 5))
    rows[..., :3] = -2 * x
    rows[..., 3] = np.einsum("...a,...a->...", x, x)
    return rows


def _distance_columns(y: np.ndarray) -> np.ndarray:
    """Returns the columns (y, 1, |y|²) for points y [point, axis]."""
    return np.vstack([y.T, np.ones(len(y)), dots(y, y)])


def _batches(count: int, size: int) -> Iterator[slice]:
    """Yields slices of at most this size that cover so many items."""
    for start in range(0, count, size):
        yield slice(start, start + size)
