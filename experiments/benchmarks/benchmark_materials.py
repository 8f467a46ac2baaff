"""Measures the seconds that the adaptive scheme takes on real materials, beside magnum.np.

Each part writes paper_figures/materials/{part}.csv, from which draw_materials.py makes accuracy.png and tables of
docs/performance.md. Run it on an otherwise idle machine.

    python -m experiments.benchmarks.benchmark_materials --parts peer --out runs/benchmark

MAGNUM_PYTHON names a Python that has `torch` and `magnumnp`. Without it magnum.np is left out.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from typing import NamedTuple

import llbloch
from experiments.benchmarks.harness import HERE, Row, child_environment, median_row, run_child, run_parts
from experiments.paths import EXAMPLES, FIGURES, ROOT

MAGNUM_PYTHON = os.environ.get("MAGNUM_PYTHON")
MEANS = ["ux", "uy", "uz"]
REPEATS = 3
#: The variables that say where compiled kernels are kept.
CACHE_VARIABLES = ["PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME"]

#: The keys that replace a packaged case's own, such as "time.end".
Overrides = dict[str, object]


class Contest(NamedTuple):
    """A packaged case that both codes run. magnum.np runs a long one only once."""

    name: str
    overrides: Overrides
    magnum_repeats: int = REPEATS


def measure(name: str, overrides: Overrides, ranks: int = 1) -> Row:
    """Returns the cost and the final means of one run of a packaged case."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, str(HERE / "timed_loop.py"), name, json.dumps(overrides)]
    row = {"case": name, "code": "llbloch", "ranks": ranks} | run_child(command)
    print(row, flush=True)
    return row


def measure_median(name: str, overrides: Overrides) -> Row:
    """Returns the median of several runs on one rank."""
    return median_row([measure(name, overrides) for _ in range(REPEATS)], "seconds")


def measure_magnum(name: str, variants: list[Overrides]) -> list[Row]:
    """Returns magnum.np's run of each variant of a case, or none if it is left out.

    One process runs them all, since it compiles for half a minute.
    """
    if not MAGNUM_PYTHON:
        return []
    cases = [json.dumps(llbloch.Case(EXAMPLES / f"{name}.toml", overrides).resolved()) for overrides in variants]
    # That Python has no llbloch installed, but needs its reader of formulas.
    printed = run_child([MAGNUM_PYTHON, str(HERE / "magnum_baseline.py"), *cases], PYTHONPATH=str(ROOT))
    rows = [{"case": name, "code": "magnum.np", "ranks": 1} | run for run in printed["runs"]]
    print(rows, flush=True)
    return rows


def refined_film(cells: int) -> Overrides:
    """Returns the keys that divide a case's film into so many cells across, and four times as many along."""
    return {"mesh.cells": [4 * cells, cells]}


def enlarged_film(cells: int) -> Overrides:
    """Returns the keys for a film with so many cells of 5 nm across, and four times as many along."""
    return refined_film(cells) | {"mesh.size": [20e-9 * cells, 5e-9 * cells]}


def run_contests(contests: list[Contest]) -> Iterator[Row]:
    """Yields each code's median in each contest. The column `row` numbers the contests."""
    for number, contest in enumerate(contests):
        yield measure_median(contest.name, contest.overrides) | {"row": number}
        theirs = measure_magnum(contest.name, [contest.overrides] * contest.magnum_repeats)
        if theirs:
            yield median_row(theirs, "seconds") | {"row": number}


def peer() -> Iterator[Row]:
    """Yields both codes' costs without the demagnetising field."""
    contests = [
        Contest("film_switch", {}),
        Contest("film_switch", refined_film(70), magnum_repeats=1),
        Contest("block_pulse", {}),
    ]
    return run_contests(contests)


def peer_demag() -> Iterator[Row]:
    """Yields both codes' costs with the demagnetising field."""
    contests = [
        Contest("standard_problem_4", refined_film(25) | {"output": {}}),
        Contest("standard_problem_4", refined_film(50) | {"output": {}}, magnum_repeats=1),
        Contest("block_pulse", {"material.demag": True, "time.end": 40e-12}),
    ]
    return run_contests(contests)


