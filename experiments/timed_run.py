"""Runs a packaged case as `llbloch run` does, and prints its cost as JSON.

Usage: timed_run.py NAME OVERRIDES_AS_JSON
"""

import json
import resource
import sys
import tempfile
import time
import warnings
from pathlib import Path

from mpi4py import MPI

import llbloch
from llbloch.runs.folder import Folder

if __name__ == "__main__":
    warnings.simplefilter("ignore", llbloch.AccuracyWarning)
    path = Path(llbloch.__file__).parent / "case" / "examples" / f"{sys.argv[1]}.toml"
    case, comm = llbloch.Case(path, json.loads(sys.argv[2])), MPI.COMM_WORLD
    clock, peaks, append = [], [], Folder.append

    def timed_append(self: Folder, row: dict) -> None:
        # From one row of the history to the next is all that a step costs.
        append(self, row)
        clock.append(time.perf_counter())
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)

    Folder.append = timed_append
    with tempfile.TemporaryDirectory() as scratch:
        state = llbloch.run(case, comm.bcast(scratch))
        if comm.rank == 0:
            history = llbloch.load(scratch).history[2:]
            cost = {
                "unknowns": 2 * state.u.function_space().dim(),
                "seconds_per_step": (clock[-1] - clock[1]) / len(history),
                "iterations_per_step": history.linear_iterations.mean(),
                "energy": state.energy,
                "early_gib": peaks[len(peaks) // 10],
                "late_gib": peaks[-1],
                "peak_gib": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
            }
            print(json.dumps(cost))
