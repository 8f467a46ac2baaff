"""The coupling across cuts in the mesh, with an energy per area of |J|/2 |u₁ − sign(J) u₂|²."""

import copy
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..meshing.cells import GRAIN_OFFSET, cells_in, subdomains
from ..space import Space
from ..support.errors import AccuracyWarning, InputError
from ..support.sparse import Product, from_entries
from .cuts.facets import CutFacets, find_cuts
from .grain_keys import GrainKeys
from .keys import check_sublattice
from .terms import Operator

Couplings = Mapping[tuple[int, int], float] | float
Continuity = Mapping[tuple[int, int], bool | None] | bool | None
Choices = Mapping[tuple[int, int], str | None] | str | None

#: An entry below this fraction of its facet's largest is a zero that rounding has blurred.
NEGLIGIBLE = 1e-13


class Entries(NamedTuple):
    """The entries of a matrix that acts alike on every component."""

    #: Nodes, by their global numbers.
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    #: The sublattice of each row and of each column, from 0.
    row_places: np.ndarray
    column_places: np.ndarray


class CutCoupling(Operator):
    """The operator of the energy |J|/2 |u₁ − sign(J) u₂|² per area, on some cut facets.

    Args:
        space: The space of one sublattice.
        facets: Those facets, from both sides.
        strength: The J of each.
        places: The sublattice that u₁ and u₂ belong to [facet, side], for an operator on two.
    """

    name = "interfaces"

    def __init__(self, space: Space, facets: CutFacets, strength: np.ndarray, places: np.ndarray | None = None) -> None:
        self.space = space
        self._sublattices = 1 if places is None else 2
        if places is None:
            places = np.zeros((len(facets), 2), dtype=int)
        self._entries = _coupling_entries(facets, strength * (space.section or 1), places)
        self._product = Product(self.matrix(self._sublattices * space.V.value_size, blocks=False))

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return self._product(u)

    def matrix(self, components: int, fields: int = 1, blocks: bool = True) -> fd.PETSc.Mat:
        """Returns the operator as a matrix.

        Args:
            components: The number of components at a node, of which each sublattice has an equal part.
            fields: The number of fields in the vectors that the matrix acts on. It acts on each rank's first.
            blocks: Whether to store the zeros between components, without which PETSc smooths them one by one.
        """
        owned = self.space.owned
        rows, columns, values, row_places, column_places = self._entries
        starts = np.cumsum([0, *self.space.comm.allgather(owned)])

        def places(nodes: np.ndarray) -> np.ndarray:
            """Returns the rows [node, component]. All fields of the ranks before a node's own come before it."""
            start = starts[np.searchsorted(starts, nodes, side="right") - 1]
            return components * (nodes + (fields - 1) * start)[:, None] + np.arange(components)

        # Each entry couples every component of its row's sublattice to the same one of its column's.
        own = components // self._sublattices
        in_row = own * row_places[:, None] + np.arange(own)
        in_column = own * column_places[:, None] + np.arange(own)
        size = fields * components * owned
        if not blocks:
            entries = places(rows)[:, :1] + in_row, places(columns)[:, :1] + in_column, values[:, None]
            return from_entries(self.space.comm, size, *entries)
        block = np.zeros((len(values), components, components))
        block[np.arange(len(values))[:, None], in_row, in_column] = values[:, None]
        return from_entries(self.space.comm, size, places(rows)[..., None], places(columns)[:, None], block)


