"""Measures the remanence and the coercivity of a bar of 5d × d × 0.1d, which is muMAG's standard problem 2.

It writes paper_figures/validation/standard_problem_2.csv, which draw_tables.py puts into docs/validation.md.

    python -m experiments.validation.standard_problem_2 --out runs/validation
"""

import pandas as pd

from experiments.common import options, save
from experiments.validation.comparison import (
    EXCHANGE_LENGTH,
    FOLDER,
    MS,
    Row,
    allow_coarse_meshes,
    loop_to_first_jump,
    packaged_case,
    row,
)

#: The values of Donahue et al., by the width d in exchange lengths.
PUBLISHED = {
    10: {"remanent ux": 0.9989, "remanent uy": 0, "Hc/Ms": 0.0545},
    30: {"remanent ux": 0.9627, "remanent uy": 0.0756, "Hc/Ms": 0.0459},
}
#: The cells across the bar on each mesh, by its width.
CELLS_ACROSS = {10: [10, 20, 40], 30: [20, 30, 45]}


def compare(d: int, cells: list[int]) -> list[Row]:
    """Returns the rows of one bar on one mesh."""
    # The case's unit for the size is the exchange length, but the thickness is in metres.
    overrides = {"mesh.size": [5 * d, d], "mesh.thickness": 0.1 * d * EXCHANGE_LENGTH}
    found = loop_to_first_jump(packaged_case("standard_problem_2", cells, overrides))
    remanent = found.table().query("field == 0").iloc[0]
    coercive_field = -found.zeros[0][0]
    ours = {"remanent ux": remanent.ux, "remanent uy": remanent.uy, "Hc/Ms": coercive_field / MS}
    return [row(f"d = {d} lex: {name}", cells, PUBLISHED[d][name], value) for name, value in ours.items()]


def main() -> None:
    arguments = options(__doc__, out=FOLDER)
    allow_coarse_meshes()
    rows = []
    for d, meshes in CELLS_ACROSS.items():
        for across in meshes:
            rows += compare(d, [5 * across, across])
    save(pd.DataFrame(rows), arguments.out, "standard_problem_2")


if __name__ == "__main__":
    main()
