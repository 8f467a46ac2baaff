"""As λe → 0 with μ < 0, the error in space stays the same, the H¹ norm stays bounded, and u decays to zero."""

import dataclasses

import firedrake as fd
import pandas as pd
from common import FIELDSPLIT, PAPER, STEP, options, paper_simulation, save, smooth_data, unit_space

import llbloch

if __name__ == "__main__":
    arguments = options(__doc__, cells=[8, 16, 32, 64], values=[1e-1, 1e-2, 1e-4, 1e-6, 0.0], end=1.0)
    spaces, errors, norms = [unit_space(2, n) for n in arguments.cells], [], []
    for epsilon in arguments.values:
        model = dataclasses.replace(PAPER[2], lambda_e=epsilon)
        runs = [llbloch.Simulation(model, s, smooth_data(s), llbloch.Euler(STEP), 8 * STEP, FIELDSPLIT) for s in spaces]
        errors.append(llbloch.converge_space(runs).assign(lambda_e=epsilon))
        for state in paper_simulation(2, spaces[1], 4 * STEP, arguments.end, lambda_e=epsilon):
            norms.append({"lambda_e": epsilon, "t": state.t, "L2": fd.norm(state.u), "H1": fd.norm(state.u, "H1")})
    save(pd.concat(errors), arguments.out, "limit_space_errors")
    save(pd.DataFrame(norms), arguments.out, "limit_decay")
