"""Puts the results of benchmark_materials.py into docs/performance.md, and draws the error against the time."""

import pandas as pd
from drawing import fill, markdown, read, write

from llbloch.runs.pictures import grid_of_axes

PAGE, MEANS = "performance.md", ["ux", "uy", "uz"]


def peer(part: str) -> None:
    lines = []
    for _, rows in read(f"materials/{part}").groupby("row"):
        ours = rows.iloc[0]
        line = {"case": f"`{ours.case}`", "nodes": f"{ours.nodes:,.0f}", "llbloch": f"{ours.seconds:.2g} s"}
        for _, other in rows[1:].iterrows():
            line[other.code] = f"{other.seconds:.3g} s, **{other.seconds / ours.seconds:.1f}×**"
            line["means differ by"] = f"{(other[MEANS] - ours[MEANS]).abs().max():.0e}"
        lines.append(line)
    fill(PAGE, part, markdown(pd.DataFrame(lines)))


def accuracy() -> None:
    figure, ((axes,),) = grid_of_axes(1, 1, 6, 3.8)
    for code, rows in read("materials/accuracy").groupby("code", sort=False):
        axes.loglog(rows.seconds, rows.error, "o-", label=code)
        for row in rows.iloc[[0, -1]].itertuples():
            axes.annotate(f"{row.tolerance:.0e}", (row.seconds, row.error), (6, 5), textcoords="offset points", size=8)
    axes.set(xlabel="seconds in the time loop", ylabel="error of the final means", xmargin=0.1)
    axes.set_xticks([0.1, 0.2, 0.5, 1, 2], ["0.1", "0.2", "0.5", "1", "2"])
    axes.set_xticks([], minor=True)
    axes.legend()
    write(figure, "materials/accuracy")


def scaling() -> None:
    table = read("materials/size")
    costs = (1e9 * table.seconds / table.steps / table.nodes).map("{:.0f}".format)
    lines = markdown(
        pd.DataFrame([["ns per node and step", *costs]], columns=["nodes", *table.nodes.map("{:,}".format)])
    )
    runs = read("materials/ranks")
    seconds = runs.groupby(["demag", "ranks"]).seconds.median().unstack()
    without, with_demag = seconds[1] / seconds[2]
    gain = f"On {runs.nodes[0]:,} nodes, two ranks are **{without:.2f}×** as fast as one,"
    gain += f" and **{with_demag:.2f}×** with the demagnetising field."
    times = read("materials/start_up").median()
    start = (
        f"The whole command for `hot_spot` takes {times.cached:.1f} s, which is {times.cached / times['import']:.1f}"
    )
    start += (
        f" times as long as `import firedrake`.\nWith nothing cached it takes {times.cold / times['import']:.1f} times."
    )
    runs = read("materials/noise")
    quiet, noisy = (runs.seconds / runs.steps / runs.evaluations).groupby(runs.evaluations).median()
    noise = f"With noise, a step costs **{noisy / quiet:.2f}×** as much for each evaluation."
    fill(PAGE, "scaling", f"{lines}\n\n{gain}\n{noise}\n{start}")


if __name__ == "__main__":
    peer("peer")
    peer("peer_demag")
    accuracy()
    scaling()
