"""PETSc options mean what a user of Firedrake expects."""

import warnings

import numpy as np
import pandas as pd
import pytest
from firedrake import PETSc
from helpers import FIELDSPLIT, MODEL, last, simulation, smooth, spin, unit_space

import llbloch

#: With so little precession the blocks are scalar, and the fused cycle solves them.
MILD = dict(gamma=0.1)
SPIN = dict(Ms=8e5, A=1.3e-11, damping=0.1, chi=1e-5, applied_field=[0, 0, 1e5])
MONITORS = ["snes_monitor", "snes_view", "ksp_monitor_true_residual", "ksp_converged_reason", "ts_monitor"]
MONITORS += ["fieldsplit_0_ksp_converged_reason", "fieldsplit_1_ksp_view", "fieldsplit_1_mg_levels_ksp_monitor"]


def with_parameters(parameters, scheme=llbloch.Euler(0.01)):  # noqa: B008
    space = unit_space(2)
    u0 = space.project(smooth(space), "interpolate")
    return llbloch.Simulation(MODEL, space, u0, scheme, 0.02, solver_parameters=parameters)


def distance(first, second):
    return abs(last(first).u.dat.data_ro - last(second).u.dat.data_ro).max()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*has nothing to watch")
@pytest.mark.parametrize("monitor", MONITORS)
@pytest.mark.parametrize("cells", [4, None], ids=["direct", "fieldsplit"])
def test_a_monitor_changes_nothing_in_a_run_with_given_steps(cells, monitor):
    plain, watched = (
        simulation(unit_space(2, cells), llbloch.Euler(0.01), 0.02, llbloch.Solver(options=options))
        for options in ({}, {monitor: True})
    )
    assert watched.petsc_options == plain.petsc_options | {monitor: True}
    pd.testing.assert_frame_equal(watched.history(), plain.history(), rtol=1e-11, atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("monitor", MONITORS)
def test_a_monitor_leaves_an_adaptive_run_on_its_path_and_says_what_it_needs(monitor):
    plain = spin(SPIN, [1, 0, 0], 1e-12).history()
    database = PETSc.Options()
    database[monitor] = None
    try:
        with pytest.warns(UserWarning, match=f'{monitor} has nothing to watch.*llbloch_path = "implicit"'):
            assert spin(SPIN, [1, 0, 0], 1e-12).history().equals(plain)
    finally:
        del database[monitor]


@pytest.mark.slow
@pytest.mark.parametrize(
    "cells, monitor, remedy",
    [
        (4, "fieldsplit_0_ksp_monitor", 'preset = "fieldsplit"'),
        (None, "fieldsplit_1_mg_levels_ksp_monitor", 'fieldsplit_1_pc_type = "mg"'),
        (None, "ts_monitor", 'scheme = "adaptive"'),
    ],
)
def test_a_monitor_with_nothing_to_watch_names_the_remedy(cells, monitor, remedy):
    with pytest.warns(UserWarning, match=f"{monitor} has nothing to watch.*{remedy}"):
        solver = llbloch.Solver(options={monitor: True})
        last(simulation(unit_space(2, cells), llbloch.Euler(0.01), 0.01, solver, **MILD))


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "options", [{"fieldsplit_1": {"ksp_type": "gmres"}}, {"pc_fieldsplit_type": "additive"}], ids=str
)
def test_an_option_around_the_cycle_keeps_the_fused_one(options, capfd):
    solvers = llbloch.Solver(options=options | {"snes_view": True}), FIELDSPLIT
    assert (
        distance(*(simulation(unit_space(2), llbloch.Euler(0.01), 0.02, solver, **MILD) for solver in solvers)) < 1e-8
    )
    assert "fused cycle" in capfd.readouterr().out


@pytest.mark.parametrize("options", [{"kps_rtol": 1e-3}, {"llbloch_path": "explicit", "ksp_rtol": 1e-3}], ids=str)
def test_the_explicit_path_names_the_options_that_it_leaves_unread(options):
    space = unit_space(1, 4, quadrature="nodal")
    with pytest.warns(UserWarning, match="k(ps|sp)_rtol"):
        simulation(space, llbloch.Adaptive(), 1e-3, llbloch.Solver(options=options))


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", ["fieldsplit", "direct"])
def test_a_preset_is_a_plain_dictionary_that_gives_the_same_run(name):
    parameters = llbloch.preset(name)
    assert type(parameters) is dict
    named = simulation(unit_space(2), llbloch.Euler(0.01), 0.02, llbloch.Solver(name))
    assert with_parameters(parameters).history().equals(named.history())
    parameters.clear()
    assert llbloch.preset(name)


