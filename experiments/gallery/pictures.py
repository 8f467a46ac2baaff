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
#: In s: how much of `toggle_switch` is drawn, and the times of the frames of `toggle_spot`.
TOGGLE_SPAN = 8e-12
SPOT_TIMES = [2e-12, 60e-12, 62e-12, 120e-12]


def save_picture(figure: Figure, name: str) -> None:
    """Writes docs/images/`name`.png."""
    IMAGES.mkdir(exist_ok=True)
    figure.savefig(IMAGES / f"{name}.png", dpi=110)


def written_track(results: Results) -> Figure:
    """Returns one wide frame of `recording`, with the bits behind its laser spot."""
    figure = plot_frames([results.frame(3)], (1e-12, "ps"), (1e-9, "nm"))
    figure.set_size_inches(9, 3)
    return figure


def toggling(results: Results) -> Figure:
    """Returns both sublattices of `toggle_switch` and the electrons' temperature, in the first picoseconds."""
    history = results.history[results.history.t < TOGGLE_SPAN]
    figure, axes = single_axes(6, 3.6)
    for name in ("FeCo", "Gd"):
        axes.plot(1e12 * history.t, history[f"{name}_uz"], label=name)
    axes.axhline(0, c="0.7", lw=0.8)
    axes.set(xlabel="$t$ (ps)", ylabel="$u_z$")
    beside = axes.twinx()
    beside.plot(1e12 * history.t, history.temperature, "k:")
    beside.set(ylabel="electrons' temperature (K), dotted")
    axes.legend()
    return figure


def written_and_erased(results: Results) -> Figure:
    """Returns u_z of the FeCo sublattice of `toggle_spot`, during and after each of its pulses."""
    figure = Figure(figsize=(10, 2.9), layout="constrained")
    panels = figure.subplots(1, len(SPOT_TIMES), sharey=True)
    for axes, t in zip(panels, SPOT_TIMES):
        frame = results.frame(int(np.abs(np.array(results.times) - t).argmin()))
        x, y = 1e9 * frame.points.T
        values = frame.fields["u_FeCo"][:, 2]
        image = axes.tripcolor(x, y, frame.cells, values, cmap="coolwarm", clim=(-1, 1), shading="gouraud")
        axes.set(aspect="equal", xlabel="$x$ (nm)", title=f"$t$ = {1e12 * frame.t:.0f} ps")
    panels[0].set(ylabel="$y$ (nm)")
    figure.colorbar(image, ax=panels, label="$u_z$ of FeCo", shrink=0.8)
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
