"""κ and μ of Garanin's equation against temperature, in mean field or from measured tables.

With θ = T/Tc, the Langevin function L and the molecular field S = 3 kB Tc/(μ0 · atomic moment), in A/m, mean field has

    θ < 1:  mₑ = L(3mₑ/θ),  G = (3/θ) L′(3mₑ/θ),  μ = mₑ²,  κμ = S (1 − G)/(2G)
    θ ≥ 1:  κ = 3S/5,  κμ = −S (θ − 1)

A table of mₑ gives μ = mₑ². A table of χ gives κμ = Ms/(2χ) below Tc, and κμ = −Ms/χ above it.

Both μ and κμ vanish at the Curie point. Each is therefore kept as its slope, the factor of 1 − θ, so that κ is a ratio
of two finite numbers.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from ufl.core.expr import Expr

from ..space import Space
from ..support.coefficients import Coefficient, as_ufl
from ..support.constants import BOLTZMANN, MU_0, MU_B
from ..support.errors import InputError
from .keys import NO_CURIE_POINT, MaterialKeys
from .lookups import Lookup
from .mean_field import check_temperatures
from .regions import ByRegion

#: Temperatures in K, and the values there.
Table: TypeAlias = tuple[np.ndarray, np.ndarray]

#: The mean-field slopes are linear between this many temperatures, which is right to 1e-8.
INTERVALS = 2**15
#: A measured M/Ms may be a little above 1. One above this was not divided by Ms.
LARGEST_M = 1.1
#: A table that is zero further than this fraction from Tc has another Curie point.
CURIE_MISMATCH = 0.02
#: Temperatures that differ by less than this fraction are the same but for rounding.
ROUNDING = 1e-9
#: The two sides of the Curie point, as the sign of T − Tc.
BELOW = -1
ABOVE = 1


@dataclass(frozen=True)
class Curves:
    """The measured tables of one material. Mean field stands in for either that is None.

    Attributes:
        m_equilibrium: The equilibrium M/Ms against temperature.
        chi: The longitudinal susceptibility against temperature.
    """

    m_equilibrium: Table | None = None
    chi: Table | None = None

    def __post_init__(self) -> None:
        if self.m_equilibrium is not None:
            _, m = self.m_equilibrium
            if not ((m >= 0) & (m <= LARGEST_M)).all():
                raise InputError("m_equilibrium: values must lie between 0 and 1; divide the magnetisation by Ms")
        if self.chi is not None:
            temperatures, chi = self.chi
            if not (chi[temperatures > 0] > 0).all():
                raise InputError("chi: values must be above 0")

    @classmethod
    def of(cls, material: MaterialKeys) -> "Curves":
        """Returns the curves of a Material with `equation = "llb"`."""
        return cls(_as_table(material.m_equilibrium), _as_table(material.chi))

    @property
    def are_measured(self) -> bool:
        """Whether there is any table."""
        return self.m_equilibrium is not None or self.chi is not None

    def coefficients(self, T: np.ndarray, Tc: np.ndarray, S: np.ndarray, Ms: np.ndarray) -> tuple[np.ndarray, ...]:
        """Returns κ, in A/m, and μ. The arguments are NumPy's numbers, or arrays that broadcast together.

        Args:
            T: The temperature, in K.
            Tc: The Curie temperature, in K.
            S: The molecular field, in A/m. A table `chi` takes its place.
            Ms: The magnetisation at 0 K, in A/m.
        """
        if not np.greater(Tc, 0).all():
            raise InputError(NO_CURIE_POINT)
        check_temperatures(T)
        theta = T / Tc
        mu_slope, relative_slope = mean_field_slopes(theta)
        kappa_mu_slope = S * relative_slope

        is_below = theta < 1
        if self.are_measured:
            T, Tc, mu_slope = (np.array(array) for array in np.broadcast_arrays(T, Tc, mu_slope))
        if self.m_equilibrium is not None:
            temperatures, m = self.m_equilibrium
            mu_slope[is_below] = _measured_slope("m_equilibrium", (temperatures, m**2), T[is_below], Tc[is_below])
        if self.chi is not None:
            temperatures, chi = self.chi
            rows = chi > 0
            inverse_slope = _measured_slope("chi", (temperatures[rows], 1 / chi[rows]), T, Tc)
            kappa_mu_slope = Ms * inverse_slope / np.where(is_below, 2, 1)
        return kappa_mu_slope / mu_slope, mu_slope * (1 - theta)


def longitudinal_lookup(materials: ByRegion, space: Space, T: Expr, Tc: Expr, Ms: Coefficient) -> Lookup:
    """Returns the Lookup whose outputs are κ and μ, for a sample's Materials and their T and Tc in K and Ms in A/m."""
    return Lookup(space, *longitudinal_function(materials, T, Tc, Ms), outputs=2)


