"""The kinds of value in a case file, each read as leniently as is safe.

A reader takes what TOML gave, and returns the value or raises an InputError. Its caller adds the key to the message.
"""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from ..formats import units
from ..formats.tables import read_table
from ..support.errors import InputError
from ..support.keys import SCALAR, Key
from ..support.suggest import suggest
from .formulas import OVERFLOW, Formula
from .trees import AXES

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
#: What may stand between the words of a choice: an underscore, a hyphen, and the dashes that look like one.
SEPARATORS = re.compile(r"[_\-–—‑−]")


@dataclass
class TableFile:
    """A value that a file gives against the time or the temperature."""

    path: Path
    #: The times or temperatures, and the values, in SI.
    columns: tuple[np.ndarray, np.ndarray] = field(repr=False, compare=False)
    #: That of its values, as the header gives it.
    unit: str = ""
    #: Whether it is a magnetisation in A/m, which is still to be divided by Ms.
    is_absolute: bool = False
    #: The component of a vector that its header names, if any.
    axis: int | None = None


class Measured(float):
    """A number that was given with its unit, and is now in SI."""


Entry: TypeAlias = float | Formula | TableFile
#: A coefficient as a case holds it: one entry, or a list for a vector, or a list of those for a matrix.
Value: TypeAlias = Entry | list


class Context(NamedTuple):
    """What reading a value needs to know about its case."""

    #: Paths are relative to it.
    folder: Path
    #: Whether the case has a [material]. Only such a case has units.
    is_si: bool


@dataclass(frozen=True)
class WithContext:
    """A key's `kind` that is a function of the value and of its Context, as one that holds units or tables must be."""

    reader: Callable[[object, Context], object]

    def __call__(self, value: object, context: Context) -> object:
        return self.reader(value, context)


def read(key: Key, value: object, context: Context) -> object:
    """Returns the value of a key, read as its declaration says."""
    if isinstance(key.kind, WithContext):
        return key.kind(value, context)
    if callable(key.kind):
        return key.kind(value)
    if key.kind == "points":
        return _points(key, value, context)
    if key.kind == "numbers":
        return _numbers(key, value, context)
    if key.kind == "choice":
        return choice(value, key.choices)
    if key.kind == "path":
        return path(value, context.folder)
    if key.kind == "flag":
        return flag(value)
    if key.kind == "table" or (key.table and _names_a_table(value)):
        lengths = [shape[0] for shape in key.shapes if shape]
        return _table(key, value, context, lengths)

    result = _shaped(key, value, context)
    if isinstance(result, list):
        _check_components(result)
    # A coefficient may vary, so its range is checked on the mesh.
    if key.kind != "coefficient":
        problem = key.problem(np.array([result], dtype=float))
        if problem:
            raise InputError(problem)
    return result


def entries(value: object) -> list:
    """Returns all that nested lists hold, as one list. Anything else is its own only entry."""
    if not isinstance(value, list):
        return [value]
    return [entry for item in value for entry in entries(item)]


def is_against_time(key: Key) -> bool:
    """Returns whether a table file for this key has the time in its first column."""
    return key.table is not None and key.table[0] == "time"


def _shown(value: object) -> str:
    """Returns a value as a message shows it, which is short."""
    return f"{value!r:.60}"


def _shaped(key: Key, value: object, context: Context) -> Value:
    """Returns a scalar, a vector or a matrix, whichever of the key's shapes the value has."""
    may_be_scalar = () in key.shapes
    if key.shapes == SCALAR or (may_be_scalar and not isinstance(value, list)):
        return _entry(key, value, context)

    matrices = [shape for shape in key.shapes if len(shape) == 2]
    if matrices:
        rows, columns = matrices[0]
        if not isinstance(value, list) or len(value) != rows or not all(_has_length(row, columns) for row in value):
            alternative = "a number, or " if may_be_scalar else ""
            raise InputError(f"expected {alternative}{rows} rows of {columns} entries")
        return [[_entry(key, item, context) for item in row] for row in value]

    if (1,) in key.shapes and not isinstance(value, list):
        value = [value]
    if not isinstance(value, list) or (len(value),) not in key.shapes:
        lengths = " or ".join(str(length) for (length,) in key.shapes)
        raise InputError(f"expected a list of {lengths} entries, but got {_shown(value)}")
    return [_entry(key, item, context) for item in value]


def _has_length(value: object, length: int) -> bool:
    return isinstance(value, list) and len(value) == length


def _entry(key: Key, value: object, context: Context) -> Entry:
    """Returns a scalar, or one entry of a vector or a matrix."""
    if key.table and _names_a_table(value):
        return _table(key, value, context, lengths=[])
    value = _in_si(key, value, context)
    if key.kind == "coefficient":
        return scalar(value, key.takes_temperature)
    readers = {"number": number, "count": count, "seed": seed}
    return readers[str(key.kind)](value)


def _in_si(key: Key, value: object, context: Context) -> object:
    """Returns a Measured for text that is a number and a unit, and any other value as it is."""
    quantity = units.split(value) if isinstance(value, str) else None
    if not quantity:
        return value
    magnitude, unit = quantity
    conversion = units.conversion(unit, key.unit, key.is_magnetisation)
    if not conversion:
        return value
    if not context.is_si:
        raise InputError(f"{value!r} has a unit, but a [model] has none; remove it, or use [material]")
    factor, offset = conversion
    # Rounded, so that "5 nm" is 5e-9 exactly.
    return Measured(f"{magnitude * factor + offset:.15g}")


