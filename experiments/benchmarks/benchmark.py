"""Measures the seconds per step of the Euler scheme, beside FEniCS and the direct solvers.

A run's first step is left out, since it compiles. Each part writes paper_figures/benchmark_{part}.csv, from which
draw_benchmark.py makes cost.png and tables of docs/performance.md. Run it on an otherwise idle machine.

    python -m experiments.benchmarks.benchmark --parts small --out runs/benchmark
"""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import llbloch
from experiments.benchmarks.harness import HERE, Row, median_row, run_child, run_parts
from experiments.paths import EXAMPLES, FIGURES
from llbloch.solvers.presets import REUSED_FACTORS

#: The Python for which Debian installs FEniCS.
SYSTEM_PYTHON = "/usr/bin/python3"
#: A case's [solver] table, by the solver's name in the results.
SOLVERS = {
    "default": {},
    "direct": {"preset": "direct"},
    # The best direct solver that we know.
    "direct, factors reused": {"preset": "direct", "options": REUSED_FACTORS | {"ksp_rtol": 1e-3}},
}
SHAPES = {1: "interval", 2: "rectangle", 3: "box"}
STEPS = 6
REPEATS = 3


def initial_formulas(name: str, planar: list[str], dim: int) -> list[str]:
    """Returns a case's initial u in any dimension, from its formulas in the plane."""
    if dim == 1:
        return [formula.replace("y", "0.3") for formula in planar]
    if dim == 2:
        return planar
    if name == "stiff_film":
        # Its u has length 1, so z goes into the polar angle.
        return [formula.replace("0.6*", "0.6*cos(pi*z)*") for formula in planar]
    ux, uy, uz = planar
    return [ux, uy, f"{uz}*cos(pi*z)"]


def llbloch_command(name: str, dim: int, cells: int, solver: str, ranks: int, steps: int) -> list[str]:
    """Returns the command that times a packaged case on the unit interval, square or cube."""
    case = llbloch.Case(EXAMPLES / f"{name}.toml").resolved()
    overrides = {
        "mesh.shape": SHAPES[dim],
        "mesh.cells": [cells] * dim,
        "mesh.size": [1] * dim,
        "initial.u": initial_formulas(name, case["initial"]["u"], dim),
        "time.end": steps * case["time"]["step"],
        "output": {},
        "solver": SOLVERS[solver],
    }
    launcher = ["mpiexec", "--oversubscribe", "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, str(HERE / "timed_run.py"), name, json.dumps(overrides)]


def measure(name: str, dim: int, cells: int, solver: str = "default", ranks: int = 1, steps: int = STEPS) -> Row:
    """Returns the cost of one run.

    Args:
        name: The packaged case.
        dim: The dimension of the mesh.
        cells: The cells along each of its sides.
        solver: One of `SOLVERS`, or "FEniCS", which runs simulation 1 on one rank.
        ranks: The number of MPI ranks.
        steps: The number of time steps.
    """
    if solver == "FEniCS":
        command = [SYSTEM_PYTHON, str(HERE / "fenics_baseline.py"), str(dim), str(cells), str(steps)]
    else:
        command = llbloch_command(name, dim, cells, solver, ranks, steps)
    row: Row = {"case": name, "dim": dim, "cells": cells, "solver": solver, "ranks": ranks, "steps": steps}
    row |= run_child(command)
    print(row, flush=True)
    return row


def measure_median(name: str, dim: int, cells: int, solver: str = "default", steps: int = STEPS) -> Row:
    """Returns the median cost of several runs on one rank."""
    rows = [measure(name, dim, cells, solver, steps=steps) for _ in range(REPEATS)]
    return median_row(rows, "seconds_per_step")


def has_fenics() -> bool:
    """Returns whether the system's Python can import FEniCS."""
    if not os.path.exists(SYSTEM_PYTHON):
        return False
    return subprocess.run([SYSTEM_PYTHON, "-c", "import dolfin"]).returncode == 0


def fenics() -> Iterator[Row]:
    """Yields the cost of simulation 1 with our default, with FEniCS, and with our best direct solver."""
    rivals = ["FEniCS", "direct, factors reused"]
    if not has_fenics():
        print("FEniCS is left out. To include it: apt-get install python3-dolfin python3-pkg-resources")
        rivals.remove("FEniCS")
    for dim, cells in ((2, 128), (2, 256), (3, 24)):
        yield measure_median("simulation_1", dim, cells)
        for solver in rivals:
            yield measure("simulation_1", dim, cells, solver)


def general() -> Iterator[Row]:
    """Yields the cost of two other cases, with the default and with the direct solver."""
    for name, steps in (("simulation_2", STEPS), ("stiff_film", 3)):
        for dim, cells in ((2, 256), (3, 24)):
            yield measure_median(name, dim, cells, steps=steps)
            yield measure(name, dim, cells, "direct", steps=steps)


def size() -> Iterator[Row]:
    """Yields the cost on ever finer meshes, and last that of a long run, which shows whether the memory grows."""
    for cells in (32, 64, 128, 256, 512):
        yield measure("simulation_1", 2, cells)
    for cells in (16, 25, 40, 64):
        yield measure("simulation_1", 3, cells)
    yield measure("simulation_1", 2, 32, steps=2000)


def parallel() -> Iterator[Row]:
    """Yields the cost of one problem on 1, 2, 4 and 8 ranks."""

    def on(ranks: int) -> Row:
        return measure("simulation_1", 3, 40, ranks=ranks)

    for _ in range(REPEATS):
        yield on(1)
        yield on(2)
    # Two unrelated runs at once show how much the cores themselves slow each other.
    with ThreadPoolExecutor() as pool:
        twins = list(pool.map(on, [1, 1]))
    slower = max(twins, key=lambda row: row["seconds_per_step"])
    yield slower | {"solver": "two at once"}
    yield on(4)
    yield on(8)


def small() -> Iterator[Row]:
    """Yields the cost of small problems, with the default and with the direct solver."""
    for dim, cells in ((1, 100), (1, 2000), (2, 8), (2, 16), (3, 4)):
        for solver in ("default", "direct"):
            yield measure_median("simulation_1", dim, cells, solver, steps=50)


def main() -> None:
    parts = {part.__name__: part for part in (fenics, general, size, parallel, small)}
    run_parts(__doc__, parts, FIGURES, prefix="benchmark_")


if __name__ == "__main__":
    main()
