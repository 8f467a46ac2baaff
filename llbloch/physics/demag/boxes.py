"""Trees of boxes, which hold charged facets or the points at which their potential is wanted."""

import functools
from collections.abc import Sequence

import numpy as np

#: A box is flat along an axis if its side is less than this fraction of its diagonal.
FLAT = 1e-9


class Box:
    """A box with `order` Chebyshev points along each axis, its proxies, which stand for its contents from afar."""

    def __init__(self, centre: np.ndarray, half: np.ndarray, order: int) -> None:
        self.centre = centre
        self.half = half
        self.order = order
        self.radius = float(np.linalg.norm(half))
        #: The centre again, since `math.dist` is faster with a tuple.
        self.position = tuple(centre.tolist())

    @functools.cached_property
    def axes(self) -> list[np.ndarray]:
        nodes = np.polynomial.chebyshev.chebpts1(self.order)
        return [c + h * (nodes if h > FLAT * self.radius else np.zeros(1)) for c, h in zip(self.centre, self.half)]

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


class Tree(Box):
    """The box around some items, which is halved until a leaf has at most `leaf` of them and no side above `widest`.

    Args:
        points: The points [item, point, axis] of all items.
        items: Those in this box.
    """

    def __init__(self, points: np.ndarray, items: np.ndarray, leaf: int, order: int, widest: float = np.inf) -> None:
        own = points[items]
        low, high = np.array([[own[..., a].min(), own[..., a].max()] for a in range(3)]).T
        super().__init__((low + high) / 2, (high - low) / 2, order)
        self.items = items
        self.children: list[Tree] = []
        if len(items) > leaf or (len(items) > 1 and 2 * self.half.max() > widest):
            ranks = np.argpartition(own[:, :, self.half.argmax()].sum(axis=1), len(items) // 2)
            halves = np.split(items[ranks], [len(items) // 2])
            self.children = [Tree(points, half, leaf, order, widest) for half in halves]


class Sources:
    """Charged facets in a tree, with their images along any periodic axes.

    Images are grouped in blocks of 3ⁿ along each axis. All blocks of one shape share their proxies' charges, so that
    the cost grows only with the logarithm of the number of images.

    Args:
        at: The points [facet, point, axis] of a quadrature rule.
        charges: The charges [facet, point, 3] at them.
        periods: The period along each axis, or 0.
    """

    def __init__(self, at: np.ndarray, charges: np.ndarray, periods: np.ndarray) -> None:
        self.at = at
        self.charges = charges
        self.periods = periods
        self._blocks: dict[tuple[Tree, tuple[int, ...]], Block] = {}

    def block(self, tree: Tree, counts: Sequence[int]) -> "Block":
        """Returns the block of so many copies of a box along each axis, which are centred on the box."""
        key = tree, tuple(counts)
        if key not in self._blocks:
            self._blocks[key] = Block(self, tree, np.array(counts))
        return self._blocks[key]


class Block(Box):
    """Copies of one box of facets."""

    def __init__(self, sources: Sources, tree: Tree, counts: np.ndarray) -> None:
        super().__init__(tree.centre, tree.half + (counts - 1) / 2 * sources.periods, tree.order)
        self.items = tree.items
        #: The smaller blocks that it consists of, each with the shift that brings it to its place.
        self.children: list[tuple[Block, list[float]]] = []
        spans = np.where(counts > 1, counts * sources.periods, 0)
        # Splitting the copies or the box, whichever is longer, keeps the blocks compact.
        if spans.any() and (spans.max() > 2 * tree.half.max() or not tree.children):
            is_split = np.arange(3) == spans.argmax()
            third = sources.block(tree, np.where(is_split, counts // 3, counts).tolist())
            self.children = [(third, (side * is_split * spans / 3).tolist()) for side in (-1, 0, 1)]
        else:
            self.children = [(sources.block(child, counts.tolist()), [0.0] * 3) for child in tree.children]
        parts = [(child.at + shift, child.charges) for child, shift in self.children]
        parts = parts or [(sources.at[tree.items], sources.charges[tree.items])]
        at, charges = (np.concatenate(arrays).reshape(-1, 3) for arrays in zip(*parts))
        if len(at) > len(self.proxies):
            at, charges = self.proxies, self.basis(at) @ charges
        #: Point charges that stand for it from afar: its facets' own, or those at its proxies.
        self.at: np.ndarray = at
        self.charges: np.ndarray = charges
