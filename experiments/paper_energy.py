"""Simulation 3: the energy against time, on several meshes and with several steps."""

import pandas as pd
from common import END, STEP, options, paper_simulation, save, unit_space

if __name__ == "__main__":
    arguments = options(__doc__, cells=[4, 8, 16, 32], steps=[0.05, 0.02, 0.01, 0.0025], end=END)
    runs = [("cells", mu, cells, STEP) for mu in (20, -5) for cells in arguments.cells]
    runs += [("step", mu, 8, step) for mu in (20, -1) for step in arguments.steps]
    tables = []
    for varied, mu, cells, step in runs:
        history = paper_simulation(2, unit_space(2, cells), step, arguments.end, mu=mu).history()
        tables.append(history[["t", "energy"]].assign(varied=varied, mu=mu, cells=cells, step=step))
    save(pd.concat(tables), arguments.out, "energy", digits=10)
