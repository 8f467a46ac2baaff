"""Measures the demagnetising factors of a block and of a film, beside Aharoni's formula (1998).

It writes paper_figures/validation/prisms.csv, which draw_tables.py puts into docs/validation.md.

    python -m experiments.validation.prisms --out runs/validation
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

import llbloch
from experiments.common import options, save
from experiments.validation.comparison import FOLDER, KM, Row, allow_coarse_meshes, packaged_case, row

#: The volume in m³ of a cube whose side is the case's unit of length, 20 nm.
UNIT_VOLUME = 8e-24
DIRECTIONS = {"x": [1.0, 0.0, 0.0], "y": [0.0, 1.0, 0.0], "z": [0.0, 0.0, 1.0]}


class Prism(NamedTuple):
    """A prism's sides, its published factors by axis, and the cells of each of its meshes."""

    size: list[int]
    factors: dict[str, float]
    meshes: list[list[int]]


PRISMS = [
    Prism([2, 1, 1], {"x": 0.198316, "y": 0.400842}, [[8, 4, 4], [16, 8, 8], [32, 16, 16]]),
    Prism([500, 125, 3], {"x": 0.009180, "y": 0.038176, "z": 0.952644}, [[100, 25, 1], [200, 50, 2], [300, 75, 3]]),
]


def compare(prism: Prism, cells: list[int]) -> list[Row]:
    """Returns the rows of one prism on one mesh. A factor is the energy of a uniform u, over Km times the volume."""
    built = packaged_case("prism", cells, {"mesh.size": prism.size}).simulation()
    volume = np.prod(prism.size) * UNIT_VOLUME
    shape = "×".join(map(str, prism.size))
    rows = []
    for axis, published in prism.factors.items():
        uniform = llbloch.Simulation(built.model, built.space, DIRECTIONS[axis], built.scheme, 0)
        energy = next(iter(uniform)).integrals["energy_demag"]
        rows.append(row(f"{shape}: N{axis}", cells, published, energy / (KM * volume)))
    return rows


def main() -> None:
    arguments = options(__doc__, out=FOLDER)
    allow_coarse_meshes()
    rows = []
    for prism in PRISMS:
        for cells in prism.meshes:
            rows += compare(prism, cells)
    save(pd.DataFrame(rows), arguments.out, "prisms")


if __name__ == "__main__":
    main()
