"""The mean field of two sublattices, against a root finder in high precision and against that of one sublattice."""

import mpmath
import numpy as np
import pytest

import llbloch
from llbloch.physics.mean_field import MeanField, tabulated
from llbloch.physics.thermal import Curves
from llbloch.support.constants import BOLTZMANN, MU_0, MU_B

#: J, both Tc, both Ms and both atomic moments.
GDFECO = (-7.76e7, 562.8, 97.8, 4.075e5, 5.4e5, 1.92, 7.63)
ANTIFERROMAGNET = (-3e8, 0.0, 0.0, 5e5, 5e5, 3.0, 3.0)
WEAK = (1e4, 300.0, 700.0, 8e5, 2e5, 1.5, 4.0)


def by_root_finder(constants, T):
    """Returns κ, μ, θ and m² as [quantity, sublattice], from the formulas as they stand, with 50 digits."""
    with mpmath.workdps(50):
        J, *own = map(mpmath.mpf, constants)
        Tc, Ms, moments = own[:2], own[2:4], own[4:]
        kB = mpmath.mpf(BOLTZMANN)
        kT = kB * T
        n = [Ms[i] / (moments[i] * MU_B) for i in (0, 1)]
        matrix = mpmath.matrix([[3 * kB * Tc[0], abs(J) / n[0]], [abs(J) / n[1], 3 * kB * Tc[1]]])
        curie_point = max(mpmath.eig(matrix)[0], key=mpmath.re) / (3 * kB)

        def langevin(xi):
            return mpmath.coth(xi) - 1 / xi

        def xis(*m):
            return matrix * mpmath.matrix(m) / kT

        def defects(*m):
            return [langevin(xi) / length - 1 for xi, length in zip(xis(*m), m)]

        if curie_point > T:
            m = [1, 1]
            for _ in range(200):
                m = [langevin(xi) for xi in xis(*m)]
            m = mpmath.findroot(defects, m, maxsteps=200)
        columns = []
        for i in (0, 1):
            if curie_point > T:
                xi = xis(*m)[i]
                slope = kT * xi / m[i] - matrix[i, i]
                curvature = kT / (1 / xi**2 - 1 / mpmath.sinh(xi) ** 2) - matrix[i, i]
                q = (curvature - slope) / (2 * m[i] ** 2)
                p, theta, square = slope - q * m[i] ** 2, 3 * m[i] / xi, m[i] ** 2
            else:
                p, q, theta, square = 3 * kT - matrix[i, i], 9 * kB * curie_point / 5, T / curie_point, 0
            columns.append([n[i] * q / (MU_0 * Ms[i]), -p / q, theta, square])
    return np.array(columns, dtype=float).T


@pytest.mark.parametrize("constants", [GDFECO, ANTIFERROMAGNET, WEAK], ids=["GdFeCo", "antiferromagnet", "weak"])
def test_the_iteration_and_the_table_agree_with_a_root_finder(constants):
    exact = MeanField(*constants)
    T = exact.curie_point * np.array([0.003, 0.1, 0.47, 0.9, 0.99, 0.9999, 1 - 1e-7, 1 + 1e-7, 1.3, 5])
    expected = np.stack([by_root_finder(constants, each) for each in T], axis=-1)
    assert np.allclose(exact(T), expected, rtol=1e-9, atol=1e-11)
    assert np.allclose(tabulated(*constants)(T), expected, rtol=1e-7, atol=1e-8)


def test_the_published_numbers_of_gdfeco():
    pair = MeanField(*GDFECO)
    assert pair.curie_point == pytest.approx(602.6, abs=0.05)
    assert pair.compensation_point() == pytest.approx(321.9, abs=0.05)
    assert pair.lengths(300).ravel() == pytest.approx([0.8008, 0.6234], abs=5e-5)


def test_only_an_antiparallel_pair_whose_moments_cross_has_a_compensation_point():
    J, Tc_a, Tc_b, Ms_a, _, *moments = GDFECO
    for constants in (ANTIFERROMAGNET, (-J, *GDFECO[1:]), (J, Tc_a, Tc_b, Ms_a, 3e5, *moments)):
        assert MeanField(*constants).compensation_point() is None


def test_with_no_coupling_and_equal_curie_points_each_is_an_ordinary_magnet():
    constants = (0.0, 600.0, 600.0, 8e5, 2e5, 1.5, 4.0)
    T = np.r_[np.linspace(2, 1500, 700), 600 * (1 + np.array([-1e-10, -1e-13, 0, 1e-13]))]
    for found in (MeanField(*constants)(T), tabulated(*constants)(T)):
        for place, moment in enumerate(constants[-2:]):
            kappa, mu = Curves().coefficients(T, 600.0, 3 * BOLTZMANN * 600 / (MU_0 * MU_B * moment), 1.0)
            expected = kappa, mu, T / 600, np.maximum(mu, 0)
            assert np.allclose(np.array(found)[:, place], expected, rtol=1e-6, atol=1e-8)


def test_random_pairs_are_in_equilibrium_at_their_lengths():
    random = np.random.default_rng(1)
    count = 5000
    J = 10 ** random.uniform(2, 9.5, count) * (random.random(count) < 0.9)
    Tc = random.uniform(1, 1200, (2, count)) * [np.ones(count), random.random(count) < 0.8]
    Ms = random.uniform(1e5, 2e6, (2, count))
    pairs = MeanField(J, *Tc, *Ms, *random.uniform(0.5, 10, (2, count)))
    # Among them are the own Curie points of sublattices that are not coupled.
    T = np.where((J == 0) & (Tc[1] > 0), Tc[1], pairs.curie_point * (1 - 0.997 * random.random(count) ** 4))
    found = pairs(T)
    m = np.sqrt(found.square)
    pull = MU_0 * Ms * found.kappa * (found.square - found.mu) * m
    assert (np.abs(pull - J * m[::-1]) <= 1e-11 * MU_0 * Ms * found.kappa * (1 + np.abs(found.mu))).all()
    assert (m.max(axis=0) > 0)[T / pairs.curie_point < 1 - 1e-11].all()


def test_a_temperature_or_a_curie_point_of_zero_is_refused():
    with pytest.raises(llbloch.InputError, match="temperature: is 0"):
        tabulated(*GDFECO)(np.array([300.0, 0.0]))
    with pytest.raises(llbloch.InputError, match="nothing orders them"):
        MeanField(0.0, *ANTIFERROMAGNET[1:])
