import functools
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time

import chains
import numpy as np
import pandas as pd
import pytest
from helpers import ENVIRONMENT, EXAMPLES, case, cli, command
from hypothesis import given, settings
from hypothesis import strategies as st

import llbloch
from llbloch.runs.stopping import is_told_to_stop, noting
from llbloch.studies.sweeps import _as_text
from llbloch.studies.variations import parse_variation

SPINS = EXAMPLES / "noisy_spins.toml", "--set", "mesh.cells=50", "--set", "mesh.size=5e-7"


@pytest.mark.parametrize(
    "text, values",
    [("1..3,7", [1, 2, 3, 7]), ("0..0.3..0.1", [0, 0.1, 0.2, 0.3]), ("1 mT, 2 mT", ["1 mT", "2 mT"]),
     ('[0, 0, "1,5"],[1,2]', [[0, 0, "1,5"], [1, 2]]), ("max(x, 1),../a.csv", ["max(x, 1)", "../a.csv"]),
     ("5..1..-2", [5, 3, 1])],
)  # fmt: skip
def test_lists_of_values(text, values):
    assert parse_variation(f"a.b={text}") == ("a.b", values)


@settings(derandomize=True, deadline=None, database=None, max_examples=300)
@given(st.text('019.,-e[]()" =a', max_size=14))
def test_any_list_is_read_or_refused(text):
    try:
        assert len(parse_variation(f"a={text}")[1]) > 0
    except llbloch.InputError as error:
        assert "--vary" in str(error)


def test_text_stays_text():
    assert [_as_text(text) for text in ("=1+1", "-sin(x)", "-25 mT", -3)] == ["'=1+1", "'-sin(x)", "-25 mT", -3]


@pytest.mark.slow
def test_a_failed_run_costs_no_other(tmp_path):
    run = case(
        "noisy_spins",
        noise=None,
        material__temperature=None,
        material__K=0,
        mesh__cells=[1],
        initial__u=[1, 0, 0],
        time__end=1e-11,
    )
    vary = {"material.applied_field": [(0, 0, 1e5), (0, 0, 2e5)], "material.damping": np.array([0, -1])}
    table = llbloch.sweep(run, vary, tmp_path, workers=1)
    assert table.ux[::2].tolist() == pytest.approx(np.cos(chains.GAMMA * np.array([1e-6, 2e-6])), abs=1e-5)
    assert ["damping: is -1" in error for error in table.error] == [False, True] * 2
    assert len(pd.read_csv(tmp_path / "sweep.csv")) == 4 and (tmp_path / "sweep.png").exists()
    with pytest.raises(llbloch.InputError, match="earlier results"):
        llbloch.sweep(run, vary, tmp_path)
    with pytest.raises(llbloch.InputError, match="did you mean 'damping'"):
        llbloch.sweep(run, {"material.dampin": [1]})


@pytest.mark.slow
@pytest.mark.mpi
def test_an_interrupted_sweep_keeps_its_runs_and_resumes_under_mpi(tmp_path):
    arguments = "sweep", *SPINS, "--out", tmp_path, "--vary", "material.temperature=50,100"
    process = subprocess.Popen(
        command(*arguments, "--vary", "noise.seed=1..500"), env=ENVIRONMENT, stderr=subprocess.PIPE, text=True
    )
    while len(list(tmp_path.glob("runs/*/run.json"))) < 4:
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.01)
    process.terminate()
    assert "Traceback" not in process.communicate(timeout=60)[1] and process.returncode == 1
    before = pd.read_csv(tmp_path / "sweep.csv").query("`noise.seed` <= 3")
    histories = {
        path: path.stat().st_mtime_ns for folder in before.folder for path in (tmp_path / folder).glob("history.csv")
    }
    result = cli(*arguments, "--vary", "noise.seed=1..3", "--resume", ranks=2)
    assert result.returncode == 0 and "Finished 6 of 6" in result.stdout, result.stderr
    after = pd.read_csv(tmp_path / "sweep.csv").set_index("folder")
    assert histories and all(path.stat().st_mtime_ns == stamp for path, stamp in histories.items())
    assert after.uz[before.folder].tolist() == before.uz.tolist() and after.uz.nunique() == 6


