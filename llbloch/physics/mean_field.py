"""The mean field of two sublattices, which gives each its κ, μ and dampings in Garanin's equation.

Each coupling is kept as a temperature: T_aa is the sublattice's own Tc, and T_ab = |J|/(3 kB n_a) for n_a atoms per
volume. With the Langevin function L, the equilibrium lengths solve

    m_a = L(ξ_a),    ξ_a = 3 (T_aa m_a + T_ab m_b)/T,

and the pair's Curie point is the largest eigenvalue of the matrix of those four. The energy of a sublattice's length is
n_a (p |u|²/2 + q |u|⁴/4), which has the mean field's slope and curvature at m:

    below the Curie point   p + q m² = kB T ξ/m − 3 kB T_aa,   p + 3q m² = kB T/L′(ξ) − 3 kB T_aa,   θ = 3m/ξ
    above it                p = 3 kB (T − T_aa),               q = (9/5) kB Tc,                      θ = T/Tc

So κ = n q/(μ0 Ms) and μ = −p/q, and θ goes into the two dampings. Only NumPy is used here.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval

from ..support.constants import BOLTZMANN, MU_0, MU_B
from ..support.errors import InputError

#: L(ξ)/ξ in powers of ξ². It serves below `SMALL_XI`, where the closed forms cancel, and is right to 1e-10 there.
SERIES = np.array([1 / 3, -1 / 45, 2 / 945, -1 / 4725, 2 / 93555, -1382 / 638512875])
SMALL_XI = 0.25
#: Beyond this sinh² would overflow, and its inverse is nothing.
LARGE_XI = 300
#: Newton's iteration ends with a step below this times 1 + ξ, which leaves an error of about its square.
TOLERANCE = 1e-7
#: It needs about 5 steps, and 50 at the own Curie point of a sublattice that is not coupled.
MOST_ITERATIONS = 100
#: A temperature within this fraction of the Curie point counts as that point, at which the iteration is singular.
CRITICAL = 1e-12
#: A table is linear between this many temperatures up to the Curie point, which is right to about 1e-8.
INTERVALS = 2**15
#: The fraction of the Curie point that stands for 0 K.
COLDEST = 1e-9
#: A compensation point is looked for between this many temperatures.
SEARCH_POINTS = 256
#: Moments that differ by less than this fraction are equal, as in an antiferromagnet.
EQUAL_MOMENTS = 1e-9


class Coefficients(NamedTuple):
    """What the mean field gives at a temperature. The first axis of each array is the sublattice."""

    kappa: np.ndarray
    mu: np.ndarray
    theta: np.ndarray
    #: m², the square of the equilibrium length.
    square: np.ndarray


class MeanField:
    """Two coupled sublattices. Each argument is a number, or an array with an entry for each of some points.

    Args:
        J: The coupling, in J/m³.
        Tc_a, Tc_b: Their own Curie temperatures, in K.
        Ms_a, Ms_b: Their magnetisations at 0 K, in A/m.
        moment_a, moment_b: Their atomic moments, in μB.

    Attributes:
        curie_point: That of the pair, in K, for each point.
    """

    def __init__(self, *constants: float | np.ndarray) -> None:
        rows = np.array(np.broadcast_arrays(*map(np.atleast_1d, constants)), dtype=float)
        self._J = rows[0]
        self._own, self._Ms, moments = rows[1:].reshape(3, 2, -1)
        self._cross = np.abs(self._J) * moments * MU_B / (3 * BOLTZMANN * self._Ms)
        #: The field, in A/m, of an energy per atom of kB times 1 K.
        self._field_per_kelvin = BOLTZMANN / (MU_0 * MU_B * moments)
        half_difference = (self._own[0] - self._own[1]) / 2
        self.curie_point = self._own.mean(axis=0) + np.sqrt(half_difference**2 + self._cross.prod(axis=0))
        if not (self.curie_point > 0).all():
            raise InputError("Tc: is 0 for both sublattices, and so is sublattice_coupling, so nothing orders them")

    def __call__(self, T: np.ndarray) -> Coefficients:
        """Returns the coefficients at temperatures in K, of which there is one for each point, or any for one point."""
        check_temperatures(T)
        capped = np.minimum(T, self.curie_point)
        xi = self._solve(T)
        ratio, slope, curvature = _langevin(xi)
        square = (ratio * xi) ** 2
        # These two are in units of kB.
        q = capped * curvature / (2 * slope * ratio**3)
        p = T / ratio - 3 * self._own - q * square
        return Coefficients(self._field_per_kelvin * q, -p / q, 3 * ratio * T / capped, square)

    def lengths(self, T: float | np.ndarray) -> np.ndarray:
        """Returns the equilibrium lengths [sublattice, point] at temperatures in K."""
        return np.sqrt(self(np.atleast_1d(T)).square)

    def compensation_point(self) -> float | None:
        """Returns the lowest temperature, in K, at which the net moment of one point's pair changes sign, if any."""
        from scipy.optimize import brentq  # Here, since it is slow to import.

        def imbalance(T: float | np.ndarray) -> np.ndarray:
            first, second = self._Ms * self.lengths(T)
            return (first - second) / (first + second)

        if self._J.item() >= 0:
            return None
        temperatures = self.curie_point.item() * np.linspace(COLDEST, 1 - 1e-6, SEARCH_POINTS)
        imbalances = imbalance(temperatures)
        is_clear = np.abs(imbalances) > EQUAL_MOMENTS
        temperatures = temperatures[is_clear]
        for place in np.flatnonzero(np.diff(imbalances[is_clear] > 0)):
            return brentq(lambda T: imbalance(T).item(), temperatures[place], temperatures[place + 1])
        return None

    def _solve(self, T: np.ndarray) -> np.ndarray:
        """Returns ξ [sublattice, point]. L is concave, so Newton's iteration falls to the ordered root from above."""
        own = 3 * self._own / T
        cross = 3 * self._cross / T
        theta = T / self.curie_point
        solution = np.zeros(own.shape)
        points = np.flatnonzero(theta < 1 - CRITICAL)
        own, cross = own.take(points, axis=1), cross.take(points, axis=1)
        xi = _upper_bound(own, cross, theta[points])
        for _ in range(MOST_ITERATIONS):
            ratio, slope, _ = _langevin(xi)
            m = ratio * xi
            residual = xi - own * m - cross * m[::-1]
            # The Jacobian has `diagonal`, and −`beside` in the other place of each row.
            diagonal = 1 - own * slope
            beside = cross * slope[::-1]
            step = (diagonal[::-1] * residual + beside * residual[::-1]) / (diagonal.prod(0) - beside.prod(0))
            xi = xi - step
            solution[:, points] = xi
            going_on = np.flatnonzero((np.abs(step) > TOLERANCE * (1 + xi)).any(axis=0))
            if len(going_on) == 0:
                break
            if len(going_on) < len(points):
                points = points[going_on]
                xi, own, cross = (array.take(going_on, axis=1) for array in (xi, own, cross))
        return solution


