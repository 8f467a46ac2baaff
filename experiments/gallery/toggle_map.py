"""Maps where one laser pulse switches GdFeCo, against its fluence and the share of gadolinium.

It sweeps a uniform piece of the film of `toggle_spot` into runs/gallery/, and draws docs/images/toggle_map.png.

    python -m experiments.gallery.toggle_map
"""

import argparse
import time
import warnings
from typing import Any

import numpy as np

import llbloch
from experiments.gallery.pictures import RUNS, save_picture
from experiments.paths import EXAMPLES
from llbloch.runs.pictures import single_axes

#: The shares of Gd atoms, and that for which the case has its numbers.
SHARES = np.arange(0.16, 0.345, 0.02)
CASE_SHARE = 0.25
#: In mJ/cm², of which one is 10 J/m².
FLUENCES = np.arange(1.5, 6.1, 0.5)
#: The case as a few cells under one uniform pulse.
UNIFORM = {
    "mesh.size": [4e-9, 4e-9],
    "mesh.spacing": 4e-9,
    "grains": None,
    "laser.radius": None,
    "laser.time": 0.5e-12,
    "time.end": 30e-12,
    "output": {"formats": [], "history_every": 1e-12},
}


def alloy(case: dict[str, Any], share: float) -> dict[str, Any]:
    """Returns a region of another composition. In mean field, Ms and Tc go as the number of a sublattice's atoms."""
    factors = {"FeCo": (1 - share) / (1 - CASE_SHARE), "Gd": share / CASE_SHARE}
    sublattices = {
        name: {key: factor * case["sublattices"][name][key] for key in ("Ms", "Tc")} for name, factor in factors.items()
    }
    coupling = case["material"]["sublattice_coupling"] * factors["FeCo"] * factors["Gd"]
    return {"where": "x > 0", "sublattice_coupling": coupling, "sublattices": sublattices}


def main() -> None:
    argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter).parse_args()
    start = time.monotonic()
    case = llbloch.Case(EXAMPLES / "toggle_spot.toml", UNIFORM)
    alloys = [alloy(case.resolved(), share) for share in SHARES.tolist()]
    varied = {"laser.fluence": 10 * FLUENCES, "regions.alloy": alloys}
    # One region fills the sample on purpose, so that a single key holds all that the composition changes.
    warnings.filterwarnings("ignore", "regions.alloy.where holds in the whole sample")
    table = llbloch.sweep(case, varied, RUNS / "toggle_map", overwrite=True)
    print(f"toggle_map: {len(table)} runs in {time.monotonic() - start:.0f} s", flush=True)
    final = table.FeCo_uz.to_numpy().reshape(len(FLUENCES), len(SHARES))

    figure, axes = single_axes(6, 4)
    image = axes.pcolormesh(100 * SHARES, FLUENCES, final, cmap="coolwarm", clim=(-1, 1), shading="nearest")
    figure.colorbar(image, label="$u_z$ of FeCo after 30 ps")
    axes.set(xlabel="Gd atoms (%)", ylabel="fluence (mJ/cm²)")
    save_picture(figure, "toggle_map")


if __name__ == "__main__":
    main()
