"""Mends the coupling between bodies that lie closer than the grid resolves, such as the layers of a spin valve.

The grid misses some of the field of one body in another. The tensor C, which acts on a site's own u, would stand in
for that field, and so couple the two as exchange does. Here it is made to act on the other body's u instead. Every
state that is uniform in each body then has its exact energy, whatever the gap and the shape of the cells.

The input is the *missing load* Dᵢ of each part i from each other body: the tensor that gives the exact load of a u that
is uniform in that body, less the grid's. It is divided in two.

- The strong share, s Dᵢ with s = clip(|Dᵢ| / threshold − 1, 0, 1), acts on the other body's u nearby. The part i has a
  nearest part in the other body, and that has a nearest one in the body of i. These two *face* each other. All parts
  behind two facing ones form a *patch*, such as a column through two layers, and each side of a patch feels the mean u
  of the other side. `_Patches` has the formulas.
- The weak rest is added up for each two bodies, as a *link* between their means. Its tensor is ½ Σ (1 − s) Dᵢ over the
  parts of both, since each body's sum is the whole coupling.

With few bodies each two form one more patch in place of a link, which takes all that the other patches leave. Those
states then have their exact field too. coupling.py applies the result.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...support.simplices import kd_tree
from .bodies import FEW, Bodies, Layout
from .coupling import BodyMeans, Coupling, Links, Members, Tables
from .sites import sum_by
from .tensors import PAIRS, norms

#: A missing field below this fraction of its source's Ms goes to a link, and one of twice as much to a patch.
WEAK = 2e-3
#: Among so many bodies that they share colours, that fraction grows as 1/size⁴ below this many spacings, to keep small
#: grains cheap. Exchange keeps a body's u within size² of its mean, and the error in the energy is the square of that.
SMALL = 9
#: Parts are equally near if their distances differ by less than this many spacings.
TIE = 1e-9
#: On a lattice up to this many are.
MOST_TIES = 8
#: The weight of a facing part in its side's mean, beside the parts that feel a field. It keeps a side from being empty.
FACING_WEIGHT = 1e-3


class _Strong(NamedTuple):
    """Shares of the strong missing loads. Each has the part that feels it, and the facing parts of its patch."""

    parts: np.ndarray
    own_facing: np.ndarray
    other_facing: np.ndarray
    loads: np.ndarray


class _Nearest(NamedTuple):
    """The answers to a search for nearest parts: which question each belongs to, the part, and its share in a tie."""

    questions: np.ndarray
    parts: np.ndarray
    shares: np.ndarray


class _Patches(NamedTuple):
    """The members of some patches. The two sides of the patch p have the numbers 2p and 2p + 1."""

    parts: np.ndarray
    sides: np.ndarray
    #: Dᵢ, which each member is to feel of a u that is uniform on the other side.
    loads: np.ndarray
    #: wᵢ, its weight in its own side's mean. Those of a side add up to 1.
    weights: np.ndarray

    def tensors(self) -> np.ndarray:
        """Returns the members' tensors Tᵢ = Dᵢ − wᵢ D/2, where D = ½ Σ Dᵢ over both sides is the patch's coupling.

        Each side's loads hold the whole coupling, and the patch's energy has a term for each side. So half of the
        coupling is taken from each.
        """
        patches = self.sides // 2
        couplings = sum_by(patches, self.loads) / 2
        return self.loads - self.weights[:, None] * couplings[patches] / 2

    def felt(self) -> np.ndarray:
        """Returns what the members do feel of a u that is uniform on the other side: Tᵢ + wᵢ Σ Tⱼ over that side.

        That is Dᵢ if the two sides' loads have the same sum. Otherwise no symmetric operator could give them all.
        """
        tensors = self.tensors()
        of_other_side = sum_by(self.sides, tensors)[_other_sides(self.sides)]
        return tensors + self.weights[:, None] * of_other_side


def across_gaps(bodies: Bodies, missing: Iterable[np.ndarray]) -> Coupling:
    """Returns the coupling between the bodies. It is collective, and rank 0 does the work.

    Args:
        bodies: The bodies and their colours.
        missing: For each colour, the tensors [part, 6] that the grid misses of a u that is uniform in its bodies.
    """
    sites = bodies.sites
    comm = sites.space.comm
    builder = _Builder(bodies.layout, bodies.colours, bodies.reach) if bodies.layout else None
    for colour, loads in enumerate(missing):
        source_Ms = sites.Ms[bodies.has_colour(colour)]
        largest_Ms = comm.allreduce(np.abs(source_Ms).max(initial=0), op=max)
        loads_by_rank = comm.gather(loads)
        if builder and loads_by_rank:
            builder.add(colour, np.concatenate(loads_by_rank), WEAK * largest_Ms * sites.energy_scale)
    tables = comm.scatter(builder.tables(comm.size) if builder else None)
    return Coupling(tables, len(sites.positions), comm)


class _Builder:
    """Sorts the missing loads of one colour after another into patches and links. Parts are those of the layout."""

    def __init__(self, layout: Layout, colours: np.ndarray, reach: float) -> None:
        self.layout = layout
        self.reach = reach
        self.part_count = len(layout.bodies)
        self.body_count = len(colours)
        self.body_sizes = _body_sizes(layout)
        #: Each part's weight in the mean of its body.
        self.mean_weights = layout.moments / np.bincount(layout.bodies, layout.moments)[layout.bodies]
        self.part_colours = colours[layout.bodies]
        self.parts_by_colour = [np.flatnonzero(self.part_colours == colour) for colour in range(colours.max() + 1)]
        self.trees = [kd_tree(layout.positions[parts], boxsize=layout.boxsize) for parts in self.parts_by_colour]

        self.strong: list[_Strong] = []
        #: With many bodies, the keys of pairs of them, and the weak loads of each pair.
        self.weak_pairs = [np.zeros(0, dtype=np.int64)]
        self.weak_loads = [np.zeros((0, len(PAIRS)))]
        #: With few bodies, all missing loads [part, source body].
        self.all_loads: np.ndarray | None = None
        if self.body_count <= FEW:
            self.all_loads = np.zeros((self.part_count, self.body_count, len(PAIRS)))

    def add(self, colour: int, loads: np.ndarray, weak_field: float) -> None:
        """Takes all ranks' missing loads from one colour. `weak_field` is `WEAK` as a load per moment."""
        layout = self.layout
        parts, sources = self._sources(colour)
        bodies = layout.bodies[parts]
        loads = sum_by(layout.places, loads, self.part_count)[parts]

        thresholds = weak_field * np.abs(layout.moments[parts])
        bodies_share_colours = self.body_count > len(self.parts_by_colour)
        if bodies_share_colours:
            sizes = np.maximum(self.body_sizes[bodies], self.body_sizes[sources])
            thresholds *= np.maximum(SMALL / sizes, 1) ** 4
        # A gradual change keeps rounding from telling a site and its mirror image apart.
        strong_shares = np.clip(norms(loads) / thresholds - 1, 0, 1)

        if self.all_loads is None:
            pairs, pair_of_part = np.unique(_pair_keys(bodies, sources, self.body_count), return_inverse=True)
            self.weak_pairs.append(pairs)
            self.weak_loads.append(sum_by(pair_of_part, (1 - strong_shares[:, None]) * loads, len(pairs)))
        else:
            self.all_loads[parts, sources] = loads

        is_strong = strong_shares > 0
        strong_loads = strong_shares[is_strong, None] * loads[is_strong]
        self.strong.append(self._with_facing_parts(parts[is_strong], strong_loads, colour))

    def tables(self, ranks: int) -> list[Tables]:
        """Returns each rank's share of the patches and the links."""
        layout = self.layout
        patches = self._patches()
        tensors = patches.tensors()
        links = self._links()

        member_ranks = layout.ranks[patches.parts]
        member_patches, member_sides = np.divmod(patches.sides, 2)
        patch_count = member_patches.max(initial=-1) + 1
        rank_of_some_member = np.zeros(patch_count, dtype=int)
        rank_of_some_member[member_patches] = member_ranks
        shared_patches = np.unique(member_patches[member_ranks != rank_of_some_member[member_patches]])

        result = []
        for rank in range(ranks):
            is_own_member = member_ranks == rank
            # The patches that ranks share come first, and have the same numbers on all of them.
            unshared_patches = np.setdiff1d(member_patches[is_own_member], shared_patches)
            own_patches = np.concatenate([shared_patches, unshared_patches])
            new_numbers = np.zeros(patch_count, dtype=int)
            new_numbers[own_patches] = np.arange(len(own_patches))
            members = Members(
                sites=layout.sites[patches.parts[is_own_member]],
                sides=2 * new_numbers[member_patches[is_own_member]] + member_sides[is_own_member],
                weights=patches.weights[is_own_member],
                tensors=tensors[is_own_member],
            )

            is_own_part = layout.ranks == rank
            means = BodyMeans(layout.sites[is_own_part], layout.bodies[is_own_part], self.mean_weights[is_own_part])
            is_own_link = np.isin(links.first, means.bodies) | np.isin(links.second, means.bodies)
            tables = Tables(
                members=members,
                patch_count=len(own_patches),
                shared_patch_count=len(shared_patches),
                links=Links(*(array[is_own_link] for array in links)),
                means=means,
                body_count=self.body_count,
            )
            result.append(tables)
        return result

    def _sources(self, colour: int) -> tuple[np.ndarray, np.ndarray]:
        """Returns the parts of other colours that feel a body of this one, and for each that body."""
        parts = np.flatnonzero(self.part_colours != colour)
        bodies = self.layout.bodies[self.parts_by_colour[colour]]
        if (bodies == bodies[0]).all():
            return parts, np.full(len(parts), bodies[0])
        positions = self.layout.positions[parts]
        distances, nearest = self.trees[colour].query(positions, distance_upper_bound=self.reach + TIE)
        is_close = np.isfinite(distances)
        return parts[is_close], bodies[nearest[is_close]]

    def _with_facing_parts(self, parts: np.ndarray, loads: np.ndarray, colour: int) -> _Strong:
        """Finds the facing parts for the strong loads from one colour. A load is shared where several are nearest."""
        across = self._nearest(parts, np.full(len(parts), colour))
        parts = parts[across.questions]
        loads = across.shares[:, None] * loads[across.questions]

        back = self._nearest(across.parts, self.part_colours[parts])
        parts = parts[back.questions]
        loads = back.shares[:, None] * loads[back.questions]
        # The way back may end in another body of the same colour. The part is then its own facing one.
        is_same_body = self.layout.bodies[back.parts] == self.layout.bodies[parts]
        own_facing = np.where(is_same_body, back.parts, parts)
        return _Strong(parts, own_facing, other_facing=across.parts[back.questions], loads=loads)

    def _nearest(self, parts: np.ndarray, colours: np.ndarray) -> _Nearest:
        """Finds for each part the nearest parts of a colour. All that tie get a share, so that no side is preferred."""
        distances = np.empty((len(parts), MOST_TIES))
        found = np.empty((len(parts), MOST_TIES), dtype=int)
        for colour in np.unique(colours):
            chosen = colours == colour
            distances[chosen], places = self.trees[colour].query(self.layout.positions[parts[chosen]], k=MOST_TIES)
            # A colour with too few parts gives places beyond its end, at an infinite distance.
            found[chosen] = self.parts_by_colour[colour].take(places, mode="clip")
        is_nearest = distances < distances[:, :1] + TIE
        questions, _ = np.nonzero(is_nearest)
        tie_sizes = is_nearest.sum(axis=1)
        return _Nearest(questions, found[is_nearest], shares=1 / tie_sizes[questions])

    def _patches(self) -> _Patches:
        """Returns all patches: those of the strong loads, and with few bodies one more for each two of them."""
        local, sources = self._local_patches()
        if self.all_loads is None:
            return local
        rest = self.all_loads.copy()
        np.subtract.at(rest, (local.parts, sources), local.felt())
        of_pairs = self._pair_patches(rest, first_side=local.sides.max(initial=-1) + 1)
        return _Patches(*map(np.concatenate, zip(local, of_pairs)))

    def _local_patches(self) -> tuple[_Patches, np.ndarray]:
        """Returns the patches of the strong loads, and for each member the body on the other side.

        A member's weight is in proportion to the norms of its loads.
        """
        strong = _Strong(*map(np.concatenate, zip(*self.strong)))
        facing_keys = _pair_keys(strong.own_facing, strong.other_facing, self.part_count)
        patch_keys, load_patches = np.unique(facing_keys, return_inverse=True)
        load_sides = 2 * load_patches + (strong.own_facing > strong.other_facing)
        load_strengths = norms(strong.loads)

        # Each side's facing part is a member, even if it feels no load.
        side_count = 2 * len(patch_keys)
        facing_parts = np.column_stack(np.divmod(patch_keys, self.part_count)).ravel()
        facing_strengths = FACING_WEIGHT * np.repeat(np.bincount(load_patches, load_strengths), 2)

        # All entries with the same part and side become one member.
        entry_parts = np.concatenate([strong.parts, facing_parts])
        entry_sides = np.concatenate([load_sides, np.arange(side_count)])
        entry_strengths = np.concatenate([load_strengths, facing_strengths])
        member_keys, entry_members = np.unique(entry_parts * side_count + entry_sides, return_inverse=True)
        parts, sides = np.divmod(member_keys, max(side_count, 1))
        loads = sum_by(entry_members[: len(strong.loads)], strong.loads, len(member_keys))
        strengths = np.bincount(entry_members, entry_strengths)
        weights = strengths / np.bincount(sides, strengths)[sides]
        sources = self.layout.bodies[facing_parts[_other_sides(sides)]]
        return _Patches(parts, sides, loads, weights), sources

    def _pair_patches(self, loads: np.ndarray, first_side: int) -> _Patches:
        """Returns one patch for each two bodies, whose sides are the whole bodies, from the loads [part, source]."""
        parts, sources = np.nonzero(self.layout.bodies[:, None] != np.arange(self.body_count))
        bodies = self.layout.bodies[parts]
        _, patches = np.unique(_pair_keys(bodies, sources, self.body_count), return_inverse=True)
        sides = first_side + 2 * patches + (bodies > sources)
        return _Patches(parts, sides, loads[parts, sources], self.mean_weights[parts])

    def _links(self) -> Links:
        """Returns the links of the weak loads. With few bodies there are none."""
        pairs, which = np.unique(np.concatenate(self.weak_pairs), return_inverse=True)
        first, second = np.divmod(pairs, self.body_count)
        return Links(first, second, tensors=sum_by(which, np.concatenate(self.weak_loads), len(pairs)) / 2)


def _body_sizes(layout: Layout) -> np.ndarray:
    """Returns each body's largest extent along an axis, in spacings, or 1 if that is less."""
    _, first_parts = np.unique(layout.bodies, return_index=True)
    offsets = layout.positions - layout.positions[first_parts[layout.bodies]]
    # A body may lie across a periodic seam.
    offsets -= layout.boxsize * np.round(offsets / layout.boxsize)
    low = np.zeros((len(first_parts), offsets.shape[1]))
    high = np.zeros_like(low)
    np.minimum.at(low, layout.bodies, offsets)
    np.maximum.at(high, layout.bodies, offsets)
    return (high - low).max(axis=1, initial=1)


def _other_sides(sides: np.ndarray) -> np.ndarray:
    """Returns the other side of each one's patch, which swaps 2p and 2p + 1."""
    return sides ^ 1


def _pair_keys(first: np.ndarray, second: np.ndarray, count: int) -> np.ndarray:
    """Returns one number for each pair of numbers below `count`, whatever their order. `divmod` gives the pair back."""
    return np.minimum(first, second).astype(np.int64) * count + np.maximum(first, second)
