"""Draws paper_figures/work_precision.png from the tables of work_precision.py, and fills in docs/schemes.md.

Run it as `python -m experiments.rates.draw_work_precision`.
"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from experiments.drawing import COLOURS, MARKERS, SCHEME_LABELS, fill, markdown, read, write
from llbloch.runs.pictures import grid_of_axes

TITLES = {"simulation_1": "simulation 1", "simulation_2": "simulation 2", "stiff_film": "stiff film"}
#: The errors at which the table compares the schemes.
ERRORS = 1e-3, 1e-5, 1e-8


def errors_figure(tables: dict[str, pd.DataFrame]) -> Figure:
    """Returns the error against the seconds, with a plot for each problem. A run that warned has a hollow marker."""
    figure, grid = grid_of_axes(1, len(tables), 3.7, 3.9)
    for axes, (problem, table) in zip(grid.flat, tables.items()):
        for colour, marker, (scheme, curve) in zip(COLOURS, MARKERS, table.groupby("scheme", sort=False)):
            axes.loglog(curve.seconds, curve.error, c=colour, marker=marker, label=SCHEME_LABELS[scheme])
            warned = curve[curve.warned]
            axes.plot(warned.seconds, warned.error, marker, c=colour, markerfacecolor="white")
        axes.set(title=TITLES[problem], xlabel="seconds")
        axes.tick_params(which="minor", labelbottom=False)
    grid[0, 0].set_ylabel("largest $L^2$ error")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=len(MARKERS))
    return figure


def seconds_for(curve: pd.DataFrame, error: float) -> float:
    """Returns the seconds that a scheme needs for an error, between its two nearest runs, or NaN if none met it."""
    meeting = np.flatnonzero(curve.error <= error)
    if not len(meeting):
        return np.nan
    pair = curve.iloc[max(meeting[0] - 1, 0) : meeting[0] + 1][::-1]
    return float(np.exp(np.interp(np.log(error), np.log(pair.error), np.log(pair.seconds))))


def seconds_text(tables: dict[str, pd.DataFrame]) -> str:
    """Returns a table of each scheme's seconds for each error, with the least in bold."""
    lines = []
    for problem, table in tables.items():
        for error in ERRORS:
            seconds = {name: seconds_for(curve, error) for name, curve in table.groupby("scheme", sort=False)}
            least = np.nanmin([np.inf, *seconds.values()])
            line = {"problem": TITLES[problem], "error": f"1e{np.log10(error):.0f}"}
            for name, value in seconds.items():
                text = "" if np.isnan(value) else f"{float(f'{value:.2g}'):g}"
                line[SCHEME_LABELS[name]] = f"**{text}**" if value == least else text
            lines.append(line)
    return markdown(pd.DataFrame(lines))


def main() -> None:
    tables = {problem: read(f"work_precision_{problem}") for problem in TITLES}
    write(errors_figure(tables), "work_precision")
    fill("schemes.md", "work", seconds_text(tables))


if __name__ == "__main__":
    main()
