"""The case `nickel` by finite volumes and SciPy, with nothing from llbloch. u stays along z."""

import numpy as np
from scipy import constants, sparse
from scipy.integrate import solve_ivp

CELLS, DEPTH, TC, MS = 80, 20e-9, 630, 4.8e5
S = 3 * constants.k * TC / (constants.mu_0 * 0.61 * constants.physical_constants["Bohr magneton"][0])


def mean_field(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """μ, and κμ over S."""
    xi = np.geomspace(60, 0.02, 4000)
    m = 1 / np.tanh(xi) - 1 / xi
    G = (1 / xi - xi / np.sinh(xi) ** 2) / m
    mu, slope = (np.interp(theta, 3 * m / xi, curve / (1 - 3 * m / xi)) for curve in (m**2, (1 - G) / (2 * G)))
    return mu * (1 - theta), slope * (1 - theta)


def nickel_reference(fluence: float) -> tuple[np.ndarray, np.ndarray]:
    """Times, and the mean of uz."""
    h = DEPTH / CELLS
    absorbed = -np.diff(np.exp(-h * np.arange(CELLS + 1) / 14e-9))
    absorbed *= fluence / absorbed.sum() / h

    def laplacian(v: np.ndarray) -> np.ndarray:
        return np.diff(np.pad(v, 1, "edge"), 2) / h**2

    def rate(ps: float, y: np.ndarray) -> np.ndarray:
        Te, Tl, u = y.reshape(3, -1)
        source = absorbed * np.exp(-(((ps - 0.3) / 0.06) ** 2)) / (0.06e-12 * np.sqrt(np.pi))
        (mu, slope), flow = mean_field(Te / TC), 8e17 * (Te - Tl)
        H = S * slope * (1 - u**2 / mu) * u + 2 * 9e-12 / (constants.mu_0 * MS) * laplacian(u)
        damping = 2.211e5 / (1 + 0.02**2) * 0.02 * 2 * Te / (3 * TC)
        return 1e-12 * np.concatenate([(90 * laplacian(Te) - flow + source) / (1000 * Te), flow / 2.3e6, damping * H])

    t, start = np.linspace(0, 6, 601), np.repeat([300, 300, np.sqrt(mean_field(300 / TC)[0])], CELLS)
    pattern = sparse.kron(np.ones((3, 3)), sparse.diags([1.0] * 3, [-1, 0, 1], (CELLS, CELLS)))
    y = solve_ivp(rate, (0, 6), start, "Radau", t, rtol=1e-7, atol=1e-9, max_step=0.03, jac_sparsity=pattern).y
    return 1e-12 * t, y[2 * CELLS :].mean(axis=0)
