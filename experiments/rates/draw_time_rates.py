"""Draws paper_figures/time_rates.png from the table of time_rates.py, and fills in docs/convergence.md.

Run it as `python -m experiments.rates.draw_time_rates`.
"""

import pandas as pd
from matplotlib.figure import Figure

from experiments.drawing import COLOURS, MARKERS, SCHEME_LABELS, fill, markdown, read, write
from experiments.rates.tables import PAGE, error_text, rate_text
from llbloch.runs.pictures import grid_of_axes
from llbloch.studies.plots import draw_slope

ORDERS = {"euler": 1, "crank-nicolson": 2, "adaptive": 3, "bdf2": 2, "galerkin 2": 2, "galerkin 4": 4, "galerkin 6": 6}
#: The powers of k in the paper's bounds, by scheme and field.
PRINTED = {
    ("euler", "u"): {"L2": "1", "H1": "½", "Linf": "1"},
    ("euler", "H"): {"L2": "½", "H1": "1", "Linf": "1*"},
    ("crank-nicolson", "u"): {"L2": "2", "H1": "2", "Linf": "1"},
    ("crank-nicolson", "H"): {"L2": "2", "H1": "2", "Linf": "1*"},
}
#: The schemes with given steps that the paper does not have.
OTHERS = "bdf2", "galerkin 2", "galerkin 4", "galerkin 6"
#: Galerkin 2 would hide behind Crank–Nicolson.
DRAWN = [scheme for scheme in ORDERS if scheme != "galerkin 2"]
FIELD_STYLES = {"u": "-", "H": ":"}


def errors_figure(table: pd.DataFrame) -> Figure:
    """Returns the L² errors against the step, and against the work."""
    figure, grid = grid_of_axes(1, 2, 5.0, 4.4)
    by_step, by_work = grid.flat
    for colour, marker, scheme in zip(COLOURS, MARKERS, DRAWN, strict=True):
        for field, line_style in FIELD_STYLES.items():
            curve = table[(table.scheme == scheme) & (table.field == field) & (table.norm == "L2")]
            style = {"c": colour, "marker": marker, "label": f"{SCHEME_LABELS[scheme]}, ${field}$"}
            by_step.loglog(curve.step, curve.error, line_style, **style)
            by_work.loglog(curve.linear_iterations, curve.error, line_style, **style)
            if field == "u":
                draw_slope(by_step, curve.step, curve.error, order=ORDERS[scheme], offset=0.4)
    by_step.set_xlabel("mean step $k$")
    by_work.set_xlabel("applications of the preconditioner")
    for axes in grid.flat:
        axes.set_ylabel("largest $L^2$ error")
        axes.tick_params(which="minor", labelbottom=False)
    figure.legend(*by_step.get_legend_handles_labels(), loc="outside upper center", ncols=6)
    return figure


def rates_table(table: pd.DataFrame) -> pd.DataFrame:
    """Returns the finest rates of the schemes with given steps, beside the paper's bounds and the expected orders."""
    finest = table.groupby(["scheme", "field", "norm"]).rate.last()
    lines = []
    for (scheme, field), powers in PRINTED.items():
        for norm, power in powers.items():
            line = {
                "scheme": SCHEME_LABELS[scheme],
                "norm": error_text(field, norm),
                "printed": power,
                "expected": ORDERS[scheme],
                "measured": rate_text(finest[scheme, field, norm], ORDERS[scheme]),
            }
            lines.append(line)
    for scheme in OTHERS:
        line = {"scheme": SCHEME_LABELS[scheme], "norm": error_text("u", "L2"), "printed": ""}
        order = ORDERS[scheme]
        lines.append(line | {"expected": order, "measured": rate_text(finest[scheme, "u", "L2"], order)})
    return pd.DataFrame(lines)


def main() -> None:
    table = read("time_rates")
    write(errors_figure(table), "time_rates")
    fill(PAGE, "time", markdown(rates_table(table)))


if __name__ == "__main__":
    main()
