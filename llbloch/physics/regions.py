"""Coefficients that differ between the regions of a mesh."""

from collections.abc import Callable, Mapping
from typing import Any

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ..support.coefficients import Coefficient, as_matrix, as_ufl, cellwise_space, is_zero, numbers
from ..support.internals import cell_nodes, owned_nodes, subdomain_cells
from .grains import Spread
from .jumps import Jumps
from .keys import DIRECTIONS, MaterialKeys, ModelKeys, in_dimensions
from .lookups import Schedules


def piecewise(mesh: fd.MeshGeometry, default: Coefficient, regions: Mapping[int, Coefficient]) -> Coefficient:
    """Returns a coefficient that is regions[n] in the cells marked n, and `default` elsewhere.

    It is `default` itself if the regions all have that too, and a Function if all have numbers.
    """
    values = [default, *regions.values()]
    if all(value is default for value in values):
        return default
    arrays = numbers(values)
    if arrays is None:
        return _by_conditionals(mesh, default, regions)
    if (arrays == arrays[0]).all():
        return default
    V = cellwise_space(mesh, arrays[0].shape)
    result = fd.Function(V)
    result.dat.data[:] = arrays[0]
    for region, array in zip(regions, arrays[1:]):
        result.dat.data[region_nodes(V, region)] = array
    return result


def _by_conditionals(mesh: fd.MeshGeometry, default: Coefficient, regions: Mapping[int, Coefficient]) -> Expr:
    values = [default, *regions.values()]
    pieces = [as_ufl(value) for value in values]
    if len({piece.ufl_shape for piece in pieces}) > 1:
        # A damping may be a scalar in one region and a matrix in another.
        pieces = [as_matrix(piece) for piece in pieces]
    index = piecewise(mesh, 0, {region: i for i, region in enumerate(regions, start=1)})
    result = pieces[0]
    for i, piece in enumerate(pieces):
        if values[i] is not default:
            result = fd.conditional(abs(index - i) < 0.5, piece, result)
    return result


def region_nodes(V: fd.FunctionSpace, region: int) -> np.ndarray:
    """Returns the nodes of a discontinuous space that this rank owns in the cells that are marked `region`."""
    nodes = cell_nodes(V)[subdomain_cells(V.mesh(), region)].ravel()
    return nodes[nodes < owned_nodes(V)]


class ByRegion:
    """Objects with keys, such as Materials, one for each region, seen as coefficients over the whole mesh.

    Args:
        mesh: The mesh whose subdomains are the regions.
        default: The object for the cells of no region.
        regions: The others, by subdomain number.
        schedules: Turns the tables against time into Constants, and collects their updates.
        spread: Gives each grain its own value of a key.
        jumps: Puts the jumps of formulas between cells.
        sublattice: The name of the one that the objects describe, if there are two. `spread` keeps their values apart.

    Attributes:
        all: The default, and then the regions' objects.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        default: Any,
        regions: Mapping[int, Any],
        schedules: Schedules | None = None,
        spread: Spread | None = None,
        jumps: Jumps | None = None,
        sublattice: str = "",
    ) -> None:
        self.mesh = mesh
        self.default = default
        self.regions = regions
        self.schedules = schedules or Schedules()
        self.spread = spread
        self.jumps = jumps
        self.sublattice = sublattice
        self.all = [default, *regions.values()]

    def __call__(self, get: str | Callable[[Any], Coefficient], missing: Coefficient = None) -> Coefficient:
        """Returns one coefficient for the whole mesh. Numbers stay numbers, so that a zero stays a known zero.

        Args:
            get: The name of a key, or a function of a region's object. Only a key has a spread.
            missing: What stands for None.
        """
        default, *others = (self._read(owner, get, missing) for owner in self.all)
        value = piecewise(self.mesh, default, dict(zip(self.regions, others)))
        if self.spread and isinstance(get, str) and not is_zero(value):
            value = self.spread(get, value, self.sublattice)
        array = numbers(value)
        if array is not None:
            return array if array.ndim else float(array)
        if isinstance(value, list):
            # Its entries that are zero stay known too.
            return value
        return as_ufl(value)

    def current(self, dim: int) -> Coefficient:
        """Returns the key `current` with `dim` entries. Each region's may have zeros beyond those, or be None."""

        def read(owner: ModelKeys | MaterialKeys) -> Coefficient:
            if owner.current is None:
                return None
            return in_dimensions("current", self.schedules(owner.current), dim)

        return self(read, missing=[0.0] * dim)

    def _read(self, owner: object, get: str | Callable[[Any], Coefficient], missing: Coefficient) -> Coefficient:
        value = getattr(owner, get) if isinstance(get, str) else get(owner)
        if value is None:
            return missing
        # A direction takes no table, and a pair of axes can look like one.
        if get not in DIRECTIONS:
            value = self.schedules(value)
        if self.jumps:
            value = self.jumps(value)
        return value
