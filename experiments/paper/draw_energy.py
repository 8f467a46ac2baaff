"""Draws paper_figures/simulation3_energy.png from the table of energy.py.

Run it as `python -m experiments.paper.draw_energy`.
"""

from experiments.drawing import read, write
from llbloch.runs.pictures import grid_of_axes

LINE_STYLES = [":", "-.", "--", "-"]
#: How a value of each column is written in a title or a legend.
LABELS = {"cells": "$h = 1/{}$", "step": "$k = {}$"}


def main() -> None:
    figure, grid = grid_of_axes(2, 2, 4, 3)
    panels = read("energy").groupby(["varied", "mu"], sort=False)
    for axes, ((varied, mu), rows) in zip(grid.flat, panels):
        for style, (value, curve) in zip(LINE_STYLES, rows.groupby(varied, sort=False)):
            axes.plot(curve.t, curve.energy, style, label=LABELS[varied].format(value))
        fixed = "step" if varied == "cells" else "cells"
        fixed_label = LABELS[fixed].format(rows[fixed].iloc[0])
        axes.set(title=rf"$\mu = {mu}$, {fixed_label}", xlabel="$t$", ylabel="energy")
        if mu < 0:
            axes.set_yscale("log")
        axes.legend()
    write(figure, "simulation3_energy")


if __name__ == "__main__":
    main()
