"""Sites: a node as seen from those of its cells that agree on every coefficient there.

Most nodes are one site. A node between regions is one in each, and its local terms are their weighted mean.
"""

from collections.abc import Sequence

import firedrake as fd
import numpy as np

from .patch import BLOCK, Patch


def may_jump(function: fd.Function) -> bool:
    return function.ufl_element().family() == "Discontinuous Lagrange"


class Sites:
    """Each block of nodes has as many layers of BLOCK sites as its nodes need. The spare ones have no volume."""

    def __init__(self, patch: Patch, fields: Sequence[fd.Function]) -> None:
        self.patch = patch
        (corners,) = np.nonzero(patch.is_owned.ravel())
        key = node = patch.nodes.ravel()[corners].astype(np.int64)
        for function in filter(may_jump, fields):
            for values in np.moveaxis(patch.at_vertices(function), 2, 0):
                kinds, kind = np.unique(values.ravel()[corners], return_inverse=True)
                key = np.unique(key * len(kinds) + kind, return_inverse=True)[1]
        # Keys are in the order of their nodes, so a site's layer is its distance from its node's first site.
        example = np.empty(key.max(initial=-1) + 1, dtype=np.int64)
        example[key] = np.arange(len(key))
        node = node[example]
        layer = np.arange(len(node)) - np.searchsorted(node, node)
        depth = np.zeros(patch.padded // BLOCK, dtype=np.int32)
        np.maximum.at(depth, node // BLOCK, layer + 1)
        #: Where each block's layers start.
        self.layers = np.concatenate([[0], np.cumsum(depth)]).astype(np.int32)
        place = (self.layers[node // BLOCK] + layer) * BLOCK + node % BLOCK
        self.count = int(self.layers[-1]) * BLOCK

        #: Each site's node, and the site of each vertex of each cell, or -1 where another rank owns the node.
        self.node = (np.repeat(np.arange(len(depth)), depth)[:, None] * BLOCK + np.arange(BLOCK)).ravel()
        self.of_vertex = np.full(patch.nodes.shape, -1, dtype=np.int32)
        self.of_vertex.flat[corners] = place[key]
        shares = patch.volume[corners // (patch.dim + 1)] / (patch.dim + 1)
        self.volume = np.bincount(place[key], shares, self.count).astype(float)
        # A spare site copies a real one, so that its values are finite.
        self._corner = corners[example[np.searchsorted(node, np.minimum(self.node, patch.owned - 1))]]
        self._corner[place] = corners[example]
        self._real = np.minimum(self.node, patch.owned - 1)

    def sample(self, function: fd.Function) -> np.ndarray:
        """The values [site, component]."""
        if function.ufl_element().degree() == 1 and not may_jump(function):
            return function.dat.data_ro.reshape(-1, function.function_space().block_size)[self._real]
        values = self.patch.at_vertices(function)
        return values.reshape(-1, values.shape[2])[self._corner]
