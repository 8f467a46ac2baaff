"""The range of each coefficient, for the Python API and case files alike."""

import numpy as np

from .errors import InputError

POSITIVE = {"lambda_r", "alpha", "weight", "Ms", "A", "chi", "Tc", "atomic_moment", "temperature"}
NON_NEGATIVE = {"lambda_e", "kappa", "beta2", "damping", "exchange_damping"}


def check(key: str, values: np.ndarray, si: bool = False) -> None:
    """Checks samples of a coefficient, one along each entry of the first axis. `key` may be a dotted path."""
    name = key.rpartition(".")[2]
    if not np.isfinite(values).all():
        raise InputError(f"{key}: is not finite; look for a division by zero, or a root or logarithm of a negative")
    if not values.size:
        return
    what = "is"
    if values.ndim == 3:
        size = np.abs(values).max()
        if np.abs(values - values.swapaxes(1, 2)).max() > 1e-12 * size:
            raise InputError(f"{key}: the matrix must be symmetric")
        values, what = np.linalg.eigvalsh(values), "has the eigenvalue"
        values[np.abs(values) < 1e-14 * size] = 0
    lowest = values.min()
    if name in POSITIVE and lowest <= 0:
        remedy = {"Ms": "; leave non-magnetic parts out of the mesh", "temperature": " K; give it in kelvin"}
        raise InputError(f"{key}: {what} {lowest:g}, but must be above 0{remedy.get(name, '')}")
    if name in NON_NEGATIVE and lowest < 0:
        raise InputError(f"{key}: {what} {lowest:g}, but must be at least 0")
    if name == "gamma" and si and not (lowest > 0 and values.max() < 1e9):
        raise InputError(f"{key}: must be above 0, and in m/(A s), where the electron's is 2.211e5; "
                         "multiply a value in rad/(T s) by μ0")  # fmt: skip
    if name == "polarization" and np.abs(values).max() > 1:
        raise InputError(f"{key}: must lie between -1 and 1; give a fraction, not a percentage")
    if name == "axis" and not np.linalg.norm(values, axis=1).all():
        raise InputError(f"{key}: has length zero; give a direction such as [0, 0, 1]")
