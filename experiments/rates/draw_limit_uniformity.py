"""Draws paper_figures/limit_uniformity.png from the tables of limit_uniformity.py.

Run it as `python -m experiments.rates.draw_limit_uniformity`.
"""

import pandas as pd
from matplotlib.axes import Axes

from experiments.drawing import COLOURS, read, write
from llbloch.runs.pictures import grid_of_axes
from llbloch.studies.plots import NORMS, draw_slope

#: The expected order in h, by norm.
ORDERS = {"L2": 2, "H1": 1}


def line_style(number: int, lambda_e: float) -> dict[str, str | float]:
    """Returns the style of one value's curves. Each is thinner than the last, since they lie on one another."""
    return {"c": COLOURS[number], "lw": 3.2 - 0.6 * number, "label": rf"$\lambda_e$ = {lambda_e:g}"}


def draw_errors(axes: Axes, errors: pd.DataFrame, norm: str) -> None:
    """Draws the error of u in one norm against 1/h, for each λe."""
    rows = errors[(errors.field == "u") & (errors.norm == norm)]
    for number, (lambda_e, curve) in enumerate(rows.groupby("lambda_e", sort=False)):
        axes.loglog(1 / curve.h, curve.error, **line_style(number, lambda_e))
    limit = rows[rows.lambda_e == 0]
    cells = 1 / limit.h
    draw_slope(axes, cells, limit.error, order=-ORDERS[norm], offset=1.25)
    axes.set(xlabel="$1/h$", ylabel=rf"$\max_n\,\|u_h^n - u_{{h/2}}^n\|$ in {NORMS[norm]}")
    axes.set_xticks(cells, cells.round().astype(int))
    axes.set_xticks([], minor=True)


def draw_decay(axes: Axes, decay: pd.DataFrame) -> None:
    """Draws the H¹ norm of u against time, for each λe."""
    for number, (lambda_e, curve) in enumerate(decay.groupby("lambda_e", sort=False)):
        axes.semilogy(curve.t, curve.H1, **line_style(number, lambda_e))
    axes.set(xlabel="$t$", ylabel=r"$\|u\|$ in $H^1$")
    axes.legend()


def main() -> None:
    figure, grid = grid_of_axes(1, 3, 3.6, 3.3)
    errors = read("limit_space_errors")
    draw_errors(grid[0, 0], errors, "L2")
    draw_errors(grid[0, 1], errors, "H1")
    draw_decay(grid[0, 2], read("limit_decay"))
    write(figure, "limit_uniformity")


if __name__ == "__main__":
    main()
