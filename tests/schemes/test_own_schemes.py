"""Schemes as a user writes them. Those of docs/schemes.md are run by test_docs.py."""

import dataclasses
import json
import subprocess
import sys

import firedrake as fd
import numpy as np
import pandas as pd
import pytest
from cut_meshes import bent, crossing, cut_space
from helpers import DIRECT, ENVIRONMENT, FIELDSPLIT, MODEL, case, last, simulation, smooth, unit_space

import llbloch
from llbloch.schemes import registry


class Midpoint(llbloch.Scheme):
    def form(self, step):
        u, H, phi, chi = step.stage()
        problem = step.at(0.5)
        middle = (u + step.old) / 2
        motion = problem.right_hand_side(middle, H, chi) - problem.inner((u - step.old) / step.k, chi)
        return motion + problem.inner(H, phi) + problem.variation(middle, phi)


class ScaledMidpoint(llbloch.Scheme):
    """The same, with other signs and factors, and with the middle as its unknown."""

    def form(self, step):
        middle, H, phi, chi = step.stage()
        problem = step.at(0.5)
        step.ends_with(u=2 * middle - step.old)
        motion = problem.inner(2 * (middle - step.old), chi) - step.k * problem.right_hand_side(middle, H, chi)
        return motion - 1e6 * (problem.inner(H, phi) + problem.variation(middle, phi))


class Gauss(llbloch.Scheme):
    """Order 4, with Butcher's matrix on the right-hand sides."""

    def form(self, step):
        stages = step.stages(2)
        root = 3**0.5 / 6
        times = 0.5 - root, 0.5 + root
        form = 0
        for time, row, (u, H, phi, chi) in zip(times, [[0.25, 0.25 - root], [0.25 + root, 0.25]], stages):
            form += step.at(time).inner(H, phi) + step.at(time).variation(u, phi)
            form += step.at(time).inner(u - step.old, chi)
            for entry, then, stage in zip(row, times, stages):
                form -= entry * step.k * step.at(then).right_hand_side(stage.u, stage.H, chi)
        step.ends_with(u=step.old + 3**0.5 * (stages[1].u - stages[0].u))
        return form


class ExplicitEuler(llbloch.Scheme):
    def form(self, step):
        u, H, phi, chi = step.stage()
        problem = step.at(0)
        motion = problem.right_hand_side(step.old, H, chi) - problem.inner((u - step.old) / step.k, chi)
        return motion + problem.inner(H, phi) + problem.variation(step.old, phi)


class HeldMean(llbloch.Scheme):
    """A multiplier, in whose own equation it does not appear, holds the mean of uz."""

    def form(self, step):
        u, H, phi, chi = step.stage()
        problem = step.at(1)
        along_z = fd.as_vector([0, 0, 1])
        field = step.scalar("field")
        step.equate(problem.inner(u - step.old, along_z), 0)
        step.column("field", lambda: float(field))
        motion = problem.right_hand_side(step.old, H, chi) - problem.inner((u - step.old) / step.k, chi)
        return motion + problem.inner(H - field * along_z, phi) + problem.variation(u, phi)


class ThreeLevels(llbloch.Scheme):
    """BDF3, and a count of the steps as a scalar, so that a resumed run needs all that a level can keep."""

    def form(self, step):
        u, H, phi, chi = step.stage()
        problem = step.at(1)
        first, second, third = (step.earlier("u", back) for back in (1, 2, 3))
        change = u - first + fd.conditional(step.equal_steps > 0, 1 / 2, 0) * (u - 2 * first + second)
        change += fd.conditional(step.equal_steps > 1, 1 / 3, 0) * (u - 3 * first + 3 * second - third)
        count = step.scalar("count", start=1)
        step.equate(count, step.earlier("count", 1) + step.earlier("count", 2))
        step.column("fibonacci", lambda: float(count))
        motion = problem.right_hand_side(u, H, chi) - problem.inner(change / step.k, chi)
        return motion + problem.inner(H, phi) + problem.variation(u, phi)


def distance(first, second):
    return abs(first.u.dat.data_ro - second.u.dat.data_ro).max()


@pytest.mark.slow
def test_factors_and_signs_change_neither_the_answer_nor_the_iterations():
    plain, scaled = (list(simulation(unit_space(2), scheme(0.01), 0.03)) for scheme in (Midpoint, ScaledMidpoint))
    assert distance(plain[-1], scaled[-1]) < 1e-8
    assert scaled[1].linear_iterations == pytest.approx(plain[1].linear_iterations, abs=2)
    assert plain[-1].H_time == pytest.approx(0.025)


