"""Runs a packaged case as `llbloch run` does, and prints as JSON the cost of its steps after the first.

benchmark.py starts it for each measurement.

    python experiments/benchmarks/timed_run.py simulation_1 '{"time.end": 0.015}'
"""

import json
import resource
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import llbloch
from llbloch.runs.folder import Folder

EXAMPLES = Path(llbloch.__file__).parent / "case" / "examples"


class Reading(NamedTuple):
    """The clock, and the most memory used so far."""

    seconds: float
    peak_gib: float


def peak_gib() -> float:
    """Returns the most memory that this process has used. Linux counts it in KiB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def watch_the_history() -> list[Reading]:
    """Returns a list that gets a reading whenever a row is added to a history. Between two is all that a step costs."""
    readings = []
    append = Folder.append

    def timed_append(self: Folder, row: dict) -> None:
        append(self, row)
        readings.append(Reading(time.perf_counter(), peak_gib()))

    Folder.append = timed_append  # type: ignore[method-assign]
    return readings


def main() -> None:
    name = sys.argv[1]
    overrides = json.loads(sys.argv[2])
    comm = MPI.COMM_WORLD
    warnings.simplefilter("ignore", llbloch.AccuracyWarning)
    case = llbloch.Case(EXAMPLES / f"{name}.toml", overrides)
    readings = watch_the_history()
    with tempfile.TemporaryDirectory() as scratch:
        state = llbloch.run(case, comm.bcast(scratch))
        if comm.rank != 0:
            return
        # Row 0 is the initial state, and row 1 the step that compiles.
        timed_steps = llbloch.load(scratch).history[2:]
    cost = {
        # Those of u and of H.
        "unknowns": 2 * state.u.function_space().dim(),
        "seconds_per_step": (readings[-1].seconds - readings[1].seconds) / len(timed_steps),
        "iterations_per_step": timed_steps.linear_iterations.mean(),
        "energy": state.energy,
        "early_gib": readings[len(readings) // 10].peak_gib,
        "late_gib": readings[-1].peak_gib,
        "peak_gib": peak_gib(),
    }
    print(json.dumps(cost))


if __name__ == "__main__":
    main()
