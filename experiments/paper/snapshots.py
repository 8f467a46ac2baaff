"""Records u and H of the paper's simulations 1 and 2, at the times of its pictures.

It writes paper_figures/snapshots.csv, from which draw_snapshots.py draws simulation{1,2}_{u,H}.png.

    python -m experiments.paper.snapshots --cells 16 --out runs/small
"""

import firedrake as fd
import numpy as np
import pandas as pd

import llbloch
from experiments.common import options, save
from experiments.simulations import PAPER_STEP, paper_simulation, unit_space

#: The times of the paper's pictures, by simulation and field.
TIMES = {
    (1, "u"): [0, 0.05, 0.075, 0.1, 0.125, 0.5],
    (1, "H"): [0.0025, 0.05, 0.075, 0.1, 0.125, 0.5],
    (2, "u"): [0, 0.025, 0.05, 0.075, 0.1, 0.5],
    (2, "H"): [0.0025, 0.025, 0.05, 0.1, 0.125, 0.5],
}
NODAL_COLUMNS = ["x", "y", "vx", "vy", "vz"]


def nodal_values(space: llbloch.Space, function: fd.Function) -> pd.DataFrame:
    """Returns the position and the value at each node of every rank, sorted by position."""
    values = function.dat.data_ro
    own_rows = np.hstack([space.nodes[: len(values)], values])
    rows = np.concatenate(space.comm.allgather(own_rows))
    return pd.DataFrame(rows, columns=NODAL_COLUMNS).sort_values(["x", "y"])


def main() -> None:
    arguments = options(__doc__, cells=32)
    space = unit_space(2, arguments.cells)
    tables = []
    for number in (1, 2):
        for state in paper_simulation(number, space):
            for field in ("u", "H"):
                pictured_steps = [round(t / PAPER_STEP) for t in TIMES[number, field]]
                if state.index in pictured_steps:
                    table = nodal_values(space, getattr(state, field))
                    tables.append(table.assign(simulation=number, field=field, t=state.t))
    columns = ["simulation", "field", "t", *NODAL_COLUMNS]
    save(pd.concat(tables)[columns], arguments.out, "snapshots", digits=5)


if __name__ == "__main__":
    main()