@pytest.mark.slow
def test_stages_that_are_coupled_through_their_motions_get_the_fieldsplit():
    space = unit_space(1)
    split, direct = (simulation(space, Gauss(0.01), 0.02, solver) for solver in (FIELDSPLIT, DIRECT))
    assert split.petsc_options["pc_type"] == "fieldsplit"
    state = last(split)
    assert state.retries == 0 and state.linear_iterations < 40
    assert distance(state, last(direct)) < 1e-8


@pytest.mark.slow
def test_another_shape_gets_lu():
    space = unit_space(2)
    run = simulation(space, ExplicitEuler(1e-6), 1e-6, solver=None)
    assert run.petsc_options["pc_type"] == "lu"
    start = run.initial.dat.data_ro
    assert np.allclose(last(run).u.dat.data_ro - start, 1e-6 * run.problem.rate(start), rtol=1e-6, atol=1e-13)
    with pytest.warns(UserWarning, match="fieldsplit does not suit"):
        last(simulation(space, ExplicitEuler(1e-6), 1e-6, FIELDSPLIT))


@pytest.mark.slow
@pytest.mark.parametrize("solver", [FIELDSPLIT, DIRECT], ids=["fieldsplit", "direct"])
def test_a_multiplier_meets_its_constraint(solver):
    history = simulation(unit_space(1), HeldMean(0.01), 0.04, solver).history()
    assert np.ptp(history.uz) < 1e-10 and np.ptp(history.ux) > 1e-3
    assert history.field[1:].abs().min() > 1e-2 and history.retries.sum() == 0


@pytest.mark.slow
def test_the_operators_and_the_jump_come_with_the_pieces():
    space = cut_space(1)
    model = crossing(space, D_interfacial=0.7, current=[1.0], zhang_li=[0.5, 0.2])
    own, adaptive = (
        last(llbloch.Simulation(model, space, bent(space), scheme, 0.02))
        for scheme in (Gauss(1e-3), llbloch.Adaptive(1e-10))
    )
    assert distance(own, adaptive) < 1e-7


@pytest.mark.slow
def test_it_runs_in_the_studies():
    spaces = [unit_space(1, cells) for cells in (8, 16, 32)]
    table = llbloch.converge_space([simulation(space, Midpoint(1e-3), 0.01) for space in spaces])
    assert table.query("field == 'u' and norm == 'L2'").rate.iloc[-1] == pytest.approx(2, abs=0.15)

    def run(lambda_e):
        return simulation(spaces[0], Midpoint(1e-3), 0.01, lambda_e=lambda_e)

    table = llbloch.limit(run(0), {lambda_e: run(lambda_e) for lambda_e in (1e-4, 1e-5)})
    assert table.rate.dropna().to_numpy() == pytest.approx(1, abs=0.02)
    table = llbloch.tune(simulation(spaces[-1], HeldMean(0.01), 0.03), steps=1).set_index("choice")
    assert set(table.status[["default", "direct"]]) == {"ok"}


def broken(change):
    class Broken(llbloch.Scheme):
        def form(self, step):
            return change(step, Midpoint.form(self, step))

    return Broken(0.01)


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda step, form: None, "must return a UFL form"),
        (lambda step, form: step.stage(), "asks for its unknowns once"),
        (lambda step, form: form + step.at(1).energy(step.old), "must be tested with"),
        (lambda step, form: [step.scalar("r"), form][1], "1 scalar unknown"),
        (lambda step, form: step.scalar("u"), "is taken"),
        (lambda step, form: step.earlier("v"), "'v' is unknown"),
        (lambda step, form: step.earlier("u", 0), "whole number above 0"),
        (lambda step, form: step.at(1).energy(step.old, ["exchange"]), "no part of this model"),
        (lambda step, form: [step.column("energy", lambda: 0), form][1], "already has the column"),
    ],
)
def test_a_mistake_gets_a_clear_error(change, message):
    with pytest.raises(llbloch.InputError, match=message):
        simulation(unit_space(1), broken(change), 0.01).history()


def test_physics_that_a_scheme_leaves_out_is_not_dropped_in_silence():
    class OnlyExchange(llbloch.Scheme):
        def form(self, step):
            u, H, phi, chi = step.stage()
            problem = step.at(1)
            field = problem.inner(H, phi) + problem.variation(u, phi, problem.parts[:1])
            return field + problem.relaxation(u, H, chi) - problem.inner((u - step.old) / step.k, chi)

    with pytest.warns(UserWarning, match="longitudinal, anisotropy, the sources"):
        simulation(unit_space(1), OnlyExchange(0.01), 0.01, sources=[lambda u: u])
    space = cut_space(1)
    with pytest.raises(llbloch.InputError, match="leaves out interfaces"):
        llbloch.Simulation(crossing(space), space, bent(space), OnlyExchange(0.01), 0.01)