def _names_a_table(value: object) -> bool:
    return isinstance(value, str) and value.strip().lower().endswith(TABLE_SUFFIXES)


def _table(key: Key, value: object, context: Context, lengths: list[int]) -> TableFile:
    """Returns the table in the file that `value` names. It may hold a vector of one of these lengths."""
    assert key.table
    file = path(value, context.folder)
    table = read_table(file, key.table, lengths)
    unit = table.x_unit or table.y_unit
    if unit and not context.is_si:
        raise InputError(f"{file}: has the unit {unit!r}, but a [model] has none; remove it, or use [material]")
    if table.needs_unit and context.is_si:
        raise InputError(f"{file}: a column named B or μ0H needs its unit, as in 'B (mT)'")
    return TableFile(file, (table.x, table.y), unit=table.y_unit, is_absolute=table.is_absolute, axis=table.axis)


def _check_components(vector: list) -> None:
    """Refuses a table that stands for another component than its header names."""
    for axis, entry in enumerate(vector):
        if isinstance(entry, TableFile) and entry.axis is not None and entry.axis != axis:
            raise InputError(f"{entry.path.name} names the component {AXES[entry.axis]}, but stands for {AXES[axis]}")


def _points(key: Key, table: object, context: Context) -> dict[str, object]:
    if not isinstance(table, dict):
        raise InputError("must be a table of points by name, as in { centre = [0, 0] }")
    for name in table:
        if not re.fullmatch(r"\w[\w-]{,60}", name):
            raise InputError(f"{_shown(name)} names columns, so it may hold only letters, digits, - and _")
    point_key = replace(key, kind="number")
    return {name: read(point_key, point, context) for name, point in table.items()}


def _numbers(key: Key, value: object, context: Context) -> object:
    """Returns one number, or a list of any length but 0."""
    number_key = replace(key, kind="number")
    if not isinstance(value, list):
        return read(number_key, value, context)
    if not value:
        raise InputError("is an empty list; give at least one number")
    return [read(number_key, entry, context) for entry in value]


def scalar(value: object, takes_temperature: bool = False) -> float | Formula:
    """Returns a finite number, or a formula that is not constant."""
    if isinstance(value, str):
        formula = Formula(value, takes_temperature)
        return formula.tree if isinstance(formula.tree, float) else formula
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError(f"expected a number, but got {_shown(value)}")
    if not abs(value) < OVERFLOW:
        raise InputError(f"must be a finite number, but is {_shown(value)}")
    return value if isinstance(value, Measured) else float(value)


def number(value: object) -> float:
    """Returns a finite number, which may be written as a constant formula."""
    result = scalar(value)
    if isinstance(result, Formula):
        raise InputError(f"must be a number, and cannot depend on {', '.join(sorted(result.variables))}")
    return result


def count(value: object) -> int:
    """Returns a number that is whole, but for rounding."""
    result = number(value)
    if not math.isclose(result, round(result), rel_tol=1e-12):
        raise InputError(f"is {result:g}, but must be a whole number")
    return round(result)


def seed(value: object) -> int:
    """Returns the seed of a random generator. An integer keeps all its digits, which a float could not hold."""
    result = value if isinstance(value, int) and not isinstance(value, bool) else count(value)
    if not 0 <= result < 2**63:
        raise InputError(f"is {result}, but must be a whole number from 0 to 2^63 - 1")
    return result


def choice(value: object, names: Sequence[str]) -> str:
    """Returns one of the names, whatever the value's case and whatever joins its words."""
    words = SEPARATORS.sub(" ", str(value).lower()).split()
    name = "-".join(words)
    if name not in names:
        raise InputError(f"{_shown(value)} is unknown; {suggest(name, names)}")
    return name


def several_of(names: Sequence[str], value: object) -> list[str]:
    """Returns some of the names, sorted. A single one needs no list around it."""
    given = value if isinstance(value, list) else [value]
    return sorted({choice(name, names) for name in given})


def flag(value: object) -> bool:
    """Returns true or false. No number or word counts as either."""
    if not isinstance(value, bool):
        raise InputError(f"expected true or false, but got {_shown(value)}")
    return value


def two_names(value: object) -> list[str]:
    """Returns the names of two different regions. A region with no name goes by its number."""
    if not isinstance(value, list) or len(value) != 2 or not all(type(name) in (str, int) for name in value):
        raise InputError(f'expected the names of two regions, as in ["free", "fixed"], but got {_shown(value)}')
    names = [str(name) for name in value]
    if names[0] == names[1]:
        raise InputError(f"names {_shown(value[0])} twice, but must name two regions")
    return names


def path(value: object, folder: Path) -> Path:
    """Returns an absolute path. Backslashes are taken as Windows means them, unless a file has them in its name."""
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise InputError(f"expected a path in quotes, but got {_shown(value)}")
    text = value.strip()
    try:
        result = folder / Path(text).expanduser()
        if not result.exists():
            result = folder / Path(text.replace("\\", "/")).expanduser()
        return result.resolve()
    except (OSError, RuntimeError) as error:
        raise InputError(f"{_shown(value)} is no usable path ({error})") from None
