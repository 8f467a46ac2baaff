"""Coefficients that differ between the regions of a mesh."""

from collections.abc import Mapping

import firedrake as fd
import numpy as np

from ..support.coefficients import Coefficient, as_matrix, as_ufl, numbers


def region_nodes(V: fd.FunctionSpace, region: int) -> np.ndarray:
    """The nodes of a discontinuous space that this rank owns in the cells that are marked `region`."""
    nodes = V.cell_node_list[V.mesh().cell_subset(region).indices].ravel()
    return nodes[nodes < V.node_set.size]


def piecewise(mesh: fd.MeshGeometry, default: Coefficient, regions: Mapping[int, Coefficient]) -> Coefficient:
    """A coefficient that is regions[n] in the cells marked n, and `default` elsewhere."""
    values = [default, *regions.values()]
    arrays = [array for value in values if (array := numbers(value)) is not None]
    numeric = len(arrays) == len(values) and len({array.shape for array in arrays}) == 1
    if all(value is default for value in values) or (numeric and all((a == arrays[0]).all() for a in arrays)):
        return default
    if numeric:
        shape = arrays[0].shape
        V = fd.TensorFunctionSpace(mesh, "DG", 0, shape=shape) if shape else fd.FunctionSpace(mesh, "DG", 0)
        result = fd.Function(V)
        result.dat.data[:] = arrays[0]
        for region, array in zip(regions, arrays[1:]):
            result.dat.data[region_nodes(V, region)] = array
        return result
    pieces = [as_ufl(value) for value in values]
    if len({piece.ufl_shape for piece in pieces}) > 1:
        pieces = [as_matrix(piece) for piece in pieces]
    index = piecewise(mesh, 0, {region: i + 1 for i, region in enumerate(regions)})
    result = pieces[0]
    for i in range(1, len(pieces)):
        if values[i] is not default:
            result = fd.conditional(abs(index - i) < 0.5, pieces[i], result)
    return result
