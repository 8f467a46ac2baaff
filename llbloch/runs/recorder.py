"""Follows a run: writes its history, frames and checkpoints when they are due, and stops it cleanly when told to."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from tqdm import tqdm

from ..case.case import Case
from ..case.fields import parts
from ..case.options import report_files
from ..physics.pair import AnyModel, Pair
from ..simulation import State
from ..space import Space
from ..stages import Moment, StageRun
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
        stage: The case's run, or the stage of it that comes first.
        folder: The run's folder, which the root has claimed.
        checkpoint: That from which the run goes on, or None for a new run.
        report: Is given each line that the run has to say about its sample.
    """

    def __init__(
        self, case: Case, stage: StageRun, folder: Folder, checkpoint: Entry | None, report: Callable[[str], None]
    ) -> None:
        self.case = case
        self.report = report
        self.folder = folder
        self.comm = stage.simulation.space.comm

        #: The last step for which the history and the frames are up to date, and that of the last checkpoint.
        self.written_step = checkpoint.meta["index"] if checkpoint else -1
        self.saved_step = self.written_step
        #: When that checkpoint was written, by the wall clock.
        self.saved_at = time.monotonic()
        self.rows = rows_at(checkpoint) if checkpoint else 0
        #: The state at which this run has started or resumed.
        self.first: State | None = None
        #: What becomes of the laser's light, as it was last reported.
        self._light: dict[str, object] | None = None
        #: The same for the Curie and compensation points of two sublattices.
        self._orderings: list[dict[str, object]] = []

        self.record = on_root(self.comm, lambda: self._prepare_folder(stage, checkpoint))
        self._set_status("running")

    @contextlib.contextmanager
    def recording(self) -> Iterator[None]:
        """Notes the signals that stop a run during the block, and records afterwards how the run has ended."""
        try:
            with noting(*STOP_SIGNALS):
                yield
        except (InputError, RunError):
            self._set_status("stopped")
            raise
        self._set_status("finished")

    def follow(self, stage: StageRun, moments: Iterator[Moment], progress: bool, stopper: Stopper) -> State:
        """Records the states of a stage as they come, and returns the last. A failure or a stop leaves a checkpoint.

        Args:
            stage: The run, or one stage of it.
            moments: Its states, from that at which it starts or resumes.
            progress: Whether this rank shows a progress bar.
            stopper: Says when to end early, with RunStopped.
        """
        self._enter(stage)
        end = stage.simulation.end
        is_last_stage = stage.number == len(self.case.stages)
        state = None
        with _progress_bar(stage, progress) as bar:
            try:
                for state, is_last in moments:
                    self.first = self.first or state
                    save_here = time.monotonic() - self.saved_at > CHECKPOINT_SECONDS
                    # At least one step is kept, so that a chain of short jobs gets on.
                    stop_here = state is not self.first and stopper.is_due()
                    # Clocks and signals differ from rank to rank, so all do what any one wants.
                    must_save, must_stop = gathered(self.comm, [save_here, stop_here]).max(axis=0) > 0

                    self._write(state, is_last, must_save)
                    if not bar.disable:
                        bar.set_postfix_str(f"step {state.index}, energy {state.energy:.6g}", refresh=False)
                        bar.update(min(state.t, end) - bar.n)
                    if self.case.kind == "material":
                        _check_length(state, self.first)
                    if must_stop and not (is_last and is_last_stage):
                        raise RunStopped(f"Stopped at t = {stage.start + state.t:g}, as told. Continue with --resume.")
            except (InputError, RunError):
                # Before a stage's first state, the checkpoint at the end of the one before serves.
                if state:
                    self._save(state)
                raise
        assert state
        if stage.until:
            on_clock = stage.on_clock(state)
            reason = "where its `until` holds" if stage.until(on_clock.row()) else "and its `until` never held"
            self.report(f"Stage {stage.number} ended at t = {on_clock.t:.6g}, {reason}.")
        return state

    def _enter(self, stage: StageRun) -> None:
        """Takes up what a stage says about the output."""
        case = self.case.in_stage(stage.starts) if stage.starts else self.case
        self.stage = stage
        self.output = case.tables.output
        self.history_every = self.output.history_every
        if case.tables.noise and not self.history_every:
            self.history_every = stage.simulation.end / ROWS_WITH_NOISE
        self.frames = FrameWriter(self.folder.path, stage.simulation, case)
        if stage.starts:
            self.record["stage_starts"] = stage.starts
        heat = stage.simulation.model.heat
        if heat and heat.shares and heat.shares._asdict() != self._light:
            self._light = self.record["light"] = heat.shares._asdict()
            self.report(str(heat.shares))
        self._report_orderings(stage.simulation.model, stage.simulation.space)
        self._set_status("running")

    def _report_orderings(self, model: AnyModel, space: Space) -> None:
        """Prints and records how a pair of sublattices orders, unless the stage before had the same."""
        if not isinstance(model, Pair) or not model.orderings:
            return
        *others, default = parts(self.case, space)
        names = {None: default.name} | {part.number: part.name for part in others}
        entries = [{"region": names[number]} | each._asdict() for number, each in model.orderings.items()]
        if entries == self._orderings:
            return
        self._orderings = self.record["ordering"] = entries
        for number, ordering in model.orderings.items():
            is_named = names[number] and list(model.orderings) != [None]
            self.report(f"Region {names[number]}: {ordering}" if is_named else str(ordering))

    def _prepare_folder(self, stage: StageRun, checkpoint: Entry | None) -> Record:
        """Clears the folder or rewinds it to the checkpoint, and returns the run's record. Only the root calls it."""
        record = describe(self.case)
        record["petsc_options"] = stage.simulation.petsc_options
        record["ranks"] = self.comm.size
        record["resumed"] = []
        record["reports"] = reports_of(self.case)
        if not checkpoint:
            self.folder.start(record)
            return record

        old = self.folder.read_record()
        settings_so_far = {"time": old["case"].get("time"), "petsc_options": old.get("petsc_options")}
        resumption = {"t": checkpoint.meta["t"], "before": settings_so_far}
        record["resumed"] = [*old.get("resumed", []), resumption]
        if "light" in old:  # The stage that had the laser may be over.
            record["light"] = old["light"]
        # The initial file may be gone by now.
        of_stages = {key: digest for key, digest in record["inputs"].items() if key.startswith("stages.")}
        record["inputs"] = {key: digest for key, digest in old["inputs"].items() if not key.startswith("stages.")}
        record["inputs"] |= of_stages
        self.folder.rewind(checkpoint)
        return record

    def _write(self, state: State, is_last: bool, must_save: bool) -> None:
        """Writes whichever of a row, a frame and a checkpoint are due, in that order."""
        if state.index <= self.written_step:
            return
        is_at_an_end = state.index == 0 or is_last
        if is_at_an_end or not self.history_every or _is_due(state, self.history_every):
            on_root(self.comm, lambda: self.folder.append(self.stage.on_clock(state).row()))
            self.rows += 1
        self.written_step = state.index
        if is_at_an_end or _is_due(state, self.output.fields_every):
            self.frames.write(state, self.stage.start)
        if is_at_an_end or must_save or _is_due(state, self.output.checkpoint_every):
            self._save(state)

    def _save(self, state: State) -> None:
        if state.index <= self.saved_step:
            return
        # A checkpoint is of no use without the rows that lead up to it.
        on_root(self.comm, self.folder.sync)
        checkpoints.save(self.folder.path, self.stage, state, self.rows)
        self.saved_step = state.index
        self.saved_at = time.monotonic()

    def _set_status(self, status: str) -> None:
        on_root(self.comm, lambda: self.folder.write_record(status, self.record))


