import firedrake as fd
import numpy as np
import pytest
from helpers import case, defect, last, nodal
from scipy.constants import k as kB
from scipy.constants import mu_0, physical_constants
from scipy.optimize import brentq

import llbloch
from llbloch.physics.thermal import Curves

MS, A, TC = 8e5, 13e-12, 660.0
S = 3 * kB * TC / (mu_0 * 3.23 * physical_constants["Bohr magneton"][0])
HOT = dict(equation="llb", Ms=MS, A=A, damping=0.1, Tc=TC, atomic_moment=3.23)


def line(cells, length):
    return llbloch.Space(fd.IntervalMesh(cells, length), 1, "nodal")


def run(material, space, u0, scheme, end, solver=None):
    return llbloch.Simulation(llbloch.Material(**material).model(space), space, u0, scheme, end, solver)


def wall(space, width, centre):
    return nodal(space, lambda x: (0, 1 / np.cosh((x - centre) / width), -np.tanh((x - centre) / width)))


@pytest.mark.slow
@pytest.mark.parametrize("chi", [1e-3, 1e-5, 1e-7])
def test_a_stiff_wall_has_its_energy_and_moves_freely(chi):
    K = mu_0 * MS**2 / 2
    width = np.sqrt(A / K)
    space, scheme = line(48, 24 * width), llbloch.Adaptive(1e-4, max_step=2e-11)
    material = dict(Ms=MS, A=A, K=K, damping=1.0, chi=chi)
    relaxed = last(run(material, space, wall(space, width, 12 * width), scheme, 5e-11))
    uniform = last(run(material, space, [0, 0, 1], scheme, 5e-11))
    assert relaxed.energy - uniform.energy == pytest.approx(4 * np.sqrt(A * K), rel=0.02)
    # A field of a hundredth of the anisotropy field drives it at g a H times its width.
    driven = last(run(material | {"applied_field": [0, 0, 8e3]}, space, relaxed.u, scheme, 1e-9))
    assert driven.integrals["uz"] * 12 == pytest.approx(2.211e5 / 2 * 8e3 * 1e-9, rel=0.05)


@pytest.mark.slow
def test_bulk_dmi_relaxes_to_a_helix_whose_hand_follows_its_sign():
    period = 4 * np.pi * A / 3e-3
    space = line(80, period)
    for sign in (1, -1):
        material = dict(Ms=MS, A=A, damping=1.0, chi=1e-4, D_bulk=sign * 3e-3)
        u = last(run(material, space, [0, 0, 1], llbloch.Adaptive(1e-4), 2e-9)).u.dat.data_ro[
            space.nodes[:, 0].argsort()
        ]
        angle = np.unwrap(np.arctan2(u[:, 2], u[:, 1]))
        # D > 0 turns u from y to z along x: a right-handed screw.
        assert angle[-1] - angle[0] == pytest.approx(sign * 2 * np.pi, rel=0.01)


def test_interfacial_dmi_picks_the_hand_of_a_wall():
    space, width = line(48, 60e-9), np.sqrt(A / 5e5)
    for sign in (1, -1):
        material = dict(Ms=MS, A=A, K=5e5, damping=1.0, chi=1e-4, D_interfacial=sign * 1e-3)
        u = last(run(material, space, wall(space, width, 30e-9), llbloch.Adaptive(1e-4), 3e-10)).u.dat.data_ro
        # D > 0 gives up, left, down along x.
        assert u[np.abs(u[:, 2]).argmin(), 0] == pytest.approx(-sign, abs=0.03)


def mean_field(theta):
    if theta > 1:
        return 0.0, MS / (S * (theta - 1))
    m = brentq(lambda m: 1 / np.tanh(3 * m / theta) - theta / (3 * m) - m, 1e-3, 1, xtol=1e-15)
    G = 3 / theta * ((theta / (3 * m)) ** 2 - 1 / np.sinh(3 * m / theta) ** 2)
    return m, MS * G / (S * (1 - G))


def coefficients(curves, T):
    return curves.coefficients(*np.broadcast_arrays(np.array(T, dtype=float), TC, S, MS))


