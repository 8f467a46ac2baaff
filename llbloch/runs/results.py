"""Reads a run's folder, finished or not. It needs no Firedrake."""

import io
from pathlib import Path
from typing import Any

import pandas as pd

from ..storage.series import Series, read_json
from ..storage.snapshot import Snapshot
from ..support.errors import InputError

COUNTS = ("nonlinear_iterations", "linear_iterations", "retries")


class Results:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        #: The contents of run.json.
        self.info: dict[str, Any] = read_json(folder / "run.json", "case")
        if "command" in self.info:
            raise InputError(f"{folder}: holds a {self.info['command']}, which has its own table and picture")
        try:
            # A row that is still being written has no line end yet.
            rows = (folder / "history.csv").read_bytes().rpartition(b"\n")[0]
            # Through text, since pandas' own parser may round the last digit.
            text = pd.read_csv(io.BytesIO(rows), dtype=str)
            self.history: pd.DataFrame = text.astype({name: int if name in COUNTS else float for name in text})
        except (OSError, ValueError) as error:
            raise InputError(f"{folder / 'history.csv'}: has no rows yet, or is damaged ({error})") from None
        self._frames = Series(folder / "frames").entries()
        #: The times of the frames.
        self.times: list[float] = [entry.meta["t"] for entry in self._frames]

    @property
    def grains(self) -> pd.DataFrame:
        """Each grain's values, and its mean of u in the last frame."""
        if not (path := self.folder / "grains.csv").exists():
            raise InputError(f"{self.folder}: has no grains")
        return pd.read_csv(path, index_col="grain", float_precision="round_trip")

    def frame(self, number: int = -1, heat: bool = False) -> Snapshot:
        """The fields at times[number]. With `heat`, the temperatures on the mesh with its non-magnetic parts."""
        entry = self._frames[number]
        return entry.snapshot("heat" if heat and "heat_vtk" in entry.meta else "")


def load(folder: str | Path) -> Results:
    return Results(Path(folder))
