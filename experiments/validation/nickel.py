"""Follows the demagnetisation and recovery of nickel under a laser pulse, beside the solver of nickel_reference.py.

It writes paper_figures/validation/nickel.csv, which draw_tables.py puts into docs/validation.md, and the last mesh's
nickel_curves.csv, from which draw_nickel.py draws nickel.png.

    python -m experiments.validation.nickel --fluences 4 --cells 10 --out runs/validation

--fluences are those absorbed, in J/m².
"""

import numpy as np
import pandas as pd

from experiments.common import options, save
from experiments.validation.comparison import FOLDER, allow_coarse_meshes, packaged_case, row
from experiments.validation.nickel_reference import nickel_reference

#: The fluence that the packaged case's source delivers, in J/m².
CASE_FLUENCE = 10


def history_at(fluence: float, cells: list[int]) -> pd.DataFrame:
    """Returns the history of the packaged case, with its source scaled to this fluence."""
    source = packaged_case("nickel", cells).resolved()["heat"]["source"]
    overrides = {"heat.source": f"{fluence / CASE_FLUENCE}*{source}"}
    return packaged_case("nickel", cells, overrides).simulation().history()


def main() -> None:
    arguments = options(__doc__, out=FOLDER, fluences=[4.0, 8.0, 12.0], cells=[10, 20, 40])
    allow_coarse_meshes()
    rows = []
    curves = []
    for fluence in arguments.fluences:
        t, reference = nickel_reference(fluence)
        for n in arguments.cells:
            history = history_at(fluence, [n])
            rows.append(row(f"{fluence:g} J/m²: least uz", [n], round(reference.min(), 4), history.uz.min()))
            rows.append(row(f"{fluence:g} J/m²: uz at 6 ps", [n], round(reference[-1], 4), history.uz.iloc[-1]))
        ours = np.interp(t, history.t, history.uz)
        curves.append(pd.DataFrame({"fluence": fluence, "t": t, "reference": reference, "uz": ours}))
    save(pd.concat(curves), arguments.out, "nickel_curves", digits=5)
    save(pd.DataFrame(rows), arguments.out, "nickel")


if __name__ == "__main__":
    main()