def accuracy() -> Iterator[Row]:
    """Yields both codes' costs and errors at several tolerances.

    Each code's error is from its own run at a far tighter tolerance, and so leaves out that of the mesh.
    """
    tolerances = [10.0**-digits for digits in (3, 4, 5, 6, 7)]
    variants: list[Overrides] = [{"time.tolerance": tolerance} for tolerance in tolerances]
    tightest: Overrides = {"time.tolerance": 1e-9}

    def with_errors(rows: list[Row], reference: Row) -> Iterator[Row]:
        for tolerance, row in zip(tolerances, rows):
            error = max(abs(row[name] - reference[name]) for name in MEANS)
            yield row | {"tolerance": tolerance, "error": error}

    ours = [measure_median("film_switch", overrides) for overrides in variants]
    yield from with_errors(ours, reference=measure("film_switch", tightest))
    theirs = measure_magnum("film_switch", [*variants, tightest])
    if theirs:
        yield from with_errors(theirs[:-1], reference=theirs[-1])


def size() -> Iterator[Row]:
    """Yields the cost of ever larger films."""
    for cells in (25, 50, 80, 140, 256):
        yield measure_median("film_switch", enlarged_film(cells))


def ranks() -> Iterator[Row]:
    """Yields the cost on one rank and on two, by turns, without the demagnetising field and with it."""
    variants: dict[bool, Overrides] = {
        False: {"time.end": 2e-11},
        True: {"material.demag": True, "material.K": 0, "mesh.thickness": 3e-9, "time.end": 3e-12},
    }
    for has_demag, overrides in variants.items():
        for _ in range(REPEATS):
            for count in (1, 2):
                yield measure("film_switch", refined_film(158) | overrides, ranks=count) | {"demag": has_demag}


def noise() -> Iterator[Row]:
    """Yields the cost without noise and with it, at equal steps, and the evaluations of the rate in a step."""
    quiet = enlarged_film(70) | {"mesh.thickness": 3e-9, "time.max_step": 1e-13, "time.end": 3e-11}
    noisy = quiet | {"noise": {}, "material.temperature": 300}
    # Runs so short need many repeats.
    for _ in range(9):
        yield measure("film_switch", quiet) | {"evaluations": 6}
        yield measure("film_switch", noisy) | {"evaluations": 7}


def sublattices() -> Iterator[Row]:
    """Yields the cost of one sublattice and of two at equal steps, by turns, and of two with exchange relaxation."""
    one: Overrides = {"time.max_step": 5e-14, "time.end": 4e-11}
    two = one | {"sublattices": {"a": {}, "b": {"Ms": 5e5, "A": 8e-12}}, "material.sublattice_coupling": -1e6}
    variants = {"one": one, "two": two, "relaxing": two | {"material.exchange_relaxation": 0.01}}
    for _ in range(5):
        for name, overrides in variants.items():
            yield measure("film_switch", overrides) | {"variant": name}


def python_seconds(arguments: list[str], **variables: str) -> float:
    """Returns how long a new Python takes with these arguments, and these further variables in its environment."""
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], env=child_environment(**variables), check=True, capture_output=True)
    return time.perf_counter() - start


def start_up() -> Iterator[Row]:
    """Yields the seconds of a whole command with empty caches and with full ones, and of importing Firedrake alone."""
    for _ in range(5):
        with tempfile.TemporaryDirectory() as scratch:
            caches = {name: f"{scratch}/{name}" for name in CACHE_VARIABLES}
            run = ["-m", "llbloch", "run", str(EXAMPLES / "hot_spot.toml"), "--out", f"{scratch}/run", "--overwrite"]
            cold = python_seconds(run, **caches)
            cached = python_seconds(run, **caches)
            yield {"cold": cold, "cached": cached, "import": python_seconds(["-c", "import firedrake"])}


def main() -> None:
    if not MAGNUM_PYTHON:
        print("magnum.np is left out. docs/performance.md says how to include it.")
    parts = {part.__name__: part for part in (peer, peer_demag, accuracy, size, ranks, noise, sublattices, start_up)}
    run_parts(__doc__, parts, FIGURES / "materials")


if __name__ == "__main__":
    main()
