"""Draws paper_figures/limit_rates.png from the table of limit_rates.py, and fills in docs/convergence.md.

Run it as `python -m experiments.rates.draw_limit_rates`.
"""

import itertools

import pandas as pd
from matplotlib.figure import Figure

from experiments.drawing import COLOURS, SCHEME_LABELS, fill, markdown, read, write
from experiments.rates.tables import PAGE, error_text, rate_text
from llbloch.runs.pictures import grid_of_axes
from llbloch.studies.plots import MARKERS, NORMS, draw_slope

#: The expected power of ε, for each kind of initial data.
ORDERS = {"smooth": 1, "edge of H2": 0.5, "incompatible": 0.25, "simulation 2": 1}
TABLES = {"euler": "limit_rates", "galerkin 4": "limit_rates_galerkin"}


def differences_figure(table: pd.DataFrame) -> Figure:
    """Returns the differences from λe = 0 against ε, with a plot for each kind of data. Euler's lines are dotted."""
    figure, grid = grid_of_axes(1, len(ORDERS), 2.9, 3.2)
    for axes, (data, order) in zip(grid.flat, ORDERS.items()):
        rows = table[table.data == data]
        for colour, marker, ((field, norm), curves) in zip(COLOURS, MARKERS, rows.groupby(["field", "norm"])):
            euler, galerkin = (curves[curves.scheme == scheme] for scheme in TABLES)
            axes.loglog(galerkin.epsilon, galerkin.error, c=colour, marker=marker, label=f"${field}$ in {NORMS[norm]}")
            axes.loglog(euler.epsilon, euler.error, ":", c=colour)
        lowest = rows.groupby("epsilon", sort=False).error.min()
        draw_slope(axes, lowest.index, lowest, order=order, offset=0.7 ** (1 + order))
        axes.set(title=data.replace("H2", "$H^2$"), xlabel=r"$\varepsilon$")
    first = grid[0, 0]
    first.plot([], [], ":", c="0.3", label="the same with Euler")
    first.set_ylabel(r"difference from $\lambda_e = 0$")
    figure.legend(*first.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def rates_table(table: pd.DataFrame) -> pd.DataFrame:
    """Returns the rates at the smallest ε, beside the paper's bound and the expected order."""
    lines = []
    for (data, order), scheme in itertools.product(ORDERS.items(), TABLES):
        rows = table[(table.data == data) & (table.scheme == scheme)]
        line = {"data": data.replace("H2", "H²"), "scheme": SCHEME_LABELS[scheme]}
        line |= {"printed": "½", "expected": f"{order:g}"}
        for (field, norm), curve in rows.groupby(["field", "norm"]):
            line[error_text(field, norm)] = rate_text(curve.rate.iloc[-1], order)
        line["largest ‖uᵋ‖ in H¹"] = f"{rows.bound.min():.2f} to {rows.bound.max():.2f}"
        lines.append(line)
    return pd.DataFrame(lines)


def main() -> None:
    table = pd.concat(read(name).assign(scheme=scheme) for scheme, name in TABLES.items())
    write(differences_figure(table), "limit_rates")
    fill(PAGE, "limit", markdown(rates_table(table)))


if __name__ == "__main__":
    main()
