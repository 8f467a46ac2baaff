"""The gallery's pictures that `llbloch plot` does not draw, and where its runs and pictures go."""

import numpy as np
from matplotlib.figure import Figure
from scipy.constants import mu_0

import experiments.drawing  # noqa: F401  It sets the style of the figures.
from experiments.paths import DOCS, ROOT
from llbloch.runs.pictures import plot_frames, single_axes
from llbloch.runs.results import Results

RUNS = ROOT / "runs" / "gallery"
IMAGES = DOCS / "images"

#: The standing waves of `spin_waves`, by how many half wavelengths fit in its line.
MODES = [2, 5, 8]
#: Their amplitudes are sums over this many points of the line.
POINTS = 1000


def save_picture(figure: Figure, name: str) -> None:
    """Writes docs/images/`name`.png."""
    IMAGES.mkdir(exist_ok=True)
    figure.savefig(IMAGES / f"{name}.png", dpi=110)


def written_track(results: Results) -> Figure:
    """Returns one wide frame of `recording`, with the bits behind its laser spot."""
    figure = plot_frames([results.frame(3)], (1e-12, "ps"), (1e-9, "nm"))
    figure.set_size_inches(9, 3)
    return figure


def decay_of_waves(results: Results) -> Figure:
    """Returns the amplitudes of the waves of `spin_waves` against time, beside their exact decay."""
    case = results.info["case"]
    material = case["material"]
    damping = material["damping"]
    (length,) = case["mesh"]["size"]
    x = (np.arange(POINTS) + 0.5) * length / POINTS
    t = np.array(results.times)
    # ux + i uy, as [frame, point].
    transverse = np.array([results.frame(n).evaluate(x[:, None]) @ [1, 1j, 0] for n in range(len(t))])

    figure, axes = single_axes(6, 3.8)
    for number, mode in enumerate(MODES):
        q = mode * np.pi / length
        amplitude = np.abs(transverse @ np.cos(q * x))
        field = material["applied_field"][2] + 2 * material["A"] * q**2 / (mu_0 * material["Ms"])
        frequency = material["gamma"] / (1 + damping**2) * field
        total_damping = damping + material["exchange_damping"] * q**2

        colour = f"C{number}"
        label = f"wavelength {2e9 * length / mode:.0f} nm"
        axes.semilogy(1e12 * t, amplitude / amplitude[0], "o", c=colour, label=label)
        axes.plot(1e12 * t, np.exp(-total_damping * frequency * t), c=colour)
        axes.plot(1e12 * t, np.exp(-damping * frequency * t), ":", c=colour)
    axes.plot([], "k-", label="exact rate")
    axes.plot([], "k:", label="without exchange damping")
    axes.set(xlabel="$t$ (ps)", ylabel="relative amplitude")
    axes.legend()
    return figure
