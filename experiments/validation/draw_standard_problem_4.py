"""Draws paper_figures/validation/standard_problem_4.png from the curves of standard_problem_4.py, beside OOMMF's.

Run it as `python -m experiments.validation.draw_standard_problem_4`.
"""

from pathlib import Path

import pandas as pd

from experiments.drawing import read, write
from llbloch.runs.pictures import single_axes

#: OOMMF's means in field 1, every 50 ps, as distributed with Fidimag.
OOMMF = Path(__file__).with_name("standard_problem_4_oommf.csv")
#: The cells along the film, of the mesh that is drawn.
DRAWN_CELLS = 200


def main() -> None:
    curves = read("validation/standard_problem_4_curves")
    ours = curves[curves.cells == DRAWN_CELLS]
    oommf = pd.read_csv(OOMMF)
    figure, axes = single_axes(6.5, 4)
    for number, axis in enumerate("xyz"):
        colour = f"C{number}"
        axes.plot(1e9 * ours.t, ours[f"u{axis}"], c=colour, label=f"$u_{axis}$")
        axes.plot(oommf.t_in_ns, oommf[f"u{axis}"], "o", c=colour, mfc="none")
    axes.plot([], "ko", mfc="none", label="OOMMF")
    axes.set(xlabel="$t$ (ns)", ylabel="volume mean")
    axes.legend(ncols=4)
    write(figure, "validation/standard_problem_4")


if __name__ == "__main__":
    main()