@pytest.mark.slow
@pytest.mark.mpi
def test_a_script_with_no_guard_sweeps_under_a_launcher_of_one_rank(tmp_path):
    (tmp_path / "script.py").write_text(f"""
import llbloch
from mpi4py import MPI
print("started")
case = llbloch.Case({str(EXAMPLES / "macrospin.toml")!r}, {{"time.end": 1e-12}})
print(llbloch.sweep(case, {{"material.damping": [0.1, 0.2]}}, workers=1).error.tolist())
""")
    launch = ["mpiexec", "-n", "1", sys.executable, tmp_path / "script.py", "--its-own-flag"]
    result = subprocess.run(launch, env=ENVIRONMENT, capture_output=True, text=True, timeout=200)
    assert (result.returncode, result.stdout) == (0, "started\n['', '']\n"), result.stderr
    assert "its-own-flag" not in result.stderr


@pytest.mark.slow
@pytest.mark.mpi
def test_an_error_that_mentions_resuming_costs_a_rank_no_other_run(tmp_path):
    arguments = "sweep", EXAMPLES / "macrospin.toml", "--set", "time.end=1e-12", "--out", tmp_path
    llbloch.sweep(case("macrospin", time__end=1e-12), {"material.damping": [0.1]}, tmp_path)
    changed = "--set", "material.Ms=7e5", "--vary", "material.damping=0.1,0.2,0.3"
    result = cli(*arguments, *changed, "--resume", ranks=2)
    assert result.returncode == 1 and "Finished 2 of 3" in result.stdout, result.stderr
    errors = pd.read_csv(tmp_path / "sweep.csv").error
    assert "--resume" in errors[0] and errors[1:].isna().all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "ranks, number", [(1, signal.SIGTERM), (1, signal.SIGINT), pytest.param(2, signal.SIGUSR1, marks=pytest.mark.mpi)]
)
def test_a_signal_stops_a_sweep_with_checkpoints_and_begins_no_other_run(request, tmp_path, ranks, number):
    endless = "--set", "time.end=1", "--vary", "material.damping=0,1e-9,2e-9,3e-9", "--workers", ranks
    arguments = command("sweep", EXAMPLES / "macrospin.toml", *endless, "--out", tmp_path, ranks=ranks)
    # A shell's background jobs ignore Ctrl-C, and would pass that on.
    as_in_a_terminal = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    process = subprocess.Popen(
        arguments, env=ENVIRONMENT, stderr=subprocess.PIPE, text=True, preexec_fn=as_in_a_terminal
    )
    request.addfinalizer(process.kill)
    while len(list(tmp_path.glob("runs/*/checkpoints/*/meta.json"))) < ranks:
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.01)
    process.send_signal(number)
    errors = process.communicate(timeout=200)[1]
    assert process.returncode == 1 and "Traceback" not in errors, errors
    runs = [llbloch.load(folder) for folder in tmp_path.glob("runs/*")]
    assert [run.info["status"] for run in runs] == ["stopped"] * ranks


@pytest.mark.slow
def test_a_killed_worker_costs_only_its_run(tmp_path):
    def kill_the_worker():
        while not list(tmp_path.glob("runs/end=1_*/run.json")):
            time.sleep(0.01)
        (worker,) = multiprocessing.active_children()
        os.kill(worker.pid, signal.SIGKILL)

    threading.Thread(target=kill_the_worker, daemon=True).start()
    table = llbloch.sweep(case("macrospin", material__damping=0), {"time.end": [1e-12, 1, 2e-12]}, tmp_path, workers=1)
    assert table.t[::2].tolist() == [1e-12, 2e-12]
    assert ["SIGKILL" in error for error in table.error] == [False, True, False]


def test_a_signal_in_the_last_step_of_a_run_reaches_the_sweep():
    with noting(signal.SIGUSR1):
        with noting(signal.SIGUSR1, signal.SIGTERM):
            signal.raise_signal(signal.SIGUSR1)
        assert is_told_to_stop()
    assert not is_told_to_stop()
