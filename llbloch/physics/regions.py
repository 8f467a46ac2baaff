"""Coefficients that differ between the regions of a mesh."""

import operator
from collections.abc import Callable, Mapping
from typing import Any

import firedrake as fd
import numpy as np

from ..support.coefficients import Coefficient, as_matrix, as_ufl, is_zero, numbers
from ..support.internals import cell_nodes, owned_nodes, subdomain_cells
from .jumps import Jumps
from .keys import DIRECTIONS, in_dimensions
from .lookups import Schedules


def region_nodes(V: fd.FunctionSpace, region: int) -> np.ndarray:
    """The nodes of a discontinuous space that this rank owns in the cells that are marked `region`."""
    nodes = cell_nodes(V)[subdomain_cells(V.mesh(), region)].ravel()
    return nodes[nodes < owned_nodes(V)]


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


class ByRegion:
    """Objects with keys, one for each region and one for the rest, seen as coefficients over the whole mesh."""

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        default: Any,
        regions: Mapping[int, Any],
        schedules: Schedules | None = None,
        spread: Any = None,
        jumps: Jumps | None = None,
    ) -> None:
        self.mesh, self.default, self.regions = mesh, default, regions
        self.schedules = Schedules() if schedules is None else schedules
        #: Gives each grain its own value of a key.
        self.spread = spread
        #: Puts the jumps of formulas between cells.
        self.jumps = jumps
        self.all = [default, *regions.values()]

    def __call__(self, get: str | Callable[[Any], Coefficient], missing: Coefficient = None) -> Any:
        """A key, or a function of the object. It is a float if it is one, so that a zero stays a known zero."""
        read = operator.attrgetter(get) if isinstance(get, str) else get

        def coefficient(owner: Any) -> Coefficient:
            value = read(owner)
            if value is None:
                return missing
            if get not in DIRECTIONS:  # They take no table, and a pair of axes can look like one.
                value = self.schedules(value)
            return self.jumps(value) if self.jumps else value

        default, *others = map(coefficient, self.all)
        value = piecewise(self.mesh, default, dict(zip(self.regions, others)))
        if self.spread and isinstance(get, str) and not is_zero(value):
            value = self.spread(get, value)
        array = numbers(value)
        if array is None and isinstance(value, list):  # Its zeros stay known too.
            return value
        return as_ufl(value) if array is None else float(array) if array.ndim == 0 else array

    def current(self, dim: int) -> Any:
        """Each may have zeros beyond the mesh's dimensions."""

        def read(owner: Any) -> Coefficient:
            return None if owner.current is None else in_dimensions("current", self.schedules(owner.current), dim)

        return self(read, [0.0] * dim)