class Interfaces(CutCoupling):
    """The coupling across the cuts of a mesh that `magnetic_part` has cut, for `Model` or `Material.model`.

    Its energy per area is |J|/2 |u₁ − sign(J) u₂|², for u on the two sides. For unit vectors that is |J| − J u₁·u₂.

    Args:
        space: The space on the cut mesh.
        J: The coupling, in J/m² for a Material. It maps pairs of subdomain numbers to values, or is one for all cuts.
        continuous: Whether DMI and the current act across the cut, by pair or for all cuts. With None they do not,
            and there is a warning where that matters.
        grains: The `Grains` of a mesh that has regions too. Their `J` and `continuous` hold at the cuts of no pair.
        sublattice: The name of the one of two sublattices that is coupled, by pair or for all cuts. It is coupled to
            itself, or to the only one that the other side has. With None, each that both sides have is coupled to
            itself, in full.
    """

    def __init__(
        self,
        space: Space,
        J: Couplings,
        continuous: Continuity = None,
        grains: GrainKeys | None = None,
        sublattice: Choices = None,
    ) -> None:
        if grains and not isinstance(J, Mapping):
            raise InputError("J: with grains, it must name the pairs of regions that it couples")
        for value in _values(J):
            if not isinstance(value, int | float | np.number) or not math.isfinite(value):
                raise InputError(f"J: must be a finite number, but is {value!r}")
        for value in _values(continuous):
            if not isinstance(value, bool | np.bool_ | None):
                raise InputError(f"continuous: must be True, False or None, but is {value!r}")
        self.space = space = space.single
        self.J = J
        self.continuous = continuous
        self.grains = grains
        self.sublattice = sublattice
        arguments = {"J": J, "continuous": continuous, "sublattice": sublattice}
        facets = find_cuts(space, _subdomain_of_cells(space, arguments))
        if not isinstance(J, Mapping) and not space.comm.allreduce(len(facets)):
            _report_no_cuts(space, J)

        strength = self._by_facet(facets, "J", J, default=0.0).astype(float)
        choice = self._by_facet(facets, "continuous", continuous, default=None)
        self._named = self._by_facet(facets, "sublattice", sublattice, default=None)
        if grains and isinstance(J, Mapping):
            is_between_grains = ~np.any([np.zeros(len(facets), dtype=bool), *map(facets.between, J)], axis=0)
            strength[is_between_grains] = grains.J
            choice[is_between_grains] = grains.continuous
            self._named[is_between_grains] = None
        self._couple(facets, strength, choice)

    def check_sublattices(self, names: Sequence[str]) -> None:
        """Raises an InputError if it names a sublattice that is not among these."""
        for chosen in _values(self.sublattice):
            check_sublattice("interfaces.sublattice", chosen, names)

    def shared_out(self, presence: Mapping[str, fd.Function | None]) -> tuple["list[Interfaces]", list[CutCoupling]]:
        """Returns the Interfaces of each of two sublattices, and any operator that couples one to the other.

        Args:
            presence: That of each sublattice by its name, as in a `Pair`, or None if all cells have it.
        """
        names = list(presence)
        self.check_sublattices(names)
        has = np.stack([self._on_both_sides(each) for each in presence.values()])
        is_named = np.array([self._named == name for name in names], dtype=bool).reshape(2, -1)
        is_shared = has[..., 0] & has[..., 1]
        is_own = is_shared & (is_named | ~is_named.any(axis=0))
        # A sublattice faces the other one if it is named and only one side has it, or if the sides have none in common.
        is_crossed = (is_named & has.any(axis=2) & ~is_shared).any(axis=0) | ~is_shared.any(axis=0)
        self._check_shares(names, is_named, is_own.any(axis=0), is_crossed)

        own = [self._part(is_shared[place], is_own[place]) for place in range(2)]
        if not self._anywhere(is_crossed):
            return own, []
        # A side that has both gives the named one, and any other side the one that it has.
        places = np.where(has.all(axis=0), is_named[1, :, None], has[1]).astype(int)
        facets = self._facets.select(is_crossed)
        return own, [CutCoupling(self.space, facets, self._strength[is_crossed], places[is_crossed])]

    def _check_shares(
        self, names: Sequence[str], is_named: np.ndarray, is_own: np.ndarray, is_crossed: np.ndarray
    ) -> None:
        """Refuses what would be dropped, given the facets that couple a sublattice to itself or to the other."""
        for name, here in zip(names, is_named):
            # One name for all cuts may miss some of them, but one for a pair of subdomains must not.
            is_missed = self._anywhere(here & ~is_own & ~is_crossed)
            if is_missed and (isinstance(self.sublattice, Mapping) or not self._anywhere(here & (is_own | is_crossed))):
                raise InputError(f"interfaces.sublattice: neither side of the cut has {name}; name the other, or none")
        if self._anywhere(is_crossed & self._choice.astype(bool)):
            raise InputError(
                "continuous: joins a sublattice to itself, but at this cut one is coupled to the other; set it to false"
            )

    def _anywhere(self, is_chosen: np.ndarray) -> bool:
        return self.space.comm.allreduce(bool(is_chosen.any()), op=MPI.LOR)

    def _on_both_sides(self, presence: fd.Function | None) -> np.ndarray:
        """Returns whether each [facet, side] has a sublattice with this presence. It is collective."""
        if presence is None:
            return np.ones((len(self._facets), 2), dtype=bool)
        has_it = presence.dat.data_ro[: len(self.space.cells)] > 0
        return find_cuts(self.space, has_it.astype(int)).subdomains > 0

    def _part(self, is_shared: np.ndarray, is_coupled: np.ndarray) -> "Interfaces":
        """Returns those of a sublattice that lies on both sides of some facets, and is coupled at some of these."""
        part = copy.copy(self)
        part.sublattice = None
        part._named = np.full(np.count_nonzero(is_shared), None)
        choice = np.where(is_coupled, self._choice, False)
        part._couple(self._facets.select(is_shared), (self._strength * is_coupled)[is_shared], choice[is_shared])
        return part

    def _couple(self, facets: CutFacets, strength: np.ndarray, choice: np.ndarray) -> None:
        """Makes the operator, from the J and the `continuous` of each facet."""
        self._facets = facets
        self._strength = strength
        self._choice = choice
        is_continuous = choice.astype(bool)
        #: The facets across which terms with a gradient act, and those for which nobody has said whether they do.
        self.continuous_facets = facets.select(is_continuous)
        self.undecided_facets = facets.select(np.array([entry is None for entry in choice], dtype=bool))
        #: The facets across which u points the same way, but for a small jump.
        self.aligned_facets = facets.select(is_continuous | (strength >= 0))
        CutCoupling.__init__(self, self.space, facets, strength)

    def _by_facet(
        self, facets: CutFacets, name: str, given: Couplings | Continuity | Choices, default: object
    ) -> np.ndarray:
        """Returns the value of the argument `name` on each facet."""
        if not isinstance(given, Mapping):
            return np.full(len(facets), given, dtype=object)
        values = np.full(len(facets), default, dtype=object)
        for pair, value in given.items():
            if pair[0] == pair[1] or pair[::-1] in given:
                raise InputError(f"{name}: {pair} must name two subdomains, and only once")
            found = facets.between(pair)
            if not self.space.comm.allreduce(found.any(), op=MPI.LOR):
                raise InputError(f"{name}: the subdomains {pair} meet at no cut; see `cut` of llbloch.magnetic_part")
            values[found] = value
        return values


