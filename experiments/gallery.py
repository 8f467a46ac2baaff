"""Runs the worked examples and the tutorial, and draws their pictures for the docs."""

import argparse
import re
import shutil
import subprocess
import time
from pathlib import Path

import numpy as np
from drawing import DOCS, ROOT
from matplotlib.figure import Figure
from scipy.constants import mu_0

import llbloch
from llbloch.runs.pictures import grid_of_axes, plot_frames
from llbloch.runs.plots import plot_means, plot_snapshots
from llbloch.runs.results import Results

RUNS, EXAMPLES = ROOT / "runs", Path(llbloch.__file__).parent / "case" / "examples"


def decay(results: Results) -> Figure:
    material, (length,) = results.info["case"]["material"], results.info["case"]["mesh"]["size"]
    x, t = (np.arange(1000) + 0.5) * length / 1000, np.array(results.times)
    across = np.array([results.frame(n).evaluate(x[:, None]) @ [1, 1j, 0] for n in range(len(t))])
    figure, ((axes,),) = grid_of_axes(1, 1, 6, 3.8)
    for i, mode in enumerate((2, 5, 8)):
        q, a = mode * np.pi / length, material["damping"]
        frequency = (
            material["gamma"]
            / (1 + a**2)
            * (material["applied_field"][2] + 2 * material["A"] * q**2 / (mu_0 * material["Ms"]))
        )
        amplitude = np.abs(across @ np.cos(q * x))
        axes.semilogy(
            t * 1e12, amplitude / amplitude[0], "o", c=f"C{i}", label=f"wavelength {2e9 * length / mode:.0f} nm"
        )
        axes.plot(t * 1e12, np.exp(-(a + material["exchange_damping"] * q**2) * frequency * t), c=f"C{i}")
        axes.plot(t * 1e12, np.exp(-a * frequency * t), ":", c=f"C{i}")
    axes.plot([], "k-", label="exact rate")
    axes.plot([], "k:", label="without exchange damping")
    axes.set(xlabel="$t$ (ps)", ylabel="relative amplitude")
    axes.legend()
    return figure


def tutorial_case() -> Path:
    """Writes out the files that the tutorial shows, and meshes them."""
    (folder := RUNS / "tutorial_input").mkdir(parents=True, exist_ok=True)
    for kind, text in re.findall(r"(?s)```(geo|toml)\n(.*?)```", (DOCS / "tutorial.md").read_text("utf-8")):
        (folder / f"spring.{kind}").write_text(text, "utf-8")
    subprocess.run(["gmsh", "-2", "-v", "1", "spring.geo"], cwd=folder, check=True)
    return folder / "spring.toml"


def switching() -> Figure:
    case, peaks = llbloch.Case(EXAMPLES / "grain_switching.toml"), range(560, 741, 20)
    pulses = [case.resolved()["material"]["temperature"].replace("700", str(peak)) for peak in peaks]
    out = RUNS / "gallery" / "grain_switching"
    table = llbloch.sweep(case, {"material.temperature": pulses, "noise.seed": range(4)}, out, overwrite=True)
    # Every grain ends on its easy axis, so the mean tells how many have switched.
    switched = ((1 - table.uz / table.u_length) / 2).to_numpy().reshape(len(peaks), -1)
    figure, ((axes,),) = grid_of_axes(1, 1, 6, 3.6)
    axes.errorbar(peaks, switched.mean(axis=1), switched.std(axis=1, ddof=1) / 2, marker="o", capsize=3)
    axes.axvline(case.resolved()["material"]["Tc"], c="0.5", ls=":", label="Curie point")
    axes.set(xlabel="peak temperature (K)", ylabel="probability of switching")
    axes.legend()
    return figure


def track(results: Results) -> Figure:
    figure = plot_frames([results.frame(3)], (1e-12, "ps"), (1e-9, "nm"))
    figure.set_size_inches(9, 3)
    return figure


PICTURES = {
    "recording": {"": track},
    "hot_spot": {"": plot_snapshots},
    "laser_pulse": {"": plot_snapshots, "_means": plot_means},
    "spin_waves": {"": decay},
    "skyrmion": {"": plot_snapshots},
    "tutorial": {"": plot_snapshots},
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*PICTURES, "grain_switching"], help="default: %(default)s")
    (DOCS / "images").mkdir(exist_ok=True)
    for name in parser.parse_args().names:
        if name == "grain_switching":
            switching().savefig(DOCS / "images" / f"{name}.png", dpi=110)
            continue
        if name == "tutorial" and not shutil.which("gmsh"):
            print("The tutorial is left out, since it needs gmsh.")
            continue
        start, path = time.monotonic(), tutorial_case() if name == "tutorial" else EXAMPLES / f"{name}.toml"
        state = llbloch.run(llbloch.Case(path), RUNS / "gallery" / name, overwrite=True)
        print(f"{name}: {state.index} steps in {time.monotonic() - start:.0f} s", flush=True)
        for suffix, draw in PICTURES[name].items():
            draw(llbloch.load(RUNS / "gallery" / name)).savefig(DOCS / "images" / f"{name}{suffix}.png", dpi=110)
