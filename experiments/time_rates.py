"""Orders in time, and error against work, on a manufactured solution whose error in space is negligible."""

import pandas as pd
from common import FIELDSPLIT, SMOOTH, options, save, smooth_data, unit_space

import llbloch

if __name__ == "__main__":
    arguments = options(__doc__, cells=64, degree=5, levels=5)
    space, levels = unit_space(1, arguments.cells, arguments.degree), range(arguments.levels)
    u = smooth_data(space, SMOOTH.time)
    model = llbloch.manufacture(SMOOTH, space, u)
    schemes = {
        "euler": [llbloch.Euler(0.1 / 2**level) for level in levels],
        "crank-nicolson": [llbloch.CrankNicolson(0.1 / 2**level) for level in levels],
        "adaptive": [llbloch.Adaptive(1e-3 / 8**level, max_step=1.0) for level in levels],
    }
    tables = []
    for name, family in schemes.items():
        simulations = [llbloch.Simulation(model, space, u, scheme, 1.0, FIELDSPLIT) for scheme in family]
        tables.append(llbloch.converge_time(simulations, [u] * len(family)).assign(scheme=name))
    save(pd.concat(tables), arguments.out, "time_rates")
