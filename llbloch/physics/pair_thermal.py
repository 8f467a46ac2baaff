"""The Lookup that gives two sublattices their coefficients in Garanin's equation, in a sample with regions.

Cells with both follow mean_field.py, and cells with one follow thermal.py.
"""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..space import Space
from ..support.coefficients import Coefficient, as_ufl, numbers
from .lookups import Lookup
from .mean_field import Coefficients, MeanField, tabulated
from .regions import ByRegion
from .thermal import longitudinal_function

#: The keys of each sublattice that the mean field needs, in the order in which `MeanField` takes them.
OWN_KEYS = ("Tc", "Ms", "atomic_moment")
#: The number of arguments of `MeanField`, and that of the outputs: each of the `Coefficients`, for each sublattice.
CONSTANTS = 1 + 2 * len(OWN_KEYS)
OUTPUTS = 2 * len(Coefficients._fields)


class Method(Enum):
    """How a group of cells gets its coefficients."""

    #: They have one sublattice.
    ALONE = auto()
    #: They have two, with the same constants throughout.
    TABLE = auto()
    #: They have two, whose constants vary.
    SOLVE = auto()


def mean_field_constants(pair: Any) -> list[Coefficient]:
    """Returns the arguments of `MeanField` for a MaterialPair that has both sublattices."""
    # Every region's pair has its sublattices in the same order by now.
    own = [getattr(material, name) for name in OWN_KEYS for material in pair.sublattices.values()]
    return [pair.sublattice_coupling, *own]


def pair_lookup(pairs: ByRegion, materials: Sequence[ByRegion], space: Space, T: Expr) -> Lookup:
    """Returns the Lookup whose outputs are κ_a, κ_b, μ_a, μ_b, θ_a, θ_b, m_a² and m_b².

    Args:
        pairs: The MaterialPair of each region.
        materials: The Materials of each sublattice. Where one is absent, it has the other's.
        space: The space of one sublattice.
        T: The temperature that the spins see, in K.
    """
    # Regions that can be evaluated together form a group. The groups are numbered from 0.
    groups: dict[tuple, int] = {}

    def group_of(pair: Any) -> int:
        return groups.setdefault(_kind(pair, pairs), len(groups))

    which = as_ufl(pairs(group_of))
    methods = [method for method, *_ in groups]
    own = [each(name, missing=1.0) for name in OWN_KEYS for each in materials]
    inputs = [which, T, *map(as_ufl, [pairs("sublattice_coupling"), *own])]
    alone = None
    if Method.ALONE in methods:
        first = materials[0]
        # Elsewhere Tc may be 0, and nothing may be divided by it.
        Tc = ufl.conditional(abs(which - methods.index(Method.ALONE)) < 0.5, as_ufl(first("Tc")), 1.0)
        alone, its_inputs = longitudinal_function(first, T, Tc, first("Ms"))
        inputs += its_inputs
    return Lookup(space, PairFunction(methods, alone), inputs, OUTPUTS)


def _kind(pair: Any, pairs: ByRegion) -> tuple:
    """Returns a region's Method, followed by whatever must be the same in all regions that share a table."""
    if not pair.has_both:
        return (Method.ALONE,)
    spreads = pairs.spread.deviations if pairs.spread else {}
    if any(spreads.get(name) for name in ("sublattice_coupling", *OWN_KEYS)):
        return (Method.SOLVE,)
    assert pairs.jumps
    constants: list[tuple[str, float]] = []
    for value in mean_field_constants(pair):
        if isinstance(value, fd.Constant) and value is not pairs.jumps.time:
            constants.append(("Constant", id(value)))
        elif numbers(value) is not None:
            constants.append(("number", float(value)))
        else:
            return (Method.SOLVE,)
    return (Method.TABLE, *constants)


class PairFunction:
    """The function of `pair_lookup`, for numbers or for arrays that broadcast together.

    Args:
        methods: That of each group of cells.
        alone: Gives κ and μ where there is one sublattice, from the inputs that follow the mean field's constants.
    """

    def __init__(self, methods: Sequence[Method], alone: Callable[..., tuple] | None) -> None:
        self.methods = methods
        self.alone = alone

    def __call__(self, which: np.ndarray, *inputs: np.ndarray) -> tuple[np.ndarray, ...]:
        shape = np.broadcast(which, *inputs).shape
        # A number stays one, but for the temperature, which sets the number of points.
        T = np.broadcast_to(inputs[0], shape).ravel()
        others = [np.broadcast_to(each, shape).ravel() if np.ndim(each) else each for each in inputs[1:]]
        if len(self.methods) == 1 and len(T):
            rows = [row for both in self._evaluate(self.methods[0], T, others) for row in both]
            return tuple(row.reshape(shape) for row in rows)
        which = np.broadcast_to(which, shape).ravel()
        outputs = np.empty((OUTPUTS, len(T)))
        for group, method in enumerate(self.methods):
            here = np.flatnonzero(np.abs(which - group) < 0.5)
            if len(here):
                # A table needs the constants of only one point.
                chosen = here[:1] if method is Method.TABLE else here
                own = [each[chosen] if np.ndim(each) else each for each in others]
                outputs[:, here] = np.concatenate(self._evaluate(method, T[here], own))
        return tuple(outputs.reshape(OUTPUTS, *shape))

    def _evaluate(self, method: Method, T: np.ndarray, others: list[np.ndarray]) -> Coefficients:
        constants = others[:CONSTANTS]
        if method is Method.TABLE:
            return tabulated(*(np.asarray(each).item(0) for each in constants))(T)
        if method is Method.SOLVE:
            return MeanField(*constants)(T)
        assert self.alone
        kappa, mu = self.alone(*others[CONSTANTS:])
        _, Tc, *_ = constants
        # The absent sublattice gets the same, which does no harm.
        return Coefficients(*(np.broadcast_to(each, (2, len(T))) for each in (kappa, mu, T / Tc, np.maximum(mu, 0))))
