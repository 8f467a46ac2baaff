"""Warns of bare numbers that no real material has, and that were probably meant in another unit."""

import warnings
from typing import Any

import numpy as np

from ..space import Space
from ..support.errors import AccuracyWarning
from .checks import sample_times
from .fields import evaluate
from .formulas import Formula
from .reader import CheckedCase
from .values import Measured, TableFile, entries

EXAMPLES = {"A/m": '"25 mT" or "800 kA/m"', "J/m": '"13 pJ/m"', "J/m³": '"0.5 MJ/m³"', "J/m²": '"3 mJ/m²"',
            "A/m²": '"1e7 A/cm²"', "m": '"5 nm"', "m²": '"100 nm²"', "s": '"2 ns"'}  # fmt: skip


def warn_of_units(case: CheckedCase, space: Space) -> None:
    if case.kind != "material":
        return
    for prefix, table, given in case.sections():
        for name, key in table.declared().items():
            (low, high), value = key.usual, getattr(table, name)
            size = _size(value, space, case.tables.time.end) if name in given and (low or high < np.inf) else 0
            if size and not low <= size <= high:
                example = f", as in {EXAMPLES[key.unit]}" if key.unit in EXAMPLES else ""
                remedy = f"It is taken in {key.unit}: give a number its unit{example}." if key.unit else "Check it."
                warnings.warn(f"{prefix}.{name} has a size of {size:.3g}, which is far from the usual. {remedy}",
                              AccuracyWarning, stacklevel=2)  # fmt: skip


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
