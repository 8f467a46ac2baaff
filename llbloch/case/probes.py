"""The points at which a case's history records u, or the stray field."""

import numpy as np

from ..space import Space
from ..support.errors import InputError
from .reader import CheckedCase

#: A probe that is closer to the origin than this fraction of the mesh was given in metres, and then scaled again.
NEAREST_PROBE = 1e-7


def probe_points(case: CheckedCase, space: Space, key: str = "probes") -> dict[str, list[float]]:
    """Returns the points under a key of [output], with `mesh.scale` applied."""
    scale = case.tables.mesh.scale
    extent = np.abs(space.bounds).max()
    probes = {}
    for name, point in getattr(case.tables.output, key).items():
        if scale != 1 and 0 < scale * np.abs(point).max() < NEAREST_PROBE * extent:
            raise InputError(
                f'output.{key}.{name}: mesh.scale acts on it, so give it in the mesh\'s units, or as "5 nm"'
            )
        probes[name] = [scale * coordinate for coordinate in point]
    return probes
