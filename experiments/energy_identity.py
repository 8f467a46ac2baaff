"""The defect Eⁿ⁺¹ − Eⁿ + k·dissipation, which vanishes for Crank-Nicolson and is negative for Euler."""

import pandas as pd
from common import SMOOTH, options, save, smooth_data, unit_space

import llbloch

if __name__ == "__main__":
    arguments = options(__doc__, cells=16, step=0.01, end=1.0)
    space, tables = unit_space(2, arguments.cells), []
    runs = [("euler", llbloch.Euler, 1e-8), *(("crank-nicolson", llbloch.CrankNicolson, tol) for tol in (1e-8, 1e-12))]
    for name, scheme, rtol in runs:
        solver = llbloch.Solver("fieldsplit", {"snes_rtol": rtol, "snes_stol": rtol, "snes_atol": 1e-4 * rtol})
        run = llbloch.Simulation(SMOOTH, space, smooth_data(space), scheme(arguments.step), arguments.end, solver)
        history = run.history()
        history["defect"] = history.energy.diff() + history.step * history.dissipation
        tables.append(history[["t", "energy", "defect"]][1:].assign(scheme=name, snes_rtol=rtol))
    save(pd.concat(tables), arguments.out, "energy_identity")
