"""Measures the frequency of spin waves against their wave number in a periodic film, with and without DMI.

The reference is the thin-film formula of docs/validation.md. This writes paper_figures/validation/dispersion.csv,
which draw_tables.py puts into that page, and the last mesh's dispersion_curves.csv, from which draw_dispersion.py
draws dispersion.png.

    python -m experiments.validation.dispersion --cells 100 --out runs/validation
"""

import numpy as np
import pandas as pd
from scipy.constants import mu_0
from scipy.special import exprel

from experiments.common import options, save
from experiments.validation.comparison import (
    EXCHANGE_LENGTH,
    FOLDER,
    GAMMA,
    MS,
    allow_coarse_meshes,
    packaged_case,
    row,
)

#: The case's film: its period along the waves and its thickness in m, and its applied field in A/m.
PERIOD = 400e-9
THICKNESS = 2e-9
APPLIED_FIELD = 0.3 / mu_0
#: The film is uniform across the waves, where it has only so many square cells.
CELLS_ACROSS = 3
#: The constants of the interfacial DMI, in J/m².
DMI_CONSTANTS = [0, 1.5e-3]

#: The waves, by how many of their lengths fit in the period, and those of them that the table shows.
MODES = np.arange(-12, 13)
TABULATED_MODES = [-8, 0, 8]
WAVE_NUMBERS = 2 * np.pi / PERIOD * MODES

#: u is sampled at the multiples of this time, in seconds, to within this fraction of it.
INTERVAL = 2e-12
ROUNDING = 1e-6


def formula(D: float) -> np.ndarray:
    """Returns the lowest mode's frequency in GHz at each wave number. DMI shifts it in proportion to k."""
    k = WAVE_NUMBERS
    normal_factor = exprel(-np.abs(k) * THICKNESS)
    field = APPLIED_FIELD + MS * (EXCHANGE_LENGTH * k) ** 2
    without_dmi = np.sqrt((field + MS * normal_factor) * (field + MS * (1 - normal_factor)))
    omega = GAMMA * (without_dmi - 2 * D * k / (mu_0 * MS))
    return omega / (2e9 * np.pi)


def next_sample(t: float) -> float:
    """Returns the first time after t at which u is sampled."""
    return INTERVAL * (np.floor(t / INTERVAL + ROUNDING) + 1)


def is_sample(t: float) -> bool:
    """Returns whether u is sampled at the time t."""
    return abs(t / INTERVAL - round(t / INTERVAL)) < ROUNDING


def frequency(amplitudes: np.ndarray) -> float:
    """Returns the frequency in GHz of the wave exp(i(kx − ωt)), from the samples of one k's Fourier amplitude.

    Each k has a wave in either direction, so its amplitude obeys a recurrence of order 2. As in Prony's method, the
    recurrence is fitted, and its roots are the factors exp(∓iω·INTERVAL) by which the two waves advance.
    """
    previous_two = np.column_stack([amplitudes[1:-1], amplitudes[:-2]])
    coefficients = np.linalg.lstsq(previous_two, -amplitudes[2:])[0]
    factors = np.roots([1, *coefficients])
    omega = -np.angle(factors).min() / INTERVAL
    return omega / (2e9 * np.pi)


def simulated(D: float, cells: list[int]) -> np.ndarray:
    """Returns the frequency in GHz at each wave number, from one run in which a small bump excites them all."""
    width = CELLS_ACROSS * PERIOD / cells[0]
    overrides = {"material.D_interfacial": D, "mesh.size": [PERIOD, width]}
    simulation = packaged_case("dispersion", cells, overrides).simulation()
    uz = [state.u.dat.data_ro[:, 2] for state in simulation.states(stop=next_sample) if is_sample(state.t)]
    x = simulation.space.nodes[:, 0]
    amplitudes = np.exp(-1j * np.outer(WAVE_NUMBERS, x)) @ np.transpose(uz)
    return np.array([frequency(of_wave) for of_wave in amplitudes])


def main() -> None:
    arguments = options(__doc__, out=FOLDER, cells=[100, 200, 400])
    allow_coarse_meshes()
    rows = []
    curves = []
    for D in DMI_CONSTANTS:
        reference = formula(D)
        for n in arguments.cells:
            cells = [n, CELLS_ACROSS]
            ours = simulated(D, cells)
            for i in np.flatnonzero(np.isin(MODES, TABULATED_MODES)):
                quantity = f"D = {1e3 * D:g} mJ/m², k = {WAVE_NUMBERS[i] / 1e6:.0f}/µm: f, in GHz"
                rows.append(row(quantity, cells, reference[i].round(2), ours[i]))
        curves.append(pd.DataFrame({"D": D, "k": WAVE_NUMBERS, "formula": reference, "frequency": ours}))
    save(pd.concat(curves), arguments.out, "dispersion_curves", digits=5)
    save(pd.DataFrame(rows), arguments.out, "dispersion")


if __name__ == "__main__":
    main()
