"""Measures the orders in time of every scheme, and its error against its work.

The solution is manufactured, on a space so fine that its error is negligible. This writes
paper_figures/time_rates.csv, from which draw_time_rates.py makes time_rates.png and a table of docs/convergence.md.

    python -m experiments.rates.time_rates --levels 3 --out runs/small
"""

import pandas as pd

import llbloch
from experiments.common import options, save
from experiments.simulations import FIELDSPLIT, SMOOTH_MODEL, smooth_data, unit_space

END = 1.0
LONGEST_STEP = 0.1
LOOSEST_TOLERANCE = 1e-3


def main() -> None:
    arguments = options(__doc__, cells=64, degree=5, levels=5)
    space = unit_space(1, arguments.cells, arguments.degree)
    exact = smooth_data(space, SMOOTH_MODEL.time)
    model = llbloch.manufacture(SMOOTH_MODEL, space, exact)

    steps = [LONGEST_STEP / 2**level for level in range(arguments.levels)]
    # The adaptive scheme has order 3, so an eighth of the tolerance about halves its step.
    tolerances = [LOOSEST_TOLERANCE / 8**level for level in range(arguments.levels)]
    families = {
        "euler": [llbloch.Euler(step) for step in steps],
        "crank-nicolson": [llbloch.CrankNicolson(step) for step in steps],
        "adaptive": [llbloch.Adaptive(tolerance, max_step=END) for tolerance in tolerances],
        "bdf2": [llbloch.BDF2(step / 2) for step in steps],
        "galerkin 2": [llbloch.Galerkin(step, order=2) for step in steps],
        # With shorter steps, the errors of these two would fall to that of the space and the solver.
        "galerkin 4": [llbloch.Galerkin(2.5 * step, order=4) for step in steps[:-1]],
        "galerkin 6": [llbloch.Galerkin(5 * step, order=6) for step in steps[:-2]],
    }

    tables = []
    for name, schemes in families.items():
        simulations = [llbloch.Simulation(model, space, exact, scheme, END, FIELDSPLIT) for scheme in schemes]
        table = llbloch.converge_time(simulations, [exact] * len(simulations))
        tables.append(table.assign(scheme=name))
    save(pd.concat(tables), arguments.out, "time_rates")


if __name__ == "__main__":
    main()
