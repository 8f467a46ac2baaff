"""Runs many cases side by side: in processes of its own, or on the ranks of an MPI job."""

import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

from ..case.case import Case
from ..runs.folder import Folder
from ..runs.record import describe, with_seed
from ..runs.results import load
from ..support.errors import InputError, RunError


class Job(NamedTuple):
    number: int
    case: Case
    out: Path
    overwrite: bool


class Outcome(NamedTuple):
    number: int
    row: dict[str, float]
    error: str = ""
    warnings: tuple[tuple[str, type[Warning]], ...] = ()


def perform(job: Job, comm: Any) -> Outcome:
    from ..runs.runner import run  # Here, so that only the workers wait for Firedrake.

    with warnings.catch_warnings(record=True) as caught:
        try:
            row = (
                _stored(job, comm)
                or run(job.case, job.out, resume=not job.overwrite, overwrite=job.overwrite, comm=comm).row()
            )
            outcome = Outcome(job.number, row)
        except Exception as error:  # One run's fault must not cost the others.
            text = str(error) if isinstance(error, InputError | RunError) else repr(error)
            outcome = Outcome(job.number, {}, " ".join(text.removeprefix(f"{job.case.path}: ").split()))
    return outcome._replace(warnings=tuple((str(warning.message), warning.category) for warning in caught))


def _stored(job: Job, comm: Any) -> dict[str, float] | None:
    """The last row of a run that has finished this very case."""
    if job.overwrite or not (job.out / "run.json").exists():
        return None
    record = Folder(job.out).read_record()
    now = describe(with_seed(job.case, record, comm))
    if record["status"] != "finished" or any(now[key] != record[key] for key in ("case", "inputs")):
        return None
    return load(job.out).history.tail(1).to_dict("records")[0]


def on_ranks(jobs: Sequence[Job], world: Any) -> Iterator[Outcome]:
    """Each rank takes every n-th job. Every rank yields its own outcomes as they come, and then the others'."""
    import firedrake as fd

    ensemble, own = fd.Ensemble(world, 1), list[Outcome]()
    for job in jobs[ensemble.ensemble_rank :: ensemble.ensemble_size]:
        own.append(perform(job, ensemble.comm))
        yield own[-1]
        if "--resume" in own[-1].error:  # It was told to stop.
            break
    for rank, outcomes in enumerate(world.allgather(own)):
        yield from outcomes if rank != world.rank else ()


def in_processes(jobs: Sequence[Job], count: int) -> Iterator[Outcome]:
    """`multiprocessing` would run the caller's script again in each worker, or fork a process that has begun MPI."""
    pending, done, processes, stopping = (
        list(jobs)[::-1],
        queue.Queue[Outcome](),
        list[subprocess.Popen](),
        threading.Event(),
    )

    def serve() -> None:
        process = None
        with contextlib.suppress(IndexError):
            while not stopping.is_set():
                job = pending.pop()
                if not process:
                    processes.append(process := _start())
                assert process.stdin and process.stdout
                try:
                    _send(job, process.stdin)
                    done.put(pickle.load(process.stdout))
                except (EOFError, OSError, pickle.UnpicklingError):
                    done.put(Outcome(job.number, {}, f"its process ended with status {process.wait()}"))
                    process = None

    for _ in range(min(count, len(jobs))):
        threading.Thread(target=serve, daemon=True).start()
    try:
        yield from (done.get() for _ in jobs)
    except BaseException:
        stopping.set()
        for process in processes:
            process.send_signal(signal.SIGTERM)  # A run writes its checkpoint first.
        raise
    finally:
        for process in processes:
            with contextlib.suppress(OSError):
                process.stdin and process.stdin.close()
        for process in processes:
            process.wait()


def _start() -> subprocess.Popen:
    """In a session of its own, so that Ctrl-C reaches only the parent."""
    path = os.pathsep.join([str(Path(__file__).parents[2]), *filter(None, [os.environ.get("PYTHONPATH")])])
    command = [sys.executable, "-c", f"import {__name__} as workers; workers.work()"]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": path}
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment, start_new_session=True
    )


def _send(message: Job | Outcome, pipe: IO[bytes]) -> None:
    pickle.dump(message, pipe)
    pipe.flush()


def work() -> None:
    """A worker's life. Whatever the runs print goes to standard error, which keeps the pipe clean."""
    from mpi4py import MPI

    pipe = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    with contextlib.suppress(EOFError, BrokenPipeError):
        while True:
            _send(perform(pickle.load(sys.stdin.buffer), MPI.COMM_WORLD), pipe)
