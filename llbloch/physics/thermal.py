"""κ and μ of Garanin's equation against temperature, in mean field or from measured tables.

Both μ and κμ vanish at the Curie point θ = T/Tc = 1. Each is therefore kept as its slope, the factor of 1 − θ,
so that κ is a ratio of two finite numbers.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..support.errors import InputError

#: Temperatures in K, and the values there.
Table = tuple[np.ndarray, np.ndarray]
#: The mean-field slopes are linear between this many temperatures, which is right to 1e-8.
INTERVALS = 2**15


@functools.cache
def _below_curie() -> np.ndarray:
    """The slopes of μ and of κμ/S for θ ≤ 1, and their changes to the next row.

    They are explicit in ξ = 3mₑ/θ, the Langevin function's argument.
    """
    xi = np.geomspace(1e4, 0.05, 4 * INTERVALS)
    m = 1 / np.tanh(xi) - 1 / xi
    theta, G = 3 * m / xi, (1 / xi - xi / np.sinh(np.minimum(xi, 300)) ** 2) / m
    # The second is multiplied by θ, to take out its pole at 0. The ends are the limits.
    curves = np.r_[1, m**2 / (1 - theta), 5 / 3], np.r_[1.5, theta * (1 - G) / (2 * G) / (1 - theta), 1]
    slopes = np.array([np.interp(np.arange(INTERVALS + 2) / INTERVALS, np.r_[0, theta, 1], c) for c in curves])
    return np.concatenate([slopes[:, :-1], np.diff(slopes)])


def mean_field_slopes(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """μ/(1 − θ) and κμ/(S (1 − θ))."""
    theta = np.minimum(theta, 1.0)
    position = theta * INTERVALS
    row = position.astype(int)
    mu, kappa_mu, mu_change, kappa_mu_change = _below_curie().take(row, axis=1)
    position -= row
    return mu + position * mu_change, (kappa_mu + position * kappa_mu_change) / theta


@dataclass(frozen=True)
class Curves:
    """The measured tables of one material, either of which may be missing."""

    m_equilibrium: Table | None = None
    chi: Table | None = None

    def __post_init__(self) -> None:
        if self.m_equilibrium is not None and not ((self.m_equilibrium[1] >= 0) & (self.m_equilibrium[1] <= 1.1)).all():
            raise InputError("m_equilibrium: values must lie between 0 and 1; divide the magnetisation by Ms")
        if self.chi is not None and not (self.chi[1][self.chi[0] > 0] > 0).all():
            raise InputError("chi: values must be above 0")

    def coefficients(self, T: np.ndarray, Tc: np.ndarray, S: np.ndarray, Ms: np.ndarray) -> tuple[np.ndarray, ...]:
        """κ and μ, for NumPy's numbers or arrays."""
        theta = T / Tc
        if not (good := (theta > 0) & (theta < np.inf)).all():
            raise InputError(f"temperature: is {np.extract(~good, T + 0 * Tc)[0]:g}, but must be above 0 K")
        mu_slope, slope = mean_field_slopes(theta)
        slope, below = S * slope, theta < 1
        if self.m_equilibrium is not None or self.chi is not None:
            T, Tc, mu_slope = (np.array(array) for array in np.broadcast_arrays(T, Tc, mu_slope))
        if self.m_equilibrium is not None:
            temperatures, m = self.m_equilibrium
            mu_slope[below] = _slope("m_equilibrium", temperatures, m**2, T[below], Tc[below])
        if self.chi is not None:
            known = self.chi[1] > 0
            inverse = _slope("chi", self.chi[0][known], 1 / self.chi[1][known], T, Tc)
            slope = Ms * inverse / np.where(below, 2, 1)
        return slope / mu_slope, mu_slope * (1 - theta)


def coefficients(curves: Mapping[int, Curves], which: np.ndarray, *inputs: np.ndarray) -> tuple[np.ndarray, ...]:
    """κ and μ from curves[which], for numbers or for arrays of the inputs of `Curves.coefficients`."""
    if len(curves) == 1:
        return curves[0].coefficients(*inputs)
    which, *arrays = np.broadcast_arrays(which, *inputs)
    kappa, mu = np.empty(which.shape), np.empty(which.shape)
    for number, own in curves.items():
        here = np.abs(which - number) < 0.5
        kappa[here], mu[here] = own.coefficients(*(array[here] for array in arrays))
    return kappa, mu


def _slope(name: str, temperatures: np.ndarray, values: np.ndarray, T: np.ndarray, Tc: np.ndarray) -> np.ndarray:
    """A quantity that vanishes at Tc, over |1 − θ|. It is linear between the rows, and from the nearest row to Tc."""
    result = np.empty_like(T)
    for side in (-1, 1):
        here = (T >= Tc) == (side > 0)  # noqa: SIM300
        if not here.any():
            continue
        if np.ptp(Tc[here]) > 1e-9 * Tc[here][0]:
            raise InputError(f"{name}: a table belongs to one Curie point, so Tc cannot vary; use [regions]")
        distance, wanted = side * (temperatures / Tc[here][0] - 1), side * (T[here] / Tc[here] - 1)
        if (values[distance > 0.02] == 0).any():
            raise InputError(f"{name}: the table has its Curie point away from Tc = {Tc[here][0]:g} K; check both")
        rows = (distance > 1e-9) & (values > 0)
        distance, known = distance[rows][::side], values[rows][::side]
        if not rows.any() or wanted.max() > distance[-1] + 1e-9:
            worst = T[here][wanted.argmax()]
            raise InputError(f"{name}: the table has no data at {worst:g} K, which the run reaches; extend it")
        wanted = np.maximum(wanted, distance[0])
        result[here] = np.interp(wanted, distance, known) / wanted
    return result
