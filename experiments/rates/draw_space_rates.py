"""Draws paper_figures/space_*.png from the tables of space_rates.py, and fills in docs/convergence.md.

Run it as `python -m experiments.rates.draw_space_rates`.
"""

import itertools

import pandas as pd
from matplotlib.figure import Figure

from experiments.drawing import COLOURS, fill, markdown, mesh_label, read, write
from experiments.paths import FIGURES
from experiments.rates.tables import PAGE, error_text, rate_text
from llbloch.runs.pictures import grid_of_axes
from llbloch.studies.plots import NORMS, draw_slope

FIELDS = ["u", "H"]
NORM_STYLES = {"L2": "o-", "H1": "s--", "Linf": "^:"}
METHOD_STYLES = {"manufactured": "o-", "successive": "s--"}
#: The field and the norm of each error, in the order of both tables.
ERRORS = list(itertools.product(FIELDS, NORM_STYLES))
#: The tables cover every scheme, and the figures show this one.
DRAWN_SCHEME = "crank-nicolson"


def expected_order(degree: int, norm: str) -> int:
    """Returns the order in h of the best approximation."""
    return degree if norm == "H1" else degree + 1


def worst_rates(rows: pd.DataFrame, degree: int, field: str, norm: str) -> str:
    """Returns the finest rates of one error as "manufactured / successive", each the worst of the schemes."""
    rows = rows[(rows.field == field) & (rows.norm == norm)]
    order = expected_order(degree, norm)
    finest = rows.groupby(["method", "scheme"]).rate.last()
    texts = []
    for _, rates in finest.groupby("method"):
        worst = max(rates, key=lambda rate: abs(rate - order))
        texts.append(rate_text(worst, order))
    return " / ".join(texts)


def errors_figure(rows: pd.DataFrame) -> Figure:
    """Returns one method's errors against 1/h, with a row for each field and a column for each dimension."""
    figure, grid = grid_of_axes(2, 3, 3.5, 3.3)
    for (field, dim), panel in rows[rows.scheme == DRAWN_SCHEME].groupby(["field", "dim"]):
        axes = grid[FIELDS.index(field), dim - 1]
        for (degree, norm), curve in panel.groupby(["degree", "norm"]):
            label = f"$r = {degree}$, {NORMS[norm]}"
            axes.loglog(1 / curve.h, curve.error, NORM_STYLES[norm], c=COLOURS[degree - 1], label=label)
            if norm == "L2":
                draw_slope(axes, 1 / curve.h, curve.error, order=-expected_order(degree, norm))
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set(title=f"{dim}D", xlabel="$1/h$", ylabel=f"error of ${field}$")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    return figure


def rates_table(table: pd.DataFrame) -> pd.DataFrame:
    """Returns the rates in each dimension, beside the paper's bound and the expected order."""
    lines = []
    for degree, rows in table.groupby("degree"):
        for field, norm in ERRORS:
            printed = expected = str(expected_order(degree, norm))
            if norm == "Linf":
                printed += ", log*" if field == "H" else ", log"
                if degree == 1:
                    expected += ", log"
            line = {"r": degree, "norm": error_text(field, norm), "printed": printed, "expected": expected}
            for dim, of_dim in rows.groupby("dim"):
                line[f"{dim}D"] = worst_rates(of_dim, degree, field, norm)
            lines.append(line)
    return pd.DataFrame(lines)


def finer_table(finer: pd.DataFrame) -> pd.DataFrame:
    """Returns the rates on the meshes of `make figures-full`."""
    lines = []
    for (degree, dim), rows in finer.groupby(["degree", "dim"]):
        line = {"r": degree, "finest mesh": mesh_label(round(1 / rows.h.min()), dim)}
        for field, norm in ERRORS:
            line[error_text(field, norm)] = worst_rates(rows, degree, field, norm)
        lines.append(line)
    return pd.DataFrame(lines)


def logarithm_figure(finer: pd.DataFrame) -> Figure:
    """Returns the L∞ errors of degree 1 over h², on axes where a factor log(1/h) is a straight line."""
    figure, grid = grid_of_axes(2, 2, 4, 3)
    rows = finer[(finer.degree == 1) & (finer.norm == "Linf") & (finer.scheme == DRAWN_SCHEME)]
    for (field, dim, method), curve in rows.groupby(["field", "dim", "method"]):
        axes = grid[FIELDS.index(field), dim - 2]
        axes.semilogx(1 / curve.h, curve.error / curve.h**2, METHOD_STYLES[method], base=2, label=method)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set(title=f"{dim}D", xlabel="$1/h$", ylabel=rf"$L^\infty$ error of ${field}$, over $h^2$")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure


def main() -> None:
    table = pd.concat(read(f"space_rates_{dim}d") for dim in (1, 2, 3))
    for method, rows in table.groupby("method"):
        write(errors_figure(rows), f"space_{method}")
    fill(PAGE, "space", markdown(rates_table(table)))

    finer = pd.concat(pd.read_csv(path) for path in sorted(FIGURES.glob("full/*.csv")))
    write(logarithm_figure(finer), "space_logarithm")
    fill(PAGE, "finer", markdown(finer_table(finer)))


if __name__ == "__main__":
    main()
