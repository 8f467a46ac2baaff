"""Draws paper_figures/preconditioners.png from the table of preconditioners.py, and fills in docs/performance.md.

Run it as `python -m experiments.benchmarks.draw_preconditioners`.
"""

import pandas as pd
from matplotlib.figure import Figure

from experiments.drawing import COLOURS, MARKERS, fill, markdown, mesh_label, read, write
from llbloch.runs.pictures import grid_of_axes

QUANTITIES = {"iterations": "iterations per Newton step", "seconds": "seconds per step"}


def costs_figure(table: pd.DataFrame) -> Figure:
    """Returns the iterations and the seconds against the mesh, with a column for each λe."""
    by_lambda_e = table.groupby("lambda_e", sort=False)
    meshes = table.cells.unique()
    figure, grid = grid_of_axes(len(QUANTITIES), len(by_lambda_e), 2.7, 2.6)
    for row, (quantity, label) in zip(grid, QUANTITIES.items()):
        row[0].set_ylabel(label)
        for axes, (lambda_e, rows) in zip(row, by_lambda_e):
            for colour, marker, (solver, curve) in zip(COLOURS, MARKERS, rows.groupby("solver", sort=False)):
                axes.loglog(curve.cells, curve[quantity], c=colour, marker=marker, label=solver)
            axes.set_ylim(table[quantity].min() / 1.5, table[quantity].max() * 1.5)
            axes.set_xticks(meshes, [f"${cells}^2$" for cells in meshes])
            axes.set_xticks([], minor=True)
            axes.set(title=rf"$\lambda_e = {lambda_e:g}$", xlabel="cells")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=len(MARKERS))
    return figure


def finest_text(table: pd.DataFrame) -> str:
    """Returns a table of the costs on the finest mesh."""
    finest = table[table.cells == table.cells.max()].copy()
    costs = finest.iterations.map("{:.0f}, ".format) + finest.seconds.map("{:.2g} s".format)
    finest["cost"] = costs.where(finest.seconds.notna(), "fails")
    by_solver = finest.pivot_table("cost", "lambda_e", "solver", aggfunc="first", sort=False)
    by_solver.index = by_solver.index.map("{:g}".format)
    return markdown(by_solver.reset_index(names=f"λe at {mesh_label(finest.cells.max(), 2)}"))


def main() -> None:
    table = read("preconditioners")
    write(costs_figure(table), "preconditioners")
    fill("performance.md", "preconditioners", finest_text(table))


if __name__ == "__main__":
    main()
