"""Measures the tilt at a line's end and a skyrmion's radius, in the DMI problems of Cortés-Ortuño et al. (2018).

It writes paper_figures/validation/dmi.csv, which draw_tables.py puts into docs/validation.md.

    python -m experiments.validation.dmi --cells 32 --out runs/validation

--cells are those of the disk. The line has twice as many.
"""

import numpy as np
import pandas as pd

from experiments.common import options, save
from experiments.validation.comparison import FOLDER, allow_coarse_meshes, first_zero, packaged_case, row

#: These keys turn the case's disk into a line of the same material, which starts uniform.
LINE = {"mesh.shape": "interval", "mesh.size": [100e-9], "initial.u": [0, 0, 1]}
#: A node is on the x axis if it is closer to it than this, in metres.
ON_AXIS = 1e-15


def tilt_at_edge(cells: list[int]) -> float:
    """Returns the largest ux of the relaxed line, which is at its end."""
    relaxed = packaged_case("dmi_disk", cells, LINE).simulation().initial
    return relaxed.dat.data_ro[:, 0].max()


def skyrmion_radius(cells: list[int]) -> float:
    """Returns the distance in metres from the relaxed disk's centre at which uz changes its sign."""
    simulation = packaged_case("dmi_disk", cells).simulation()
    x, y = simulation.space.nodes.T
    uz = simulation.initial.dat.data_ro[:, 2]
    on_ray = np.flatnonzero((np.abs(y) < ON_AXIS) & (x >= 0))
    outwards = on_ray[x[on_ray].argsort()]
    return first_zero(x[outwards], uz[outwards])


def main() -> None:
    arguments = options(__doc__, out=FOLDER, cells=[32, 64, 128])
    allow_coarse_meshes()
    rows = []
    for n in arguments.cells:
        rows.append(row("tilt at the edge", [2 * n], 0.6578, tilt_at_edge([2 * n])))
        rows.append(row("skyrmion's radius, in nm", [n], 22.03, 1e9 * skyrmion_radius([n])))
    save(pd.DataFrame(rows), arguments.out, "dmi")


if __name__ == "__main__":
    main()
