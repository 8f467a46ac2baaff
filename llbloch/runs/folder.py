"""A run's folder, as the one rank that manages it sees it: its lock, its record and its history."""

import csv
import errno
import fcntl
import io
import itertools
import os
from pathlib import Path
from typing import IO, Any

from ..support.errors import InputError
from ..storage.series import Entry, Series, read_json, write_json

OWN_FILES = ("fields.pvd", "history.csv")
#: From `llbloch plot`. In a folder that is no run's, these are someone else's.
PLOTS = ("energy.png", "means.png", "snapshots.png")


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.frames, self.checkpoints = Series(path / "frames"), Series(path / "checkpoints")
        self._lock: IO | None = None
        self._history: IO[bytes] | None = None
        self._columns: list[str] = []

    def lock(self) -> None:
        """The system releases the lock however the process ends, so none is ever stale."""
        if self._lock:
            return
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = open(self.path / ".lock", "a")  # noqa: SIM115
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{self.path}: is in use by another run; wait for it, or choose another --out") from None
        except OSError as error:
            # Some cluster file systems have no locks.
            if error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
                raise InputError(f"{self.path}: cannot be written ({error.strerror}); choose another --out") from None

    def close(self) -> None:
        for file in (self._history, self._lock):
            if file:
                file.close()

    def has_results(self) -> bool:
        own = any((self.path / name).exists() for name in (*OWN_FILES, "run.json"))
        return own or any(series.root.exists() and series.entries() for series in (self.frames, self.checkpoints))

    def read_record(self) -> dict[str, Any]:
        return read_json(self.path / "run.json", "status", "case", "inputs")

    def write_record(self, status: str, record: dict[str, Any]) -> None:
        write_json(self.path / "run.json", {"status": status, **record})

    def last_checkpoint(self) -> Entry | None:
        if self.read_record()["status"] == "starting":
            return None
        entries, history = self.checkpoints.entries(), self.path / "history.csv"
        rows = self._rows()
        # The first checkpoint follows the first row, and each follows its own.
        if not entries and len(rows) > 2:
            raise InputError(f"{self.path}: has results but no checkpoint to resume from; use --overwrite")
        if entries and len(rows) < entries[-1].meta["index"] + 2:
            raise InputError(f"{history}: ends before the checkpoint; restore it, or use --overwrite")
        return entries[-1] if entries else None

    def start(self, record: dict[str, Any]) -> None:
        """Clears the folder. The record goes first, so that after a crash no leftovers pass for its results."""
        plots = PLOTS if (self.path / "run.json").exists() else ()
        self.write_record("starting", record)
        self.checkpoints.remove()
        self.frames.remove()
        for name in (*OWN_FILES, *plots):
            (self.path / name).unlink(missing_ok=True)

    def rewind(self, index: int) -> None:
        """Drops what was written after the step `index`."""
        rows = self._rows()[: index + 2]
        with open(self.path / "history.csv", "rb") as file:
            self._columns = next(csv.reader([file.readline().decode("utf-8-sig")]))
        os.truncate(self.path / "history.csv", rows[-1])
        self.frames.remove(keep=lambda number: number <= index)
        self.checkpoints.remove(keep=lambda number: number == index)

    def append(self, row: dict[str, float]) -> None:
        text = io.StringIO()
        if not self._columns:
            self._columns = list(row)
            csv.writer(text, lineterminator="\n").writerow(row)
        text.write(",".join([str(row.get(name, "")) for name in self._columns]) + "\n")
        self._history = self._history or open(self.path / "history.csv", "ab", buffering=0)  # noqa: SIM115
        data = text.getvalue().encode()
        while data:
            data = data[self._history.write(data) :]

    def sync(self) -> None:
        if self._history:
            os.fsync(self._history.fileno())

    def _rows(self) -> list[int]:
        """Where each whole line of the history ends."""
        if not (self.path / "history.csv").exists():
            return []
        with open(self.path / "history.csv", "rb") as file:
            return list(itertools.accumulate(len(line) for line in file if line.endswith(b"\n")))
