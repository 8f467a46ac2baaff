"""Starts or resumes a case in a folder, touching nothing there until the input has proved good."""

import collections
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
from ..simulation import Simulation, State
from ..storage.series import Entry
from ..support.errors import InputError, RunError
from ..support.multiples import next_stop
from ..support.parallel import on_root
from . import checkpoints
from .folder import Folder
from .record import check_continues, warn_of_corrections, with_seed
from .recorder import Recorder
from .stopping import Stopper

#: A checkpoint may lie beyond `time.end` by this fraction, which can only be rounding.
ROUNDING = 1e-12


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
    """Runs a case and writes its history, frames and checkpoints into a folder, as `llbloch run` does.

    Under MPI every rank must call it. `llbloch.load` reads the folder.

    Args:
        case: What to run. It needs a [time], or a [relax] for an equilibrium alone.
        out: The folder, which is made if need be. One that holds results needs `resume` or `overwrite`.
        resume: Whether to go on from the folder's last checkpoint. In an empty folder the run starts.
        overwrite: Whether to replace the folder's results.
        progress: Whether to show a progress bar on standard error.
        wall_time: The seconds within which to finish, or else to stop with a checkpoint.
        comm: The ranks that share the mesh.

    Returns:
        The state at the end.

    Raises:
        InputError: The case is wrong, or the folder does not suit it.
        RunError: A step or a write has failed, or a signal or the wall time has stopped the run. It can be resumed.
    """
    if not case.tables.time.end and case.tables.relax is None:
        raise InputError(f"{case.path}: has no [time] and no [relax]; for its [loop], use `llbloch loop`")
    warn_of_unused(case, TASKS["run"] if case.tables.time.end else RELAXATION)
    stopper = Stopper(wall_time)
    reports = report_files(case.tables.solver.options).values()

    with contextlib.closing(Folder(Path(out))) as folder:
        # Claiming makes the folder, which bad input must not. But PETSc needs it for its reports from the start.
        checkpoint = None
        exists = on_root(comm, folder.path.exists)
        if exists or reports:
            checkpoint = on_root(comm, lambda: _claim(folder, case, resume, overwrite))
        on_root(comm, lambda: folder.check_reports(reports))
        if case.tables.noise:
            record = on_root(comm, lambda: folder.read_record() if resume and folder.has_results() else {})
            case = with_seed(case, record, comm)

        resuming = checkpoint is not None
        simulation = build_simulation(case, resuming=resuming, folder=folder.path, comm=comm, checkpoint=checkpoint)
        states = _begin(case, simulation, folder, checkpoint)

        if on_root(comm, lambda: _claim(folder, case, resume, overwrite)) != checkpoint:
            raise InputError(f"{out}: another run has just written to it; run the command again")
        try:
            with case.blame():
                recorder = Recorder(case, simulation, folder, checkpoint)
                return recorder.follow(states, progress and comm.rank == 0, stopper)
        except OSError as error:
            raise RunError(
                f"{out}: writing failed ({error.strerror or error}). "
                "Earlier output is intact: make room, and continue with --resume."
            ) from None


def _claim(folder: Folder, case: Case, resume: bool, overwrite: bool) -> Entry | None:
    """Locks the folder, and returns the checkpoint from which the case goes on, if any. Only the root calls it."""
    if not folder.claim(resume, overwrite):
        return None
    record = folder.read_record()
    check_continues(with_seed(case, record, MPI.COMM_SELF), record)
    if "command" in record:
        raise InputError(f"{folder.path}: holds a {record['command']}, not a run; choose another --out")
    checkpoint = folder.last_checkpoint()
    if checkpoint and checkpoint.meta["t"] > case.tables.time.end * (1 + ROUNDING):
        raise InputError(
            f"{case.path}: time.end: the run in {folder.path} is already at {checkpoint.meta['t']:g}; raise it"
        )
    return checkpoint


def _begin(case: Case, simulation: Simulation, folder: Folder, checkpoint: Entry | None) -> Iterator[State]:
    """Returns the run's states from the checkpoint or from t = 0, with the first step already taken."""
    start = None
    if checkpoint:
        start = checkpoints.restore(checkpoint, simulation)
        warn_of_long_step(case, simulation, start.u)
        warn_of_corrections(case, on_root(simulation.space.comm, folder.read_record))

    output = case.tables.output
    intervals = output.fields_every, output.checkpoint_every, output.history_every

    def next_output(t: float) -> float:
        return next_stop(t, intervals, case.tables.time.end)

    with case.blame():
        return _looking_ahead(simulation.states(start, stop=next_output))


def _looking_ahead(states: Iterator[State]) -> Iterator[State]:
    """Returns the same states, but takes the first step at once.

    Only that step shows some kinds of bad input, which must not cost the folder its earlier results. A RunError is no
    bad input, so it is put off until its turn, when the state before it has been recorded.
    """
    taken = collections.deque([next(states)])
    failure = None
    try:
        taken.extend(itertools.islice(states, 1))
    except RunError as error:
        failure = error

    def replayed() -> Iterator[State]:
        while taken:
            yield taken.popleft()  # So that no state is kept for the whole run.
        if failure:
            raise failure
        yield from states

    return replayed()
