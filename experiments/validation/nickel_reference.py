"""Solves the case `nickel` by finite volumes and SciPy, with nothing from llbloch, as the reference for nickel.py.

u stays along z, so each cell has three unknowns: the temperatures of the electrons and of the lattice, and uz.
"""

import numpy as np
from scipy import constants, sparse
from scipy.integrate import solve_ivp

CELLS = 80
DEPTH = 20e-9
SPACING = DEPTH / CELLS
PICOSECOND = 1e-12

# The case's material, in SI units.
CURIE_POINT = 630
MS = 4.8e5
STIFFNESS = 9e-12
DAMPING = 0.02
GAMMA = 2.211e5
BOHR_MAGNETON = constants.physical_constants["Bohr magneton"][0]
MOMENT_IN_MAGNETONS = 0.61
#: The molecular field at zero temperature, in A/m.
MOLECULAR_FIELD = 3 * constants.k * CURIE_POINT / (constants.mu_0 * MOMENT_IN_MAGNETONS * BOHR_MAGNETON)

# The case's two-temperature model, in SI units. The electrons' capacity is in proportion to their temperature.
AMBIENT = 300
ELECTRON_CAPACITY_PER_KELVIN = 1000
ELECTRON_CONDUCTIVITY = 90
LATTICE_CAPACITY = 2.3e6
COUPLING = 8e17

# The case's pulse, and the length of the run. Times are in picoseconds.
PENETRATION_DEPTH = 14e-9
PULSE_PEAK = 0.3
PULSE_WIDTH = 0.06
END = 6


def mean_field(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns μ, and κμ over the molecular field, at the temperatures theta·Tc.

    Langevin's equilibrium m = coth ξ − 1/ξ, at theta = 3m/ξ, is tabulated along ξ. Both results vanish linearly at the
    Curie point, so they are interpolated without the factor 1 − theta, which also carries them above it.
    """
    xi = np.geomspace(60, 0.02, 4000)
    m = 1 / np.tanh(xi) - 1 / xi
    thetas = 3 * m / xi
    # ξ m′(ξ)/m.
    gain = (1 / xi - xi / np.sinh(xi) ** 2) / m
    mu = np.interp(theta, thetas, m**2 / (1 - thetas))
    kappa_mu = np.interp(theta, thetas, (1 - gain) / (2 * gain) / (1 - thetas))
    return mu * (1 - theta), kappa_mu * (1 - theta)


def laplacian(values: np.ndarray) -> np.ndarray:
    """Returns the second derivative in each cell, with no flux through the film's faces."""
    return np.diff(np.pad(values, 1, "edge"), 2) / SPACING**2


def rates(t: float, unknowns: np.ndarray, absorbed: np.ndarray) -> np.ndarray:
    """Returns the change of the unknowns per picosecond. `absorbed` is each cell's heat from the pulse, in J/m³."""
    electrons, lattice, u = unknowns.reshape(3, CELLS)

    pulse = np.exp(-(((t - PULSE_PEAK) / PULSE_WIDTH) ** 2))
    source = absorbed * pulse / (PULSE_WIDTH * PICOSECOND * np.sqrt(np.pi))
    to_lattice = COUPLING * (electrons - lattice)
    electron_heating = ELECTRON_CONDUCTIVITY * laplacian(electrons) - to_lattice + source
    electron_rate = electron_heating / (ELECTRON_CAPACITY_PER_KELVIN * electrons)
    lattice_rate = to_lattice / LATTICE_CAPACITY

    mu, kappa_mu = mean_field(electrons / CURIE_POINT)
    longitudinal_field = MOLECULAR_FIELD * kappa_mu * (1 - u**2 / mu) * u
    exchange_field = 2 * STIFFNESS / (constants.mu_0 * MS) * laplacian(u)
    longitudinal_damping = GAMMA / (1 + DAMPING**2) * DAMPING * 2 * electrons / (3 * CURIE_POINT)
    u_rate = longitudinal_damping * (longitudinal_field + exchange_field)

    return PICOSECOND * np.concatenate([electron_rate, lattice_rate, u_rate])


def nickel_reference(fluence: float) -> tuple[np.ndarray, np.ndarray]:
    """Returns times in seconds and the mean of uz at each, for an absorbed fluence in J/m²."""
    faces = SPACING * np.arange(CELLS + 1)
    absorbed = -np.diff(np.exp(-faces / PENETRATION_DEPTH))
    absorbed *= fluence / absorbed.sum() / SPACING

    ambient = np.full(CELLS, AMBIENT)
    mu, _ = mean_field(ambient / CURIE_POINT)
    start = np.concatenate([ambient, ambient, np.sqrt(mu)])
    neighbours = sparse.diags([1.0, 1.0, 1.0], [-1, 0, 1], (CELLS, CELLS))
    times = np.linspace(0, END, 601)
    solution = solve_ivp(
        rates,
        (0, END),
        start,
        method="Radau",
        t_eval=times,
        args=(absorbed,),
        rtol=1e-7,
        atol=1e-9,
        # A longer step might pass over the pulse.
        max_step=PULSE_WIDTH / 2,
        jac_sparsity=sparse.kron(np.ones((3, 3)), neighbours),
    )
    uz = solution.y[2 * CELLS :]
    return PICOSECOND * times, uz.mean(axis=0)