@pytest.mark.parametrize("theta", [0.02, 0.3, 0.7, 0.99, 1.2])
def test_mean_field_coefficients(theta):
    (kappa,), (mu,) = coefficients(Curves(), [theta * TC])
    m, chi = mean_field(theta)
    assert max(mu, 0) == pytest.approx(m**2, rel=1e-7)
    assert kappa * mu == pytest.approx(MS / (2 * chi) if theta < 1 else -MS / chi, rel=1e-6)


def test_tables_reproduce_the_mean_field_and_pass_through_the_curie_point():
    T = np.arange(205.0, 900, 10)
    m, chi = np.transpose([mean_field(theta) for theta in T / TC])
    at = [301, 500, 659, TC - 1e-9, TC, TC + 1e-9, 661, 800]
    for curves in (Curves((T, m), (T, chi)), Curves((T, m)), Curves(None, (T, chi))):
        assert np.allclose(coefficients(curves, at), coefficients(Curves(), at), rtol=0.02, atol=1e-12)
    with pytest.raises(llbloch.InputError, match="no data at 1000 K"):
        coefficients(Curves(None, (T, chi)), [1000])


@pytest.mark.parametrize("theta", [0.3, 0.8, 0.97, 1.1])
def test_equilibrium_follows_the_curie_weiss_curve(theta):
    state = last(run(HOT | {"temperature": theta * TC}, line(4, 1e-8), [0, 0.3, 0.4], llbloch.Adaptive(1e-5), 5e-11))
    assert state.integrals["u_length"] == pytest.approx(mean_field(theta)[0], abs=1e-5)
    assert state.integrals["temperature"] == pytest.approx(theta * TC)


def test_a_table_of_temperatures_takes_u_from_zero_through_the_curie_point():
    material = HOT | {"temperature": ([0, 1e-11, 1], [700, 500, 500]), "applied_field": [0, 0, 1e5]}
    history = run(material, line(4, 1e-8), [0, 0, 0], llbloch.Adaptive(1e-5), 2e-11).history()
    assert np.allclose(history.temperature, np.interp(history.t, *material["temperature"]))
    assert history.uz.iloc[-1] == pytest.approx(mean_field(500 / TC)[0], abs=1e-3)


@pytest.mark.parametrize("K, u0", [(6.6e6, [0, 0, 0.5]), (-6.6e6, [0.3, 0.4, 0])])
def test_anisotropy_leaves_the_length_and_the_curie_point_alone(K, u0):
    for theta in (0.9, 1.01):
        state = last(run(HOT | {"K": K, "temperature": theta * TC}, line(4, 1e-8), u0, llbloch.Adaptive(), 3e-10))
        assert state.integrals["u_length"] == pytest.approx(mean_field(theta)[0], abs=1e-5)


@pytest.mark.parametrize("theta", [0.3, 0.85])
def test_a_current_moves_a_hot_wall_as_fast_as_a_cold_one(theta):
    space, m = line(120, 120e-9), mean_field(theta)[0]
    # With next to no damping, the wall moves with the electrons' drift.
    a, xi = 1e-3, 1e-3
    material = HOT | dict(K=2e5, damping=a, temperature=theta * TC, current=[-2e12], polarization=0.7, xi=xi)
    u0 = wall(space, np.sqrt(A / 2e5), 60e-9)
    u0.dat.data[:] *= m
    drift = 0.7 * physical_constants["Bohr magneton"][0] * 2e12 / (1.602176634e-19 * MS)
    state = last(run(material, space, u0, llbloch.Adaptive(), 1e-10))
    assert state.integrals["uz"] / m * 60e-9 == pytest.approx(drift * 1e-10, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [llbloch.Euler(1e-13), llbloch.CrankNicolson(1e-13)], ids=str)
