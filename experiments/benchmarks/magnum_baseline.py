"""Times cases in magnum.np, a finite difference code for the Gilbert equation, with its RKF45 on one thread.

It is the baseline of benchmark_materials.py, and needs a Python with `torch` and `magnumnp`. For each resolved case it
prints as JSON the final mean of u, and the seconds of the time loop once its kernels are compiled.

    PYTHONPATH=. $MAGNUM_PYTHON experiments/benchmarks/magnum_baseline.py CASE_AS_JSON...
"""

import json
import os
import sys
import time
from collections.abc import Callable

# magnum.np chooses its device when it is imported, and this is the CPU.
os.environ["CUDA_DEVICE"] = "-1"

import magnumnp as mn  # noqa: E402
import numpy as np  # noqa: E402
import torch  # noqa: E402

from llbloch.case.formulas import Formula  # noqa: E402

#: The thickness in metres of a film whose case gives none.
DEFAULT_THICKNESS = 1e-9
#: A first step of this many seconds compiles the kernels.
WARM_UP = 1e-14
#: The timed run is made in so many calls to the solver.
CALLS = 10


class Grid:
    """magnum.np's mesh for a case's [mesh] table, on which the case's vectors are evaluated. A film is one layer."""

    def __init__(self, table: dict) -> None:
        self.cells = list(table["cells"])
        size = list(table["size"])
        if len(self.cells) == 2:
            self.cells.append(1)
            size.append(table.get("thickness", DEFAULT_THICKNESS))
        self.mesh = mn.Mesh(self.cells, [length / count for length, count in zip(size, self.cells)])
        self.centres = np.column_stack([x.numpy().ravel() for x in self.mesh.SpatialCoordinate()])

    def vector(self, entries: list) -> Callable[[float], torch.Tensor]:
        """Returns a function of time that gives a vector of numbers or formulas in every cell."""
        formulas = [Formula(str(entry)) for entry in entries]
        points = self.centres
        shape = self.cells
        # What is uniform in space is evaluated in one cell.
        if all(formula.variables <= {"t"} for formula in formulas):
            points = self.centres[:1]
            shape = [1, 1, 1]

        def at(t: float) -> torch.Tensor:
            values = np.stack([formula(points, t) for formula in formulas], axis=1)
            return torch.tensor(values).view(*shape, 3).expand(*self.cells, 3)

        return at

    def direction(self, entries: list) -> torch.Tensor:
        """Returns a vector at t = 0, with length 1 in every cell."""
        values = self.vector(entries)(0.0)
        return values / values.norm(dim=-1, keepdim=True)

    def applied_field(self, entries: list) -> mn.ExternalField:
        """Returns the term of an applied field, which is evaluated anew at each time only if it has a formula."""
        field = self.vector(entries)
        if any(isinstance(entry, str) for entry in entries):
            return mn.ExternalField(lambda state: field(float(state.t)))
        return mn.ExternalField(field(0.0).clone())


def run(case: dict) -> dict[str, float]:
    """Returns the final means, the seconds and the steps of one resolved case."""
    material = case["material"]
    grid = Grid(case["mesh"])
    state = mn.State(grid.mesh)
    mn.constants.gamma = material["gamma"]
    state.material = {"Ms": material["Ms"], "A": material["A"], "alpha": material["damping"]}
    state.material["Ku"] = material["K"]
    state.material["Ku_axis"] = grid.direction(material["axis"])

    internal_terms = [mn.ExchangeField()]
    if material["K"]:
        internal_terms.append(mn.UniaxialAnisotropyField())
    if material["demag"]:
        internal_terms.append(mn.DemagField())
    tolerance = case["time"]["tolerance"]
    terms = [grid.applied_field(material["applied_field"]), *internal_terms]
    solver = mn.LLGSolver(terms, atol=tolerance, rtol=tolerance)

    start = grid.direction(case["initial"]["u"])
    state.m = start.clone()
    if "relax" in case:
        relaxing_field = grid.vector(case["relax"]["applied_field"])(0.0)
        minimiser = mn.MinimizerBB([mn.ExternalField(relaxing_field.clone()), *internal_terms])
        minimiser.minimize(state, maxiter=100_000, dm_tol=0.1)
        start = state.m.clone()

    solver.step(state, WARM_UP)
    state.m = start
    state.t = 0.0
    steps_before = state._step

    begin = time.perf_counter()
    for _ in range(CALLS):
        solver.step(state, case["time"]["end"] / CALLS)
    seconds = time.perf_counter() - begin

    ux, uy, uz = state.m.mean(dim=(0, 1, 2)).tolist()
    return {"ux": ux, "uy": uy, "uz": uz, "seconds": seconds, "steps": state._step - steps_before}


def main() -> None:
    torch.set_num_threads(1)
    # Above every level of its messages.
    mn.set_log_level(100)
    runs = [run(json.loads(text)) for text in sys.argv[1:]]
    print(json.dumps({"runs": runs}))


if __name__ == "__main__":
    main()
