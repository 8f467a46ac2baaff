"""Reads a loop's folder, finished or not. It needs no Firedrake."""

from pathlib import Path
from typing import Any

import pandas as pd

from ..storage.files import read_json
from ..storage.series import Series
from ..support.errors import InputError
from .frame import Frame, stored_frame
from .pictures import NO_UNIT, Units
from .plots import length_unit


class LoopResults:
    """What a loop had written when `load` read its folder.

    Attributes:
        folder: The loop's folder.
        info: The contents of run.json, such as its "status" and its "case".
        table: The table in loop.csv, with a row for each field.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.info: dict[str, Any] = read_json(folder / "run.json", "case")
        try:
            self.table = pd.read_csv(folder / "loop.csv")
        except (OSError, ValueError) as error:
            raise InputError(f"{folder / 'loop.csv'}: has no rows yet, or is damaged ({error})") from None
        self._frames = {entry.meta["index"]: entry for entry in Series(folder / "frames").entries()}

    def frame(self, row: int = -1) -> Frame:
        """Returns the fields at a row of the table, by default the last. The frame's `t` is the number of that row."""
        number = range(len(self.table))[row]
        if number not in self._frames:
            raise InputError(f"{self.folder}: has no frame for row {number}; a loop keeps them with loop.frames = true")
        case = self.info["case"]
        snapshot = self._frames[number].snapshot()
        units = Units(NO_UNIT, length_unit(snapshot.points, in_si="material" in case))
        return stored_frame(snapshot, units, case, self.folder)

    def __repr__(self) -> str:
        counts = f"{len(self.table)} rows and {len(self._frames)} frames"
        return f"Loop in {self.folder}: {self.info.get('status')}, with {counts}"
