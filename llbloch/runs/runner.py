"""Starts or resumes a case in a folder, touching nothing there until the input has proved good."""

import contextlib
import itertools
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

from ..case.build import build_simulation
from ..case.case import Case
from ..case.checks import warn_of_long_step
from ..case.options import report_files
from ..case.unused import RELAXATION, TASKS, warn_of_unused
from ..simulation import State
from ..storage.series import Entry
from ..support.errors import InputError, RunError
from ..support.multiples import next_stop
from ..support.parallel import on_root
from . import checkpoints
from .folder import Folder
from .record import check_continues, warn_of_corrections, with_seed
from .recorder import Recorder
from .stopping import Stopper


def run(
    case: Case,
    out: str | Path,
    *,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
    wall_time: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> State:
    """Does what `llbloch run` does, and returns the last state. Under MPI every rank must call it."""
    if not case.tables.time.end and case.tables.relax is None:
        raise InputError(f"{case.path}: has no [time] and no [relax]; for its [loop], use `llbloch loop`")
    warn_of_unused(case, TASKS["run"] if case.tables.time.end else RELAXATION)
    stopper, reports = Stopper(wall_time), report_files(case.tables.solver.options).values()
    folder, output = Folder(Path(out)), case.tables.output

    def claim() -> Entry | None:
        if not folder.claim(resume, overwrite):
            return None
        check_continues(with_seed(case, record := folder.read_record(), MPI.COMM_SELF), record)
        if "command" in record:
            raise InputError(f"{out}: holds a {record['command']}, not a run; choose another --out")
        entry = folder.last_checkpoint()
        if entry and entry.meta["t"] > case.tables.time.end * (1 + 1e-12):
            raise InputError(f"{case.path}: time.end: the run in {out} is already at {entry.meta['t']:g}; raise it")
        return entry

    def stop(t: float) -> float:
        return next_stop(t, (output.fields_every, output.checkpoint_every, output.history_every), case.tables.time.end)

    with contextlib.closing(folder):
        entry = on_root(comm, lambda: claim() if reports or folder.path.exists() else None)
        on_root(comm, lambda: folder.check_reports(reports))
        if case.tables.noise:
            case = with_seed(
                case, on_root(comm, lambda: folder.read_record() if resume and folder.has_results() else {}), comm
            )
        simulation = build_simulation(case, resuming=entry is not None, folder=folder.path, comm=comm, checkpoint=entry)
        start = checkpoints.restore(entry, simulation) if entry else None
        if start:
            warn_of_long_step(case, simulation, start.u)
            warn_of_corrections(case, on_root(comm, folder.read_record))
        with case.blame():
            states = _looking_ahead(simulation.states(start, stop))
        if on_root(comm, claim) != entry:
            raise InputError(f"{out}: another run has just written to it; run the command again")
        try:
            with case.blame():
                return Recorder(case, simulation, folder, entry).follow(states, progress and comm.rank == 0, stopper)
        except OSError as error:
            raise RunError(f"{out}: writing failed ({error.strerror or error}). Earlier output is intact: "
                           "make room, and continue with --resume.") from None  # fmt: skip


def _looking_ahead(states: Iterator[State]) -> Iterator[State]:
    """Takes the first step at once. Only that shows some bad input, which must not cost earlier results."""
    taken = [next(states)]

    def failing(error: RunError) -> Iterator[State]:
        yield from taken
        raise error

    try:
        taken.extend(itertools.islice(states, 1))
    except RunError as error:
        return failing(error)
    return itertools.chain((taken.pop(0) for _ in range(len(taken))), states)
