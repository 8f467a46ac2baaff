"""Follows a run: writes its history, frames and checkpoints when they are due, and stops it cleanly when told to."""

import itertools
import sys
import time
from collections.abc import Iterator
from typing import Any

from mpi4py import MPI
from tqdm import tqdm

from ..case.case import Case
from ..case.options import report_files
from ..simulation import Simulation, State
from ..storage.series import Entry
from ..support.errors import InputError, RunError, RunStopped
from ..support.multiples import reached
from ..support.parallel import on_root
from . import checkpoints
from .folder import Folder, rows_at
from .frames import Frames
from .record import describe
from .stopping import STOP_SIGNALS, Stopper, noting

#: At most this much work is lost to a crash, whatever `checkpoint_every` says.
CHECKPOINT_SECONDS = 300
#: A [material] whose u has grown by this factor has wrong units, and would precess too fast ever to finish.
RUNAWAY = 100
NOISY_ROWS = 1000


class Recorder:
    def __init__(self, case: Case, simulation: Simulation, folder: Folder, entry: Entry | None) -> None:
        self.simulation, self.folder = simulation, folder
        self.comm, self.output = simulation.space.comm, case.tables.output
        self.history_every = self.output.history_every or (simulation.end / NOISY_ROWS if case.tables.noise else None)
        self.in_si = case.kind == "material"
        #: The steps up to which the history and the checkpoints are written.
        self.written = self.saved = entry.meta["index"] if entry else -1
        self.saved_at, self.rows = time.monotonic(), rows_at(entry) if entry else 0

        def prepare() -> dict[str, Any]:
            record: dict[str, Any] = describe(case) | {
                "petsc_options": simulation.petsc_options,
                "ranks": self.comm.size,
                "resumed": [],
                "reports": sorted(report_files(case.tables.solver.options).values()),
            }
            if entry:
                old = folder.read_record()
                before = {"time": old["case"].get("time"), "petsc_options": old.get("petsc_options")}
                record |= {
                    "inputs": old["inputs"],
                    "resumed": [*old.get("resumed", []), {"t": entry.meta["t"], "before": before}],
                }
                folder.rewind(entry)
            else:
                folder.start(record)
            return record

        self.record = on_root(self.comm, prepare)
        self._set_status("running")
        self.frames = Frames(folder.path, simulation, case)

    def follow(self, states: Iterator[State], progress: bool, stopper: Stopper) -> State:
        end, interval = self.simulation.end, 0.2 if sys.stderr.isatty() else 10
        bar = tqdm(total=end, disable=not (progress and end), mininterval=interval,
                   bar_format="{percentage:3.0f}%|{bar}| t = {n:.4g} [{elapsed}<{remaining}{postfix}]")  # fmt: skip
        with noting(*STOP_SIGNALS), bar:
            first = state = next(states)
            try:
                for state in itertools.chain([first], states):
                    overdue = time.monotonic() - self.saved_at > CHECKPOINT_SECONDS
                    # At least one step is kept, so that a chain of short jobs gets on.
                    stopping = state is not first and stopper.is_due()
                    flags = self.comm.allreduce(stopping + 2 * overdue, op=MPI.BOR)
                    self._write(state, overdue=bool(flags & 2))
                    if not bar.disable:
                        bar.set_postfix_str(f"step {state.index}, energy {state.energy:.6g}", refresh=False)
                        bar.update(min(state.t, end) - bar.n)
                    self._check_length(state, first)
                    if flags & 1 and state.t < end:
                        raise RunStopped(f"Stopped at t = {state.t:g}, as told. Continue with --resume.")
            except (InputError, RunError):
                self._save(state)
                self._set_status("stopped")
                raise
        self._set_status("finished")
        return state

    def _check_length(self, state: State, first: State) -> None:
        if self.in_si and (length := state.integrals["u_length"]) > RUNAWAY * max(first.integrals["u_length"], 1):
            raise RunError(f"|u| has grown to {length:.3g} at t = {state.t:g}, which no magnet does. "
                           "Check the units of Ms, chi, K and the field.")  # fmt: skip

    def _write(self, state: State, overdue: bool) -> None:
        def due(every: float | None) -> bool:
            return (
                state.index == 0
                or state.t >= self.simulation.end
                or reached(state.t, every) > reached(state.t - state.step, every)
            )

        if state.index <= self.written:
            return
        if not self.history_every or due(self.history_every):
            on_root(self.comm, lambda: self.folder.append(state.row()))
            self.rows += 1
        self.written = state.index
        if due(self.output.fields_every):
            self.frames.write(state)
        if overdue or due(self.output.checkpoint_every):
            self._save(state)

    def _save(self, state: State) -> None:
        if state.index > self.saved:
            on_root(self.comm, self.folder.sync)
            checkpoints.save(self.folder.path, self.simulation, state, self.rows)
            self.saved, self.saved_at = state.index, time.monotonic()

    def _set_status(self, status: str) -> None:
        on_root(self.comm, lambda: self.folder.write_record(status, self.record))
