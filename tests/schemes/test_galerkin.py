import dataclasses

import firedrake as fd
import numpy as np
import pytest
from cut_meshes import bent, crossing, cut_space
from helpers import DIRECT, FIELDSPLIT, MODEL, case, defect, every_term, last, nodal, simulation, unit_space
from scipy.integrate import solve_ivp

import llbloch

ORDERS = pytest.mark.parametrize("order", [2, 4, 6])


def macrospin(kappa, damping, end, field=lambda t: 1.0):
    """u at the end, from SciPy's solver of the ODE."""

    def rate(t, u):
        H = np.array([0, 0, field(t)]) + kappa * (1 - u @ u) * u
        return damping * H - np.cross(u, H)

    return solve_ivp(rate, (0, end), [0.8, 0, 0.6], method="Radau", rtol=1e-13, atol=1e-14).y[:, -1]


def errors(schemes, exact, end, **changes):
    space = unit_space(1, 2)
    u0 = nodal(space, lambda x: (0.8, 0, 0.6))
    keys = dict(initial=u0, gamma=1, beta=0, lambda_e=0) | changes
    return np.array([abs(last(simulation(space, s, end, **keys)).u.dat.data_ro - exact).max() for s in schemes])


@pytest.mark.slow
@ORDERS
def test_the_order_with_a_field_that_varies_in_time(order):
    exact = macrospin(2, 0.2, 2, lambda t: 1 + np.sin(2 * t))
    field = fd.as_vector([0, 0, 1 + fd.sin(2 * MODEL.time)])
    schemes = [llbloch.Galerkin(step, order) for step in (0.1, 0.05)]
    coarse, fine = errors(schemes, exact, 2, lambda_r=0.2, applied_field=field)
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("order, bound", [(2, 1e-2), (4, 2e-6), (6, 1e-7)])
def test_a_stiff_length_does_not_hold_back_the_precession(order, bound):
    # With the exact mean of the longitudinal field, the errors are 1, 1e-3 and 3e-6.
    exact = macrospin(1e5, 0.02, 10)
    (error,) = errors([llbloch.Galerkin(0.1, order)], exact, 10, kappa=1e5, lambda_r=0.02, applied_field=[0, 0, 1])
    assert error < bound


@pytest.mark.slow
@ORDERS
@pytest.mark.filterwarnings("ignore:Newton's method found no solution")
@pytest.mark.parametrize("step", [1e-3, 0.4])
def test_the_identity_holds_for_every_term_at_any_step(order, step):
    space = unit_space(1, 30)
    history = simulation(space, llbloch.Galerkin(step, order), 3 * step, **every_term(space)).history()
    assert len(history) == 4 and (history.energy.diff()[1:] < 0).all()
    assert defect(history).abs().max() < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("degree, quadrature", [(1, "nodal"), (2, "nodal"), (3, "exact")])
def test_the_identity_holds_at_each_degree_and_under_both_quadratures(degree, quadrature):
    history = simulation(unit_space(2, 4, degree, quadrature), llbloch.Galerkin(0.02), 0.06).history()
    assert defect(history).abs().max() < 1e-9


@pytest.mark.slow
def test_the_identity_holds_with_the_demagnetising_field():
    space = llbloch.Space(fd.RectangleMesh(8, 4, 32e-9, 16e-9), quadrature="nodal", thickness=3e-9)
    model = llbloch.Material(Ms=8e5, A=1.3e-11, damping=0.1, chi=1e-4, demag=True).model(space)
    u0 = nodal(space, lambda x, y: (np.cos(x / 2e-8), 0, np.sin(x / 2e-8)))
    history = llbloch.Simulation(model, space, u0, llbloch.Galerkin(1e-12), 4e-12).history()
    assert abs(history.energy_demag.diff()).max() > 1e-3 * history.energy.abs().max()
    assert defect(history).abs().max() < 1e-9


@pytest.mark.slow
def test_across_a_cut_it_keeps_the_identity_and_agrees_with_the_other_solvers():
    space = cut_space(1)
    dmi = crossing(space, D_interfacial=0.7)
    assert (
        defect(llbloch.Simulation(dmi, space, bent(space), llbloch.Galerkin(0.01), 0.03).history()).abs().max() < 1e-9
    )

    # The energy on the cut and the torque of the current now depend on the time and on the jump of each stage.
    driven = crossing(space, D_interfacial=1 + fd.sin(20 * MODEL.time), current=[1.0], zhang_li=[0.5, 0.2])
    runs = [(llbloch.Galerkin(1e-3), FIELDSPLIT), (llbloch.Galerkin(1e-3), DIRECT), (llbloch.Adaptive(1e-10), None)]
    split, direct, adaptive = (
        last(llbloch.Simulation(driven, space, bent(space), scheme, 0.05, solver)).u.dat.data_ro
        for scheme, solver in runs
    )
    assert abs(split - direct).max() < 1e-10
    assert abs(split - adaptive).max() < 1e-7


@pytest.mark.slow
def test_a_coefficient_that_a_programs_own_update_writes_is_taken_at_each_stage():
    space = unit_space(1, 2)
    strength = fd.Function(space.scalar)
    update = lambda t: strength.assign(1 + np.sin(2 * t))  # noqa: E731
    exact = macrospin(2, 0.2, 1, lambda t: 1 + np.sin(2 * t))
    keys = dict(lambda_r=0.2, applied_field=fd.as_vector([0, 0, strength]), updates=[update])
    assert errors([llbloch.Galerkin(0.05)], exact, 1, **keys) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{}, {"lambda_e": 0, "lambda_r": 0.02}], ids=str)
@pytest.mark.parametrize("order", [4, 6])
def test_iterations_do_not_grow_with_the_mesh(order, changes):
    coarse, fine = (
        simulation(unit_space(2, cells), llbloch.Galerkin(0.01, order), 0.02, **changes).history() for cells in (16, 48)
    )
    assert fine.retries.sum() == 0
    assert fine.linear_iterations.sum() < 1.4 * coarse.linear_iterations.sum()


@pytest.mark.slow
def test_the_reference_backend_agrees():
    space = unit_space(1, 30)
    solvers = FIELDSPLIT, dataclasses.replace(FIELDSPLIT, backend="reference")
    compiled, reference = (last(simulation(space, llbloch.Galerkin(0.01), 0.02, solver)) for solver in solvers)
    assert abs(compiled.u.dat.data_ro - reference.u.dat.data_ro).max() < 1e-10


@pytest.mark.parametrize("order", [3, 8, 4.0, True, "4"])
def test_other_orders_are_refused(order):
    with pytest.raises(llbloch.InputError, match="order: must be 2, 4 or 6"):
        llbloch.Galerkin(0.1, order)


@pytest.mark.slow
@pytest.mark.parametrize(
    "mu, length, rings", [(1, 1, False), (1, 0.9, True), (-1, 1, True), ("1 - t", 1, True)], ids=str
)
def test_a_case_is_warned_of_a_long_step_only_if_the_length_can_ring(mu, length, rings, recwarn):
    time = dict(scheme="galerkin", order=2, step=0.01, end=0.1)
    case("stiff_film", mesh__cells=[2, 2], model__mu=mu, initial__u=[length, 0, 0], time=time).simulation()
    assert any("lets the length of u ring" in str(warning.message) for warning in recwarn) == rings
