"""Sites: a node as seen from those of its cells that agree on every coefficient there.

Most nodes are one site. A node between regions is one in each, and its local terms are their weighted mean.
A *corner* is here one vertex of one cell, numbered through the patch.
"""

from collections.abc import Sequence

import firedrake as fd
import numpy as np

from .patch import BLOCK, Patch


def may_jump(function: fd.Function) -> bool:
    """Returns whether a Function may have different values at a node in different cells."""
    return function.ufl_element().family() == "Discontinuous Lagrange"


class Sites:
    """Each block of nodes has as many layers of BLOCK sites as its nodes need. The spare sites have no volume.

    Args:
        patch: The nodes and their cells.
        fields: The Functions in the local terms.

    Attributes:
        count: The number of sites, with the spare ones.
        layers: The first layer of each block, and then the number of layers.
        node: Each site's node.
        volume: Each site's share of its cells' volumes.
        of_vertex: The site [cell, vertex] of each corner, or −1 where another rank owns the node.
    """

    def __init__(self, patch: Patch, fields: Sequence[fd.Function]) -> None:
        self.patch = patch
        corners = np.flatnonzero(patch.is_owned)
        group = _groups(patch, corners, fields)
        corner_of_group = np.empty(group.max(initial=-1) + 1, dtype=np.int64)
        corner_of_group[group] = corners
        node_of_group = patch.nodes.ravel()[corner_of_group].astype(np.int64)

        # Groups are in the order of their nodes, so a group's layer is its distance from its node's first group.
        layer = np.arange(len(node_of_group)) - np.searchsorted(node_of_group, node_of_group)
        block, lane = np.divmod(node_of_group, BLOCK)
        depth = np.zeros(patch.padded // BLOCK, dtype=np.int32)
        np.maximum.at(depth, block, layer + 1)
        self.layers = np.concatenate([[0], np.cumsum(depth)]).astype(np.int32)
        self.count = int(self.layers[-1]) * BLOCK
        site_of_group = (self.layers[block] + layer) * BLOCK + lane

        block_of_layer = np.repeat(np.arange(len(depth)), depth)
        self.node = (block_of_layer[:, None] * BLOCK + np.arange(BLOCK)).ravel()
        self.of_vertex = np.full(patch.nodes.shape, -1, dtype=np.int32)
        self.of_vertex.flat[corners] = site_of_group[group]
        corner_volumes = patch.volume[corners // (patch.dim + 1)] / (patch.dim + 1)
        self.volume = np.bincount(site_of_group[group], corner_volumes, self.count).astype(float)

        # A spare site copies the first site of its node, and padding the last node, so that all values are finite.
        self._real_node = np.minimum(self.node, patch.owned - 1)
        self._corner = corner_of_group[np.searchsorted(node_of_group, self._real_node)]
        self._corner[site_of_group] = corner_of_group

    def sample(self, function: fd.Function) -> np.ndarray:
        """Returns a Function's values [site, component]. It is collective."""
        if function.ufl_element().degree() == 1 and not may_jump(function):
            return function.dat.data_ro.reshape(-1, function.function_space().block_size)[self._real_node]
        values = self.patch.at_vertices(function)
        return values.reshape(-1, values.shape[2])[self._corner]


def _groups(patch: Patch, corners: np.ndarray, fields: Sequence[fd.Function]) -> np.ndarray:
    """Returns a number for each corner, which those share that have the same node and the same values of the fields."""
    group = patch.nodes.ravel()[corners].astype(np.int64)
    for function in filter(may_jump, fields):
        for component in np.moveaxis(patch.at_vertices(function), 2, 0):
            values, which = np.unique(component.ravel()[corners], return_inverse=True)
            _, group = np.unique(group * len(values) + which, return_inverse=True)
    return group
