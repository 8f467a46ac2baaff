"""The demagnetising tensor of a sample that repeats along some axes.

Sums over images converge slowly or not at all. But 1/r = 2/√π ∫ exp(−s²r²) ds, and a Gaussian is a product over the
axes, each of which is summed by itself.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import erf

from .newell import PAIRS

#: The trapezoidal rule in log s has this step, which leaves an error near rounding.
STEP = 0.25
#: A Gaussian that is narrower than a cell reaches no further than this many.
REACH = 8


def tensor(offsets: Sequence[np.ndarray], sides: np.ndarray, periods: Sequence[int]) -> np.ndarray:
    """As `newell.tensor`, summed over the images. `periods` are in cells, and 0 along an open axis."""
    h = sides / sides.max()
    s = np.exp(np.arange(np.log(1e-10), np.log(1e10 / h.min()), STEP))
    result = _combined([_factors(run, side, n, s) for run, side, n in zip(offsets, h, periods)], s, h)
    if all(len(run) and not run[0] for run in offsets):
        result[:, 0, 0, 0] -= _combined([_factors(np.zeros(1, int), side, 0, s) for side in h], s, h)[:, 0, 0, 0]
    # The convolution mirrors these offsets, and so fills the other half of a period.
    for axis, (run, n) in enumerate(zip(offsets, periods), 1):
        np.moveaxis(result, axis, 0)[(2 * run > n) & (n > 0)] = 0
    return result


def _combined(factors: list[np.ndarray], s: np.ndarray, h: np.ndarray) -> np.ndarray:
    weights = -STEP * s / (2 * np.pi**1.5 * h.prod())
    parts = [[factor[(a == axis) + (b == axis)] for axis, factor in enumerate(factors)] for a, b in PAIRS]
    return np.array([np.einsum("s,sx,sy,sz->xyz", weights, *part, optimize=True) for part in parts])


def _factors(offsets: np.ndarray, h: float, period: int, s: np.ndarray) -> np.ndarray:
    """exp(−s²x²) and its first two derivatives, integrated over two cells: [derivative, s, offset]."""
    wide, narrow, near = s[s * h < 1, None], s[s * h >= 1, None], np.arange(-REACH, REACH + 1)
    x = np.arange(-REACH - 1, REACH + 2) * h
    bell, step = np.exp(-((narrow * x) ** 2)), np.pi**0.5 / (2 * narrow) * erf(narrow * x)
    exact = np.diff([x * step + bell / (2 * narrow**2), step, bell], 2)
    apart = near[:, None] - offsets
    exact = exact @ ((apart % period if period else apart) == 0)
    if period:
        # Poisson's formula: the images add up to a short Fourier series.
        k = 2 * np.pi / h * (np.arange(period) / period + np.arange(-3, 3)[:, None, None])
        terms = h * np.pi**0.5 / wide * np.exp(-((k / (2 * wide)) ** 2)) * np.sinc(k * h / (2 * np.pi)) ** 2
        smooth = np.fft.ifft([((1j * k) ** n * terms).sum(axis=0) for n in range(3)]).real[..., offsets % period]
    else:
        smooth = np.zeros((3, len(wide), len(offsets)))
        for point, weight, sign in (
            (*rule, sign) for rule in zip(*np.polynomial.legendre.leggauss(8)) for sign in (-1, 1)
        ):
            x = (offsets + sign * (1 + point) / 2) * h
            bell = h**2 * weight * (1 - point) / 4 * np.exp(-((wide * x) ** 2))
            smooth += [bell, -2 * wide**2 * x * bell, 2 * wide**2 * (2 * (wide * x) ** 2 - 1) * bell]
    return np.concatenate([smooth, exact], axis=1)