def test_fixed_steps_keep_their_energy_laws_where_there_is_no_damping(scheme):
    space = line(24, 48e-9)
    (x,) = fd.SpatialCoordinate(space.mesh)
    material = dict(Ms=MS, A=A, K=5e5, chi=1e-2, damping=fd.conditional(x > 3e-8, 0.5, 0))
    history = run(material, space, wall(space, 3e-9, 24e-9), scheme, 1e-12, llbloch.Solver("fieldsplit")).history()
    assert history.retries.sum() == 0
    assert defect(history).max() < 1e-8
    assert defect(history).min() > (-1e-8 if isinstance(scheme, llbloch.CrankNicolson) else -1)


def chiral_film(scheme, end, cells=12):
    space = llbloch.Space(fd.RectangleMesh(cells, cells, 2e-8, 2e-8), 1, "nodal")
    x, _ = fd.SpatialCoordinate(space.mesh)
    material = HOT | dict(K=1e6, D_interfacial=2e-3, D_bulk=-3e-3, temperature=500 + 1.2e10 * x)
    u0 = nodal(space, lambda x, y: (0.3 * np.cos(np.pi * x / 2e-8), 0.2 * np.cos(np.pi * y / 2e-8), 0.3))
    return run(material, space, u0, scheme, end, llbloch.Solver("fieldsplit"))


@pytest.mark.slow
def test_both_energy_laws_hold_across_the_curie_point_with_dmi():
    for step in (1e-14, 1e-10):
        assert defect(chiral_film(llbloch.Euler(step), 4 * step).history()).max() <= 1e-10
    assert defect(chiral_film(llbloch.CrankNicolson(2e-14), 2e-13).history()).abs().max() < 1e-8


@pytest.mark.slow
def test_crank_nicolson_keeps_order_two_with_state_dependent_damping():
    u = [last(chiral_film(llbloch.CrankNicolson(4e-13 / n), 4e-13, 4)).u.dat.data_ro for n in (20, 40, 80)]
    assert np.log2(np.linalg.norm(u[0] - u[1]) / np.linalg.norm(u[1] - u[2])) == pytest.approx(2, abs=0.15)


@pytest.mark.slow
def test_iterations_do_not_grow_with_the_mesh_for_the_chiral_film():
    coarse, fine = (chiral_film(llbloch.Euler(1e-13), 3e-13, n).history().linear_iterations.sum() for n in (16, 64))
    assert fine <= 1.5 * coarse


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides, message",
    [
        ({"initial__u": [8e5, 0, 0]}, "initial .u. reaches 8e"),
        ({"initial__u": [0, 0, "tanh((x - 5e-8)/1e-12)"], "initial__projection": "ritz"}, "Ritz projection is up to"),
        ({"mesh__cells": [8]}, "coarser than the (exchange length|wall width)"),
        ({"time__scheme": "euler", "time__step": 1e-13}, "too long for the material's stiffness"),
    ],
)
def test_warnings(overrides, message):
    with pytest.warns(llbloch.AccuracyWarning, match=message):
        case("wall_current", **overrides).simulation()


@pytest.mark.parametrize("quadrature", ["exact", "nodal"])
def test_an_ms_that_is_zero_in_a_part_is_refused(quadrature):
    space = llbloch.Space(fd.UnitIntervalMesh(4), 1, quadrature)
    (x,) = fd.SpatialCoordinate(space.mesh)
    by_cell = fd.Function(fd.FunctionSpace(space.mesh, "DG", 0))
    by_cell.dat.data[1:] = MS

    def model(Ms):
        return llbloch.Material(Ms=Ms, A=A, damping=0.1, chi=1e-5).model(space)

    with pytest.raises(llbloch.InputError, match=r"Ms: must be above 0 .* \(at x = 0.875\).*magnetic_part"):
        model(fd.conditional(x < 0.75, MS, 0))
    for Ms in (by_cell, fd.Constant(0.0)):
        with pytest.raises(llbloch.InputError, match="Ms: must be above 0"):
            model(Ms)
    model(2 * fd.Constant(MS))
    # Only nodal quadrature reads Ms at the end of the interval.
    if quadrature == "exact":
        model(MS * x)
    else:
        with pytest.raises(llbloch.InputError, match=r"at x = 0.125"):
            model(MS * x)
