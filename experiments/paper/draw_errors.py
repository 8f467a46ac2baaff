"""Draws paper_figures/simulation{1,2}_errors.png from the table of errors.py, and fills in docs/paper.md.

Run it as `python -m experiments.paper.draw_errors`.
"""

import pandas as pd
from matplotlib.axes import Axes

from experiments.drawing import fill, markdown, read, write
from llbloch.runs.pictures import grid_of_axes
from llbloch.studies.plots import MARKERS, NORMS, draw_slope


def draw_field(axes: Axes, rows: pd.DataFrame, field: str) -> None:
    """Draws our errors of one field as lines, and the published ones as circles."""
    for marker, (norm, curve) in zip(MARKERS, rows.groupby("norm")):
        axes.loglog(curve.cells, curve.computed, marker=marker, label=NORMS[norm])
        if norm == "H1":
            draw_slope(axes, curve.cells, curve.computed, order=-1, offset=1.8)
        elif norm == "L2":
            draw_slope(axes, curve.cells, curve.computed, order=-2, offset=0.5)
    axes.plot(rows.cells, rows.published, "o", ms=9, mfc="none", mec="k", mew=0.6, label="published")
    axes.set(xlabel="$1/h$", ylabel=rf"$\max_n\,\|{field}_h^n - {field}_{{h/2}}^n\|$")
    meshes = rows.cells.unique()
    axes.set_xticks(meshes, meshes)
    axes.set_xticks([], minor=True)
    axes.legend(loc="lower left")


def agreement(table: pd.DataFrame) -> pd.DataFrame:
    """Returns how far our values are from the published ones, in each simulation."""
    gaps = (table.computed / table.published - 1).abs().groupby(table.simulation)
    columns = {
        "values": gaps.size(),
        "median gap": gaps.median().map("{:.1%}".format),
        "largest gap": gaps.max().map("{:.1%}".format),
    }
    return pd.DataFrame(columns).reset_index()


def main() -> None:
    table = read("published")
    for number, rows in table.groupby("simulation"):
        figure, grid = grid_of_axes(1, 2, 4, 3.6)
        for axes, field in zip(grid.flat, ("u", "H")):
            draw_field(axes, rows[rows.field == field], field)
        write(figure, f"simulation{number}_errors")
    fill("paper.md", "agreement", markdown(agreement(table)))


if __name__ == "__main__":
    main()
