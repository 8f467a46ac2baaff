"""The demagnetising tensor of a sample that repeats along some axes.

Sums over images converge slowly or not at all. But 1/r = 2/√π ∫ exp(−s²r²) ds, over s from 0 to ∞, and a Gaussian is a
product over the axes, each of which is summed by itself. For cells of the volume V,

    N_ab = −1/(4πV) · 2/√π ∫ ∂_a ∂_b F(x) F(y) F(z) ds,

where the *factor* F is exp(−s²x²), integrated over the two cells' extents along one axis and summed over its images.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import erf

from .tensors import PAIRS

#: The trapezoidal rule in log s has this step, which leaves an error near rounding.
STEP = 0.25
#: The Gaussians' widths run from this many of a cell's longest sides, down to its shortest side over this.
WIDTH_RANGE = 1e10
#: A Gaussian that is narrower than a cell reaches no further than this many cells.
REACH = 8
#: One that is wider has no wave numbers beyond this many times 2π over the cell's side.
ALIASES = 3
#: Gauss's rule needs so many points to integrate it over a cell's side.
GAUSS_POINTS = 8


def tensor(offsets: Sequence[np.ndarray], sides: np.ndarray, periods: Sequence[int]) -> np.ndarray:
    """Returns `newell.tensor`, summed over the images. `periods` are in cells, and 0 along an open axis."""
    h = sides / sides.max()
    s = np.exp(np.arange(np.log(1 / WIDTH_RANGE), np.log(WIDTH_RANGE / h.min()), STEP))
    factors = [_factors(run, side, period, s) for run, side, period in zip(offsets, h, periods)]
    result = _integral(factors, s, h)

    has_self_term = all(len(run) and run[0] == 0 for run in offsets)
    if has_self_term:
        own_factors = [_factors(np.zeros(1, int), side, 0, s) for side in h]
        result[:, :1, :1, :1] -= _integral(own_factors, s, h)

    # The convolution mirrors these offsets, and so fills the other half of a period.
    for axis, (run, period) in enumerate(zip(offsets, periods), start=1):
        if period:
            np.moveaxis(result, axis, 0)[2 * run > period] = 0
    return result


def _integral(factors: list[np.ndarray], s: np.ndarray, h: np.ndarray) -> np.ndarray:
    """Returns N [component, x, y, z], from the factors of the three axes."""
    weights = -STEP * s / (2 * np.pi**1.5 * h.prod())
    components = []
    for pair in PAIRS:
        derivatives = [factor[pair.count(axis)] for axis, factor in enumerate(factors)]
        components.append(np.einsum("s,sx,sy,sz->xyz", weights, *derivatives, optimize=True))
    return np.array(components)


def _factors(offsets: np.ndarray, h: float, period: int, s: np.ndarray) -> np.ndarray:
    """Returns F and its first two derivatives [derivative, s, offset], along an axis on which cells have the side h."""
    wide = s[s * h < 1, None]
    narrow = s[s * h >= 1, None]
    of_wide = _by_fourier_series(offsets, h, period, wide) if period else _by_quadrature(offsets, h, wide)
    of_narrow = _in_closed_form(offsets, h, period, narrow)
    return np.concatenate([of_wide, of_narrow], axis=1)


def _in_closed_form(offsets: np.ndarray, h: float, period: int, s: np.ndarray) -> np.ndarray:
    """Returns the factors of narrow Gaussians, as second differences of their second antiderivatives."""
    x = np.arange(-REACH - 1, REACH + 2) * h
    gaussian = np.exp(-((s * x) ** 2))
    first_antiderivative = np.pi**0.5 / (2 * s) * erf(s * x)
    second_antiderivative = x * first_antiderivative + gaussian / (2 * s**2)
    within_reach = np.diff([second_antiderivative, first_antiderivative, gaussian], 2)
    # Each offset takes those within reach that are the offset itself, or one of its images.
    differences = np.arange(-REACH, REACH + 1)[:, None] - offsets
    if period:
        differences %= period
    return within_reach @ (differences == 0)


def _by_fourier_series(offsets: np.ndarray, h: float, period: int, s: np.ndarray) -> np.ndarray:
    """Returns the factors of wide Gaussians along a periodic axis. By Poisson's formula they are a short series."""
    aliases = np.arange(-ALIASES, ALIASES)[:, None, None]
    k = 2 * np.pi / h * (np.arange(period) / period + aliases)
    terms = h * np.pi**0.5 / s * np.exp(-((k / (2 * s)) ** 2)) * np.sinc(k * h / (2 * np.pi)) ** 2
    spectra = [((1j * k) ** derivative * terms).sum(axis=0) for derivative in range(3)]
    return np.fft.ifft(spectra).real[..., offsets % period]


def _by_quadrature(offsets: np.ndarray, h: float, s: np.ndarray) -> np.ndarray:
    """Returns the factors of wide Gaussians along an open axis, where the closed form would cancel all its digits."""
    result = np.zeros((3, len(s), len(offsets)))
    # The distance between points of two cells is spread as a hat function, each side of which takes Gauss's rule.
    for point, weight in zip(*np.polynomial.legendre.leggauss(GAUSS_POINTS)):
        for side in (-1, 1):
            x = (offsets + side * (1 + point) / 2) * h
            gaussian = h**2 * weight * (1 - point) / 4 * np.exp(-((s * x) ** 2))
            result[0] += gaussian
            result[1] += -2 * s**2 * x * gaussian
            result[2] += 2 * s**2 * (2 * (s * x) ** 2 - 1) * gaussian
    return result