def _report_no_cuts(space: Space, J: float) -> None:
    numbers = subdomains(space.mesh)
    grains = [number for number in numbers if number > GRAIN_OFFSET]
    if len(grains or numbers) > 1:
        raise InputError("J: the mesh has no cuts; make them with llbloch.magnetic_part(mesh, cut=True)")
    if J != 0:
        warnings.warn(
            "J has no effect, since the sample is a single grain or region, with no boundary for it to act across.",
            AccuracyWarning,
            stacklevel=3,
        )


def _values(given: Couplings | Continuity | Choices) -> list:
    return list(given.values()) if isinstance(given, Mapping) else [given]


def _subdomain_of_cells(space: Space, arguments: Mapping[str, Couplings | Continuity | Choices]) -> np.ndarray:
    """Returns the subdomain number of each of this rank's own cells, or 0 where no argument names its subdomain."""
    known = subdomains(space.mesh)
    subdomain = np.zeros(len(space.cells), dtype=int)
    for name, given in arguments.items():
        pairs = list(given) if isinstance(given, Mapping) else []
        for number in sorted({number for pair in pairs for number in pair}):
            if number not in known:
                raise InputError(f"{name}: the mesh has no subdomain {number}; it has {known}")
            subdomain[cells_in(space.mesh, number)] = number
    return subdomain


def _coupling_entries(facets: CutFacets, strength: np.ndarray, places: np.ndarray) -> Entries:
    """Returns those of a `CutCoupling`. Each side of a cut gives its own rows."""
    strength = strength[:, None, None]
    blocks = np.concatenate([np.abs(strength) * facets.mass, -strength * facets.mass], axis=2)
    both_sides = np.hstack([facets.nodes, facets.across])
    column_places = np.repeat(places, facets.nodes.shape[1], axis=1)
    arrays = facets.nodes[..., None], both_sides[:, None], blocks, places[:, :1, None], column_places[:, None]
    kept = np.abs(blocks) > NEGLIGIBLE * np.abs(blocks).max(axis=(1, 2), keepdims=True, initial=0)
    return Entries(*(array[kept] for array in np.broadcast_arrays(*arrays)))
