"""Measures how long noise takes to reverse uncoupled particles, beside Brown's Fokker–Planck equation.

It writes paper_figures/validation/brown.csv, which draw_tables.py puts into docs/validation.md.

    python -m experiments.validation.brown --barriers 2 --out runs/validation

--barriers are the values of KV/kT.
"""

import numpy as np
import pandas as pd
from numpy.polynomial import legendre
from scipy import constants
from scipy.linalg import eigh

from experiments.common import options, save
from experiments.validation.comparison import FOLDER, GAMMA, allow_coarse_meshes, packaged_case, row

#: The case's mesh, each of whose nodes is a particle.
CELLS = [20000]
#: A particle of the case: its kT in J, its volume in m³ and its magnetisation in A/m.
THERMAL_ENERGY = constants.k * 100
VOLUME = 1e-24
MS = 1e6
DAMPING = 1.0

#: A run lasts this many reversal times. The fit leaves out its start, in which faster modes die away.
RUN_LENGTH = 1.5
FIT_START = 0.3


def fokker_planck_time(barrier: float) -> float:
    """Returns the reversal time in seconds, which is one over the slowest rate of the Fokker–Planck equation.

    With z = uz and the Boltzmann weight w = exp(barrier·z²), the rates are the eigenvalues λ of
    D ∫ w (1 − z²) p′ q′ dz = λ ∫ w p q dz. The slowest mode is odd, so it is sought in Legendre's odd polynomials.
    """
    diffusion = GAMMA / (1 + DAMPING**2) * DAMPING * THERMAL_ENERGY / (constants.mu_0 * MS * VOLUME)
    z, quadrature_weights = legendre.leggauss(100)
    weights = quadrature_weights * np.exp(barrier * z**2)
    basis = [legendre.Legendre.basis(degree) for degree in range(1, 16, 2)]
    values = np.array([polynomial(z) for polynomial in basis])
    slopes = np.array([polynomial.deriv()(z) for polynomial in basis])
    stiffness = (slopes * weights * (1 - z**2)) @ slopes.T
    mass = (values * weights) @ values.T
    eigenvalues, _ = eigh(stiffness, mass)
    return 1 / (diffusion * eigenvalues[0])


def simulated_time(barrier: float, expected: float) -> float:
    """Returns the time in seconds in which the particles' mean uz decays by e. `expected` sets the run's length."""
    overrides = {
        "material.K": barrier * THERMAL_ENERGY / VOLUME,
        "material.damping": DAMPING,
        "time.end": RUN_LENGTH * expected,
    }
    history = packaged_case("noisy_spins", CELLS, overrides).simulation().history()
    late = history[history.t > FIT_START * expected]
    slope, _ = np.polyfit(late.t, np.log(late.uz), 1)
    return -1 / slope


def main() -> None:
    arguments = options(__doc__, out=FOLDER, barriers=[2.0, 4.0, 6.0])
    allow_coarse_meshes()
    rows = []
    for barrier in arguments.barriers:
        reference = fokker_planck_time(barrier)
        ours = simulated_time(barrier, reference)
        rows.append(row(f"KV/kT = {barrier:g}: time, in ns", CELLS, round(1e9 * reference, 1), 1e9 * ours))
    save(pd.DataFrame(rows), arguments.out, "brown")


if __name__ == "__main__":
    main()
