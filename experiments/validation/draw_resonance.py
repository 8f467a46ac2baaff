"""Draws paper_figures/validation/resonance.png from the spectrum of resonance.py, with the published frequencies.

Run it as `python -m experiments.validation.draw_resonance`.
"""

from experiments.drawing import read, write
from llbloch.runs.pictures import single_axes


def main() -> None:
    spectrum = read("validation/resonance_spectrum")
    published = read("validation/resonance").published.unique()
    figure, axes = single_axes(6.5, 3.4)
    axes.semilogy(spectrum.frequency / 1e9, spectrum.uy, label="llbloch")
    axes.vlines(published, 0, 1, "0.35", "dashed", label="published", transform=axes.get_xaxis_transform(), lw=1)
    axes.set(xlabel="frequency (GHz)", ylabel="power of the mean of $u_y$")
    axes.set(xlim=(2, 20), ylim=(1e-7 * spectrum.uy.max(), None))
    axes.legend()
    write(figure, "validation/resonance")


if __name__ == "__main__":
    main()
