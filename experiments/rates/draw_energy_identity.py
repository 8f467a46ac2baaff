"""Draws paper_figures/energy_identity.png from the table of energy_identity.py, and fills in docs/convergence.md.

Run it as `python -m experiments.rates.draw_energy_identity`.
"""

from experiments.drawing import SCHEME_LABELS, fill, markdown, read, write
from experiments.rates.tables import PAGE
from llbloch.runs.pictures import single_axes

#: A smaller defect is drawn as this one, so that an exact zero has a place on the logarithmic axis.
LEAST_DRAWN = 1e-18


def main() -> None:
    runs = read("energy_identity").groupby(["scheme", "snes_rtol"], sort=False)

    figure, axes = single_axes(6, 3.6)
    for (scheme, tolerance), curve in runs:
        size = curve.defect.abs().clip(lower=LEAST_DRAWN)
        axes.semilogy(curve.t, size, ".", label=f"{SCHEME_LABELS[scheme]}, tolerance {tolerance:g}")
    axes.set(xlabel="$t$", ylabel=r"$|E^{n+1} - E^n + k\cdot\mathrm{dissipation}|$")
    figure.legend(loc="outside upper center", ncols=2)
    write(figure, "energy_identity")

    extremes = runs.defect.agg(least="min", greatest="max").map("{:.1e}".format)
    fill(PAGE, "identity", markdown(extremes.reset_index().replace(SCHEME_LABELS)))


if __name__ == "__main__":
    main()
