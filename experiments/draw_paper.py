"""Draws the counterpart of each figure in the paper."""

import numpy as np
from drawing import fill, markdown, read, write

from llbloch.runs.pictures import draw_vectors, grid_of_axes
from llbloch.studies.plots import MARKERS, NORMS, draw_slope


def snapshots() -> None:
    for (number, field), table in read("snapshots").groupby(["simulation", "field"]):
        figure, grid = grid_of_axes(2, 3, 3.3, 2.7, sharex=True, sharey=True)
        x, y = np.unique(table.x), np.unique(table.y)
        for axes, (t, rows) in zip(grid.flat, table.groupby("t")):
            values = rows[["vx", "vy", "vz"]].to_numpy().reshape(len(x), len(y), 3)
            spreads, means = values.std(axis=(0, 1)), np.abs(values.mean(axis=(0, 1)))
            # What varies most, or in a field that has become uniform what is largest.
            colour = np.argmax(spreads if spreads.max() > 1e-2 * means.max() else means)
            draw_vectors(axes, x, y, values, f"${field}_{'xyz'[colour]}$", colour=colour)
            axes.set(title=f"$t = {t:g}$", xlabel="$x$", ylabel="$y$", xlim=(0, 1), ylim=(0, 1))
            axes.set(xticks=[0, 0.5, 1], yticks=[0, 0.5, 1])
            axes.label_outer()
        write(figure, f"simulation{number}_{field}")


def errors() -> None:
    published = read("published")
    for number, table in published.groupby("simulation"):
        figure, (row,) = grid_of_axes(1, 2, 4, 3.6)
        for axes, field in zip(row, "uH"):
            for marker, (norm, curve) in zip(MARKERS, table[table.field == field].groupby("norm")):
                axes.loglog(curve.cells, curve.computed, marker=marker, label=NORMS[norm])
                if norm != "Linf":
                    draw_slope(axes, curve.cells, curve.computed, *((-1, 1.8) if norm == "H1" else (-2, 0.5)))
            rows = table[table.field == field]
            axes.plot(rows.cells, rows.published, "o", ms=9, mfc="none", mec="k", mew=0.6, label="published")
            axes.set(xlabel="$1/h$", ylabel=rf"$\max_n\,\|{field}_h^n - {field}_{{h/2}}^n\|$")
            axes.set_xticks(curve.cells, curve.cells)
            axes.set_xticks([], minor=True)
            axes.legend(loc="lower left")
        write(figure, f"simulation{number}_errors")
    gap = (published.computed / published.published - 1).abs().groupby(published.simulation)
    summary = gap.agg(values="size", median="median", largest="max").reset_index()
    summary[["median", "largest"]] = summary[["median", "largest"]].map("{:.1%}".format)
    fill("paper.md", "agreement", markdown(summary.rename(columns={"median": "median gap", "largest": "largest gap"})))


def energies() -> None:
    figure, grid = grid_of_axes(2, 2, 4, 3)
    for axes, ((varied, mu), table) in zip(grid.flat, read("energy").groupby(["varied", "mu"], sort=False)):
        for style, (value, curve) in zip([":", "-.", "--", "-"], table.groupby(varied, sort=False)):
            axes.plot(curve.t, curve.energy, style, label=f"$h = 1/{value}$" if varied == "cells" else f"$k = {value}$")
        fixed = f"$k = {table.step.iloc[0]}$" if varied == "cells" else f"$h = 1/{table.cells.iloc[0]}$"
        axes.set(title=rf"$\mu = {mu}$, {fixed}", xlabel="$t$", ylabel="energy", yscale="log" if mu < 0 else "linear")
        axes.legend()
    write(figure, "simulation3_energy")


if __name__ == "__main__":
    snapshots()
    errors()
    energies()
