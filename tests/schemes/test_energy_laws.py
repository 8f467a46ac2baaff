import firedrake as fd
import numpy as np
import pytest
from helpers import DIRECT, defect, every_term, nodal, simulation, unit_space

import llbloch


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{}, {"mu": -1}, {"beta": -50}, {"beta": -50, "mu": -1}], ids=str)
@pytest.mark.parametrize("step", [1e-4, 1e-2, 1, 10])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_euler_dissipates_at_any_step(dim, step, changes):
    history = simulation(unit_space(dim), llbloch.Euler(step), 4 * step, **changes).history()
    assert (history.dissipation > 0).all()
    assert defect(history).max() <= 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("mu", [1, -1])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_crank_nicolson_meets_its_identity(dim, mu):
    history = simulation(unit_space(dim), llbloch.CrankNicolson(0.01), 0.055, mu=mu).history()
    assert history.t.iloc[-1] == 0.055
    assert history.energy.diff().max() < -1e-3
    assert defect(history).abs().max() < 1e-8


def test_a_strong_easy_axis_does_not_reverse_in_a_long_step():
    space = unit_space(1)
    u0 = nodal(space, lambda x: (0.1, 0, 0.2))
    history = simulation(space, llbloch.Euler(10), 50, initial=u0, beta=-50).history()
    assert (history.uz.diff()[1:] > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [llbloch.Euler(1.0), llbloch.CrankNicolson(0.1)], ids=["euler", "crank-nicolson"])
def test_a_run_at_equilibrium_keeps_going(scheme):
    space = unit_space(2)
    u0 = nodal(space, lambda x, y: (0, 0, 1.1))
    history = simulation(space, scheme, 150 * scheme.step, initial=u0).history()
    assert history.uz.iloc[-1] == pytest.approx(np.sqrt(1 + 0.4 / 2), abs=1e-11)
    assert history.retries.sum() == 0


def test_zero_stays_zero_and_decay_does_not_underflow():
    space = unit_space(1)
    assert simulation(space, llbloch.Euler(1), 3, initial=fd.Function(space.V)).history().u_length.max() == 0
    assert simulation(space, llbloch.Euler(1e3), 8e4, mu=-1).history().u_length.iloc[-1] < 1e-90


@pytest.mark.slow
def test_every_term_keeps_both_laws():
    space = unit_space(1, 30)
    for step in (1e-3, 10):
        history = simulation(space, llbloch.Euler(step), 5 * step, DIRECT, **every_term(space)).history()
        assert defect(history).max() <= 1e-10
    history = simulation(space, llbloch.CrankNicolson(0.005), 0.03, DIRECT, **every_term(space)).history()
    assert defect(history).abs().max() < 1e-9
    assert np.allclose(history.filter(like="energy_").sum(axis=1), history.energy)
    assert (history.energy_cubic > 0).all()
