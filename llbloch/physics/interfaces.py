"""The coupling across cuts in the mesh, with an energy per area of |J|/2 |u₁ − sign(J) u₂|²."""

import math
import warnings
from collections.abc import Mapping

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..meshing.cells import GRAIN_OFFSET, cells_in, subdomains
from ..space import Space
from ..support.errors import AccuracyWarning, InputError
from ..support.sparse import Product, from_entries
from .cuts.facets import CutFacets, find_cuts
from .grain_keys import GrainKeys
from .terms import Operator

Couplings = Mapping[tuple[int, int], float] | float
Continuity = Mapping[tuple[int, int], bool | None] | bool | None

#: An entry below this fraction of its facet's largest is a zero that rounding has blurred.
NEGLIGIBLE = 1e-13


class Interfaces(Operator):
    """The coupling across the cuts of a mesh that `magnetic_part` has cut, for `Model` or `Material.model`.

    Its energy per area is |J|/2 |u₁ − sign(J) u₂|², for u on the two sides. For unit vectors that is |J| − J u₁·u₂.

    Args:
        space: The space on the cut mesh.
        J: The coupling, in J/m² for a Material. It maps pairs of subdomain numbers to values, or is one for all cuts.
        continuous: Whether DMI and the current act across the cut, by pair or for all cuts. With None they do not,
            and there is a warning where that matters.
        grains: The `Grains` of a mesh that has regions too. Their `J` and `continuous` hold at the cuts of no pair.
    """

    name = "interfaces"

    def __init__(
        self, space: Space, J: Couplings, continuous: Continuity = None, grains: GrainKeys | None = None
    ) -> None:
        if grains and not isinstance(J, Mapping):
            raise InputError("J: with grains, it must name the pairs of regions that it couples")
        for value in _values(J):
            if not isinstance(value, int | float | np.number) or not math.isfinite(value):
                raise InputError(f"J: must be a finite number, but is {value!r}")
        for value in _values(continuous):
            if not isinstance(value, bool | np.bool_ | None):
                raise InputError(f"continuous: must be True, False or None, but is {value!r}")
        self.space = space
        self.J = J
        self.continuous = continuous
        self.grains = grains
        facets = find_cuts(space, _subdomain_of_cells(space, {"J": J, "continuous": continuous}))
        if not isinstance(J, Mapping) and not space.comm.allreduce(len(facets)):
            _report_no_cuts(space, J)

        strength = self._by_facet(facets, "J", J, default=0.0).astype(float)
        choice = self._by_facet(facets, "continuous", continuous, default=None)
        if grains and isinstance(J, Mapping):
            is_between_grains = ~np.any([np.zeros(len(facets), dtype=bool), *map(facets.between, J)], axis=0)
            strength[is_between_grains] = grains.J
            choice[is_between_grains] = grains.continuous
        is_continuous = choice.astype(bool)
        #: The facets across which terms with a gradient act, and those for which nobody has said whether they do.
        self.continuous_facets = facets.select(is_continuous)
        self.undecided_facets = facets.select(np.array([entry is None for entry in choice], dtype=bool))
        #: The facets across which u points the same way, but for a small jump.
        self.aligned_facets = facets.select(is_continuous | (strength >= 0))
        self._entries = _coupling_entries(facets, strength * (space.section or 1))
        self._product = Product(self.matrix(space.V.value_size, blocks=False))

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return self._product(u)

    def matrix(self, components: int, fields: int = 1, blocks: bool = True) -> fd.PETSc.Mat:
        """Returns the operator as a matrix.

        Args:
            components: The number of components at a node, on each of which it acts alike.
            fields: The number of fields in the vectors that the matrix acts on. It acts on each rank's first.
            blocks: Whether to store the zeros between components, without which PETSc smooths them one by one.
        """
        owned = self.space.owned
        rows, columns, values = self._entries
        starts = np.cumsum([0, *self.space.comm.allgather(owned)])

        def places(nodes: np.ndarray) -> np.ndarray:
            """Returns the rows [node, component]. All fields of the ranks before a node's own come before it."""
            start = starts[np.searchsorted(starts, nodes, side="right") - 1]
            return components * (nodes + (fields - 1) * start)[:, None] + np.arange(components)

        size = fields * components * owned
        if not blocks:
            return from_entries(self.space.comm, size, places(rows), places(columns), values[:, None])
        entries = places(rows)[..., None], places(columns)[:, None], values[:, None, None] * np.eye(components)
        return from_entries(self.space.comm, size, *entries)

    def _by_facet(self, facets: CutFacets, name: str, given: Couplings | Continuity, default: object) -> np.ndarray:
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


def _values(given: Couplings | Continuity) -> list:
    return list(given.values()) if isinstance(given, Mapping) else [given]


def _subdomain_of_cells(space: Space, arguments: Mapping[str, Couplings | Continuity]) -> np.ndarray:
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


def _coupling_entries(facets: CutFacets, strength: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns the rows, columns and values of the matrix for one component. Each side of a cut gives its own rows."""
    strength = strength[:, None, None]
    blocks = np.concatenate([np.abs(strength) * facets.mass, -strength * facets.mass], axis=2)
    both_sides = np.hstack([facets.nodes, facets.across])
    rows, columns, values = np.broadcast_arrays(facets.nodes[..., None], both_sides[:, None], blocks)
    kept = np.abs(values) > NEGLIGIBLE * np.abs(values).max(axis=(1, 2), keepdims=True, initial=0)
    return rows[kept], columns[kept], values[kept]
