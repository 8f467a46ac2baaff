"""Writes history.csv as a run goes, so that it can be read at any moment and continued after a crash."""

import csv
import io
import itertools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import IO

from ..storage.files import write_atomically


class HistoryFile:
    """A CSV file that grows by a row at a time. A line counts only once it has its line end."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._columns: list[str] = []
        self._file: IO[bytes] | None = None

    def count_rows(self) -> int:
        """Returns the number of whole rows below the header."""
        return max(len(self._line_ends()) - 1, 0)

    def rewind(self, rows: int) -> None:
        """Keeps the header and so many rows, and goes on with the columns that the file has."""
        kept_lines = self._line_ends()[: rows + 1]
        with open(self.path, "rb") as file:
            header = file.readline().decode("utf-8-sig")
        self._columns = next(csv.reader([header]))
        os.truncate(self.path, kept_lines[-1])

    def append(self, row: Mapping[str, float]) -> None:
        """Writes a row at full precision, and adds any columns that the file lacks."""
        if not self._file or not row.keys() <= set(self._columns):
            self.close()
            self._add_columns([name for name in row if name not in self._columns])
            self._file = open(self.path, "ab", buffering=0)  # noqa: SIM115
        cells = [str(row.get(name, "")) for name in self._columns]
        unwritten = (",".join(cells) + "\n").encode()
        # With no buffer, a write may take only a part.
        while unwritten:
            written = self._file.write(unwritten)
            unwritten = unwritten[written:]

    def sync(self) -> None:
        """Waits until every row is on the disk."""
        if self._file:
            os.fsync(self._file.fileno())

    def close(self) -> None:
        """Closes the file, if it was opened."""
        if self._file:
            self._file.close()

    def _add_columns(self, names: list[str]) -> None:
        """Writes the file anew with more columns, which are blank in the rows that it already has."""
        if not names:
            return
        old_rows = self.path.read_text("utf-8").splitlines()[1:] if self._columns else []
        self._columns += names
        blanks = "," * len(names)
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerow(self._columns)
        text.writelines(f"{row}{blanks}\n" for row in old_rows)
        write_atomically(self.path, text.getvalue())

    def _line_ends(self) -> list[int]:
        """Returns the number of bytes up to the end of each whole line."""
        if not self.path.exists():
            return []
        with open(self.path, "rb") as file:
            return list(itertools.accumulate(len(line) for line in file if line.endswith(b"\n")))
