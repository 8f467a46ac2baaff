"""Draws paper_figures/validation/dispersion.png from the curves of dispersion.py.

Run it as `python -m experiments.validation.draw_dispersion`.
"""

from experiments.drawing import read, write
from llbloch.runs.pictures import single_axes


def main() -> None:
    figure, axes = single_axes(6.5, 3.8)
    for number, (D, rows) in enumerate(read("validation/dispersion_curves").groupby("D")):
        colour = f"C{number}"
        axes.plot(rows.k / 1e6, rows.formula, c=colour, lw=1)
        axes.plot(rows.k / 1e6, rows.frequency, "o", c=colour, ms=4, label=f"llbloch, $D$ = {1e3 * D:g} mJ/m²")
    axes.plot([], "k", lw=1, label="thin-film formula")
    axes.set(xlabel="$k$ (rad/µm)", ylabel="frequency (GHz)")
    axes.legend()
    write(figure, "validation/dispersion")


if __name__ == "__main__":
    main()
