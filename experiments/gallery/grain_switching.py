"""Measures the probability that a heat pulse switches a grain, against the pulse's peak temperature.

It sweeps the case `grain_switching` into runs/gallery/, and draws docs/images/grain_switching.png.

    python -m experiments.gallery.grain_switching
"""

import argparse

import numpy as np

import llbloch
from experiments.gallery.pictures import RUNS, save_picture
from experiments.paths import EXAMPLES
from llbloch.runs.pictures import single_axes

#: The peak temperatures in K, each of which replaces the one in the case's formula.
PEAKS = range(560, 741, 20)
CASE_PEAK = "700"
SEEDS = range(4)


def switched_fractions(case: llbloch.Case) -> np.ndarray:
    """Returns the fraction of the grains that have switched, as [peak, seed]."""
    pulse = case.resolved()["material"]["temperature"]
    pulses = [pulse.replace(CASE_PEAK, str(peak)) for peak in PEAKS]
    varied = {"material.temperature": pulses, "noise.seed": SEEDS}
    table = llbloch.sweep(case, varied, RUNS / "grain_switching", overwrite=True)
    # Every grain ends on its easy axis, so the mean tells how many have switched.
    switched = (1 - table.uz / table.u_length) / 2
    return switched.to_numpy().reshape(len(PEAKS), len(SEEDS))


def main() -> None:
    argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter).parse_args()
    case = llbloch.Case(EXAMPLES / "grain_switching.toml")
    switched = switched_fractions(case)
    standard_errors = switched.std(axis=1, ddof=1) / np.sqrt(len(SEEDS))

    figure, axes = single_axes(6, 3.6)
    axes.errorbar(PEAKS, switched.mean(axis=1), standard_errors, marker="o", capsize=3)
    axes.axvline(case.resolved()["material"]["Tc"], c="0.5", ls=":", label="Curie point")
    axes.set(xlabel="peak temperature (K)", ylabel="probability of switching")
    axes.legend()
    save_picture(figure, "grain_switching")


if __name__ == "__main__":
    main()
