"""Figures of the studies' tables."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..runs.pictures import grid_of_axes
from .spectra import by_source

SYMBOLS = {"h": "$h$", "step": "$k$", "epsilon": r"$\varepsilon$"}
NORMS = {"L2": "$L^2$", "H1": "$H^1$", "Linf": r"$L^\infty$", "Linf(H1)": r"$L^\infty(H^1)$", "L2(H2)": "$L^2(H^2)$",
         "L2(L2)": "$L^2(L^2)$"}  # fmt: skip
MARKERS = "osD^v<>"


def draw_slope(axes: Any, x: Any, y: Any, order: float, offset: float = 0.5) -> None:
    """A reference line beside the last two points of a curve."""
    x, y = np.asarray(x, dtype=float)[-2:], np.asarray(y, dtype=float)[-1]
    line = offset * y * (x / x[-1]) ** order
    axes.plot(x, line, "--", color="0.35", lw=1)
    below = offset < 1
    side = -1 if below != (order > 0) else 1
    axes.annotate(f"{abs(order):g}", (np.sqrt(x.prod()), np.sqrt(line.prod())), xytext=(6 * side, -6 if below else 6),
                  textcoords="offset points", ha="center", va="center", fontsize=8, color="0.25")  # fmt: skip


def plot_study(table: pd.DataFrame) -> Figure:
    if "choice" in table:
        figure, ((axes,),) = grid_of_axes(1, 1, 7, 4)
        colours = np.where(table.status == "ok", "C0", "0.7")
        bars = axes.barh(table.choice, table.seconds_per_step.fillna(0), xerr=table.spread.fillna(0) / 2, color=colours)
        axes.bar_label(bars, ["" if status == "ok" else status.partition(":")[0] for status in table.status], padding=3)
        axes.invert_yaxis()
        axes.set(xlabel="seconds per step", xmargin=0.25)
        return figure
    variable = next(name for name in SYMBOLS if name in table)
    figure, (row,) = grid_of_axes(1, 2, 4, 4)
    for axes, (field, rows) in zip(row, table.groupby("field", sort=False)):
        for marker, (norm, curve) in zip(MARKERS, rows.groupby("norm")):
            rate = curve.rate.iloc[-1]
            axes.plot(
                curve[variable],
                curve.error,
                marker=marker,
                label=NORMS[norm] + (f", rate {rate:.2f}" if rate == rate else ""),
            )
        axes.set(xscale="log", yscale="log" if (rows.error > 0).all() else "linear")
        axes.set(xlabel=SYMBOLS[variable], ylabel=f"difference in ${field}$")
        axes.set_xticks(curve[variable], curve[variable].map("{:.3g}".format))
        axes.set_xticks([], minor=True)
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False)
    return figure


def plot_loop(table: pd.DataFrame, beside_jumps: pd.DataFrame, in_si: bool, with_moment: bool) -> Figure:
    """Draws the mean of u along the swept field, and the moment beside it if asked.

    Args:
        table: The rows of the loop, which get a dot each.
        beside_jumps: The rows on either side of each jump, so that it is drawn upright where it was found.
        in_si: Whether the fields are in A/m.
        with_moment: Whether to draw the moment too.
    """
    labels = {"along": "mean of $u$ along the field"}
    if with_moment:
        labels["moment"] = "moment along the field / saturated moment"
    figure, (panels,) = grid_of_axes(1, len(labels), 5 if with_moment else 6, 4, sharex=True, sharey=True)
    size, unit = (1e3, " (kA/m)") if in_si else (1, "")
    points = pd.concat([table.assign(is_row=True), beside_jumps.assign(is_row=False)])
    for axes, (column, label) in zip(panels, labels.items()):
        for branch, name in enumerate(("falling field", "rising field")):
            curve = points[points.branch == branch].sort_values("field", ascending=bool(branch))
            axes.plot(curve.field / size, curve[column], ".-", markevery=curve.is_row.tolist(), label=name)
        axes.set(xlabel=f"swept field{unit}", ylabel=label)
        axes.grid(color="0.9")
    panels[0].legend()
    return figure


def plot_spectrum(table: pd.DataFrame, in_si: bool) -> Figure:
    figure, ((axes,),) = grid_of_axes(1, 1, 6, 4)
    size, unit = (1e9, " (GHz)") if in_si else (1, "")
    highest = max((peak["frequency"] for peak in table.attrs["peaks"]), default=np.inf)
    shown = table[table.frequency <= 1.5 * highest]
    powers = by_source(shown)
    for source, power in list(powers.items())[:10]:
        axes.plot(shown.frequency / size, power, label=source.lstrip("_"))
    top = max(max(power.max() for power in powers.values()), 1e-30)
    axes.set(xlabel=f"frequency{unit}", ylabel="power", ylim=(1e-8 * top, 3 * top), yscale="log", xmargin=0)
    axes.legend()
    return figure


def plot_sweep(table: pd.DataFrame, keys: list[str]) -> Figure:
    """The final means against the first key that is no seed. Over seeds, their means and standard errors."""
    table = table[table.error == ""].assign(**{key: table[key].map(_plain) for key in keys})
    x, *others = [key for key in keys if not key.endswith("seed")] or keys[:1]
    figure, grid = grid_of_axes(2, 2, 4, 3, sharex=True)
    for axes, (name, label) in zip(
        grid.flat, {"ux": "$u_x$", "uy": "$u_y$", "uz": "$u_z$", "u_length": "$|u|$"}.items()
    ):
        for values, rows in table.groupby(others, sort=False) if others else [((), table)]:
            found = rows.groupby(x, sort=rows[x].dtype.kind in "if")[name].agg(["mean", "sem"])
            legend = ", ".join(f"{key} = {value}" for key, value in zip(others, values))
            axes.errorbar(found.index, found["mean"], found["sem"].fillna(0), marker="o", capsize=3, label=legend)
        axes.set(ylabel=f"final {label}", xlabel=_plain(x) if axes in grid[1] else "")
        if table[x].dtype.kind not in "if":
            axes.tick_params("x", labelrotation=30)
        elif 0 < 30 * table[x].min() < table[x].max() and not x.endswith("seed"):
            axes.set_xscale("log")
    if others:
        figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure


def _plain(value: Any) -> Any:
    """Matplotlib would set text between dollar signs as mathematics."""
    return value if type(value) in (int, float) else str(value).replace("$", r"\$")[:60]
