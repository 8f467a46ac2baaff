"""Draws the studies of the paper's four theorems, and puts their rates into docs/convergence.md."""

import pandas as pd
from drawing import COLOURS, FIGURES, SCHEMES, fill, markdown, read, write

from llbloch.runs.pictures import grid_of_axes
from llbloch.studies.plots import MARKERS, NORMS, draw_slope

PLAIN = {"L2": "L²", "H1": "H¹", "Linf": "L∞", "Linf(H1)": "L∞(H¹)", "L2(H2)": "L²(H²)", "L2(L2)": "L²(L²)"}
#: The order of both tables of rates in space.
SPACE_ERRORS = [(field, norm) for field in "uH" for norm in ("L2", "H1", "Linf")]
#: The powers of k in the paper's bounds, for L², H¹ and L∞.
PRINTED = {
    ("euler", "u"): ("1", "½", "1"),
    ("euler", "H"): ("½", "1", "1*"),
    ("crank-nicolson", "u"): ("2", "2", "1"),
    ("crank-nicolson", "H"): ("2", "2", "1*"),
}
LIMIT_SLOPES = {"smooth": 1, "edge of H2": 0.5, "incompatible": 0.25, "simulation 2": 1}


def shown(rate: float, expected: float) -> str:
    return f"{rate:.2f}" if abs(rate - expected) <= 0.15 else f"**{rate:.2f}**"


def worst(rows: pd.DataFrame) -> str:
    """The finest rates in space of one norm, manufactured / successive, each the worst of the schemes."""
    order = rows.degree.iloc[0] + (rows.norm.iloc[0] != "H1")
    finest = rows.groupby(["method", "scheme"]).rate.last().groupby("method")
    return " / ".join(shown(max(rates, key=lambda rate: abs(rate - order)), order) for _, rates in finest)


def space() -> None:
    table = pd.concat(read(f"space_rates_{dim}d") for dim in (1, 2, 3))
    for method, rows in table.groupby("method"):
        figure, grid = grid_of_axes(2, 3, 3.5, 3.3)
        for (field, dim), panel in rows[rows.scheme == "crank-nicolson"].groupby(["field", "dim"]):
            axes = grid["uH".index(field), dim - 1]
            for (degree, norm), curve in panel.groupby(["degree", "norm"]):
                style = {"L2": "o-", "H1": "s--", "Linf": "^:"}[norm]
                axes.loglog(
                    1 / curve.h, curve.error, style, c=COLOURS[degree - 1], label=f"$r = {degree}$, {NORMS[norm]}"
                )
                if norm == "L2":
                    draw_slope(axes, 1 / curve.h, curve.error, -degree - 1)
            axes.set_xscale("log", base=2)
            axes.xaxis.set_major_formatter("{x:g}")
            axes.set(title=f"{dim}D", xlabel="$1/h$", ylabel=f"error of ${field}$")
        figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
        write(figure, f"space_{method}")
    groups, lines = table.groupby(["degree", "field", "norm", "dim"]), []
    for degree in (1, 2, 3):
        for field, norm in SPACE_ERRORS:
            order = degree + (norm != "H1")
            printed = f"{order}{', log' * (norm == 'Linf')}{'*' * ((field, norm) == ('H', 'Linf'))}"
            line = {"r": degree, "norm": f"{field}, {PLAIN[norm]}", "printed": printed}
            line["expected"] = f"{order}{', log' * (norm == 'Linf' and degree == 1)}"
            lines.append(line | {f"{d}D": worst(groups.get_group((degree, field, norm, d))) for d in (1, 2, 3)})
    fill("convergence.md", "space", markdown(pd.DataFrame(lines)))


def finer() -> None:
    table, lines = pd.concat(map(pd.read_csv, sorted(FIGURES.glob("full/*.csv")))), []
    for (degree, dim), rows in table.groupby(["degree", "dim"]):
        line = {"r": degree, "finest mesh": f"{1 / rows.h.min():.0f}{'²³'[dim - 2]}"}
        for field, norm in SPACE_ERRORS:
            line[f"{field}, {PLAIN[norm]}"] = worst(rows[(rows.field == field) & (rows.norm == norm)])
        lines.append(line)
    fill("convergence.md", "finer", markdown(pd.DataFrame(lines)))
    figure, grid = grid_of_axes(2, 2, 4, 3)
    largest = table[(table.degree == 1) & (table.norm == "Linf") & (table.scheme == "crank-nicolson")]
    for (field, dim, method), curve in largest.groupby(["field", "dim", "method"]):
        axes = grid["uH".index(field), dim - 2]
        style = "o-" if method == "manufactured" else "s--"
        axes.semilogx(1 / curve.h, curve.error / curve.h**2, style, base=2, label=method)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set(title=f"{dim}D", xlabel="$1/h$", ylabel=rf"$L^\infty$ error of ${field}$, over $h^2$")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=2)
    write(figure, "space_logarithm")


