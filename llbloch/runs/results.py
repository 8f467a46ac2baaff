"""Reads a run's folder, finished or not. It needs no Firedrake."""

import base64
import html
import io
from pathlib import Path
from typing import Any

import pandas as pd

from ..storage.series import Series, read_json
from ..support.errors import InputError
from . import plots
from .frame import Frame, png

COUNTS = ("nonlinear_iterations", "linear_iterations", "retries")


class Results:
    """What `load` returns."""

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
        return pd.read_csv(path, index_col="grain")

    def frame(self, number: int = -1, heat: bool = False) -> Frame:
        """The fields at times[number]. With `heat`, the temperatures on the mesh with its non-magnetic parts."""
        entry = self._frames[number]
        return Frame(
            **vars(entry.snapshot("heat" if heat and "heat_vtk" in entry.meta else "")), units=plots.units(self)
        )

    def __repr__(self) -> str:
        status, rows, end = self.info.get("status"), len(self.history), self.history.t.iloc[-1]
        return f"Run in {self.folder}: {status} at t = {end:g}, with {rows} rows and {len(self.times)} frames"

    def _repr_html_(self) -> str:
        figures = [plots.plot_means(self), *([plots.plot_snapshots(self)] if self.times else [])]
        images = (f'<img src="data:image/png;base64,{base64.b64encode(png(f)).decode()}">' for f in figures)
        return f"<p>{html.escape(repr(self))}</p>{''.join(images)}"


def load(folder: str | Path) -> Results:
    """Reads a run's folder, finished or not. The result shows itself in Jupyter."""
    return Results(Path(folder))


def plot_run(folder: Path) -> list[Path]:
    """Draws the energy, the means and snapshots into the run's folder."""
    results = load(folder)
    figures = {"energy": plots.plot_energy(results), "means": plots.plot_means(results)}
    if results.times:
        figures["snapshots"] = plots.plot_snapshots(results)
    if results.times and "heat" in results.info["case"]:
        figures["temperatures"] = plots.plot_snapshots(results, heat=True)
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png")
    return [folder / f"{name}.png" for name in figures]
