"""Runs cases in magnum.np, a finite difference code for the Gilbert equation, with its RKF45 on one thread.

Usage: magnum_baseline.py CASE_AS_JSON..., in an environment with `torch` and `magnumnp`, and llbloch on the path.
For each it prints the mean of u at the end, and the seconds of the time loop once its kernels are compiled.
"""

import json
import os
import sys
import time
from collections.abc import Callable

os.environ["CUDA_DEVICE"] = "-1"
import magnumnp as mn  # noqa: E402
import numpy as np  # noqa: E402
import torch  # noqa: E402

from llbloch.case.formulas import Formula  # noqa: E402


def run(case: dict) -> dict:
    material, cells, size = (
        case["material"],
        [*case["mesh"]["cells"], 1][:3],
        [*case["mesh"]["size"], case["mesh"].get("thickness", 1e-9)][:3],
    )
    state = mn.State(mn.Mesh(cells, [length / n for length, n in zip(size, cells)]))
    centres = np.column_stack([x.numpy().ravel() for x in state.mesh.SpatialCoordinate()])

    def vector(entries: list) -> Callable[[float], torch.Tensor]:
        """What is uniform in space is evaluated once."""
        formulas = [Formula(str(entry)) for entry in entries]
        uniform = all(formula.variables <= {"t"} for formula in formulas)
        points, shape = (centres[:1], [1, 1, 1]) if uniform else (centres, cells)
        return lambda t: torch.tensor(np.stack([f(points, t) for f in formulas], 1)).view(*shape, 3).expand(*cells, 3)

    def unit(entries: list) -> torch.Tensor:
        values = vector(entries)(0.0)
        return values / values.norm(dim=-1, keepdim=True)

    mn.constants.gamma = material["gamma"]
    state.material = {"Ms": material["Ms"], "A": material["A"], "alpha": material["damping"]}
    state.material["Ku"], state.material["Ku_axis"] = material["K"], unit(material["axis"])
    field, varies = vector(material["applied_field"]), any(isinstance(e, str) for e in material["applied_field"])
    applied = mn.ExternalField((lambda state: field(float(state.t))) if varies else field(0.0).clone())
    terms = [applied, mn.ExchangeField(), *[mn.UniaxialAnisotropyField()] * bool(material["K"])]
    terms += [mn.DemagField()] * material["demag"]
    tolerance, start = case["time"]["tolerance"], unit(case["initial"]["u"])
    solver = mn.LLGSolver(terms, atol=tolerance, rtol=tolerance)
    state.m = start.clone()
    if "relax" in case:
        meanwhile = mn.ExternalField(vector(case["relax"]["applied_field"])(0.0).clone())
        mn.MinimizerBB([meanwhile, *terms[1:]]).minimize(state, maxiter=100_000, dm_tol=0.1)
        start = state.m.clone()
    solver.step(state, 1e-14)
    state.m, state.t, before = start, 0.0, state._step
    begin = time.perf_counter()
    for _ in range(10):
        solver.step(state, case["time"]["end"] / 10)
    seconds = time.perf_counter() - begin
    means = dict(zip(["ux", "uy", "uz"], state.m.mean(dim=(0, 1, 2)).tolist()))
    return means | {"seconds": seconds, "steps": state._step - before}


if __name__ == "__main__":
    torch.set_num_threads(1)
    mn.set_log_level(100)
    print(json.dumps({"runs": [run(json.loads(text)) for text in sys.argv[1:]]}))
