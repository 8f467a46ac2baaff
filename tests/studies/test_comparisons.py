"""What the studies do with the simulations that they are given: they keep the backend, and they warn of noise."""

import tomllib
import warnings
from argparse import Namespace

import firedrake as fd
import pandas as pd
import pytest
from helpers import STORED, case

import llbloch
from llbloch.studies import commands
from llbloch.studies.hysteresis import Loop

pytestmark = pytest.mark.filterwarnings("ignore:.*coarser")
ON_REFERENCE = llbloch.Case(STORED / "format_1" / "case.toml", {"solver.backend": "reference", "output": None})


class Called(Exception):
    """Ends a command where its study would begin, and carries the study's arguments."""


def arguments_of(function, tmp_path, monkeypatch, **flags):
    def stop(*arguments):
        raise Called(*arguments)

    monkeypatch.setattr(commands, function, stop)
    with pytest.raises(Called) as called:
        commands.study(ON_REFERENCE, tmp_path, Namespace(overwrite=False, **flags))
    return called.value.args


@pytest.mark.parametrize("variable", ["space", "time"])
def test_converge_keeps_the_backend(tmp_path, monkeypatch, variable):
    flags = dict(command="converge", variable=variable, levels=1)
    (simulations,) = arguments_of(f"converge_{variable}", tmp_path, monkeypatch, **flags)
    assert [simulation.problem.backend_name for simulation in simulations] == ["reference"] * 2


def test_limit_keeps_the_backend(tmp_path, monkeypatch):
    reference, others = arguments_of("limit", tmp_path, monkeypatch, command="limit", values=[1e-3])
    assert reference.problem.backend_name == others[1e-3].problem.backend_name == "reference"


def test_tune_keeps_the_backend_with_options_from_the_command_line(tmp_path, monkeypatch):
    fd.PETSc.Options()["ksp_rtol"] = "1e-4"
    simulation, _, extra = arguments_of("tune", tmp_path, monkeypatch, command="tune", steps=1)
    assert simulation.solver.backend == "reference" and "ksp_rtol" not in fd.PETSc.Options()
    assert list(extra.values()) == [llbloch.Solver(None, {"ksp_rtol": "1e-4"}, "reference")]


def test_the_table_that_tune_advises_keeps_the_backend():
    best = pd.Series({"choice": "looser", "status": "ok", "preset": "fieldsplit", "options": {"ksp_rtol": 0.03}})
    solver = {"preset": "fieldsplit", "options": {"ksp_rtol": 0.03}}
    assert tomllib.loads(commands._advice(best, "compiled")) == {"solver": solver}
    assert tomllib.loads(commands._advice(best, "reference")) == {"solver": solver | {"backend": "reference"}}


def test_a_loop_keeps_the_backend():
    assert Loop(ON_REFERENCE.simulation(), [0, 0, 1], 2).problem.backend_name == "reference"


STUDIES = {
    "converge_space": lambda simulation: llbloch.converge_space([simulation] * 2, samples=1),
    "converge_time": lambda simulation: llbloch.converge_time([simulation] * 2, samples=1),
    "limit": lambda simulation: llbloch.limit(simulation, {1e-3: simulation}, samples=1),
}


def spins(**overrides):
    return case("noisy_spins", mesh__cells=[4], mesh__size=[4e-8], time__end=1e-12, **overrides).simulation()


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_a_study_warns_of_noise_and_still_runs(name):
    noisy = spins()
    with pytest.warns(llbloch.AccuracyWarning, match=f"{name} compares runs that have noise") as caught:
        table = STUDIES[name](noisy)
    assert caught[0].filename == __file__ and len(table)


def test_a_study_without_noise_does_not_warn():
    quiet = spins(noise=None, material__temperature=None)
    with warnings.catch_warnings(action="error", category=llbloch.AccuracyWarning):
        STUDIES["converge_time"](quiet)
