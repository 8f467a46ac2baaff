"""A run's folder, as the one rank that manages it sees it: its lock, its record and its history."""

import csv
import errno
import fcntl
import io
import itertools
import os
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any

from ..storage.names import PLOTS, RESULTS
from ..storage.series import Entry, Series, read_json, write_atomically, write_json
from ..support.errors import InputError

#: What `flock` says where a file system has no locks. 524 is Cray's.
NO_LOCKS = errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP, 524


def rows_at(checkpoint: Entry) -> int:
    """How many rows the history had then. Release 0.1 wrote one for each step."""
    return checkpoint.meta.get("rows", checkpoint.meta["index"] + 1)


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
            if error.errno not in NO_LOCKS:
                raise InputError(f"{self.path}: cannot be written ({error.strerror}); choose another --out") from None

    def claim(self, resume: bool, overwrite: bool) -> bool:
        """Locks it, and says whether there are results to resume."""
        if resume and overwrite:
            raise InputError("--resume and --overwrite exclude each other; give one")
        self.lock()
        if overwrite or not self.has_results():
            return False
        if not resume:
            raise InputError(
                f"{self.path}: holds earlier results; add --resume or --overwrite, or choose another --out"
            )
        return True

    def close(self) -> None:
        for file in (self._history, self._lock):
            if file:
                file.close()

    def has_results(self) -> bool:
        own = any((self.path / name).exists() for name in (*RESULTS, "run.json"))
        return own or any(series.root.exists() and series.entries() for series in (self.frames, self.checkpoints))

    def read_record(self) -> dict[str, Any]:
        return read_json(self.path / "run.json", "status", "case", "inputs")

    def check_reports(self, names: Iterable[str]) -> None:
        """PETSc may overwrite only what it wrote here before."""
        known = self.read_record().get("reports", []) if (self.path / "run.json").exists() else []
        for path in (self.path / f"{name}{suffix}" for name in names if name not in known for suffix in ("", ".info")):
            if path.exists() or path.is_symlink():
                raise InputError(f"{path}: would be overwritten by one of solver.options; choose another name")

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
        if entries and len(rows) <= rows_at(entries[-1]):
            raise InputError(f"{history}: ends before the checkpoint; restore it, or use --overwrite")
        return entries[-1] if entries else None

    def start(self, record: dict[str, Any]) -> None:
        """Clears the folder. The record goes first, so that after a crash no leftovers pass for its results."""
        plots = PLOTS if (self.path / "run.json").exists() else ()
        self.write_record("starting", record)
        self.checkpoints.remove()
        self.frames.remove()
        for name in (*RESULTS, *plots):
            (self.path / name).unlink(missing_ok=True)

    def rewind(self, checkpoint: Entry) -> None:
        """Drops what was written after it."""
        rows, index = self._rows()[: rows_at(checkpoint) + 1], checkpoint.meta["index"]
        with open(self.path / "history.csv", "rb") as file:
            self._columns = next(csv.reader([file.readline().decode("utf-8-sig")]))
        os.truncate(self.path / "history.csv", rows[-1])
        self.frames.remove(keep=lambda number: number <= index)
        self.checkpoints.remove(keep=lambda number: number == index)

    def append(self, row: dict[str, float]) -> None:
        if not self._history:
            self._add_columns([name for name in row if name not in self._columns])
            self._history = open(self.path / "history.csv", "ab", buffering=0)  # noqa: SIM115
        data = (",".join([str(row.get(name, "")) for name in self._columns]) + "\n").encode()
        while data:
            data = data[self._history.write(data) :]

    def sync(self) -> None:
        if self._history:
            os.fsync(self._history.fileno())

    def _add_columns(self, names: list[str]) -> None:
        """They are blank in the rows that a resumed run already has."""
        if names:
            path, header = self.path / "history.csv", io.StringIO()
            rows = path.read_text("utf-8").splitlines()[1:] if self._columns else []
            self._columns += names
            csv.writer(header, lineterminator="\n").writerow(self._columns)
            write_atomically(path, header.getvalue() + "".join(f"{row}{',' * len(names)}\n" for row in rows))

    def _rows(self) -> list[int]:
        """Where each whole line of the history ends."""
        if not (self.path / "history.csv").exists():
            return []
        with open(self.path / "history.csv", "rb") as file:
            return list(itertools.accumulate(len(line) for line in file if line.endswith(b"\n")))
