"""u and H of simulations 1 and 2 at the times of the paper's pictures."""

import numpy as np
import pandas as pd
from common import STEP, options, paper_simulation, save, unit_space

TIMES = {
    (1, "u"): [0, 0.05, 0.075, 0.1, 0.125, 0.5],
    (1, "H"): [0.0025, 0.05, 0.075, 0.1, 0.125, 0.5],
    (2, "u"): [0, 0.025, 0.05, 0.075, 0.1, 0.5],
    (2, "H"): [0.0025, 0.025, 0.05, 0.1, 0.125, 0.5],
}

if __name__ == "__main__":
    arguments = options(__doc__, cells=32)
    space, tables = unit_space(2, arguments.cells), []
    for number in (1, 2):
        for state in paper_simulation(number, space):
            for field in "uH":
                if state.index in [round(t / STEP) for t in TIMES[number, field]]:
                    values = getattr(state, field).dat.data_ro
                    rows = np.concatenate(space.comm.allgather(np.hstack([space.nodes[: len(values)], values])))
                    table = pd.DataFrame(rows, columns=["x", "y", "vx", "vy", "vz"]).sort_values(["x", "y"])
                    tables.append(table.assign(simulation=number, field=field, t=state.t))
    columns = ["simulation", "field", "t", "x", "y", "vx", "vy", "vz"]
    save(pd.concat(tables)[columns], arguments.out, "snapshots", digits=5)
