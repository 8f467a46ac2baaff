"""Runs a packaged case as `llbloch run` does, and prints as JSON the seconds from its first step to its last row.

That takes in the history, and the first frame and checkpoint. benchmark_materials.py starts it for each measurement.

    python experiments/benchmarks/timed_loop.py film_switch '{"time.end": 1e-11}'
"""

import json
import sys
import tempfile
import time
import warnings
from pathlib import Path

from mpi4py import MPI

import llbloch
from llbloch.runs.folder import Folder

EXAMPLES = Path(llbloch.__file__).parent / "case" / "examples"


def clock_the_history() -> list[float]:
    """Returns a list that gets the clock's reading whenever a row is added to a history, which is on rank 0 alone."""
    readings = []
    append = Folder.append

    def timed_append(self: Folder, row: dict) -> None:
        append(self, row)
        readings.append(time.perf_counter())

    Folder.append = timed_append  # type: ignore[method-assign]
    return readings


def main() -> None:
    name = sys.argv[1]
    overrides = json.loads(sys.argv[2])
    readings = clock_the_history()
    warnings.simplefilter("ignore", llbloch.AccuracyWarning)
    case = llbloch.Case(EXAMPLES / f"{name}.toml", overrides)
    with tempfile.TemporaryDirectory() as scratch:
        state = llbloch.run(case, MPI.COMM_WORLD.bcast(scratch))
    if not readings:
        return

    # The first step is taken before anything is written, and is charged as an average one.
    steps = state.index
    seconds = (readings[-1] - readings[0]) * steps / (steps - 1)
    V = state.u.function_space()
    cost = {"nodes": V.dim() // V.value_size, "steps": steps, "seconds": seconds}
    means = {mean: state.integrals[mean] for mean in ("ux", "uy", "uz")}
    print(json.dumps(cost | means))


if __name__ == "__main__":
    main()
