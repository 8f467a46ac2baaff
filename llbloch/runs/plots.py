"""The figures of a stored run: its energy, its means, and some of its frames."""

from typing import Any, Protocol

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..storage.snapshot import Snapshot
from .pictures import NO_UNIT, Unit, Units, plot_frames, single_axes, with_unit

MAX_SNAPSHOTS = 6
PICOSECOND = Unit(1e-12, "ps")
NANOSECOND = Unit(1e-9, "ns")
NANOMETRE = Unit(1e-9, "nm")
#: A run that is shorter than this many seconds is shown in picoseconds.
SHORT_RUN = 2e-9
#: The unit of the energy, by the number of directions in which the sample has a size.
ENERGY_UNITS = {1: "J/m²", 2: "J/m", 3: "J"}
#: The labels of the volume means, by their columns in the history.
MEANS = {"ux": "$u_x$", "uy": "$u_y$", "uz": "$u_z$", "u_length": "$|u|$"}


class StoredRun(Protocol):
    """What the figures need of the `Results` that `load` returns."""

    info: dict[str, Any]
    history: pd.DataFrame
    times: list[float]

    def frame(self, number: int = -1, heat: bool = False) -> Snapshot: ...


def is_in_si(results: StoredRun) -> bool:
    """Returns whether the run is of a [material], and not of a [model], which has no units."""
    return "material" in results.info["case"]


def units(results: StoredRun) -> Units:
    """Returns the units of time and of length that suit a run."""
    if not is_in_si(results):
        return Units(NO_UNIT, NO_UNIT)
    is_short = results.history.t.iloc[-1] < SHORT_RUN
    return Units(PICOSECOND if is_short else NANOSECOND, NANOMETRE)


def plot_energy(results: StoredRun) -> Figure:
    """Returns a figure of the energy and of each term's share, against time."""
    history = results.history
    time_unit = units(results).time
    t = history.t / time_unit.size
    figure, axes = single_axes(6, 3.6)
    # A probe or a region that is named "energy" has columns with the same prefix.
    for name in history.filter(regex="^energy_(?!u[xyz]$)"):
        axes.plot(t, history[name], lw=1, label=name.removeprefix("energy_"))
    axes.plot(t, history.energy, "k", label="total")
    axes.set_xlabel(with_unit("$t$", time_unit.symbol))
    axes.set_ylabel(with_unit("energy", _energy_unit(results)))
    axes.legend()
    return figure


def plot_means(results: StoredRun) -> Figure:
    """Returns a figure of the volume means of u and of any temperatures, against time."""
    history = results.history
    time_unit = units(results).time
    t = history.t / time_unit.size
    figure, axes = single_axes(6, 3.6)
    for name, label in MEANS.items():
        axes.plot(t, history[name], "--" if name == "u_length" else "-", label=label)
    axes.set(xlabel=with_unit("$t$", time_unit.symbol), ylabel="volume mean")
    if "temperature" in history:
        twin = axes.twinx()
        twin.plot(t, history.temperature, ":k", label="$T$")
        if "lattice_temperature" in history and (history.lattice_temperature != history.temperature).any():
            twin.plot(t, history.lattice_temperature, "-.k", lw=1, label="lattice")
        twin.set_ylabel("mean temperature (K)")
    figure.legend(loc="outside upper center", ncols=6, frameon=False)
    return figure


def plot_snapshots(results: StoredRun, heat: bool = False) -> Figure:
    """Returns pictures of a few frames from the first to the last: of u, or with `heat` of the temperature."""
    evenly_spread = np.linspace(0, len(results.times) - 1, MAX_SNAPSHOTS)
    numbers = np.unique(evenly_spread.round().astype(int))
    frames = [results.frame(number, heat) for number in numbers]
    time_unit, length_unit = units(results)
    return plot_frames(frames, time_unit, length_unit, heat)


def _energy_unit(results: StoredRun) -> str:
    """Returns the energy's unit. Only a frame tells the dimension of the mesh, so a run without one gets none."""
    if not is_in_si(results) or not results.times:
        return ""
    mesh = results.info["case"]["mesh"]
    if "thickness" in mesh or "area" in mesh:
        return "J"
    return ENERGY_UNITS[results.frame(0).points.shape[1]]