class TabulatedMeanField:
    """Gives what the `MeanField` of one point gives, many times faster. It takes the same arguments, as numbers."""

    def __init__(self, *constants: float) -> None:
        exact = MeanField(*constants)
        self._curie_point = exact.curie_point.item()
        # The last row lies above the Curie point. All is linear there, so its line serves at any higher temperature.
        theta = np.maximum(np.arange(INTERVALS + 2) / INTERVALS, COLDEST)
        values = np.array(exact(theta * self._curie_point))
        # This factor takes out the pole that κ has at 0 K.
        values[0] *= np.minimum(theta, 1)
        self._values = np.ascontiguousarray(values[..., :-1])
        self._changes = np.diff(values)

    def __call__(self, T: np.ndarray) -> Coefficients:
        check_temperatures(T)
        theta = T / self._curie_point
        capped = np.minimum(theta, 1.0)
        row = (capped * INTERVALS).astype(int)
        values = self._changes.take(row, axis=-1)
        values *= theta * INTERVALS - row
        values += self._values.take(row, axis=-1)
        values[0] /= capped
        return Coefficients(*values)


#: Returns the table for these constants. Each takes 4 MB, and a sample has one for each region with its own.
tabulated = functools.lru_cache(maxsize=64)(TabulatedMeanField)


def check_temperatures(T: np.ndarray) -> None:
    """Raises an InputError unless all are finite and above 0 K."""
    is_valid = np.isfinite(T) & (T > 0)
    if not is_valid.all():
        raise InputError(f"temperature: is {np.extract(~is_valid, T)[0]:g}, but must be above 0 K")


def _upper_bound(own: np.ndarray, cross: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """Returns a ξ above the root of ξ_a = own_a L(ξ_a) + cross_a L(ξ_b), which vanishes with it at the Curie point."""
    # The matrix's leading eigenvector has the eigenvalue 3/θ. It is scaled so that its smaller entry is 1.
    gaps = np.maximum(3 / theta - own, 0)
    vector = np.sqrt(gaps[::-1] * cross)
    smaller = vector.min(axis=0)
    vector = np.divide(vector, smaller, out=np.full(own.shape, np.inf), where=smaller > 0)
    # The first bound follows from L(ξ) ≤ ξ/√(9 + ξ²), and the second from L ≤ 1.
    return np.minimum(3 * np.sqrt(1 / theta**2 - 1) * vector, own + cross)


def _langevin(xi: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns L/ξ, L′ and (L/ξ − L′)/ξ², which are all finite at ξ = 0."""
    large = np.maximum(xi, SMALL_XI)
    inverse = 1 / large
    inverse_square = inverse**2
    decay = np.exp(-2 * np.minimum(large, LARGE_XI))
    coth_less_one = 2 * decay / (1 - decay)
    ratio = (1 + coth_less_one) * inverse - inverse_square
    slope = inverse_square - coth_less_one * (coth_less_one + 2)
    curvature = (ratio - slope) * inverse_square

    is_small = xi < SMALL_XI
    if is_small.any():
        square = xi[is_small] ** 2
        powers = np.arange(len(SERIES))
        ratio[is_small] = polyval(square, SERIES)
        curvature[is_small] = polyval(square, -2 * (powers * SERIES)[1:])
        slope[is_small] = ratio[is_small] - square * curvature[is_small]
    return ratio, slope, curvature
