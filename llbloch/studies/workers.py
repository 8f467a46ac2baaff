"""Runs many cases side by side: in processes of its own, or on the ranks of an MPI job."""

import contextlib
import signal
import warnings
from collections.abc import Generator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from ..case.case import Case
from ..runs.folder import Folder
from ..runs.record import describe, with_seed
from ..runs.results import load
from ..runs.stopping import STOP_SIGNALS, is_told_to_stop, noting
from ..support.errors import InputError, RunError, RunStopped
from .pool import Pool

if TYPE_CHECKING:
    from mpi4py import MPI

STOPPED = "Stopped the sweep, as told. Continue with --resume."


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


def perform(job: Job, comm: "MPI.Comm") -> Outcome:
    """Runs a job. Any error becomes its outcome, but for RunStopped, which is no fault of the job's."""
    from ..runs.runner import run  # Here, so that only the workers wait for Firedrake.

    with warnings.catch_warnings(record=True) as caught:
        try:
            row = (
                _stored(job, comm)
                or run(job.case, job.out, resume=not job.overwrite, overwrite=job.overwrite, comm=comm).row()
            )
            outcome = Outcome(job.number, row)
        except RunStopped:
            raise
        except Exception as error:  # One run's fault must not cost the others.
            outcome = _failure(job, error)
    return outcome._replace(warnings=tuple((str(warning.message), warning.category) for warning in caught))


def _failure(job: Job, error: BaseException) -> Outcome:
    text = str(error) if isinstance(error, InputError | RunError) else repr(error)
    return Outcome(job.number, {}, " ".join(text.removeprefix(f"{job.case.path}: ").split()))


def _stored(job: Job, comm: "MPI.Comm") -> dict[str, float] | None:
    """The last row of a run that has finished this very case."""
    if job.overwrite or not (job.out / "run.json").exists():
        return None
    record = Folder(job.out).read_record()
    now = describe(with_seed(job.case, record, comm))
    if record["status"] != "finished" or any(now[key] != record[key] for key in ("case", "inputs")):
        return None
    return load(job.out).history.tail(1).to_dict("records")[0]


def on_ranks(jobs: Sequence[Job], world: "MPI.Comm") -> Generator[Outcome, None, None]:
    """Each rank takes every n-th job. Every rank yields its own outcomes as they come, and then the others'.

    A rank that is told to stop begins no further job. RunStopped is then raised on all, after the last outcome.
    """
    import firedrake as fd

    ensemble = fd.Ensemble(world, 1)
    own: list[Outcome] = []
    with noting(*STOP_SIGNALS):
        for job in jobs[ensemble.ensemble_rank :: ensemble.ensemble_size]:
            if is_told_to_stop():
                break
            with contextlib.suppress(RunStopped):
                own.append(perform(job, ensemble.comm))
                yield own[-1]
        every = world.allgather(own)
        for rank, outcomes in enumerate(every):
            if rank != world.rank:
                yield from outcomes
    if sum(map(len, every)) < len(jobs):
        raise RunStopped(STOPPED)


def in_processes(jobs: Sequence[Job], count: int) -> Generator[Outcome, None, None]:
    """Yields the outcomes as they come from `count` processes. RunStopped is raised if this one is told to stop."""
    # Ctrl-C is left to raise KeyboardInterrupt, which a notebook survives however often it comes.
    with noting(signal.SIGTERM, signal.SIGUSR1), Pool(count) as pool:
        finished = 0
        for job, result in pool.results(_perform_alone, jobs, until=is_told_to_stop):
            finished += 1
            yield result if isinstance(result, Outcome) else _failure(job, result)
    if finished < len(jobs):
        raise RunStopped(STOPPED)


def _perform_alone(job: Job) -> Outcome:
    from mpi4py import MPI

    return perform(job, MPI.COMM_WORLD)