def longitudinal_function(
    materials: ByRegion, T: Expr, Tc: Expr, Ms: Coefficient
) -> tuple[Callable[..., tuple], list[Expr]]:
    """Returns the function of that Lookup, and its inputs."""
    # Regions with the same tables share their curves, which are numbered from 0.
    numbers: dict[tuple[int, int], int] = {}

    def number_of(material: MaterialKeys) -> int:
        return numbers.setdefault((id(material.m_equilibrium), id(material.chi)), len(numbers))

    curves = {number_of(material): Curves.of(material) for material in materials.all}
    which = as_ufl(materials(number_of))
    S = 3 * BOLTZMANN / (MU_0 * MU_B) * Tc / as_ufl(materials("atomic_moment", missing=1.0))
    if materials.spread and any(own.are_measured for own in curves.values()):
        # A table belongs to the material's own Curie point, and is stretched to each grain's. A key that is read by a
        # function has no spread.
        nominal_Tc = as_ufl(materials(lambda material: material.Tc))
        T = T / Tc * nominal_Tc
        Tc = nominal_Tc
    return functools.partial(coefficients, curves), [which, T, Tc, S, as_ufl(Ms)]


def coefficients(curves: Mapping[int, Curves], which: np.ndarray, *inputs: np.ndarray) -> tuple[np.ndarray, ...]:
    """Returns κ and μ from curves[which], for numbers or for arrays of the inputs of `Curves.coefficients`."""
    if len(curves) == 1:
        return curves[0].coefficients(*inputs)
    which, *arrays = np.broadcast_arrays(which, *inputs)
    kappa = np.empty(which.shape)
    mu = np.empty(which.shape)
    for number, own in curves.items():
        here = np.abs(which - number) < 0.5
        kappa[here], mu[here] = own.coefficients(*(array[here] for array in arrays))
    return kappa, mu


def mean_field_slopes(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns μ/(1 − θ) and κμ/(S (1 − θ)) in mean field. Above the Curie point both keep their values at θ = 1."""
    theta = np.minimum(theta, 1.0)
    position = theta * INTERVALS
    row = position.astype(int)
    mu, kappa_mu, mu_change, kappa_mu_change = _mean_field_table().take(row, axis=1)
    # What is left is the fraction of the way to the next row.
    position -= row
    return mu + position * mu_change, (kappa_mu + position * kappa_mu_change) / theta


@functools.cache
def _mean_field_table() -> np.ndarray:
    """Returns the slope of μ, θ times the slope of κμ/S, and the changes of both to the next θ, at θ = n/INTERVALS.

    The factor θ takes out a pole at 0 K. All are explicit in the Langevin function's argument ξ = 3mₑ/θ, so no
    equation has to be solved.
    """
    # These run from θ = 0.0003 to 0.9998. Beyond 300, sinh² would overflow, and its inverse is nothing.
    xi = np.geomspace(1e4, 0.05, 4 * INTERVALS)
    m = 1 / np.tanh(xi) - 1 / xi
    theta = 3 * m / xi
    G = (1 / xi - xi / np.sinh(np.minimum(xi, 300)) ** 2) / m

    # The first and the last entries are the limits at θ = 0 and θ = 1.
    thetas = np.r_[0, theta, 1]
    mu_slope = np.r_[1, m**2 / (1 - theta), 5 / 3]
    kappa_mu_slope = np.r_[1.5, theta * (1 - G) / (2 * G) / (1 - theta), 1]

    grid = np.arange(INTERVALS + 2) / INTERVALS
    slopes = np.array([np.interp(grid, thetas, mu_slope), np.interp(grid, thetas, kappa_mu_slope)])
    return np.concatenate([slopes[:, :-1], np.diff(slopes)])


def _as_table(pair: Coefficient) -> Table | None:
    if pair is None:
        return None
    temperatures, values = np.array(pair, dtype=float)
    return temperatures, values


def _measured_slope(name: str, table: Table, T: np.ndarray, Tc: np.ndarray) -> np.ndarray:
    """Returns a tabulated quantity that vanishes at Tc, divided by |1 − θ|. `name` is the table's key."""
    slope = np.empty_like(T)
    is_above = Tc <= T
    for side, here in ((BELOW, ~is_above), (ABOVE, is_above)):
        if here.any():
            slope[here] = _slope_on_one_side(name, table, T[here], Tc[here], side)
    return slope


def _slope_on_one_side(name: str, table: Table, T: np.ndarray, Tc: np.ndarray, side: int) -> np.ndarray:
    """The quantity is linear between the rows, and from the nearest row to its zero at Tc."""
    temperatures, values = table
    curie_point = Tc[0]
    if np.ptp(Tc) > ROUNDING * curie_point:
        raise InputError(f"{name}: a table belongs to one Curie point, so Tc cannot vary; use [regions]")
    # A distance is |1 − θ| on this side, and negative on the other.
    distances = side * (temperatures / curie_point - 1)
    wanted = side * (T / Tc - 1)
    if (values[distances > CURIE_MISMATCH] == 0).any():
        raise InputError(f"{name}: the table has its Curie point away from Tc = {curie_point:g} K; check both")

    # The rows on this side, from Tc outwards.
    rows = np.flatnonzero((distances > ROUNDING) & (values > 0))[::side]
    if len(rows) == 0 or wanted.max() > distances[rows[-1]] + ROUNDING:
        farthest = T[wanted.argmax()]
        raise InputError(f"{name}: the table has no data at {farthest:g} K, which the run reaches; extend it")
    wanted = np.maximum(wanted, distances[rows[0]])
    return np.interp(wanted, distances[rows], values[rows]) / wanted
