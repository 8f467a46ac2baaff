"""Warns of a gyromagnetic ratio that is far from an electron's, which is most often a 2π gone astray."""

import math
import warnings

import numpy as np

from ..support.errors import AccuracyWarning

#: μ0 times 1.7609e11 rad/(T s), in m/(A s).
ELECTRON = 2.2128e5
#: Beyond this factor a gamma is nearer to a slip by 2π than to an electron's. It admits g-factors from 0.8 to 5.
FAR = math.sqrt(2 * math.pi)


def warn_of_gamma(name: str, values: np.ndarray | None) -> None:
    """Warns if any of `values`, in m/(A s), is far from an electron's. None stands for values that are not known."""
    if values is None:
        return
    ratios = np.ravel(values) / ELECTRON
    ratio = ratios[np.abs(np.log(ratios)).argmax()]
    if 1 / FAR <= ratio <= FAR:
        return
    warnings.warn(
        f"{name} is {ratio * ELECTRON:.4g} m/(A s), which is {ratio:.3g} times an electron's. Check the factor 2π: "
        'a value in Hz/T is gamma/2π, so an electron has "28 GHz/T", "1.76e11 rad/(T s)" or 2.21e5 m/(A s).',
        AccuracyWarning,
        stacklevel=2,
    )