def reports_of(case: Case) -> list[str]:
    """Returns the names of the files into which PETSc writes, in any stage."""
    options = [each.tables.solver.options for each in (case, *case.planned)]
    return sorted({name for of_stage in options for name in report_files(of_stage).values()})


def _is_due(state: State, interval: float | None) -> bool:
    """Returns whether the state is the first at or after a multiple of the interval."""
    return reached(state.t, interval) > reached(state.t - state.step, interval)


def _progress_bar(stage: StageRun, is_wanted: bool) -> tqdm:
    end = stage.simulation.end
    label = f"stage {stage.number}: " if stage.starts else ""
    interval = TERMINAL_INTERVAL if sys.stderr.isatty() else LOG_INTERVAL
    return tqdm(total=end, disable=not (is_wanted and end), mininterval=interval, bar_format=label + BAR_FORMAT)


def _check_length(state: State, first: State) -> None:
    """Ends a run in SI units whose u has grown beyond all reason."""
    # A sublattice with a small share of the moment would hardly show in the whole.
    for name, length in state.integrals.items():
        if name.endswith("u_length") and length > RUNAWAY_GROWTH * max(first.integrals.get(name, 1), 1):
            raise RunError(
                f"|u| has grown to {length:.3g} at t = {state.t:g}, which no magnet does. "
                "Check the units of Ms, chi, K and the field."
            )
