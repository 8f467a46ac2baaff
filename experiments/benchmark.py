"""Seconds per step over steps 2 to 6, beside FEniCS and the direct solvers. Run it on an otherwise idle machine."""

import argparse
import json
import os
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
from drawing import FIGURES

import llbloch
from llbloch.solvers.presets import REUSED_FACTORS

HERE, SYSTEM_PYTHON = Path(__file__).parent, "/usr/bin/python3"
SOLVERS = {
    "default": {},
    "direct": {"preset": "direct"},
    # The best direct solver that we know.
    "direct, factors reused": {"preset": "direct", "options": REUSED_FACTORS | {"ksp_rtol": 1e-3}},
}


def last_line(command: list[str], **environment: str) -> dict:
    environment = os.environ | {"OMP_NUM_THREADS": "1"} | environment
    return json.loads(subprocess.check_output(command, text=True, env=environment).splitlines()[-1])


def measure(name: str, dim: int, cells: int, solver: str = "default", ranks: int = 1, steps: int = 6) -> dict:
    row = {"case": name, "dim": dim, "cells": cells, "solver": solver, "ranks": ranks, "steps": steps}
    if solver == "FEniCS":
        row |= last_line([SYSTEM_PYTHON, str(HERE / "fenics_baseline.py"), str(dim), str(cells), str(steps)])
    else:
        case = llbloch.Case(Path(llbloch.__file__).parent / "case" / "examples" / f"{name}.toml").resolved()
        u = case["initial"]["u"]
        if dim == 3 and name == "stiff_film":
            u = [entry.replace("0.6*", "0.6*cos(pi*z)*") for entry in u]
        elif dim == 3:
            u[2] += "*cos(pi*z)"
        overrides = {"mesh.shape": ["interval", "rectangle", "box"][dim - 1], "mesh.cells": [cells] * dim}
        overrides |= {"mesh.size": [1] * dim, "initial.u": [e.replace("y", "0.3") for e in u] if dim == 1 else u}
        overrides |= {"time.end": steps * case["time"]["step"], "output": {}, "solver": SOLVERS[solver]}
        launcher = ["mpiexec", "--oversubscribe", "-n", str(ranks)] if ranks > 1 else []
        row |= last_line([*launcher, sys.executable, str(HERE / "timed_run.py"), name, json.dumps(overrides)])
    print(row, flush=True)
    return row


def median(*arguments: object, **keywords: int) -> dict:
    """Short runs are noisy, so they are repeated."""
    return sorted((measure(*arguments, **keywords) for _ in range(3)), key=lambda row: row["seconds_per_step"])[1]


def fenics() -> Iterator[dict]:
    found = os.path.exists(SYSTEM_PYTHON) and not subprocess.run([SYSTEM_PYTHON, "-c", "import dolfin"]).returncode
    if not found:
        print("FEniCS is left out. To include it: apt-get install python3-dolfin python3-pkg-resources")
    for size in ((2, 128), (2, 256), (3, 24)):
        yield median("simulation_1", *size)
        for solver in ["FEniCS"] * found + ["direct, factors reused"]:
            yield measure("simulation_1", *size, solver)


def general() -> Iterator[dict]:
    for name, steps in (("simulation_2", 6), ("stiff_film", 3)):
        for size in ((2, 256), (3, 24)):
            yield from (median(name, *size, steps=steps), measure(name, *size, "direct", steps=steps))


def size() -> Iterator[dict]:
    yield from (measure("simulation_1", 2, cells) for cells in (32, 64, 128, 256, 512))
    yield from (measure("simulation_1", 3, cells) for cells in (16, 25, 40, 64))
    yield measure("simulation_1", 2, 32, steps=2000)


def parallel() -> Iterator[dict]:
    problem = "simulation_1", 3, 40
    for _ in range(3):
        yield from (measure(*problem, ranks=ranks) for ranks in (1, 2))
    # Two unrelated runs at once show how much the cores themselves slow each other.
    with ThreadPoolExecutor() as pool:
        twins = list(pool.map(lambda _: measure(*problem), range(2)))
    yield max(twins, key=lambda row: row["seconds_per_step"]) | {"solver": "two at once"}
    yield from (measure(*problem, ranks=ranks) for ranks in (4, 8))


def small() -> Iterator[dict]:
    for size in ((1, 100), (1, 2000), (2, 8), (2, 16), (3, 4)):
        yield from (median("simulation_1", *size, solver, steps=50) for solver in ("default", "direct"))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (fenics, general, size, parallel, small)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--out", type=Path, default=FIGURES)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.parts:
        pd.DataFrame(parts[name]()).to_csv(arguments.out / f"benchmark_{name}.csv", index=False, float_format="%.10g")
