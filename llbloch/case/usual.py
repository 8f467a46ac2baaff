"""Warns of numbers that no real material has, and that were probably meant in another unit."""

import warnings
from collections.abc import Iterable

import numpy as np

from ..physics.gyromagnetic import warn_of_gamma
from ..support.errors import AccuracyWarning
from ..support.keys import Key
from .fields import CaseOnSpace, Part, evaluate
from .formulas import Formula
from .samples import sample_times
from .trees import AXES
from .values import Measured, TableFile, Value, entries

#: How a number may be given with its unit, by the key's unit.
EXAMPLES = {
    "A/m": '"25 mT" or "800 kA/m"',
    "J/m": '"13 pJ/m"',
    "J/m³": '"0.5 MJ/m³"',
    "J/m²": '"3 mJ/m²"',
    "A/m²": '"1e7 A/cm²"',
    "m": '"5 nm"',
    "m²": '"100 nm²"',
    "W/(m² K)": '"100 MW/(m² K)"',
    "degree": '"45 deg" or "0.8 rad"',
    "s": '"2 ns"',
}
#: Only a size is wanted here, so a large mesh gets this many times fewer samples in time than the range checks take.
THINNING = 20
#: A pulse counts as seen if this many samples in time reach a tenth of the largest. Else it may peak between them.
SAMPLES_IN_PULSE = 3


def warn_of_units(on_space: CaseOnSpace) -> None:
    """Warns of each value of a [material] case that has no unit, and is far from the usual size. It is collective."""
    if on_space.case.kind != "material":
        return
    _warn_of_gammas(on_space)
    for section in on_space.case.sections():
        for name, key in section.table.declared().items():
            low, high = key.usual
            has_usual_size = low > 0 or high < np.inf
            if name == "gamma" or name not in section.given or not has_usual_size:
                continue
            size = _size(getattr(section.table, name), on_space)
            if size and not low <= size <= high:
                warnings.warn(
                    f"{section.name}.{name} has a size of {size:.3g}, which is far from the usual. {_remedy(key)}",
                    AccuracyWarning,
                    stacklevel=2,
                )


def _remedy(key: Key) -> str:
    if not key.unit:
        return 'Check it. A percentage needs its sign, as in "0.2 %".'
    example = f", as in {EXAMPLES[key.unit]}" if key.unit in EXAMPLES else ""
    return f"It is taken in {key.unit}: give a number its unit{example}."


def _warn_of_gammas(on_space: CaseOnSpace) -> None:
    """Unlike any other key, gamma is checked even when it has a unit, since the unit is where the 2π goes astray."""
    extremes: dict[str, list[float]] = {}
    for part in on_space.parts:
        for own in part.composition.present.values():
            extremes.setdefault(f"{own.origin('gamma')}.gamma", []).extend(_extremes(own.table.gamma, on_space, part))
    for name, values in extremes.items():
        warn_of_gamma(name, np.array(values))


def _extremes(value: float | Formula, on_space: CaseOnSpace, part: Part) -> list[float]:
    """Returns the least and the greatest value at the centres of each rank's cells in a part."""
    if not isinstance(value, Formula):
        return [value]
    centres = on_space.space.vertices[part.cells].mean(axis=1)
    values = np.array([evaluate(value, centres, t) for t in _times(value, on_space)])
    own = [values.min(), values.max()] if values.size else []
    return on_space.space.comm.allreduce(own)  # The sum of lists joins them.


def _size(value: Value, on_space: CaseOnSpace) -> float | None:
    """Returns the largest magnitude of any entry, or None if a unit was given or if that cannot be told."""
    sizes = []
    for entry in entries(value):
        if isinstance(entry, Measured) or (isinstance(entry, TableFile) and entry.unit):
            return None
        if isinstance(entry, TableFile):
            size = np.abs(entry.columns[1]).max()
        elif isinstance(entry, Formula):
            size = _size_of_formula(entry, on_space)
        else:
            size = abs(entry)
        if size is None:
            return None
        sizes.append(size)
    return max(sizes)


def _size_of_formula(formula: Formula, on_space: CaseOnSpace) -> float | None:
    """Returns its largest magnitude at the nodes throughout the run, or None for a pulse that is too short to see."""
    space = on_space.space
    points = space.nodes if formula.variables - {"t"} else np.zeros((1, len(AXES)))
    own = [np.abs(evaluate(formula, points, t)).max(initial=0) for t in _times(formula, on_space)]
    by_time = space.comm.allreduce(np.nan_to_num(own, posinf=0), op=np.maximum)
    largest = by_time.max()
    if len(by_time) > 1 and np.count_nonzero(by_time > largest / 10) < SAMPLES_IN_PULSE:
        return None
    return largest


def _times(formula: Formula, on_space: CaseOnSpace) -> Iterable[float]:
    if "t" not in formula.variables:
        return [0.0]
    return sample_times(on_space.case.tables.time.end, THINNING * on_space.space.scalar.dim())
