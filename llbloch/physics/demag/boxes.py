"""Trees of boxes, which hold charged facets or the points at which their potential is wanted."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

#: A box is flat along an axis if its side is less than this fraction of its diagonal.
FLAT = 1e-9
NO_SHIFT = 0.0, 0.0, 0.0


class ProxyBox:
    """A box with a lattice of Chebyshev points, its *proxies*, which stand for its contents from afar.

    Args:
        centre: Its centre.
        half_sides: Half of its side along each axis.
        order: The number of proxies along each axis, except for one along which the box is flat.
    """

    def __init__(self, centre: np.ndarray, half_sides: np.ndarray, order: int) -> None:
        self.centre = centre
        self.half_sides = half_sides
        self.order = order
        self.radius = float(np.linalg.norm(half_sides))
        #: The centre again, since `math.dist` is faster with a tuple.
        self.position = tuple(centre.tolist())

    @functools.cached_property
    def proxies(self) -> np.ndarray:
        """The coordinates [proxy, axis]."""
        return np.stack(np.meshgrid(*self._axes, indexing="ij"), axis=-1).reshape(-1, 3)

    def basis(self, points: np.ndarray) -> np.ndarray:
        """Returns Lagrange's polynomials [proxy, point], which interpolate from the proxies to these points."""
        result = np.ones((1, len(points)))
        for nodes, x in zip(self._axes, points.T):
            result = (result[:, None] * _lagrange(nodes, x)).reshape(-1, len(points))
        return result

    @functools.cached_property
    def _axes(self) -> list[np.ndarray]:
        """The proxies' coordinates along each axis."""
        chebyshev = np.polynomial.chebyshev.chebpts1(self.order)
        axes = []
        for centre, half_side in zip(self.centre, self.half_sides):
            is_flat = half_side <= FLAT * self.radius
            axes.append(np.array([centre]) if is_flat else centre + half_side * chebyshev)
        return axes


def _lagrange(nodes: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Returns the polynomials [node, x] that are 1 at one node and 0 at the others."""
    diagonal = np.diag_indices(len(nodes))
    gaps = nodes[:, None] - nodes
    gaps[diagonal] = 1
    factors = (x - nodes[:, None]) / gaps[..., None]
    factors[diagonal] = 1
    return factors.prod(axis=1)


class Tree(ProxyBox):
    """The box around some items, with the two trees of their halves as its children, unless it is a leaf.

    Args:
        points: The points [item, point, axis] of all items.
        items: The numbers of those in this box.
        leaf_size: The most items in a leaf.
        order: The number of proxies along an axis.
        widest_leaf: The longest side of a leaf that has several items.
    """

    def __init__(
        self, points: np.ndarray, items: np.ndarray, leaf_size: int, order: int, widest_leaf: float = np.inf
    ) -> None:
        own = points[items]
        # Axis by axis is much faster than one reduction that keeps the short last axis.
        low = np.array([own[..., axis].min() for axis in range(3)])
        high = np.array([own[..., axis].max() for axis in range(3)])
        super().__init__((low + high) / 2, (high - low) / 2, order)
        self.items = items
        self.children: list[Tree] = []
        is_too_wide = len(items) > 1 and 2 * self.half_sides.max() > widest_leaf
        if len(items) > leaf_size or is_too_wide:
            along_longest_side = own[:, :, self.half_sides.argmax()].sum(axis=1)
            middle = len(items) // 2
            halves = np.split(items[np.argpartition(along_longest_side, middle)], [middle])
            self.children = [Tree(points, half, leaf_size, order, widest_leaf) for half in halves]


class PointCharges(NamedTuple):
    """Points [..., axis], and at each the charges [..., 3] of a u along x, y and z."""

    positions: np.ndarray
    charges: np.ndarray


class Placed(NamedTuple):
    """A block, and the shift that brings it to its place."""

    block: "Block"
    shift: tuple[float, ...]


def point_charges(blocks: Sequence[Placed]) -> PointCharges:
    """Returns the point charges that stand for all these blocks from afar."""
    positions = []
    for block, shift in blocks:
        unshifted = block.from_afar.positions
        positions.append(unshifted + shift if any(shift) else unshifted)
    charges = [block.from_afar.charges for block, _ in blocks]
    return PointCharges(np.concatenate(positions), np.concatenate(charges))


class Images:
    """Charged facets with their images along any periodic axes.

    Images are grouped in blocks of 3ⁿ along each axis. All blocks of one shape share their proxies' charges, so that
    the cost grows only with the logarithm of the number of images.

    Args:
        of_facets: The point charges [facet, point] of a quadrature rule on each facet.
        periods: The period along each axis, or 0.
    """

    def __init__(self, of_facets: PointCharges, periods: np.ndarray) -> None:
        self.of_facets = of_facets
        self.periods = periods
        self._blocks: dict[tuple[Tree, tuple[int, ...]], Block] = {}

    def block(self, tree: Tree, counts: Sequence[int]) -> "Block":
        """Returns the block of so many copies of a box along each axis, which are centred on the box."""
        key = tree, tuple(counts)
        if key not in self._blocks:
            self._blocks[key] = Block(self, tree, np.array(counts))
        return self._blocks[key]


class Block(ProxyBox):
    """Copies of one box of facets. `Images.block` makes it.

    Attributes:
        items: The numbers of the facets in each copy.
        children: The smaller blocks that it consists of. It has none if it is a single copy of a leaf.
        from_afar: The point charges that stand for it: its children's or its facets' own, or else, if they are fewer,
            those at its proxies.
    """

    def __init__(self, images: Images, tree: Tree, counts: np.ndarray) -> None:
        super().__init__(tree.centre, tree.half_sides + (counts - 1) / 2 * images.periods, tree.order)
        self.items = tree.items
        self.children: list[Placed] = _split(images, tree, counts)
        if self.children:
            positions, charges = point_charges(self.children)
        else:
            positions = images.of_facets.positions[tree.items].reshape(-1, 3)
            charges = images.of_facets.charges[tree.items].reshape(-1, 3)
        if len(positions) > len(self.proxies):
            charges = self.basis(positions) @ charges
            positions = self.proxies
        self.from_afar: PointCharges = PointCharges(positions, charges)


def _split(images: Images, tree: Tree, counts: np.ndarray) -> list[Placed]:
    """Returns the children of a block. Splitting the copies or the box, whichever is longer, keeps them compact."""
    spans = np.where(counts > 1, counts * images.periods, 0)
    splits_copies = spans.any() and (spans.max() > 2 * tree.half_sides.max() or not tree.children)
    if not splits_copies:
        return [Placed(images.block(child, counts.tolist()), NO_SHIFT) for child in tree.children]
    is_longest = np.arange(3) == spans.argmax()
    third = images.block(tree, np.where(is_longest, counts // 3, counts).tolist())
    step = is_longest * spans / 3
    return [Placed(third, tuple((side * step).tolist())) for side in (-1, 0, 1)]
