"""Closed forms, and orders of convergence."""

import firedrake as fd
import numpy as np
import pytest
from helpers import DIRECT, FIELDSPLIT, MODEL, defect, last, nodal, simulation, smooth, unit_space

import llbloch

LINE = 1, 24, 2


@pytest.mark.slow
@pytest.mark.parametrize("mu", [1.5, -1])
@pytest.mark.parametrize(
    "scheme, error",
    [(llbloch.Euler(0.002), 3e-3), (llbloch.CrankNicolson(0.01), 3e-5), (llbloch.Adaptive(1e-7), 1e-6)],
    ids=["euler", "crank-nicolson", "adaptive"],
)
def test_uniform_relaxation(scheme, error, mu):
    space = unit_space(*LINE)
    # Anisotropy does nothing across its axis, and keeps the form the same as in the other tests.
    history = simulation(space, scheme, 0.5, DIRECT, nodal(space, lambda x: (0.3, 0.4, 0)), mu=mu).history()
    assert history.retries.sum() == 0
    F = np.exp(2 * 0.5 * 2 * mu * history.t)
    assert np.abs(history.u_length**2 - mu * 0.25 * F / (mu + 0.25 * (F - 1))).max() < error


def spin_wave(scheme, end, lambda_r, lambda_e, q=2 * np.pi):
    space = unit_space(1, 48, 2, "nodal")
    u0 = nodal(space, lambda x: (np.sin(1e-3 * np.cos(q * x)), 0, np.cos(1e-3 * np.cos(q * x))))
    changes = dict(lambda_r=lambda_r, lambda_e=lambda_e, kappa=1e6, beta=0, applied_field=[0, 0, 3])
    states = list(simulation(space, scheme, end, FIELDSPLIT, u0, **changes))
    t, corner = np.array([state.t for state in states]), space.nodes.argmin()
    amplitude = np.array([complex(*state.u.dat.data_ro[corner, :2]) for state in states]) / 1e-3
    return amplitude, np.exp((2j - lambda_r - lambda_e * q**2) * (3 + q**2) * t)


@pytest.mark.slow
def test_a_stiff_spin_wave_has_baryakhtars_rate():
    amplitude, exact = spin_wave(llbloch.Adaptive(), 0.1, 0.05, 0.003)
    assert abs(exact[-1]) < 0.5
    assert np.abs(amplitude - exact).max() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("tolerance", [1e-2, 1e-5])
def test_a_weakly_damped_spin_wave_never_grows(tolerance):
    amplitude, _ = spin_wave(llbloch.Adaptive(tolerance), 0.3, 1e-5, 1e-12)
    # A resolved wave beats a little with the mesh's other modes, so it is held to its start and not to each last step.
    assert np.abs(amplitude).max() < 1 + 1e-6


@pytest.mark.slow
def test_a_source_pulse_is_met_and_max_step_and_stops_are_kept():
    space, t = unit_space(*LINE), fd.Constant(0.0)
    pulse = fd.as_vector([fd.exp(-(((t - 7) / 0.05) ** 2)), 0, 0])
    changes = dict(kappa=0, time=t, sources=[lambda u: pulse])
    run = simulation(space, llbloch.Adaptive(max_step=0.1), 10, DIRECT, nodal(space, lambda x: (0.1, 0, 0)), **changes)
    states = list(run.states(stop=lambda t: np.floor(t / 2.5) * 2.5 + 2.5))
    assert states[-1].integrals["ux"] - 0.1 == pytest.approx(0.05 * np.sqrt(np.pi), rel=1e-4)
    assert {2.5, 5.0, 7.5, 10.0} <= {state.t for state in states}
    assert max(state.step for state in states) <= 0.1 * (1 + 1e-8)


@pytest.mark.slow
def test_the_adaptive_scheme_keeps_the_energy_law_with_both_presets():
    space = unit_space(*LINE)
    histories = [simulation(space, llbloch.Adaptive(1e-7), 0.2, s).history() for s in (FIELDSPLIT, DIRECT)]
    assert defect(histories[0]).abs().max() < 1e-5
    assert histories[0].uz.iloc[-1] == pytest.approx(histories[1].uz.iloc[-1], abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"ts_type": "bdf"}, {"ts_arkimex_type": "4"}, {"ts_adapt_dt_max": 1e-3}], ids=str)
def test_ts_options_tune_the_integrator(options):
    space, scheme = unit_space(*LINE), llbloch.Adaptive(1e-6, max_step=1)
    plain, tuned = (last(simulation(space, scheme, 0.1, llbloch.Solver("direct", o))) for o in ({}, options))
    assert tuned.index != plain.index
    assert tuned.energy == pytest.approx(plain.energy, rel=1e-3)


def finest_rates(table):
    return table.groupby(["field", "norm"]).rate.last()


@pytest.mark.slow
@pytest.mark.parametrize(
    "scheme", [llbloch.Euler(0.005), llbloch.CrankNicolson(0.005), llbloch.Adaptive(1e-8)], ids=str
)
def test_order_in_space_against_a_manufactured_solution(scheme):
    spaces = [unit_space(1, cells, 2) for cells in (16, 32)]
    exact = [smooth(space) for space in spaces]
    runs = [llbloch.Simulation(llbloch.manufacture(MODEL, s, u), s, u, scheme, 0.01) for s, u in zip(spaces, exact)]
    for (_, norm), rate in finest_rates(llbloch.converge_space(runs, exact)).items():
        assert rate == pytest.approx(2 if norm == "H1" else 3, abs=0.15)


@pytest.mark.slow
def test_order_in_space_between_successive_meshes():
    runs = [simulation(unit_space(2, cells), llbloch.Euler(0.01), 0.03) for cells in (16, 32, 64)]
    rates = finest_rates(llbloch.converge_space(runs))
    for norm, order in {"L2": 2, "H1": 1}.items():
        assert rates["u", norm] == pytest.approx(order, abs=0.15)
        assert rates["H", norm] == pytest.approx(order, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("scheme, order", [(llbloch.Euler, 1), (llbloch.CrankNicolson, 2)])
def test_order_in_time(scheme, order):
    # The last step is short, which tests the extrapolation between unequal steps too.
    runs = [simulation(unit_space(*LINE), scheme(0.001 / 2**n), 0.0503, DIRECT) for n in range(3)]
    rates = finest_rates(llbloch.converge_time(runs))
    assert rates["u", "L2"] == pytest.approx(order, abs=0.15)
    assert rates["H", "L2"] == pytest.approx(order, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    "data, slope",
    [(lambda x: np.cos(np.pi * x), 1), (lambda x: np.abs(np.cos(np.pi * x)) ** 1.5, 0.5), (lambda x: x**2, 0.25)],
    ids=["smooth", "edge of H2", "incompatible"],
)
def test_the_limit_of_no_exchange_damping(data, slope):
    space, graded = unit_space(1, 1500), llbloch.Euler(lambda t: max(1e-6, 0.4 * t))
    u0 = nodal(space, lambda x: (data(x), 0, 0.5))
    runs = {e: simulation(space, graded, 0.1, FIELDSPLIT, u0, mu=-1, lambda_e=e) for e in (0, 1e-3, 1e-4)}
    table = llbloch.limit(runs.pop(0), runs)
    assert np.allclose(finest_rates(table), slope, atol=0.15)
    assert np.ptp(table.bound) < 0.02 * table.bound.max()
