"""Follows a run: writes its history, frames and checkpoints when they are due, and stops it cleanly when told to."""

import itertools
import sys
import time
from collections.abc import Iterator

from tqdm import tqdm

from ..case.case import Case
from ..case.options import report_files
from ..simulation import Simulation, State
from ..storage.series import Entry
from ..support.errors import InputError, RunError, RunStopped
from ..support.multiples import reached
from ..support.parallel import gathered, on_root
from . import checkpoints
from .folder import Folder, rows_at
from .frame_writer import FrameWriter
from .record import Record, describe
from .stopping import STOP_SIGNALS, Stopper, noting

#: At most this much work is lost to a crash, whatever `checkpoint_every` says.
CHECKPOINT_SECONDS = 300
#: A [material] whose u has grown by this factor has wrong units, and would precess too fast ever to finish.
RUNAWAY_GROWTH = 100
#: A run with noise takes very many steps, so by default its history has only this many rows.
ROWS_WITH_NOISE = 1000

BAR_FORMAT = "{percentage:3.0f}%|{bar}| t = {n:.4g} [{elapsed}<{remaining}{postfix}]"
#: The seconds between two updates of the progress bar, in a terminal and in a log file, which keeps them all.
TERMINAL_INTERVAL, LOG_INTERVAL = 0.2, 10


class Recorder:
    """Writes a run into its folder. Making one clears the folder, or rewinds it. Every method is collective.

    Args:
        case: Says what to write, and how often.
        simulation: The case's simulation.
        folder: The run's folder, which the root has claimed.
        checkpoint: That from which the run goes on, or None for a new run.
    """

    def __init__(self, case: Case, simulation: Simulation, folder: Folder, checkpoint: Entry | None) -> None:
        self.simulation = simulation
        self.folder = folder
        self.comm = simulation.space.comm
        self.output = case.tables.output
        self.in_si = case.kind == "material"
        self.history_every = self.output.history_every
        if case.tables.noise and not self.history_every:
            self.history_every = simulation.end / ROWS_WITH_NOISE

        #: The last step for which the history and the frames are up to date, and that of the last checkpoint.
        self.written_step = checkpoint.meta["index"] if checkpoint else -1
        self.saved_step = self.written_step
        #: When that checkpoint was written, by the wall clock.
        self.saved_at = time.monotonic()
        self.rows = rows_at(checkpoint) if checkpoint else 0

        heat = simulation.model.heat
        #: What becomes of the laser's light, if there is any.
        self.shares = heat.shares if heat else None
        self.record = on_root(self.comm, lambda: self._prepare_folder(case, checkpoint))
        self._set_status("running")
        self.frames = FrameWriter(folder.path, simulation, case)

    def follow(self, states: Iterator[State], progress: bool, stopper: Stopper) -> State:
        """Records the states as they come, and returns the last. A failure or a stop leaves a checkpoint.

        Args:
            states: The run, from the state at which it starts or resumes.
            progress: Whether this rank shows a progress bar.
            stopper: Says when to end early, with RunStopped.
        """
        end = self.simulation.end
        if progress and self.shares:
            print(self.shares, flush=True)
        with noting(*STOP_SIGNALS), _progress_bar(end, progress) as bar:
            first = state = next(states)
            try:
                for state in itertools.chain([first], states):
                    save_here = time.monotonic() - self.saved_at > CHECKPOINT_SECONDS
                    # At least one step is kept, so that a chain of short jobs gets on.
                    stop_here = state is not first and stopper.is_due()
                    # Clocks and signals differ from rank to rank, so all do what any one wants.
                    must_save, must_stop = gathered(self.comm, [save_here, stop_here]).max(axis=0) > 0

                    self._write(state, must_save)
                    if not bar.disable:
                        bar.set_postfix_str(f"step {state.index}, energy {state.energy:.6g}", refresh=False)
                        bar.update(min(state.t, end) - bar.n)
                    if self.in_si:
                        _check_length(state, first)
                    if must_stop and state.t < end:
                        raise RunStopped(f"Stopped at t = {state.t:g}, as told. Continue with --resume.")
            except (InputError, RunError):
                self._save(state)
                self._set_status("stopped")
                raise
        self._set_status("finished")
        return state

    def _prepare_folder(self, case: Case, checkpoint: Entry | None) -> Record:
        """Clears the folder or rewinds it to the checkpoint, and returns the run's record. Only the root calls it."""
        record = describe(case)
        record["petsc_options"] = self.simulation.petsc_options
        record["ranks"] = self.comm.size
        if self.shares:
            record["light"] = self.shares._asdict()
        record["resumed"] = []
        record["reports"] = sorted(report_files(case.tables.solver.options).values())
        if not checkpoint:
            self.folder.start(record)
            return record

        old = self.folder.read_record()
        settings_so_far = {"time": old["case"].get("time"), "petsc_options": old.get("petsc_options")}
        resumption = {"t": checkpoint.meta["t"], "before": settings_so_far}
        record["resumed"] = [*old.get("resumed", []), resumption]
        # The initial file may be gone by now.
        record["inputs"] = old["inputs"]
        self.folder.rewind(checkpoint)
        return record

    def _write(self, state: State, must_save: bool) -> None:
        """Writes whichever of a row, a frame and a checkpoint are due, in that order."""
        if state.index <= self.written_step:
            return
        if not self.history_every or self._is_due(state, self.history_every):
            on_root(self.comm, lambda: self.folder.append(state.row()))
            self.rows += 1
        self.written_step = state.index
        if self._is_due(state, self.output.fields_every):
            self.frames.write(state)
        if must_save or self._is_due(state, self.output.checkpoint_every):
            self._save(state)

    def _is_due(self, state: State, interval: float | None) -> bool:
        """Returns whether the state is the first, the last, or the first at or after a multiple of the interval."""
        if state.index == 0 or state.t >= self.simulation.end:
            return True
        return reached(state.t, interval) > reached(state.t - state.step, interval)

    def _save(self, state: State) -> None:
        if state.index <= self.saved_step:
            return
        # A checkpoint is of no use without the rows that lead up to it.
        on_root(self.comm, self.folder.sync)
        checkpoints.save(self.folder.path, self.simulation, state, self.rows)
        self.saved_step = state.index
        self.saved_at = time.monotonic()

    def _set_status(self, status: str) -> None:
        on_root(self.comm, lambda: self.folder.write_record(status, self.record))


def _progress_bar(end: float, is_wanted: bool) -> tqdm:
    interval = TERMINAL_INTERVAL if sys.stderr.isatty() else LOG_INTERVAL
    return tqdm(total=end, disable=not (is_wanted and end), mininterval=interval, bar_format=BAR_FORMAT)


def _check_length(state: State, first: State) -> None:
    """Ends a run in SI units whose u has grown beyond all reason."""
    length = state.integrals["u_length"]
    if length > RUNAWAY_GROWTH * max(first.integrals["u_length"], 1):
        raise RunError(
            f"|u| has grown to {length:.3g} at t = {state.t:g}, which no magnet does. "
            "Check the units of Ms, chi, K and the field."
        )
