"""Figures of a run's history."""

from typing import Any, Protocol

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..storage.snapshot import Snapshot
from .pictures import Unit, grid_of_axes, plot_frames, with_unit

MAX_SNAPSHOTS = 6


class Run(Protocol):
    info: dict[str, Any]
    history: pd.DataFrame
    times: list[float]

    def frame(self, number: int = -1, heat: bool = False) -> Snapshot: ...


def units(results: Run) -> tuple[Unit, Unit]:
    """The size and the label of the units of time and of length."""
    if "material" not in results.info["case"]:
        return (1.0, ""), (1.0, "")
    return (1e-12, "ps") if results.history.t.iloc[-1] < 2e-9 else (1e-9, "ns"), (1e-9, "nm")


def plot_energy(results: Run) -> Figure:
    history, ((second, unit), _) = results.history, units(results)
    figure, ((axes,),) = grid_of_axes(1, 1, 6, 3.6)
    for name in history.filter(regex="^energy_(?!u[xyz]$)"):
        axes.plot(history.t / second, history[name], lw=1, label=name.removeprefix("energy_"))
    axes.plot(history.t / second, history.energy, "k", label="total")
    dim = results.frame(0).points.shape[1] if unit and results.times else 0
    dim = 3 if dim and {"thickness", "area"} & results.info["case"]["mesh"].keys() else dim
    axes.set(xlabel=with_unit("$t$", unit), ylabel=with_unit("energy", ["", "J/m²", "J/m", "J"][dim]))
    axes.legend()
    return figure


def plot_means(results: Run) -> Figure:
    history, ((second, unit), _) = results.history, units(results)
    figure, ((axes,),) = grid_of_axes(1, 1, 6, 3.6)
    for name, label in {"ux": "$u_x$", "uy": "$u_y$", "uz": "$u_z$", "u_length": "$|u|$"}.items():
        axes.plot(history.t / second, history[name], "--" if name == "u_length" else "-", label=label)
    axes.set(xlabel=with_unit("$t$", unit), ylabel="volume mean")
    if "temperature" in history:
        twin = axes.twinx()
        twin.plot(history.t / second, history.temperature, ":k", label="$T$")
        if "lattice_temperature" in history and (history.lattice_temperature != history.temperature).any():
            twin.plot(history.t / second, history.lattice_temperature, "-.k", lw=1, label="lattice")
        twin.set_ylabel("mean temperature (K)")
    figure.legend(loc="outside upper center", ncols=6, frameon=False)
    return figure


def plot_snapshots(results: Run, heat: bool = False) -> Figure:
    numbers = np.unique(np.linspace(0, len(results.times) - 1, MAX_SNAPSHOTS).round().astype(int))
    return plot_frames([results.frame(number, heat) for number in numbers], *units(results), heat)
