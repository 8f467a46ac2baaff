import firedrake as fd
import numpy as np
import pytest
from cut_meshes import bent, crossing, cut_space
from helpers import DIRECT, FIELDSPLIT, MODEL, every_term, last, nodal, simulation, unit_space

import llbloch

QUIET = pytest.mark.filterwarnings("error::llbloch.AccuracyWarning")
LOUD = pytest.mark.filterwarnings("ignore::llbloch.AccuracyWarning")


def falls(history):
    return (history.modified_energy.diff()[1:] <= 1e-9 * history.modified_energy.abs().max()).all()


@pytest.mark.slow
@QUIET
@pytest.mark.parametrize("driven", [False, True])
def test_it_has_order_2_and_takes_one_linear_solve_in_a_step(driven):
    space = unit_space(1, 8)
    keys = dict(alpha=0.05, lambda_e=1e-3)
    if driven:  # The auxiliary variable must follow the work that these do.
        keys |= dict(applied_field=fd.as_vector([0, 3 * fd.sin(5 * MODEL.time), 0]), mu=1 - MODEL.time)
    exact = last(simulation(space, llbloch.Galerkin(0.01), 0.4, **keys)).u.dat.data_ro
    runs = [list(simulation(space, llbloch.BDF2(step), 0.4, **keys)) for step in (4e-3, 2e-3)]
    coarse, fine = (abs(states[-1].u.dat.data_ro - exact).max() for states in runs)
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.15)
    assert {state.nonlinear_iterations for state in runs[0][1:]} == {1}


@pytest.mark.slow
@LOUD
@pytest.mark.parametrize("step", [1e-3, 0.1, 10])
def test_the_modified_energy_falls_at_any_step_for_every_term(step):
    space = unit_space(1, 30)
    history = simulation(space, llbloch.BDF2(step), 12 * step, **every_term(space)).history()
    assert history.modified_energy[0] == pytest.approx(history.energy[0], rel=1e-12)
    assert history.columns[-1] == "modified_energy"
    assert falls(history)


@pytest.mark.slow
@LOUD
@pytest.mark.parametrize("step", [1e-3, 1.0])
def test_it_does_so_with_operators_of_either_sign_and_under_either_solver(step):
    space = cut_space(1)
    model = crossing(space, D_interfacial=0.7)
    split, direct = (
        llbloch.Simulation(model, space, bent(space), llbloch.BDF2(step), 8 * step, solver).history()
        for solver in (FIELDSPLIT, DIRECT)
    )
    assert falls(split)
    assert np.allclose(split.modified_energy, direct.modified_energy, rtol=1e-7)


@pytest.mark.slow
def test_it_warns_when_the_energies_part():
    with pytest.warns(llbloch.AccuracyWarning, match="has parted from its modified energy"):
        history = simulation(unit_space(1, 30), llbloch.BDF2(0.01), 0.5, kappa=1e3).history()
    assert falls(history)


@pytest.mark.slow
@QUIET
@pytest.mark.parametrize("amplitude", [0, 1e-5, 0.5])
def test_it_is_quiet_on_a_resolved_precession_without_damping(amplitude):
    space = unit_space(1, 8)
    u0 = nodal(space, lambda x: (amplitude, 0, np.sqrt(1 - amplitude**2)))
    keys = dict(initial=u0, lambda_r=1e-12, lambda_e=0, beta=0, applied_field=[0, 0, 1])
    state = last(simulation(space, llbloch.BDF2(0.005), 1, **keys))
    assert state.integrals["ux"] == pytest.approx(amplitude * np.cos(2), abs=1e-3 * amplitude + 1e-14)


@pytest.mark.slow
@QUIET
def test_a_field_moves_a_magnet_that_starts_with_no_energy_at_all():
    space = unit_space(1, 8)
    field = fd.as_vector([0, 0, 30 * MODEL.time])
    keys = dict(initial=fd.Function(space.V), mu=-1, beta=0, applied_field=field)
    found, exact = (last(simulation(space, s, 1, **keys)) for s in (llbloch.BDF2(2e-3), llbloch.Galerkin(0.01)))
    assert found.integrals["uz"] == pytest.approx(exact.integrals["uz"], rel=1e-4)


def test_it_warns_that_steps_which_keep_changing_are_of_order_1():
    with pytest.warns(llbloch.AccuracyWarning, match="order 1 while its step keeps changing"):
        simulation(unit_space(1, 8), llbloch.BDF2(lambda t: 1e-4 + t / 10), 1e-3).history()


@pytest.mark.slow
@pytest.mark.parametrize("amplitude", [1e-8, 1e-4])
def test_it_warns_when_it_amplifies_a_wave_however_small(amplitude):
    space = unit_space(1, 8)
    u0 = nodal(space, lambda x: (amplitude, 0, 1))
    keys = dict(initial=u0, lambda_r=1e-12, lambda_e=0, beta=0, applied_field=[0, 0, 1])
    with pytest.warns(llbloch.AccuracyWarning, match="too long for the precession"):
        state = last(simulation(space, llbloch.BDF2(0.11), 11, **keys))
    assert np.hypot(state.integrals["ux"], state.integrals["uy"]) > 1.1 * amplitude
