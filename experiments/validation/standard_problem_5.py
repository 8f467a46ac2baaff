"""Measures the mean of u after a current has pushed a vortex for 1 ns, which is muMAG's standard problem 5.

It writes paper_figures/validation/standard_problem_5.csv, which draw_tables.py puts into docs/validation.md.

    python -m experiments.validation.standard_problem_5 --out runs/validation
"""

import pandas as pd

from experiments.common import options, save
from experiments.validation.comparison import FOLDER, allow_coarse_meshes, packaged_case, row

#: The final means of mumax3.
PUBLISHED = {"ux": -0.2348, "uy": -0.0945, "uz": 0.0230}
MESHES = [[20, 20, 2], [32, 32, 4], [44, 44, 4]]


def main() -> None:
    arguments = options(__doc__, out=FOLDER)
    allow_coarse_meshes()
    rows = []
    for cells in MESHES:
        history = packaged_case("standard_problem_5", cells).simulation().history()
        for name, published in PUBLISHED.items():
            rows.append(row(f"{name} at 1 ns", cells, published, history[name].iloc[-1]))
    save(pd.DataFrame(rows), arguments.out, "standard_problem_5")


if __name__ == "__main__":
    main()
