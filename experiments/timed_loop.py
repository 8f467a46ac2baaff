"""Runs a packaged case as `llbloch run` does, and prints as JSON the seconds from its first step to its last row.

Usage: timed_loop.py NAME OVERRIDES_AS_JSON. That takes in the history, and the first frame and checkpoint.
"""

import json
import sys
import tempfile
import time
import warnings
from pathlib import Path

name, overrides = sys.argv[1], json.loads(sys.argv[2])
del sys.argv[1:]

from mpi4py import MPI  # noqa: E402

import llbloch  # noqa: E402
from llbloch.runs.folder import Folder  # noqa: E402

if __name__ == "__main__":
    warnings.simplefilter("ignore", llbloch.AccuracyWarning)
    case = llbloch.Case(Path(llbloch.__file__).parent / "case" / "examples" / f"{name}.toml", overrides)
    clock, append = [], Folder.append

    def timed_append(self: Folder, row: dict) -> None:
        append(self, row)
        clock.append(time.perf_counter())

    Folder.append = timed_append
    with tempfile.TemporaryDirectory() as scratch:
        state = llbloch.run(case, MPI.COMM_WORLD.bcast(scratch))
    if clock:
        # The first step is taken before anything is written, and is charged as an average one.
        seconds = (clock[-1] - clock[0]) * state.index / (state.index - 1)
        row = {"nodes": state.u.function_space().dim() // 3, "steps": state.index, "seconds": seconds}
        print(json.dumps(row | {key: state.integrals[key] for key in ("ux", "uy", "uz")}))
