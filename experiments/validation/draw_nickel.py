"""Draws paper_figures/validation/nickel.png from the curves of nickel.py.

Run it as `python -m experiments.validation.draw_nickel`.
"""

from experiments.drawing import read, write
from llbloch.runs.pictures import single_axes

#: The reference gets a marker at every so many of its times.
MARKER_SPACING = 20


def main() -> None:
    figure, axes = single_axes(6.5, 3.6)
    for number, (fluence, rows) in enumerate(read("validation/nickel_curves").groupby("fluence")):
        colour = f"C{number}"
        marked = rows.iloc[::MARKER_SPACING]
        axes.plot(1e12 * rows.t, rows.uz, c=colour, label=f"{fluence:g} J/m²")
        axes.plot(1e12 * marked.t, marked.reference, "o", c=colour, mfc="none")
    axes.plot([], "ko", mfc="none", label="SciPy")
    axes.set(xlabel="$t$ (ps)", ylabel="mean of $u_z$")
    figure.legend(loc="outside upper center", ncols=4)
    write(figure, "validation/nickel")


if __name__ == "__main__":
    main()
