"""Follows a run: writes its history, frames and checkpoints when they are due, and stops it cleanly on a signal."""

import contextlib
import itertools
import math
import signal
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

from mpi4py import MPI
from tqdm import tqdm

from ..case.case import Case
from .record import describe
from ..support.errors import InputError, RunError
from . import checkpoints
from .folder import Folder
from .frames import Frames
from ..storage.series import Entry
from ..support.parallel import on_root
from ..support.multiples import reached
from ..simulation import Simulation, State

#: At most this much work is lost to a crash, whatever `checkpoint_every` says.
CHECKPOINT_SECONDS = 300


@contextlib.contextmanager
def _deferring_signals() -> Iterator[list[int]]:
    """Notes Ctrl-C and SIGTERM, so that the run can stop between steps. A second Ctrl-C stops it at once."""
    received: list[int] = []

    def note(number: int, frame: Any) -> None:
        received.append(number)
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, note) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)


class Recorder:
    def __init__(self, case: Case, simulation: Simulation, folder: Folder, entry: Entry | None) -> None:
        self.simulation, self.folder = simulation, folder
        self.comm, self.output = simulation.space.comm, case.tables.output
        #: The steps up to which the history and the checkpoints are written.
        self.written = self.saved = entry.meta["index"] if entry else -1
        self.saved_at = time.monotonic()

        def prepare() -> dict[str, Any]:
            record: dict[str, Any] = describe(case) | {
                "petsc_options": simulation.petsc_options,
                "ranks": self.comm.size,
                "resumed": [],
            }
            if entry:
                old = folder.read_record()
                before = {"time": old["case"]["time"], "petsc_options": old.get("petsc_options")}
                record |= {
                    "inputs": old["inputs"],
                    "resumed": [*old.get("resumed", []), {"t": entry.meta["t"], "before": before}],
                }
                folder.rewind(self.saved)
            else:
                folder.start(record)
            return record

        self.record = on_root(self.comm, prepare)
        self._set_status("running")
        self.frames = Frames(folder.path, simulation.space, case)

    def follow(self, states: Iterator[State], progress: bool) -> State:
        end, interval = self.simulation.end, 0.2 if sys.stderr.isatty() else 10
        bar = tqdm(total=end, disable=not progress, mininterval=interval,
                   bar_format="{percentage:3.0f}%|{bar}| t = {n:.4g} [{elapsed}<{remaining}{postfix}]")  # fmt: skip
        with _deferring_signals() as signals, bar:
            state = next(states)
            try:
                for state in itertools.chain([state], states):  # noqa: B020
                    overdue = time.monotonic() - self.saved_at > CHECKPOINT_SECONDS
                    flags = self.comm.allreduce(bool(signals) + 2 * overdue, op=MPI.BOR)
                    stopping, overdue = bool(flags & 1), bool(flags & 2)
                    self._write(state, overdue)
                    if progress:
                        bar.set_postfix_str(f"step {state.index}, energy {state.energy:.6g}", refresh=False)
                        bar.update(min(state.t, end) - bar.n)
                    if stopping and state.t < end:
                        raise RunError(f"Interrupted at t = {state.t:g}. Continue with --resume.")
            except (InputError, RunError):
                self._save(state)
                self._set_status("stopped")
                raise
        self._set_status("finished")
        return state

    def _write(self, state: State, overdue: bool) -> None:
        def due(every: float | None) -> bool:
            return (
                state.index == 0
                or state.t >= self.simulation.end
                or reached(state.t, every) > reached(state.t - state.step, every)
            )

        if state.index <= self.written:
            return
        on_root(self.comm, lambda: self.folder.append(state.row()))
        self.written = state.index
        if due(self.output.fields_every):
            self.frames.write(state.index, state.t, state.u, self.simulation.effective_field(state.u, state.t))
        if overdue or due(self.output.checkpoint_every):
            self._save(state)

    def _save(self, state: State) -> None:
        if state.index > self.saved:
            on_root(self.comm, self.folder.sync)
            checkpoints.save(self.folder.path, self.simulation.space, state)
            self.saved, self.saved_at = state.index, time.monotonic()

    def _set_status(self, status: str) -> None:
        on_root(self.comm, lambda: self.folder.write_record(status, self.record))