LU = {"ksp_type": "preonly", "pc_type": "lu"}


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("kind", ["schur", "multiplicative"])
def test_firedrakes_nested_parameters_split_u_and_h_as_firedrake_would(kind, capfd):
    parameters = {"mat_type": "aij", "ksp_type": "fgmres", "ksp_rtol": 1e-8, "snes_view": None, "pc_type": "fieldsplit"}
    parameters |= {"pc_fieldsplit": {"type": kind, "0_fields": "1", "1_fields": "0"}, "fieldsplit_0": LU}
    parameters["fieldsplit_1"] = {"ksp_type": "gmres", "pc_type": "lu"}
    assert distance(with_parameters(parameters), simulation(unit_space(2), llbloch.Euler(0.01), 0.02)) < 1e-8
    view = capfd.readouterr().out
    assert ("Schur preconditioner" in view) == (kind == "schur") and "(z, u)" not in view


@pytest.mark.slow
def test_the_view_shows_each_stage_and_the_scalars(capfd):
    viewing = llbloch.Solver("fieldsplit", {"snes_view": True})
    last(simulation(unit_space(2), llbloch.Galerkin(0.01), 0.01, viewing))
    assert capfd.readouterr().out.count("FieldSplit with MULTIPLICATIVE") == 2
    last(simulation(unit_space(2), llbloch.BDF2(0.01), 0.01, viewing, **MILD))
    view = capfd.readouterr().out
    assert "Schur complement of 1 scalar" in view and "fused cycle" in view


def test_petscs_own_stopping_test_can_be_had_and_its_iterations_count():
    options = {"snes_convergence_test": "default", "snes_rtol": 0.1}
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        history = simulation(unit_space(2), llbloch.Euler(0.01), 0.02, llbloch.Solver("fieldsplit", options)).history()
    assert history.nonlinear_iterations[1] == 1


@pytest.mark.slow
def test_a_mesh_with_no_coarser_grid_needs_no_more_iterations():
    coupled = llbloch.Solver("fieldsplit", {"llbloch_blocks": "coupled"})
    small, large = (simulation(unit_space(1, n), llbloch.Euler(0.01), 0.02, coupled).history() for n in (40, 200))
    assert np.all(small.linear_iterations <= large.linear_iterations + 2)


def test_a_solver_and_parameters_together_are_refused():
    with pytest.raises(llbloch.InputError, match="solver_parameters"):
        llbloch.Simulation(MODEL, unit_space(1), [1, 0, 0], llbloch.Euler(1), 1, FIELDSPLIT, solver_parameters={})


@pytest.mark.slow
def test_firedrakes_python_preconditioners_are_refused_and_do_not_crash():
    with pytest.raises(llbloch.InputError, match="needs Firedrake's own solver"):
        with_parameters({"mat_type": "matfree", "pc_type": "python", "pc_python_type": "firedrake.AssembledPC"})


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_an_edited_preset_runs_as_the_same_option_on_the_preset_does():
    edit = {"fieldsplit_1_pc_type": "gamg"}
    on_preset = simulation(unit_space(2), llbloch.Euler(0.01), 0.02, llbloch.Solver("fieldsplit", edit))
    edited = with_parameters(llbloch.preset("fieldsplit") | edit)
    assert last(edited).linear_iterations == pytest.approx(last(on_preset).linear_iterations, abs=2)


@pytest.mark.slow
def test_a_preconditioner_that_fails_inside_the_scalars_is_a_failed_solve():
    parameters = {"ksp_type": "gmres", "pc_type": "fieldsplit", "fieldsplit_0": LU, "fieldsplit_1": LU}
    with pytest.raises(llbloch.RunError, match="did not converge"):
        last(with_parameters(parameters | {"fieldsplit_0_pc_factor_zeropivot": 1e300}, llbloch.BDF2(0.01)))
