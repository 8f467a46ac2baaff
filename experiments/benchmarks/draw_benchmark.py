"""Draws paper_figures/cost.png from the tables of benchmark.py, and fills in docs/performance.md.

Run it as `python -m experiments.benchmarks.draw_benchmark`.
"""

import pandas as pd
from matplotlib.figure import Figure

from experiments.drawing import COLOURS, fill, markdown, mesh_label, read, write
from llbloch.runs.pictures import single_axes

PAGE = "performance.md"
#: Three components of u and three of H.
UNKNOWNS_PER_NODE = 6
#: The benchmark's machine has so many cores. More ranks than that show only the iterations.
CORES = 2
RIVAL_MARKERS = {"FEniCS": "s", "direct, factors reused": "^"}


def read_part(part: str) -> pd.DataFrame:
    """Returns the table of one of the benchmark's parts, with a label for each mesh."""
    table = read(f"benchmark_{part}")
    table["mesh"] = [mesh_label(cells, dim) for cells, dim in zip(table.cells, table.dim)]
    return table


def comparison_text(table: pd.DataFrame) -> str:
    """Returns a table of each solver's seconds per step, and their ratio to the default's, which comes first."""
    lines = []
    for (case, mesh), rows in table.groupby(["case", "mesh"], sort=False):
        default, *rivals = rows.itertuples()
        line = {"case": f"`{case}`", "mesh": mesh, "default": f"{default.seconds_per_step:.2g} s"}
        for rival in rivals:
            ratio = rival.seconds_per_step / default.seconds_per_step
            decimals = 0 if ratio > 10 else 1
            line[rival.solver] = f"{rival.seconds_per_step:.2g} s, **{ratio:.{decimals}f}×**"
        largest_gap = (rows.energy / default.energy - 1).abs().max()
        line["energies differ by"] = f"{largest_gap:.0e}"
        lines.append(line)
    return markdown(pd.DataFrame(lines))


def size_text(sizes: pd.DataFrame, long_run: pd.Series) -> str:
    """Returns a table of the cost on each mesh, and a sentence on the long run's memory."""
    columns = {
        "mesh": sizes.mesh,
        "unknowns": sizes.unknowns.map("{:,}".format),
        "s per step": sizes.seconds_per_step.map("{:.2g}".format),
        "µs per step and unknown": (1e6 * sizes.seconds_per_step / sizes.unknowns).map("{:.1f}".format),
        "iterations per step": sizes.iterations_per_step,
        "peak GiB": sizes.peak_gib.map("{:.2f}".format),
    }
    memory = (
        f"Over {long_run.steps:,} steps at {long_run.mesh}, peak memory is {1024 * long_run.early_gib:.0f} MiB "
        f"after a tenth of them and {1024 * long_run.late_gib:.0f} MiB at the end."
    )
    return f"{markdown(pd.DataFrame(columns))}\n\n{memory}"


def cost_figure(sizes: pd.DataFrame, rivals: pd.DataFrame) -> Figure:
    """Returns the seconds per step against the unknowns, for the default solver and its rivals."""
    figure, axes = single_axes(6, 4)
    for colour, (dim, rows) in zip(COLOURS, sizes.groupby("dim")):
        axes.loglog(rows.unknowns, rows.seconds_per_step, "o-", c=colour, label=f"llbloch, {dim}D")
        for solver, marker in RIVAL_MARKERS.items():
            runs = rivals[(rivals.dim == dim) & (rivals.solver == solver)]
            unknowns = UNKNOWNS_PER_NODE * (runs.cells + 1) ** dim
            axes.plot(unknowns, runs.seconds_per_step, marker, c=colour, label=f"{solver}, {dim}D")
    ends = sizes.unknowns.agg(["min", "max"])
    least_per_unknown = (sizes.seconds_per_step / sizes.unknowns).min()
    axes.plot(ends, ends * 0.5 * least_per_unknown, "--", c="0.35", lw=1, label="linear")
    axes.set(xlabel="unknowns", ylabel="seconds per step")
    figure.legend(loc="outside right center")
    return figure


def parallel_text(runs: pd.DataFrame) -> str:
    """Returns a table of the speed-up by ranks, and a sentence on the most that these cores allow."""
    medians = runs[runs.solver == "default"].groupby("ranks").median(numeric_only=True).reset_index()
    one_rank = medians.seconds_per_step.iloc[0]
    speed_up = one_rank / medians.seconds_per_step
    columns = {
        "ranks": medians.ranks,
        "speed-up": speed_up.map("{:.2f}×".format).where(medians.ranks <= CORES, "oversubscribed"),
        "iterations per step": medians.iterations_per_step,
    }
    two_at_once = runs[runs.solver == "two at once"].seconds_per_step.item()
    ceiling = 2 * one_rank / two_at_once
    control = f"Two unrelated one-rank runs at once, which exchange nothing, gain {ceiling:.2f}× on these cores."
    return f"{markdown(pd.DataFrame(columns))}\n\n{control}"


def main() -> None:
    for part in ("fenics", "general", "small"):
        fill(PAGE, part, comparison_text(read_part(part)))

    table = read_part("size")
    long_run = table.loc[table.steps.idxmax()]
    sizes = table[table.steps < long_run.steps]
    fill(PAGE, "size", size_text(sizes, long_run))
    write(cost_figure(sizes, read_part("fenics")), "cost")

    fill(PAGE, "parallel", parallel_text(read_part("parallel")))


if __name__ == "__main__":
    main()
