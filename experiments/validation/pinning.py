"""Measures the field that pushes a wall from a soft magnet into a hard one, in the rod of Heistracher et al. (2022).

It writes paper_figures/validation/pinning.csv, which draw_tables.py puts into docs/validation.md.

    python -m experiments.validation.pinning --cells 80 --out runs/validation
"""

import pandas as pd
from scipy.constants import mu_0

from experiments.common import options, save
from experiments.validation.comparison import FOLDER, allow_coarse_meshes, loop_to_first_jump, packaged_case, row

#: The published depinning field, in T.
PUBLISHED = 1.568
#: The case's own applied field, in T. The swept field adds to it, and is counted in the opposite direction.
APPLIED = 1.5


def main() -> None:
    arguments = options(__doc__, out=FOLDER, cells=[80, 160, 320])
    allow_coarse_meshes()
    rows = []
    for n in arguments.cells:
        found = loop_to_first_jump(packaged_case("pinning", [n]))
        swept_field = found.jumps[0][0]
        rows.append(row("depinning field, in T", [n], PUBLISHED, APPLIED - mu_0 * swept_field))
    save(pd.DataFrame(rows), arguments.out, "pinning")


if __name__ == "__main__":
    main()
