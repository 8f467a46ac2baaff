"""Follows the reversal of a film in two fields, which is muMAG's standard problem 4.

It writes paper_figures/validation/standard_problem_4.csv, which draw_tables.py puts into docs/validation.md, and
standard_problem_4_curves.csv, from which draw_standard_problem_4.py draws standard_problem_4.png.

    python -m experiments.validation.standard_problem_4 --cells 25 --out runs/validation

--cells are those across the film. There are four times as many along it.
"""

import numpy as np
import pandas as pd

from experiments.common import options, save
from experiments.validation.comparison import FOLDER, MEANS, Row, allow_coarse_meshes, first_zero, packaged_case, row

#: The packaged case has field 1.
FIELD_2 = {"material.applied_field": ["-35.5 mT", "-6.3 mT", 0], "time.end": 2e-10}
#: The times of the stored curves, in seconds.
CURVE_TIMES = np.linspace(0, 1e-9, 251)


def compare(cells: list[int], field_1: pd.DataFrame, field_2: pd.DataFrame) -> list[Row]:
    """Returns the rows of one mesh, from its two histories. The references are OOMMF's, and muMAG's for field 2."""
    s_state = field_1.iloc[0]
    last = field_2.iloc[-1]
    return [
        row("S state: ux", cells, 0.967, s_state.ux),
        row("S state: uy", cells, 0.125, s_state.uy),
        row("field 1: ux = 0 at, in ps", cells, 138.5, 1e12 * first_zero(field_1.t, field_1.ux)),
        row("field 2: ux = 0 at, in ps", cells, 136.8, 1e12 * first_zero(field_2.t, field_2.ux)),
        row("field 2: ux at 0.2 ns", cells, -0.477, last.ux),
        row("field 2: uy at 0.2 ns", cells, 0.332, last.uy),
        row("field 2: uz at 0.2 ns", cells, -0.004, last.uz),
    ]


def main() -> None:
    arguments = options(__doc__, out=FOLDER, cells=[25, 50, 75])
    allow_coarse_meshes()
    rows = []
    curves = []
    for across in arguments.cells:
        cells = [4 * across, across]
        field_1 = packaged_case("standard_problem_4", cells).simulation().history()
        field_2 = packaged_case("standard_problem_4", cells, FIELD_2).simulation().history()
        rows += compare(cells, field_1, field_2)
        means = {name: np.interp(CURVE_TIMES, field_1.t, field_1[name]) for name in MEANS}
        curves.append(pd.DataFrame({"cells": cells[0], "t": CURVE_TIMES, **means}))
    save(pd.concat(curves), arguments.out, "standard_problem_4_curves", digits=5)
    save(pd.DataFrame(rows), arguments.out, "standard_problem_4")


if __name__ == "__main__":
    main()