def time() -> None:
    table = read("time_rates")
    figure, (row,) = grid_of_axes(1, 2, 4.2, 3.8)
    for colour, marker, (name, label) in zip(COLOURS, MARKERS, SCHEMES.items()):
        for field, style in (("u", "-"), ("H", ":")):
            curve = table[(table.scheme == name) & (table.field == field) & (table.norm == "L2")]
            for axes, x in zip(row, ("step", "linear_iterations")):
                axes.loglog(curve[x], curve.error, style, c=colour, marker=marker, label=f"{label}, ${field}$")
            if field == "u":
                draw_slope(row[0], curve.step, curve.error, 1 + list(SCHEMES).index(name), 0.4)
    for axes, label in zip(row, ("mean step $k$", "applications of the preconditioner")):
        axes.set(xlabel=label, ylabel="largest $L^2$ error")
        axes.tick_params(which="minor", labelbottom=False)
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    write(figure, "time_rates")
    finest, lines = table.groupby(["scheme", "field", "norm"]).rate.last(), []
    for (name, field), powers in PRINTED.items():
        order = 1 if name == "euler" else 2
        for norm, power in zip(("L2", "H1", "Linf"), powers):
            lines.append(
                (SCHEMES[name], f"{field}, {PLAIN[norm]}", power, order, shown(finest[name, field, norm], order))
            )
    fill(
        "convergence.md",
        "time",
        markdown(pd.DataFrame(lines, columns=["scheme", "norm", "printed", "expected", "measured"])),
    )


def limit() -> None:
    table, lines = read("limit_rates"), []
    figure, (row,) = grid_of_axes(1, 4, 2.9, 3.2)
    for axes, (data, slope) in zip(row, LIMIT_SLOPES.items()):
        line = {
            "data": data.replace("H2", "H²"),
            "printed": "½",
            "expected": f"{slope:g}",
        }
        for marker, ((field, norm), curve) in zip(MARKERS, table[table.data == data].groupby(["field", "norm"])):
            axes.loglog(curve.epsilon, curve.error, marker=marker, label=f"${field}$ in {NORMS[norm]}")
            line[f"{field}, {PLAIN[norm]}"] = shown(curve.rate.iloc[-1], slope)
        lowest = table[table.data == data].groupby("epsilon", sort=False).error.min()
        draw_slope(axes, lowest.index, lowest, slope, 0.7 ** (1 + slope))
        axes.set(title=data.replace("H2", "$H^2$"), xlabel=r"$\varepsilon$")
        bounds = table[table.data == data].bound
        lines.append(line | {"largest ‖uᵋ‖ in H¹": f"{bounds.min():.2f} to {bounds.max():.2f}"})
    row[0].set_ylabel(r"difference from $\lambda_e = 0$")
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    write(figure, "limit_rates")
    fill("convergence.md", "limit", markdown(pd.DataFrame(lines)))


def uniformity() -> None:
    figure, (row,) = grid_of_axes(1, 3, 3.6, 3.3)
    errors, decay = read("limit_space_errors"), read("limit_decay")
    for i, (epsilon, rows) in enumerate(errors[errors.field == "u"].groupby("lambda_e", sort=False)):
        style = {"c": COLOURS[i], "lw": 3.2 - 0.6 * i, "label": rf"$\lambda_e$ = {epsilon:g}"}
        for axes, norm in zip(row, ("L2", "H1")):
            curve = rows[rows.norm == norm]
            axes.loglog(1 / curve.h, curve.error, **style)
            if epsilon == 0:
                draw_slope(axes, 1 / curve.h, curve.error, -2 if norm == "L2" else -1, 1.25)
                axes.set(xlabel="$1/h$", ylabel=rf"$\max_n\,\|u_h^n - u_{{h/2}}^n\|$ in {NORMS[norm]}")
                axes.set_xticks(1 / curve.h, (1 / curve.h).round().astype(int))
                axes.set_xticks([], minor=True)
        row[2].semilogy("t", "H1", data=decay[decay.lambda_e == epsilon], **style)
    row[2].set(xlabel="$t$", ylabel=r"$\|u\|$ in $H^1$")
    row[2].legend()
    write(figure, "limit_uniformity")


def identity() -> None:
    table = read("energy_identity")
    figure, ((axes,),) = grid_of_axes(1, 1, 6, 3.6)
    for (name, rtol), curve in table.groupby(["scheme", "snes_rtol"], sort=False):
        axes.semilogy(curve.t, curve.defect.abs().clip(1e-18), ".", label=f"{SCHEMES[name]}, tolerance {rtol:g}")
    axes.set(xlabel="$t$", ylabel=r"$|E^{n+1} - E^n + k\cdot\mathrm{dissipation}|$")
    figure.legend(loc="outside upper center", ncols=2)
    write(figure, "energy_identity")
    extremes = table.groupby(["scheme", "snes_rtol"], sort=False).defect.agg(least="min", greatest="max")
    extremes = extremes.map("{:.1e}".format).reset_index().replace(SCHEMES)
    fill("convergence.md", "identity", markdown(extremes))


if __name__ == "__main__":
    for draw in (space, finer, time, limit, uniformity, identity):
        draw()
