"""Compares LU, three of PETSc's fieldsplits and ours, as iterations and seconds against the mesh and λe.

Copy it to try a solver of your own: each is a dictionary of `solver_parameters`, as Firedrake takes them. It writes
paper_figures/preconditioners.csv, from which draw_preconditioners.py makes preconditioners.png and a table of
docs/performance.md.

    python -m experiments.benchmarks.preconditioners --cells 8 16 --lambda_e 1 --out runs/small
"""

import itertools
import time

import pandas as pd

import llbloch
from experiments.common import options, save
from experiments.simulations import paper_simulation, unit_space

#: Steps that are timed. One more comes before them, which compiles.
STEPS = 2

KRYLOV = {"ksp_type": "fgmres", "ksp_rtol": 1e-3, "ksp_max_it": 200, "ksp_gmres_restart": 200}
LU = {"ksp_type": "preonly", "pc_type": "lu"}
#: PETSc's own splits of the Jacobian, whose unknowns are (u, H). The blocks are solved exactly, so that the iterations
#: show the split alone. The H block comes first, since it is the one that is always positive definite.
SPLIT = KRYLOV | {
    "pc_type": "fieldsplit",
    "pc_fieldsplit_0_fields": "1",
    "pc_fieldsplit_1_fields": "0",
    "fieldsplit_0": LU,
    "fieldsplit_1": LU,
}
SOLVERS = {
    "LU": LU,
    "Schur": SPLIT | {"pc_fieldsplit": {"type": "schur", "schur_fact_type": "full", "schur_precondition": "selfp"}},
    "multiplicative": SPLIT | {"pc_fieldsplit_type": "multiplicative"},
    "additive": SPLIT | {"pc_fieldsplit_type": "additive"},
    "ours": llbloch.preset("fieldsplit"),
}


def measure(parameters: dict, space: llbloch.Space, lambda_e: float) -> dict[str, float]:
    """Returns the cost per step of the paper's simulation 1, or no cost if a step has needed the fallback."""
    paper = paper_simulation(1, space, lambda_e=lambda_e)
    simulation = llbloch.Simulation(
        paper.model, space, paper.initial, paper.scheme, paper.end, solver_parameters=parameters
    )
    states = iter(simulation)
    try:
        _, first = itertools.islice(states, 2)
        if first.retries:
            return {}
        start = time.perf_counter()
        timed = list(itertools.islice(states, STEPS))
    except llbloch.RunError:
        return {}
    seconds = (time.perf_counter() - start) / STEPS
    if any(state.retries for state in timed):
        return {}
    linear = sum(state.linear_iterations for state in timed)
    nonlinear = sum(state.nonlinear_iterations for state in timed)
    return {"iterations": linear / nonlinear, "seconds": seconds, "energy": timed[-1].energy}


def main() -> None:
    arguments = options(__doc__, cells=[16, 32, 64], lambda_e=[1.0, 1e-2, 1e-4, 0.0])
    rows = []
    for cells in arguments.cells:
        space = unit_space(2, cells)
        for lambda_e, (name, parameters) in itertools.product(arguments.lambda_e, SOLVERS.items()):
            rows.append({"solver": name, "cells": cells, "lambda_e": lambda_e} | measure(parameters, space, lambda_e))
    save(pd.DataFrame(rows), arguments.out, "preconditioners")


if __name__ == "__main__":
    main()
