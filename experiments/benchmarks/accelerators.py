"""Measures how much slower a run is without each accelerator, and fills in a table of docs/performance.md.

An accelerator stays in llbloch only if some run is at least 1.5 times as fast for it. The rows go to
paper_figures/benchmark_accelerators.csv. Run it on an otherwise idle machine.

    python -m experiments.benchmarks.accelerators
"""

import json
import sys
from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from experiments.benchmarks.benchmark import SHAPES, initial_formulas
from experiments.benchmarks.benchmark_materials import Overrides, enlarged_film
from experiments.benchmarks.harness import HERE, Row, median_row, run_child, run_parts
from experiments.drawing import fill, markdown, mesh_label, read
from experiments.paths import FIGURES
from experiments.simulations import PAPER_STEP

REPEATS = 3


class Run(NamedTuple):
    """A packaged case, with what the table calls it."""

    label: str
    case: str
    overrides: Overrides


class Accelerator(NamedTuple):
    """What makes some runs faster. Keys of the case switch it off, or else a switch of timed_without.py does."""

    label: str
    off: Overrides | str
    runs: list[Run]


def simulation_1(dim: int, cells: int, degree: int = 1, steps: int = 20) -> Run:
    """Returns the first steps of the paper's simulation 1, on the unit square or cube."""
    planar = ["cos(2*pi*x)", "sin(2*pi*y)", "2*cos(2*pi*x)*sin(2*pi*y)"]
    overrides: Overrides = {
        "mesh.shape": SHAPES[dim],
        "mesh.cells": [cells] * dim,
        "mesh.size": [1] * dim,
        "mesh.degree": degree,
        "initial.u": initial_formulas("simulation_1", planar, dim),
        "time.end": steps * PAPER_STEP,
        "output": {},
    }
    label = f"simulation 1, {mesh_label(cells, dim)}, degree {degree}, {steps} steps"
    return Run(label, "simulation_1", overrides)


SQUARE = simulation_1(dim=2, cells=128)
CUBE = simulation_1(dim=3, cells=20)
FILM = Run("`film_switch`", "film_switch", {"time.end": 1e-10})
NOISE = {"noise.seed": 1, "material.temperature": 300, "mesh.thickness": 3e-9, "time.end": 3e-11}
NOISY_FILM = Run("`film_switch` with noise", "film_switch", enlarged_film(50) | NOISE)
DEMAG_CUBE = Run("`block_pulse` with demag", "block_pulse", {"material.demag": True, "time.end": 5e-12})

PETSCS_CYCLE: Overrides = {"solver.options": {"fieldsplit_0_pc_type": "mg", "fieldsplit_1_pc_type": "mg"}}
ACCELERATORS = [
    Accelerator("the nodal kernel", {"solver.backend": "reference"}, [FILM]),
    Accelerator("the compiled kicks of noise", "node_map", [NOISY_FILM]),
    Accelerator("the compiled charge", "corner_sum", [FILM]),
    Accelerator("the demagnetising field's loops", "demag", [DEMAG_CUBE]),
    Accelerator("the cell kernels", "cell_kernels", [SQUARE, CUBE]),
    Accelerator("the fused cycle", PETSCS_CYCLE, [simulation_1(dim=2, cells=256, steps=10), CUBE]),
    Accelerator("scalar blocks", {"solver.options": {"llbloch_blocks": "coupled"}}, [SQUARE, CUBE]),
    Accelerator("the first guess", "predictor", [simulation_1(dim=2, cells=64, steps=200), CUBE]),
    Accelerator("geometric coarse grids", "lattice", [SQUARE, simulation_1(dim=2, cells=64, degree=2)]),
]


def timed(run: Run, off: Overrides | str) -> Row:
    """Returns the cost of one run, with these further keys or this switch."""
    if isinstance(off, str):
        arguments = [str(HERE / "timed_without.py"), off, run.case, json.dumps(run.overrides)]
    else:
        arguments = [str(HERE / "timed_loop.py"), run.case, json.dumps(run.overrides | off)]
    return run_child([sys.executable, *arguments])


def accelerators() -> Iterator[Row]:
    """Yields the seconds of each run with its accelerator and without, which are timed by turns."""
    for accelerator in ACCELERATORS:
        for run in accelerator.runs:
            pairs = [(timed(run, {}), timed(run, accelerator.off)) for _ in range(REPEATS)]
            with_it, without = (median_row(rows, "seconds") for rows in zip(*pairs))
            row = {"accelerator": accelerator.label, "run": run.label}
            row |= {"seconds": with_it["seconds"], "seconds_without": without["seconds"]}
            print(row, flush=True)
            yield row


def table_text(rows: pd.DataFrame) -> str:
    """Returns the table of the docs."""
    ratios = rows.seconds_without / rows.seconds
    columns = {
        "accelerator": rows.accelerator.mask(rows.accelerator.duplicated(), ""),
        "run": rows.run,
        "with it": rows.seconds.map("{:.2g} s".format),
        "without it": [f"{seconds:.2g} s, **{ratio:.2f}×**" for seconds, ratio in zip(rows.seconds_without, ratios)],
    }
    return markdown(pd.DataFrame(columns))


def main() -> None:
    run_parts(__doc__, {"accelerators": accelerators}, FIGURES, prefix="benchmark_")
    fill("performance.md", "accelerators", table_text(read("benchmark_accelerators")))


if __name__ == "__main__":
    main()
