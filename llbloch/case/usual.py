"""Warns of numbers that no real material has, and that were probably meant in another unit."""

import warnings
from typing import Any

import numpy as np

from ..physics.gyromagnetic import warn_of_gamma
from ..space import Space
from ..support.errors import AccuracyWarning
from .checks import sample_times
from .fields import evaluate, parts
from .formulas import Formula
from .reader import CheckedCase
from .values import Measured, TableFile, entries

EXAMPLES = {"A/m": '"25 mT" or "800 kA/m"', "J/m": '"13 pJ/m"', "J/m³": '"0.5 MJ/m³"', "J/m²": '"3 mJ/m²"',
            "A/m²": '"1e7 A/cm²"', "m": '"5 nm"', "m²": '"100 nm²"', "s": '"2 ns"'}  # fmt: skip


def warn_of_units(case: CheckedCase, space: Space) -> None:
    if case.kind != "material":
        return
    _warn_of_gammas(case, space)
    for prefix, table, given in case.sections():
        for name, key in table.declared().items():
            if name == "gamma":
                continue
            (low, high), value = key.usual, getattr(table, name)
            size = _size(value, space, case.tables.time.end) if name in given and (low or high < np.inf) else 0
            if size and not low <= size <= high:
                example = f", as in {EXAMPLES[key.unit]}" if key.unit in EXAMPLES else ""
                remedy = f"It is taken in {key.unit}: give a number its unit{example}." if key.unit else "Check it."
                warnings.warn(f"{prefix}.{name} has a size of {size:.3g}, which is far from the usual. {remedy}",
                              AccuracyWarning, stacklevel=2)  # fmt: skip


def _warn_of_gammas(case: CheckedCase, space: Space) -> None:
    """Unlike any other key, gamma is checked even when it has a unit, since the unit is where the 2π goes astray."""
    samples: dict[str, list[float]] = {}
    for part in parts(case, space):
        is_own = "gamma" in case.tables.regions.get(part.name or "", ())
        name = f"regions.{part.name}.gamma" if is_own else "material.gamma"
        samples.setdefault(name, []).extend(_extremes(part.table.gamma, space, part.cells, case.tables.time.end))
    for name, values in samples.items():
        warn_of_gamma(name, np.array(values))


def _extremes(value: float | Formula, space: Space, cells: np.ndarray, end: float) -> list[float]:
    """The least and the greatest value at the centres of each rank's `cells`. Every rank must call it."""
    if not isinstance(value, Formula):
        return [value]
    centres = space.vertices[cells].mean(axis=1)
    times = sample_times(end, 20 * space.scalar.dim()) if "t" in value.variables else [0.0]
    values = np.array([evaluate(value, centres, t) for t in times])
    return space.comm.allreduce([values.min(), values.max()] if values.size else [])


def _size(value: Any, space: Space, end: float) -> float:
    """The largest entry, or 0 if that cannot be told or a unit was given."""
    sizes = []
    for entry in entries(value):
        if isinstance(entry, Measured) or (isinstance(entry, TableFile) and entry.unit):
            return 0.0
        if isinstance(entry, Formula):
            points = space.nodes if entry.variables - {"t"} else np.zeros((1, 3))
            times = sample_times(end, 20 * space.scalar.dim()) if "t" in entry.variables else [0.0]
            local = np.nan_to_num([np.abs(evaluate(entry, points, t)).max(initial=0) for t in times], posinf=0)
            found = space.comm.allreduce(local, op=np.maximum)
            if len(found) > 1 and np.count_nonzero(found > found.max() / 10) < 3:  # A pulse may peak between samples.
                return 0.0
            sizes.append(found.max())
        else:
            sizes.append(np.abs(entry.columns[1]).max() if isinstance(entry, TableFile) else abs(entry))
    return max(sizes)
