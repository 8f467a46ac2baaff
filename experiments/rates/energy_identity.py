"""Measures the defect Eⁿ⁺¹ − Eⁿ + k·dissipation, which is negative for Euler and zero for the others.

It writes paper_figures/energy_identity.csv, from which draw_energy_identity.py makes energy_identity.png and a table
of docs/convergence.md.

    python -m experiments.rates.energy_identity --cells 8 --end 0.2 --out runs/small
"""

import pandas as pd

import llbloch
from experiments.common import options, save
from experiments.simulations import SMOOTH_MODEL, smooth_data, unit_space

SCHEMES = {"euler": llbloch.Euler, "crank-nicolson": llbloch.CrankNicolson, "galerkin 4": llbloch.Galerkin}
#: Each run's scheme and Newton tolerance. Crank–Nicolson has two, to show that its defect is the solver's alone.
RUNS = [("euler", 1e-8), ("crank-nicolson", 1e-8), ("crank-nicolson", 1e-12), ("galerkin 4", 1e-10)]


def main() -> None:
    arguments = options(__doc__, cells=16, step=0.01, end=1.0)
    space = unit_space(2, arguments.cells)
    tables = []
    for name, tolerance in RUNS:
        scheme = SCHEMES[name](arguments.step)
        petsc_options = {"snes_rtol": tolerance, "snes_stol": tolerance, "snes_atol": 1e-4 * tolerance}
        solver = llbloch.Solver("fieldsplit", petsc_options)
        simulation = llbloch.Simulation(SMOOTH_MODEL, space, smooth_data(space), scheme, arguments.end, solver)

        history = simulation.history()
        history["defect"] = history.energy.diff() + history.step * history.dissipation
        # The first row is the initial state, which no step has reached.
        steps = history.iloc[1:]
        tables.append(steps[["t", "energy", "defect"]].assign(scheme=name, snes_rtol=tolerance))
    save(pd.concat(tables), arguments.out, "energy_identity")


if __name__ == "__main__":
    main()
