"""Thermal contacts: borders between subdomains at which a temperature jumps, with a flux of conductance × jump."""

import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import firedrake as fd
import numpy as np

from ..meshing.cells import cells_in, distribute, gather, subdomains
from ..meshing.cuts import cut_apart
from ..space import Space
from ..support.errors import AccuracyWarning, InputError
from ..support.parallel import everywhere, on_root
from ..support.sparse import from_entries
from .cuts.facets import find_cuts

#: Two subdomain numbers.
Pair: TypeAlias = tuple[int, int]
#: In W/(m² K), by the pair of subdomains.
Conductances: TypeAlias = Mapping[Pair, float]

#: The conductance, in W/(m² K), for heat that is to cross a cut freely. It resists as one picometre of a metal does.
FREE = 1e14


class Contact(NamedTuple):
    """The conductances of one border, in W/(m² K)."""

    electrons: float
    lattice: float

    @classmethod
    def of(cls, lattice: float | None, electrons: float | None) -> "Contact":
        """Returns the contact for two keys. Heat crosses freely by default, but nothing crosses an insulator."""
        if electrons is None:
            electrons = 0.0 if lattice == 0 else FREE
        return cls(electrons, FREE if lattice is None else lattice)


def cut_at(mesh: fd.MeshGeometry, pairs: Sequence[Pair], cache: dict) -> fd.MeshGeometry:
    """Returns the mesh cut between these subdomains, which is itself if they share no facet. It is collective.

    Args:
        mesh: The mesh.
        pairs: The subdomains to cut apart. A pair with one that the mesh lacks is passed over.
        cache: Keeps the result, so that all stages of a run have one mesh.
    """
    present = set(subdomains(mesh))
    pairs = sorted((min(pair), max(pair)) for pair in pairs if present.issuperset(pair))
    if not pairs:
        return mesh
    key = (mesh, *pairs)
    if key not in cache:
        whole = gather(mesh)
        cut = cut_apart(whole, pairs) if whole else None
        is_new = on_root(mesh.comm, lambda: bool(whole and cut and len(cut.points) > len(whole.points)))
        cache[key] = distribute(cut, mesh.comm) if is_new else mesh
    return cache[key]


def contact_matrix(space: Space, contacts: Mapping[Pair, Sequence[float]], width: int) -> fd.PETSc.Mat:
    """Returns the matrix that maps the temperatures to the power which the contacts bring. It is collective.

    Args:
        space: Linear elements with nodal quadrature, on a mesh that is cut at the contacts.
        contacts: The conductance for each temperature.
        width: The number of temperatures at a node.
    """
    present = subdomains(space.mesh)
    subdomain = np.zeros(len(space.cells), dtype=int)
    for number in sorted({number for pair in contacts for number in pair}):
        if number not in present:
            raise InputError(f"conductance: the mesh has no subdomain {number}; it has {present}")
        subdomain[cells_in(space.mesh, number)] = number
    facets = find_cuts(space, subdomain)

    conductances = np.zeros((len(facets), width))
    for pair, values in contacts.items():
        is_between = facets.between(pair)
        if everywhere(space.comm, not is_between.any()):
            raise InputError(f"conductance: the subdomains {pair} do not touch")
        conductances[is_between] = values
        if not everywhere(space.comm, (facets.nodes != facets.across)[is_between].all()):
            warnings.warn(
                "A thermal contact ends at a third region, and its two sides share their temperature along that rim. "
                "Unless heat is to flow around it there, give the third region a conductance to one of them too.",
                AccuracyWarning,
                stacklevel=2,
            )

    # These are [facet, node, temperature]. The area is lumped, and each side of a cut gives its own rows.
    weights = facets.mass.sum(axis=2)[:, :, None] * conductances[:, None]
    here = width * facets.nodes[:, :, None] + np.arange(width)
    across = width * facets.across[:, :, None] + np.arange(width)
    return from_entries(space.comm, width * space.owned, here, np.array([here, across]), np.array([-weights, weights]))
