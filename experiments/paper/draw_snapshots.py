"""Draws paper_figures/simulation{1,2}_{u,H}.png from the table of snapshots.py.

Run it as `python -m experiments.paper.draw_snapshots`.
"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from experiments.drawing import read, write
from llbloch.runs.pictures import draw_vectors, grid_of_axes

#: A field counts as uniform once its spread is below this fraction of its mean.
UNIFORM = 1e-2


def coloured_component(values: np.ndarray) -> int:
    """Returns the component of [x, y, component] that varies most, or the largest if the field is uniform."""
    spreads = values.std(axis=(0, 1))
    means = np.abs(values.mean(axis=(0, 1)))
    if spreads.max() > UNIFORM * means.max():
        return int(spreads.argmax())
    return int(means.argmax())


def snapshots(table: pd.DataFrame, field: str) -> Figure:
    """Returns a picture of one field at each of its six times."""
    figure, grid = grid_of_axes(2, 3, 3.3, 2.7, sharex=True, sharey=True)
    x = np.unique(table.x)
    y = np.unique(table.y)
    for axes, (t, rows) in zip(grid.flat, table.groupby("t")):
        values = rows[["vx", "vy", "vz"]].to_numpy().reshape(len(x), len(y), -1)
        component = coloured_component(values)
        draw_vectors(axes, x, y, values, f"${field}_{'xyz'[component]}$", colour=component)
        axes.set(title=f"$t = {t:g}$", xlabel="$x$", ylabel="$y$", xlim=(0, 1), ylim=(0, 1))
        axes.set(xticks=[0, 0.5, 1], yticks=[0, 0.5, 1])
        axes.label_outer()
    return figure


def main() -> None:
    for (number, field), table in read("snapshots").groupby(["simulation", "field"]):
        write(snapshots(table, field), f"simulation{number}_{field}")


if __name__ == "__main__":
    main()
