"""Mends the coupling between bodies that lie closer than the grid resolves, such as the layers of a spin valve.

The grid misses some of the field of one body in another. The tensor C, which acts on a site's own u, would stand in
for that field, and so couple the two as exchange does. Here it is made to act on the other body's u instead. Every
state that is uniform in each body then has its exact energy, whatever the gap and the shape of the cells.

Where the missing field is strong, it acts on the other body's u nearby. The sites that lie behind two facing sites
form a *patch*, such as a column through two layers, and each side of a patch feels the mean u of the other side. The
weak rest of the field is added up for each two bodies, as a *link* between their means. With few bodies each two
form one more patch instead, which takes all that the others leave. Those states then have their exact field too.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...support.simplices import kd_tree
from .bodies import FEW, Bodies, Layout
from .coupling import LINK, MEMBER, Coupling, Tables, as_columns
from .sites import sum_by

#: A missing field below this fraction of its source's Ms goes to a link, and one of twice as much to a patch.
WEAK = 2e-3
#: Among so many bodies that they share colours, that fraction grows as 1/size⁴ below this many spacings, to keep small
#: grains cheap. Exchange keeps a body's u within size² of its mean, and the error in the energy is the square of that.
SMALL = 9
#: Sites are equally near if their distances differ by less than this many spacings. On a lattice up to 8 are.
TIE, MOST_TIES = 1e-9, 8
#: The weight of a facing site in its side's mean, beside the sites that feel a field. It keeps a side from being empty.
FACING_WEIGHT = 1e-3


class _Strong(NamedTuple):
    """Shares of the strong missing loads. Each has the part that feels it, and the facing parts of its patch."""

    parts: np.ndarray
    own_facing: np.ndarray
    other_facing: np.ndarray
    loads: np.ndarray


class _Patches(NamedTuple):
    """The members of some patches. The two sides of the patch p have the numbers 2p and 2p + 1."""

    parts: np.ndarray
    sides: np.ndarray
    #: What each member is to feel of a u that is uniform on the other side, and its weight in its own side's mean.
    loads: np.ndarray
    weights: np.ndarray

    def tensors(self) -> np.ndarray:
        """Each side's loads hold the whole coupling across the patch, so half of it is taken from each."""
        couplings = sum_by(self.sides // 2, self.loads) / 2
        return self.loads - self.weights[:, None] * couplings[self.sides // 2] / 2

    def felt(self) -> np.ndarray:
        """What the members do feel. Symmetry makes it differ from `loads` where the two sides' sums differ."""
        tensors = self.tensors()
        return tensors + self.weights[:, None] * sum_by(self.sides, tensors)[self.sides ^ 1]


def across_gaps(bodies: Bodies, missing: Iterable[np.ndarray]) -> Coupling:
    """Returns the coupling between the bodies. It is collective, and rank 0 does the work.

    Args:
        bodies: The bodies and their colours.
        missing: For each colour, the tensors [part, 6] that the grid misses of a u that is uniform in its bodies.
    """
    sites, layout = bodies.sites, bodies.layout
    comm = sites.space.comm
    builder = _Builder(layout, bodies.colours, bodies.reach) if layout else None
    for colour, loads in enumerate(missing):
        largest_Ms = comm.allreduce(np.abs(sites.Ms[bodies.colours[bodies.of_cell] == colour]).max(initial=0), op=max)
        gathered = comm.gather(loads)
        if builder and gathered:
            builder.add(colour, np.concatenate(gathered), WEAK * largest_Ms * sites.energy_scale)
    tables = comm.scatter(builder.tables(comm.size) if builder else None)
    return Coupling(tables, len(sites.positions), comm)


class _Builder:
    """Sorts the missing loads of one colour after another into patches and links."""

    def __init__(self, layout: Layout, colours: np.ndarray, reach: float) -> None:
        self.layout = layout
        self.reach = reach
        self.body_count = len(colours)
        self.sizes = _sizes(layout)
        self.colours = colours[layout.bodies]
        self.by_colour = [np.flatnonzero(self.colours == colour) for colour in range(colours.max() + 1)]
        self.trees = [kd_tree(layout.positions[parts], boxsize=layout.boxsize) for parts in self.by_colour]
        self.strong: list[_Strong] = []
        #: The keys of pairs of bodies, and the weak loads of each pair.
        self.weak: list[tuple[np.ndarray, np.ndarray]] = []
        self.mean_weights = layout.moments / np.bincount(layout.bodies, layout.moments)[layout.bodies]
        #: With few bodies, all missing loads [part, source].
        self.whole = np.zeros((len(layout.bodies), self.body_count, 6)) if self.body_count <= FEW else None

    def add(self, colour: int, loads: np.ndarray, weak_field: float) -> None:
        """Takes all ranks' missing loads from one colour. `weak_field` is `WEAK` as a load per moment."""
        layout = self.layout
        parts, sources = self._sources(colour)
        loads = sum_by(layout.places, loads, len(layout.bodies))[parts]
        weak_loads = weak_field * np.abs(layout.moments[parts])
        if self.body_count > len(self.by_colour):
            sizes = np.maximum(self.sizes[layout.bodies[parts]], self.sizes[sources])
            weak_loads *= np.maximum(SMALL / sizes, 1) ** 4
        # A gradual change keeps rounding from telling a site and its mirror image apart.
        strong_shares = np.clip(_norms(loads) / weak_loads - 1, 0, 1)
        if self.whole is None:
            keys, which = np.unique(_pair_keys(layout.bodies[parts], sources, self.body_count), return_inverse=True)
            self.weak.append((keys, sum_by(which, (1 - strong_shares[:, None]) * loads, len(keys))))
        else:
            self.whole[parts, sources] = loads

        is_strong = strong_shares > 0
        parts = parts[is_strong]
        loads = (strong_shares[:, None] * loads)[is_strong]
        rows, other_facing, shares = self._nearest(parts, np.full(len(parts), colour))
        parts = parts[rows]
        loads = shares[:, None] * loads[rows]
        rows, own_facing, shares = self._nearest(other_facing, self.colours[parts])
        parts = parts[rows]
        own_facing = np.where(layout.bodies[own_facing] == layout.bodies[parts], own_facing, parts)
        self.strong.append(_Strong(parts, own_facing, other_facing[rows], shares[:, None] * loads[rows]))

    def tables(self, ranks: int) -> list[Tables]:
        """Returns each rank's share of the patches and the links."""
        layout = self.layout
        members, links = self._members(), self._links()
        member_ranks = layout.ranks[members["site"]]
        members["site"] = layout.sites[members["site"]]
        patches = members["side"] // 2
        some_rank = np.zeros(patches.max(initial=-1) + 1, dtype=int)
        some_rank[patches] = member_ranks
        shared = np.unique(patches[member_ranks != some_rank[patches]])

        result = []
        for rank in range(ranks):
            own = members[member_ranks == rank]
            # The patches that ranks share come first, and have the same numbers on all of them.
            own_patches = np.concatenate([shared, np.setdiff1d(own["side"] // 2, shared)])
            numbers = np.zeros(len(some_rank), dtype=int)
            numbers[own_patches] = np.arange(len(own_patches))
            own["side"] = 2 * numbers[own["side"] // 2] + own["side"] % 2
            is_here = layout.ranks == rank
            bodies = layout.bodies[is_here]
            result.append(
                Tables(
                    members=own,
                    patch_count=len(own_patches),
                    shared_patch_count=len(shared),
                    links=links[np.isin(links["first"], bodies) | np.isin(links["second"], bodies)],
                    body_count=self.body_count,
                    part_sites=layout.sites[is_here],
                    part_bodies=bodies,
                    part_weights=self.mean_weights[is_here],
                )
            )
        return result

    def _sources(self, colour: int) -> tuple[np.ndarray, np.ndarray]:
        """The parts of other colours that feel a body of this one, and that body."""
        (parts,) = np.nonzero(self.colours != colour)
        bodies = self.layout.bodies[self.by_colour[colour]]
        if (bodies == bodies[0]).all():
            return parts, np.full(len(parts), bodies[0])
        positions = self.layout.positions[parts]
        distances, nearest = self.trees[colour].query(positions, distance_upper_bound=self.reach + TIE)
        is_close = np.isfinite(distances)
        return parts[is_close], bodies[nearest[is_close]]

    def _nearest(self, parts: np.ndarray, colours: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Finds for each part the nearest parts of a colour. All that tie get a share, so that no side is preferred.

        Returns:
            For each one that is found: the place in `parts` that it belongs to, its own number, and its share.
        """
        distances = np.empty((len(parts), MOST_TIES))
        found = np.empty((len(parts), MOST_TIES), dtype=int)
        for colour in np.unique(colours):
            chosen = colours == colour
            distances[chosen], places = self.trees[colour].query(self.layout.positions[parts[chosen]], k=MOST_TIES)
            found[chosen] = self.by_colour[colour].take(places, mode="clip")
        is_nearest = distances < distances[:, :1] + TIE
        rows = np.nonzero(is_nearest)[0]
        return rows, found[is_nearest], 1 / is_nearest.sum(axis=1)[rows]

    def _members(self) -> np.ndarray:
        """The members of all patches, with the numbers of their parts in place of the sites'."""
        patches, sources = self._local_patches()
        if self.whole is not None:
            rest = self.whole.copy()
            np.subtract.at(rest, (patches.parts, sources), patches.felt())
            pairs = self._pair_patches(rest, first_side=patches.sides.max(initial=-1) + 1)
            patches = _Patches(*map(np.concatenate, zip(patches, pairs)))
        members = np.zeros(len(patches.parts), MEMBER)
        members["columns"] = as_columns(patches.tensors())
        members["weight"] = patches.weights
        members["site"] = patches.parts
        members["side"] = patches.sides
        return members

    def _local_patches(self) -> tuple[_Patches, np.ndarray]:
        """The patches of the strong loads, and for each member the body on the other side."""
        strong = _Strong(*map(np.concatenate, zip(*self.strong)))
        part_count = len(self.layout.bodies)
        keys, patches = np.unique(_pair_keys(strong.own_facing, strong.other_facing, part_count), return_inverse=True)
        side_count = 2 * len(keys)
        sides = 2 * patches + (strong.own_facing > strong.other_facing)
        strengths = _norms(strong.loads)
        facing_parts = np.column_stack(np.divmod(keys, part_count)).ravel()
        facing_strengths = FACING_WEIGHT * np.repeat(np.bincount(patches, strengths), 2)

        parts = np.concatenate([strong.parts, facing_parts])
        sides = np.concatenate([sides, np.arange(side_count)])
        keys, which = np.unique(parts * side_count + sides, return_inverse=True)
        parts, sides = np.divmod(keys, max(side_count, 1))
        loads = sum_by(which[: len(strengths)], strong.loads, len(keys))
        shares = np.bincount(which, np.concatenate([strengths, facing_strengths]))
        weights = shares / np.bincount(sides, shares)[sides]
        return _Patches(parts, sides, loads, weights), self.layout.bodies[facing_parts[sides ^ 1]]

    def _pair_patches(self, loads: np.ndarray, first_side: int) -> _Patches:
        """One patch for each two bodies, from the loads [part, source]."""
        parts, sources = np.nonzero(self.layout.bodies[:, None] != np.arange(self.body_count))
        bodies = self.layout.bodies[parts]
        _, patches = np.unique(_pair_keys(bodies, sources, self.body_count), return_inverse=True)
        sides = first_side + 2 * patches + (bodies > sources)
        return _Patches(parts, sides, loads[parts, sources], self.mean_weights[parts])

    def _links(self) -> np.ndarray:
        if not self.weak:
            return np.zeros(0, LINK)
        keys, loads = map(np.concatenate, zip(*self.weak))
        keys, which = np.unique(keys, return_inverse=True)
        links = np.zeros(len(keys), LINK)
        # Each of the two bodies has brought the whole coupling.
        links["columns"] = as_columns(sum_by(which, loads, len(keys)) / 2)
        links["first"], links["second"] = np.divmod(keys, self.body_count)
        return links


def _sizes(layout: Layout) -> np.ndarray:
    """Returns each body's largest extent along an axis, or 1 if that is less."""
    _, first = np.unique(layout.bodies, return_index=True)
    offsets = layout.positions - layout.positions[first[layout.bodies]]
    offsets -= layout.boxsize * np.round(offsets / layout.boxsize)
    low, high = np.zeros((2, len(first), offsets.shape[1]))
    np.minimum.at(low, layout.bodies, offsets)
    np.maximum.at(high, layout.bodies, offsets)
    return (high - low).max(axis=1, initial=1)


def _pair_keys(first: np.ndarray, second: np.ndarray, count: int) -> np.ndarray:
    """One number for each pair of numbers below `count`, whatever their order."""
    return np.minimum(first, second).astype(np.int64) * count + np.maximum(first, second)


def _norms(tensors: np.ndarray) -> np.ndarray:
    """Frobenius's norm of symmetric tensors [row, 6]."""
    return np.sqrt(tensors**2 @ [1, 1, 1, 2, 2, 2])
