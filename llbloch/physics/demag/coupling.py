"""Applies the patches and links between close bodies, which gaps.py finds.

Each member i of one side of a patch has a weight wᵢ and a tensor Tᵢ. They give the side a mean ū = Σ wᵢ uᵢ and a load
ℓ = Σ Tᵢ uᵢ, and the patch has the energy ℓ₁·ū₂ + ū₁·ℓ₂. A link with the tensor T has the energy ū₁·T ū₂, with the means
over two whole bodies. So the operator is

    B = Sᵀ K S,

where S takes all those sums of u, and K pairs them.
"""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from .tensors import IDENTITY, block_matrix

#: The sums of a patch are ū₁, ℓ₁, ū₂ and ℓ₂, in this order.
SUMS_PER_SIDE = 2
SUMS_PER_PATCH = 2 * SUMS_PER_SIDE


class Members(NamedTuple):
    """The members of the patches on one rank. The two sides of the patch p have the numbers 2p and 2p + 1."""

    sites: np.ndarray
    sides: np.ndarray
    weights: np.ndarray
    tensors: np.ndarray


class Links(NamedTuple):
    """The two bodies of each link, and its tensor."""

    first: np.ndarray
    second: np.ndarray
    tensors: np.ndarray


class BodyMeans(NamedTuple):
    """The weights that the sites of one rank have in the means of the bodies."""

    sites: np.ndarray
    bodies: np.ndarray
    weights: np.ndarray


class Tables(NamedTuple):
    """One rank's share of the coupling."""

    members: Members
    #: The patches that it numbers. The first of them are those that lie on several ranks, which all ranks number alike.
    patch_count: int
    shared_patch_count: int
    links: Links
    means: BodyMeans
    body_count: int


class Coupling:
    """The symmetric operator B, which maps u at this rank's `site_count` own sites to the loads there."""

    def __init__(self, tables: Tables, site_count: int, comm: MPI.Comm) -> None:
        self._comm = comm
        members, links, means = tables.members, tables.links, tables.means
        # The bodies' means come first. So all that the ranks must add up is in one piece, and one message does it.
        first_patch = tables.body_count
        sum_count = first_patch + SUMS_PER_PATCH * tables.patch_count
        self._shared_size = 3 * (first_patch + SUMS_PER_PATCH * tables.shared_patch_count)

        shape = site_count, sum_count
        side_means = first_patch + SUMS_PER_SIDE * members.sides
        side_loads = side_means + 1
        to_sites = block_matrix(np.outer(members.weights, IDENTITY), members.sites, side_means, shape)
        to_sites += block_matrix(members.tensors, members.sites, side_loads, shape)
        if len(links.tensors):
            to_sites += block_matrix(np.outer(means.weights, IDENTITY), means.sites, means.bodies, shape)
        #: Sᵀ and S.
        self._to_sites = to_sites
        self._to_sums = to_sites.T

        shape = sum_count, sum_count
        patch_sums = np.arange(first_patch, sum_count)
        # Reversing the sums of a patch pairs ū₁ with ℓ₂, and ℓ₁ with ū₂.
        partners = patch_sums.reshape(-1, SUMS_PER_PATCH)[:, ::-1].ravel()
        of_patches = block_matrix(np.tile(IDENTITY, (len(partners), 1)), patch_sums, partners, shape)
        of_links = block_matrix(links.tensors, links.first, links.second, shape)
        #: K.
        self._pairing = of_patches + of_links + of_links.T

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """Returns the loads [site, 3]. It is collective."""
        sums = self._to_sums @ u.ravel()
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, sums[: self._shared_size])
        loads = self._to_sites @ (self._pairing @ sums)
        return loads.reshape(-1, 3)