def test_a_case_names_only_what_the_registry_has(monkeypatch):
    with pytest.raises(llbloch.InputError, match="time.scheme: 'midpoint' is unknown"):
        case("simulation_1", time__scheme="midpoint")
    monkeypatch.setitem(registry.SCHEMES, "midpoint", None)  # This has the name removed again.
    llbloch.register_scheme("midpoint", Midpoint)
    assert case("simulation_1", mesh__cells=[2, 2], time__scheme="Midpoint").simulation().scheme == Midpoint(0.0025)
    assert case("simulation_1", time__scheme="galerkin").resolved()["time"]["order"] == 4
    with pytest.raises(llbloch.InputError, match="order: must be 2, 4 or 6"):
        case("simulation_1", time__scheme="galerkin", time__order=3)
    with pytest.warns(llbloch.AccuracyWarning, match="time.order"):
        case("simulation_1", mesh__cells=[2, 2], time__order=4).simulation()
    for name, scheme in [("euler", Midpoint), ("My Scheme", Midpoint), ("mine", Midpoint(0.1))]:
        with pytest.raises(llbloch.InputError):
            llbloch.register_scheme(name, scheme)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["galerkin", "bdf2", "three-levels"])
def test_a_run_resumes_to_the_same_history(scheme, tmp_path, monkeypatch):
    monkeypatch.setitem(registry.SCHEMES, "three-levels", None)
    llbloch.register_scheme("three-levels", ThreeLevels)
    whole = case("driven_1d", time=dict(scheme=scheme, step=2e-3, end=0.016), output={})
    llbloch.run(whole, tmp_path / "whole")
    llbloch.run(whole.replace({"time.end": 0.008}), tmp_path / "parts")
    llbloch.run(whole, tmp_path / "parts", resume=True)
    expected, found = (llbloch.load(tmp_path / name).history for name in ("whole", "parts"))
    work = ["linear_iterations", "nonlinear_iterations"]
    pd.testing.assert_frame_equal(found.drop(columns=work), expected.drop(columns=work), rtol=1e-7, atol=1e-9)
    if scheme == "three-levels":
        assert found.fibonacci.tolist() == pytest.approx([1, 2, 3, 5, 8, 13, 21, 34, 55])


def on_all_ranks():
    """Returns what must not depend on the number of ranks."""
    space = cut_space(2, cells=8)
    model = dataclasses.replace(crossing(space, D_interfacial=0.7), alpha=0.05, lambda_e=1e-4)
    found = {}
    for name, scheme, solver in [
        ("galerkin", llbloch.Galerkin(0.01), FIELDSPLIT),
        ("galerkin, direct", llbloch.Galerkin(0.01), DIRECT),
        ("bdf2", llbloch.BDF2(0.01), FIELDSPLIT),
        ("multiplier", HeldMean(0.01), DIRECT),
    ]:
        history = llbloch.Simulation(model, space, bent(space), scheme, 0.03, solver).history()
        found[name] = history.energy.tolist()
        if name == "galerkin":
            found["defect"] = (history.energy.diff() + history.step * history.dissipation).abs().max()

    line = unit_space(1, 8)
    gentle = dataclasses.replace(MODEL, alpha=0.01, lambda_e=1e-4)
    schemes = [llbloch.BDF2, *(lambda k, order=order: llbloch.Galerkin(16 * k, order) for order in (2, 4, 6))]
    found["orders"] = []
    for scheme in schemes:
        runs = [
            llbloch.Simulation(gentle, line, smooth(line), scheme(k), 0.32, FIELDSPLIT) for k in (0.01, 5e-3, 2.5e-3)
        ]
        found["orders"].append(llbloch.converge_time(runs).query("field == 'u' and norm == 'L2'").rate.iloc[-1])
    return found


@pytest.mark.slow
@pytest.mark.mpi
def test_two_ranks_agree_with_one():
    script = "import json, test_own_schemes as t; found = t.on_all_ranks(); t.fd.PETSc.Sys.Print(json.dumps(found))"
    command = ["mpiexec", "-n", "2", sys.executable, "-c", script]
    folder = __file__.rpartition("/")[0]
    printed = subprocess.run(command, env=ENVIRONMENT, cwd=folder, capture_output=True, text=True, timeout=900)
    assert printed.returncode == 0, printed.stderr
    two = json.loads(printed.stdout.splitlines()[-1])
    one = on_all_ranks()
    for found in (one, two):
        assert found.pop("orders") == pytest.approx([2, 2, 4, 6], abs=0.15)
        assert found.pop("defect") < 1e-9
    for name in one:
        assert two[name] == pytest.approx(one[name], rel=1e-7), name
