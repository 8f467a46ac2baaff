"""Records the energy against time in the paper's simulation 3, on several meshes and with several steps.

Simulation 3 is simulation 2 with other values of μ. This writes paper_figures/energy.csv, from which draw_energy.py
draws simulation3_energy.png.

    python -m experiments.paper.energy --cells 4 8 --steps 0.05 0.01 --out runs/small
"""

import pandas as pd

from experiments.common import options, save
from experiments.simulations import PAPER_END, PAPER_STEP, paper_simulation, unit_space

#: The cells along a side of the mesh on which the step is varied.
FIXED_CELLS = 8


def energies(varied: str, mu: float, cells: int, step: float, end: float) -> pd.DataFrame:
    """Returns the energy at each step of one run. `varied` names the column in which its plot's curves differ."""
    simulation = paper_simulation(2, unit_space(2, cells), step, end, mu=mu)
    history = simulation.history()
    return history[["t", "energy"]].assign(varied=varied, mu=mu, cells=cells, step=step)


def main() -> None:
    arguments = options(__doc__, cells=[4, 8, 16, 32], steps=[0.05, 0.02, 0.01, 0.0025], end=PAPER_END)
    tables = []
    for mu in (20, -5):
        for cells in arguments.cells:
            tables.append(energies("cells", mu, cells, PAPER_STEP, arguments.end))
    for mu in (20, -1):
        for step in arguments.steps:
            tables.append(energies("step", mu, FIXED_CELLS, step, arguments.end))
    save(pd.concat(tables), arguments.out, "energy", digits=10)


if __name__ == "__main__":
    main()
