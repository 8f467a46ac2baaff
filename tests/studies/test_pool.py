"""The worker processes of a sweep, given tasks that need no Firedrake."""

import os
import signal
import subprocess
import sys
import time

import pytest
from helpers import ENVIRONMENT

from llbloch.studies import pool
from llbloch.support import launchers

#: What each launcher sets for a job of one rank. Nothing listens at these places.
LAUNCHED = {
    "Open MPI": {"OMPI_COMM_WORLD_SIZE": "1", "OMPI_MCA_ess": "^singleton", "PMIX_RANK": "0", "PMIX_NAMESPACE": "7"},
    "Hydra": {"PMI_SIZE": "1", "PMI_RANK": "0", "PMI_FD": "999", "MPI_LOCALNRANKS": "1", "HYDI_CONTROL_FD": "998"},
    "Slurm": {"SLURM_STEP_NUM_TASKS": "1", "SLURM_JOBID": "7", "SLURM_STEP_ID": "0", "SLURM_NODELIST": "localhost"},
}


def results(function, tasks, size=1):
    """Each function is local to its test. So it is sent whole, and the workers need not import this file."""
    with pool.Pool(size) as workers:
        return dict(workers.results(function, tasks, until=lambda: False))


def before_mpi(code, folder, monkeypatch):
    """Makes the workers run `code` in the place of starting MPI."""
    (folder / "mpi4py").mkdir()
    (folder / "mpi4py" / "__init__.py").touch()
    (folder / "mpi4py" / "MPI.py").write_text(code)
    monkeypatch.syspath_prepend(folder)


@pytest.mark.slow
@pytest.mark.parametrize("launcher", LAUNCHED)
def test_a_worker_has_no_launcher_but_keeps_the_settings(launcher, monkeypatch):
    def look(name):
        from mpi4py import MPI

        return MPI.COMM_WORLD.size, os.environ.get(name)

    variables = LAUNCHED[launcher]
    settings = {"OMPI_MCA_btl": "self", "UCX_LOG_LEVEL": "error"}
    for name, value in (variables | settings).items():
        monkeypatch.setenv(name, value)
    names = [*variables, *settings]
    assert results(look, names) == {name: (1, settings.get(name)) for name in names}
    assert not launchers.may_have_peers(variables)
    assert launchers.may_have_peers(variables | {name: "2" for name in launchers.SIZES if name in variables})


def test_what_mpi_prints_goes_to_standard_error(tmp_path, monkeypatch, capfd):
    before_mpi("import os; os.write(1, b'[1712] UCX  WARN  no device\\n')", tmp_path, monkeypatch)
    assert results(abs, [-1, -2]) == {-1: 1, -2: 2}
    printed = capfd.readouterr()
    assert "UCX" in printed.err and not printed.out


@pytest.mark.slow
def test_a_dead_or_confused_worker_costs_only_its_task():
    class Garbled:
        def __reduce__(self):
            return int, ("no number",)

    def work(task):
        if task == "killed":
            os.kill(os.getpid(), signal.SIGKILL)
        if task == "exits":
            os._exit(3)
        if task == "quits":
            sys.exit()
        return Garbled() if task == "garbled" else task

    found = results(work, [1, "killed", 2, "exits", "garbled", 3, "quits", 4], size=2)
    assert [found.pop(number) for number in (1, 2, 3, 4)] == [1, 2, 3, 4]
    assert len(found) == 4 and all(isinstance(error, BaseException) for error in found.values())
    assert "SIGKILL" in str(found["killed"]) and "(3)" in str(found["exits"])


@pytest.mark.slow
@pytest.mark.parametrize("code", ["import os; os._exit(1)", "import time; time.sleep(600)"])
def test_workers_that_cannot_start_mpi_fail_every_task_once(code, tmp_path, monkeypatch):
    before_mpi(code, tmp_path, monkeypatch)
    monkeypatch.setattr(pool, "START_SECONDS", 0.5)
    found = results(abs, range(1000), size=2)
    assert len(found) == 1000 and all("no worker could start MPI" in str(error) for error in found.values())


def test_one_worker_that_cannot_start_costs_no_task(tmp_path, monkeypatch):
    before_mpi(f"import os; os.mkdir({str(tmp_path / 'only once')!r})", tmp_path, monkeypatch)
    assert results(abs, [-1, -2, -3], size=2) == {-1: 1, -2: 2, -3: 3}


@pytest.mark.slow
def test_a_worker_that_ignores_the_stop_is_killed(tmp_path, monkeypatch):
    def hang(path):
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        path.write_text(str(os.getpid()))
        time.sleep(600)

    monkeypatch.setattr(pool, "STOP_SECONDS", 0.5)
    path = tmp_path / "pid"
    with pool.Pool(1) as workers:
        assert not list(workers.results(hang, [path], until=lambda: path.exists() and path.read_text() != ""))
    with pytest.raises(ProcessLookupError):
        os.kill(int(path.read_text()), 0)


def test_workers_end_with_a_parent_that_is_killed():
    script = """
import os, time
from llbloch.studies.pool import Pool

def work(task):
    print("working", flush=True)
    time.sleep(600)

list(Pool(1).results(work, [0], lambda: False))
"""
    parent = subprocess.Popen([sys.executable, "-c", script], env=ENVIRONMENT, stderr=subprocess.PIPE, text=True)
    assert "working\n" in parent.stderr
    parent.kill()
    # The pipe closes only when every process that holds it has ended.
    assert "Traceback" not in parent.communicate(timeout=60)[1]
