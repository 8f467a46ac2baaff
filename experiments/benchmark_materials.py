"""The adaptive scheme on real materials, beside magnum.np. Run it on an otherwise idle machine.

MAGNUM_PYTHON names a Python that has `torch` and `magnumnp`. Without it the peer is left out.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from benchmark import HERE, last_line
from drawing import FIGURES, ROOT

import llbloch

EXAMPLES = Path(llbloch.__file__).parent / "case" / "examples"
MEANS = ["ux", "uy", "uz"]


def ours(name: str, overrides: dict, ranks: int = 1) -> dict:
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    row = last_line([*launcher, sys.executable, str(HERE / "timed_loop.py"), name, json.dumps(overrides)])
    print(row := {"case": name, "code": "llbloch", "ranks": ranks} | row, flush=True)
    return row


def peers(name: str, variants: list[dict]) -> list[dict]:
    """One process runs them all, since it compiles for half a minute."""
    if not (python := os.environ.get("MAGNUM_PYTHON")):
        return []
    cases = [json.dumps(llbloch.Case(EXAMPLES / f"{name}.toml", overrides).resolved()) for overrides in variants]
    row = last_line([python, str(HERE / "magnum_baseline.py"), *cases], PYTHONPATH=str(ROOT))
    print(rows := [{"case": name, "code": "magnum.np", "ranks": 1} | run for run in row["runs"]], flush=True)
    return rows


def median(rows: list[dict]) -> list[dict]:
    return sorted(rows, key=lambda row: row["seconds"])[len(rows) // 2 :][:1]


def film(cells: int, steps_of_5_nm: bool = False) -> dict:
    """`film_switch` with this many cells across, which either divide the sample or enlarge it."""
    return {"mesh.cells": [4 * cells, cells]} | ({"mesh.size": [20e-9 * cells, 5e-9 * cells]} if steps_of_5_nm else {})


def beside_peer(cases: list[tuple[str, dict]]) -> Iterator[dict]:
    for number, (name, overrides) in enumerate(cases):
        rows = median([ours(name, overrides) for _ in range(3)]) + median(
            peers(name, [overrides] * (1 if number == 1 else 3))
        )
        yield from (row | {"row": number} for row in rows)


def peer() -> Iterator[dict]:
    return beside_peer([("film_switch", {}), ("film_switch", film(70)), ("block_pulse", {})])


def peer_demag() -> Iterator[dict]:
    film_rows = [("standard_problem_4", film(cells) | {"output": {}}) for cells in (25, 50)]
    return beside_peer([*film_rows, ("block_pulse", {"material.demag": True, "time.end": 40e-12})])


def accuracy() -> Iterator[dict]:
    """Each code's error is from its own run at the last tolerance, and so leaves out that of the mesh."""
    variants = [{"time.tolerance": 10.0**-n} for n in (3, 4, 5, 6, 7, 9)]
    own = [median([ours("film_switch", overrides) for _ in range(3)])[0] for overrides in variants[:-1]]
    own.append(ours("film_switch", variants[-1]))
    for rows in (own, peers("film_switch", variants)):
        for overrides, row in zip(variants, rows[:-1]):
            error = max(abs(row[name] - rows[-1][name]) for name in MEANS)
            yield row | {"tolerance": overrides["time.tolerance"], "error": error}


def size() -> Iterator[dict]:
    for cells in (25, 50, 80, 140, 256):
        yield from median([ours("film_switch", film(cells, steps_of_5_nm=True)) for _ in range(3)])


def ranks() -> Iterator[dict]:
    demag = {"material.demag": True, "material.K": 0, "mesh.thickness": 3e-9, "time.end": 3e-12}
    for keys in ({"time.end": 2e-11}, demag):
        for ranks in (1, 2) * 3:
            yield ours("film_switch", film(158) | keys, ranks) | {"demag": keys is demag}


def noise() -> Iterator[dict]:
    """At equal steps. A noisy one has seven evaluations, and a quiet one six. Runs so short need many repeats."""
    quiet = film(70, steps_of_5_nm=True) | {"mesh.thickness": 3e-9, "time.max_step": 1e-13, "time.end": 3e-11}
    for keys in (quiet, quiet | {"noise": {}, "material.temperature": 300}) * 9:
        yield ours("film_switch", keys) | {"evaluations": 7 if "noise" in keys else 6}


def start_up() -> Iterator[dict]:
    def seconds(*arguments: str, **environment: str) -> float:
        start, environment = time.perf_counter(), os.environ | {"OMP_NUM_THREADS": "1"} | environment
        subprocess.run([sys.executable, *arguments], env=environment, check=True, capture_output=True)
        return time.perf_counter() - start

    for _ in range(5):
        with tempfile.TemporaryDirectory() as scratch:
            names = "PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME"
            caches = {name: f"{scratch}/{name}" for name in names}
            run = "-m", "llbloch", "run", str(EXAMPLES / "hot_spot.toml"), "--out", f"{scratch}/run", "--overwrite"
            cold, cached = seconds(*run, **caches), seconds(*run, **caches)
            yield {"cold": cold, "cached": cached, "import": seconds("-c", "import firedrake")}


if __name__ == "__main__":
    parts = {part.__name__: part for part in (peer, peer_demag, accuracy, size, ranks, noise, start_up)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--out", type=Path, default=FIGURES / "materials")
    arguments = parser.parse_args()
    if not os.environ.get("MAGNUM_PYTHON"):
        print("magnum.np is left out. docs/performance.md says how to include it.")
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.parts:
        pd.DataFrame(parts[name]()).to_csv(arguments.out / f"{name}.csv", index=False, float_format="%.10g")
