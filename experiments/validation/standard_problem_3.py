"""Finds the side L of a cube at which the flower and the vortex have equal energies: muMAG's standard problem 3.

It writes paper_figures/validation/standard_problem_3.csv, which draw_tables.py puts into docs/validation.md.

    python -m experiments.validation.standard_problem_3 --cells 12 --out runs/validation
"""

import numpy as np
import pandas as pd

from experiments.common import options, save
from experiments.validation.comparison import EXCHANGE_LENGTH, FOLDER, KM, Row, allow_coarse_meshes, packaged_case, row

#: The crossing of Rave et al.: the side in exchange lengths, and the energy over Km L³.
PUBLISHED_SIDE = 8.47
PUBLISHED_ENERGY = 0.3027
#: The energies are taken to be linear in the side, through their values at these two.
SIDES = [8.3, 8.5]
#: K/Km.
ANISOTROPY = 0.1


def relaxed_energy(cells: list[int], side: float, is_flower: bool) -> float:
    """Returns the energy over Km L³ of the flower, or else of the vortex, in a cube of so many exchange lengths."""
    overrides: dict[str, object] = {"mesh.size": [side] * 3, "mesh.origin": [-side / 2] * 3}
    if is_flower:
        overrides["initial.u"] = [0, 0, 1]
    simulation = packaged_case("standard_problem_3", cells, overrides).simulation()
    relaxed = next(iter(simulation))
    volume = (side * EXCHANGE_LENGTH) ** 3
    # The problem's anisotropy is K sin², and ours is −K cos².
    return relaxed.energy / (KM * volume) + ANISOTROPY


def compare(cells: list[int]) -> list[Row]:
    """Returns the rows of one mesh."""
    flower = np.array([relaxed_energy(cells, side, is_flower=True) for side in SIDES])
    vortex = np.array([relaxed_energy(cells, side, is_flower=False) for side in SIDES])
    (crossing,) = np.roots(np.polyfit(SIDES, flower - vortex, 1))
    energy = float(np.polyval(np.polyfit(SIDES, flower, 1), crossing))
    return [row("L/lex", cells, PUBLISHED_SIDE, crossing), row("E/(Km L³)", cells, PUBLISHED_ENERGY, energy)]


def main() -> None:
    arguments = options(__doc__, out=FOLDER, cells=[12, 16, 24])
    allow_coarse_meshes()
    rows = []
    for n in arguments.cells:
        rows += compare([n, n, n])
    save(pd.DataFrame(rows), arguments.out, "standard_problem_3")


if __name__ == "__main__":
    main()
