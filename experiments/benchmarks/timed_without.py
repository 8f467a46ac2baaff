"""Does what timed_loop.py does, with one accelerator switched off. accelerators.py starts it.

These are the accelerators that no case can switch off by itself.

    python experiments/benchmarks/timed_without.py predictor simulation_1 '{"time.end": 0.05}'
"""

import runpy
import sys
from pathlib import Path


def switch_off(accelerator: str) -> None:
    """Replaces an accelerator by the plain way of doing its job, for the rest of this process."""
    from llbloch.problem import problem
    from llbloch.problem.compiled.cells.backend import CellBackend
    from llbloch.problem.reference import ReferenceBackend
    from llbloch.solvers.implicit import coarsening, guess

    replacements: dict[str, list[tuple[object, str, object]]] = {
        "predictor": [(guess, "DEPTH", 0)],
        "lattice": [(coarsening, "USE_LATTICE", False)],
        "cell_kernels": [
            (CellBackend, "linear_form", ReferenceBackend.linear_form),
            (CellBackend, "functionals", ReferenceBackend.functionals),
        ],
        "corner_sum": [(CellBackend, "corner_sum", ReferenceBackend.corner_sum)],
        "demag": [(problem, "compiled_operators", lambda operators: operators)],
        "node_map": [(CellBackend, "node_map", ReferenceBackend.node_map)],
    }
    for owner, name, value in replacements[accelerator]:
        if not hasattr(owner, name):
            raise AttributeError(f"{owner} has no {name} to replace")
        setattr(owner, name, value)


if __name__ == "__main__":
    accelerator, *arguments = sys.argv[1:]
    # PETSc reads the command line when it is imported.
    del sys.argv[1:]
    switch_off(accelerator)
    sys.argv += arguments
    runpy.run_path(str(Path(__file__).with_name("timed_loop.py")), run_name="__main__")
