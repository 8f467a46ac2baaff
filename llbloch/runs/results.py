"""Reads a run's folder, finished or not. It needs no Firedrake."""

import base64
import html
import io
from pathlib import Path
from typing import Any

import pandas as pd

from ..storage.files import read_json
from ..storage.series import Series
from ..support.errors import InputError
from . import plots
from .frame import Frame
from .pictures import as_png

#: The columns of the history that hold whole numbers.
COUNTS = ("nonlinear_iterations", "linear_iterations", "retries")


class Results:
    """What a run had written when `load` read its folder. It shows itself in Jupyter.

    Attributes:
        folder: The run's folder.
        info: The contents of run.json, such as its "status" and its "case".
        history: The table in history.csv, whose columns docs/files.md explains.
        times: The times of the frames.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.info: dict[str, Any] = read_json(folder / "run.json", "case")
        if "command" in self.info:
            raise InputError(f"{folder}: holds a {self.info['command']}, which has its own table and picture")
        self.history = _read_history(folder / "history.csv")
        self._frames = Series(folder / "frames").entries()
        self.times: list[float] = [entry.meta["t"] for entry in self._frames]

    @property
    def grains(self) -> pd.DataFrame:
        """Each grain's values, and its mean of u in the last frame."""
        path = self.folder / "grains.csv"
        if not path.exists():
            raise InputError(f"{self.folder}: has no grains")
        return pd.read_csv(path, index_col="grain")

    def frame(self, number: int = -1, heat: bool = False) -> Frame:
        """Returns the fields at one time.

        Args:
            number: The place of that time in `times`. By default it is the last.
            heat: Whether to return the temperatures on the whole mesh instead, if that has parts that are not magnetic.
        """
        entry = self._frames[number]
        has_heat_part = "heat_vtk" in entry.meta
        snapshot = entry.snapshot("heat" if heat and has_heat_part else "")
        return Frame(**vars(snapshot), units=plots.units(self))

    def __repr__(self) -> str:
        progress = f"{self.info.get('status')} at t = {self.history.t.iloc[-1]:g}"
        return f"Run in {self.folder}: {progress}, with {len(self.history)} rows and {len(self.times)} frames"

    def _repr_html_(self) -> str:
        figures = [plots.plot_means(self)]
        if self.times:
            figures.append(plots.plot_snapshots(self))
        page = f"<p>{html.escape(repr(self))}</p>"
        for figure in figures:
            encoded = base64.b64encode(as_png(figure)).decode()
            page += f'<img src="data:image/png;base64,{encoded}">'
        return page


def load(folder: str | Path) -> Results:
    """Reads the folder of a run, which may be finished, stopped or still running. It needs no Firedrake.

    Args:
        folder: The `out` of `llbloch.run`, or the --out of `llbloch run`.

    Returns:
        The run's `history`, its `info`, the `times` of its frames, and each `frame` on demand.
    """
    return Results(Path(folder))


def plot_run(folder: Path) -> list[Path]:
    """Draws the energy, the means and some frames into a run's folder, and returns the paths of the pictures."""
    results = load(folder)
    figures = {
        folder / "energy.png": plots.plot_energy(results),
        folder / "means.png": plots.plot_means(results),
    }
    if results.times:
        figures[folder / "snapshots.png"] = plots.plot_snapshots(results)
        if "heat" in results.info["case"]:
            figures[folder / "temperatures.png"] = plots.plot_snapshots(results, heat=True)
    for path, figure in figures.items():
        figure.savefig(path)
    return list(figures)


def _read_history(path: Path) -> pd.DataFrame:
    try:
        # A row that is still being written has no line end yet.
        whole_lines, _, _ = path.read_bytes().rpartition(b"\n")
        # The numbers are read as text first, since pandas' own parser may round the last digit.
        text = pd.read_csv(io.BytesIO(whole_lines), dtype=str)
        return text.astype({name: int if name in COUNTS else float for name in text})
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: has no rows yet, or is damaged ({error})") from None
