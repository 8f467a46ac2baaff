"""Draws paper_figures/materials/accuracy.png from benchmark_materials.py's tables, and fills in docs/performance.md.

Run it as `python -m experiments.benchmarks.draw_materials`.
"""

import pandas as pd
from matplotlib.figure import Figure

from experiments.drawing import fill, markdown, read, write
from llbloch.runs.pictures import single_axes

PAGE = "performance.md"
MEANS = ["ux", "uy", "uz"]


def peer_text(table: pd.DataFrame) -> str:
    """Returns a table of each code's seconds, and their ratio to ours, which come first."""
    lines = []
    for _, rows in table.groupby("row"):
        ours = rows.iloc[0]
        line = {"case": f"`{ours.case}`", "nodes": f"{ours.nodes:,.0f}", "llbloch": f"{ours.seconds:.2g} s"}
        for _, theirs in rows.iloc[1:].iterrows():
            line[theirs.code] = f"{theirs.seconds:.3g} s, **{theirs.seconds / ours.seconds:.1f}×**"
            largest_gap = (theirs[MEANS] - ours[MEANS]).abs().max()
            line["means differ by"] = f"{largest_gap:.0e}"
        lines.append(line)
    return markdown(pd.DataFrame(lines))


def accuracy_figure(table: pd.DataFrame) -> Figure:
    """Returns each code's error against its time, with the tolerances at the two ends."""
    figure, axes = single_axes(6, 3.8)
    for code, rows in table.groupby("code", sort=False):
        axes.loglog(rows.seconds, rows.error, "o-", label=code)
        for end in rows.iloc[[0, -1]].itertuples():
            axes.annotate(f"{end.tolerance:.0e}", (end.seconds, end.error), (6, 5), textcoords="offset points", size=8)
    axes.set(xlabel="seconds in the time loop", ylabel="error of the final means", xmargin=0.1)
    axes.set_xticks([0.1, 0.2, 0.5, 1, 2], ["0.1", "0.2", "0.5", "1", "2"])
    axes.set_xticks([], minor=True)
    axes.legend()
    return figure


def size_text(runs: pd.DataFrame) -> str:
    """Returns a table of the cost per node and step, with a column for each film."""
    nanoseconds = 1e9 * runs.seconds / runs.steps / runs.nodes
    header = ["nodes", *runs.nodes.map("{:,}".format)]
    line = ["ns per node and step", *nanoseconds.map("{:.0f}".format)]
    return markdown(pd.DataFrame([line], columns=header))


def ranks_text(runs: pd.DataFrame) -> str:
    """Returns a sentence on the speed-up of two ranks."""
    by_ranks = runs.groupby(["demag", "ranks"]).seconds.median().unstack()
    without_demag, with_demag = by_ranks[1] / by_ranks[2]
    return (
        f"On {runs.nodes[0]:,} nodes, two ranks are **{without_demag:.2f}×** as fast as one, "
        f"and **{with_demag:.2f}×** with the demagnetising field."
    )


def noise_text(runs: pd.DataFrame) -> str:
    """Returns a sentence on the cost of noise. The noisy runs are those with more evaluations in a step."""
    per_evaluation = runs.seconds / runs.steps / runs.evaluations
    quiet, noisy = per_evaluation.groupby(runs.evaluations).median()
    return f"With noise, a step costs **{noisy / quiet:.2f}×** as much for each evaluation."


def sublattices_text(runs: pd.DataFrame) -> str:
    """Returns a table of the cost of a step with two sublattices, over that with one."""
    per_step = (runs.seconds / runs.steps).groupby(runs.variant).median()
    ratios = per_step / per_step["one"]
    line = {
        "nodes": f"{runs.nodes[0]:,}",
        "one sublattice": f"{1e3 * per_step['one']:.2f} ms",
        "two": f"**{ratios['two']:.2f}×**",
        "two, with exchange relaxation": f"**{ratios['relaxing']:.2f}×**",
    }
    return markdown(pd.DataFrame([line]))


def start_up_text(runs: pd.DataFrame) -> str:
    """Returns two sentences on the time of a whole command."""
    seconds = runs.median()
    in_imports = seconds / seconds["import"]
    return (
        f"The whole command for `hot_spot` takes {seconds.cached:.1f} s, "
        f"which is {in_imports.cached:.1f} times as long as `import firedrake`.\n"
        f"With nothing cached it takes {in_imports.cold:.1f} times."
    )


def main() -> None:
    for part in ("peer", "peer_demag"):
        fill(PAGE, part, peer_text(read(f"materials/{part}")))
    write(accuracy_figure(read("materials/accuracy")), "materials/accuracy")
    lines = [
        size_text(read("materials/size")),
        "",
        ranks_text(read("materials/ranks")),
        noise_text(read("materials/noise")),
        start_up_text(read("materials/start_up")),
    ]
    fill(PAGE, "scaling", "\n".join(lines))
    fill(PAGE, "sublattices", sublattices_text(read("materials/sublattices")))


if __name__ == "__main__":
    main()
