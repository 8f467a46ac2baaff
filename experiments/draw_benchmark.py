"""Draws the cost against the size, and puts the benchmark's results into docs/performance.md."""

import pandas as pd
from drawing import COLOURS, SCHEMES, fill, markdown, read, write

from llbloch.runs.pictures import grid_of_axes

PAGE = "performance.md"


def benchmark(part: str) -> pd.DataFrame:
    table = read(f"benchmark_{part}")
    table["mesh"] = [f"{n}{['', '²', '³'][dim - 1]}" for n, dim in zip(table.cells, table.dim)]
    return table


def comparison(part: str) -> None:
    lines = []
    for (case, mesh), rows in benchmark(part).groupby(["case", "mesh"], sort=False):
        ours, *others = rows.itertuples()
        line = {"case": f"`{case}`", "mesh": mesh, "default": f"{ours.seconds_per_step:.2g} s"}
        for other in others:
            ratio = other.seconds_per_step / ours.seconds_per_step
            line[other.solver] = f"{other.seconds_per_step:.2g} s, **{ratio:.{0 if ratio > 10 else 1}f}×**"
        lines.append(line | {"energies differ by": f"{(rows.energy / ours.energy - 1).abs().max():.0e}"})
    fill(PAGE, part, markdown(pd.DataFrame(lines)))


def size() -> None:
    table = benchmark("size")
    long, table = table.loc[table.steps.idxmax()], table[table.steps < table.steps.max()]
    columns = {
        "mesh": table.mesh,
        "unknowns": table.unknowns.map("{:,}".format),
        "s per step": table.seconds_per_step.map("{:.2g}".format),
        "µs per step and unknown": (1e6 * table.seconds_per_step / table.unknowns).map("{:.1f}".format),
        "iterations per step": table.iterations_per_step,
        "peak GiB": table.peak_gib.map("{:.2f}".format),
    }
    flat = f"Over {long.steps:,} steps at {long.mesh}, peak memory is {1024 * long.early_gib:.0f} MiB after a tenth"
    flat += f" of them and {1024 * long.late_gib:.0f} MiB at the end."
    fill(PAGE, "size", f"{markdown(pd.DataFrame(columns))}\n\n{flat}")
    figure, ((axes,),) = grid_of_axes(1, 1, 6, 4)
    others = benchmark("fenics")
    for colour, (dim, rows) in zip(COLOURS, table.groupby("dim")):
        axes.loglog(rows.unknowns, rows.seconds_per_step, "o-", c=colour, label=f"llbloch, {dim}D")
        here = others[others.dim == dim]
        for solver, marker in (("FEniCS", "s"), ("direct, factors reused", "^")):
            found = here[here.solver == solver]
            axes.plot(6 * (found.cells + 1) ** dim, found.seconds_per_step, marker, c=colour, label=f"{solver}, {dim}D")
    ends = table.unknowns.agg(["min", "max"])
    axes.plot(ends, ends * 0.5 * (table.seconds_per_step / table.unknowns).min(), "--", c="0.35", lw=1, label="linear")
    axes.set(xlabel="unknowns", ylabel="seconds per step")
    figure.legend(loc="outside right center")
    write(figure, "cost")


def parallel() -> None:
    rows = benchmark("parallel")
    table = rows[rows.solver == "default"].groupby("ranks").median(numeric_only=True).reset_index()
    speed = table.seconds_per_step.iloc[0] / table.seconds_per_step
    columns = {
        "ranks": table.ranks,
        "speed-up": speed.map("{:.2f}×".format).where(table.ranks <= 2, "oversubscribed"),
        "iterations per step": table.iterations_per_step,
    }
    ceiling = 2 * table.seconds_per_step.iloc[0] / rows[rows.solver == "two at once"].seconds_per_step.item()
    control = f"Two unrelated one-rank runs at once, which exchange nothing, gain {ceiling:.2f}× on these cores."
    fill(PAGE, "parallel", f"{markdown(pd.DataFrame(columns))}\n\n{control}")


def robustness() -> None:
    counts = read("benchmark_robustness").groupby(["variant", "scheme"], sort=False).iterations_per_step
    texts = counts.agg(
        lambda c: ("**{}**" if c.iloc[-1] > 1.5 * c.iloc[0] else "{}").format(" → ".join(map("{:.0f}".format, c)))
    )
    fill(PAGE, "robustness", markdown(texts.unstack(sort=False).rename(columns=SCHEMES).reset_index()))


if __name__ == "__main__":
    for part in ("fenics", "general", "small"):
        comparison(part)
    size()
    parallel()
    robustness()
