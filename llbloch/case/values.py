"""The kinds of value in a case file, each read as leniently as is safe."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..formats import units
from ..formats.tables import read_table
from ..support.errors import InputError
from ..support.keys import SCALAR, Key
from ..support.suggest import suggest
from .formulas import Formula

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")


@dataclass
class TableFile:
    path: Path
    columns: tuple[np.ndarray, np.ndarray] = field(repr=False, compare=False)
    #: That of its values, as the header gives it.
    unit: str = ""
    #: Whether it is a magnetisation in A/m, which is still to be divided by Ms.
    is_absolute: bool = False
    axis: int | None = None


class Measured(float):
    """A number that was given with its unit, and is now in SI."""


def read(key: Key, value: Any, folder: Path, si: bool) -> Any:
    """Paths are relative to `folder`. Only a case that is in `si` has units."""
    if key.kind == "points":
        return _points(replace(key, kind="number"), value, folder, si)
    if callable(key.kind):
        return key.kind(value)
    if key.kind == "choice":
        return choice(value, key.choices)
    if key.kind == "path":
        return path(value, folder)
    if key.kind == "flag":
        return flag(value)
    if key.kind == "table" or (key.table and _names_a_table(value)):
        return _table(key, path(value, folder), si, [shape[0] for shape in key.shapes if shape])

    def entry(item: Any) -> Any:
        if key.table and _names_a_table(item):
            return _table(key, path(item, folder), si, [])
        readers: dict[Any, Callable] = {"coefficient": partial(scalar, takes_temperature=key.takes_temperature)}
        return (readers | {"number": number, "count": count, "seed": seed})[key.kind](_in_si(key, item, si))

    result = _shaped(key, value, entry)
    for i, item in enumerate(result if isinstance(result, list) else []):
        if isinstance(item, TableFile) and item.axis not in (None, i):
            raise InputError(f"{item.path.name} names the component {'xyz'[item.axis or 0]}, but stands for {'xyz'[i]}")
    if key.kind != "coefficient" and (problem := key.problem(np.array([result], dtype=float))):
        raise InputError(problem)
    return result


def entries(value: Any) -> list:
    """All that nested lists hold."""
    return [entry for item in value for entry in entries(item)] if isinstance(value, list) else [value]


def _points(key: Key, table: Any, folder: Path, si: bool) -> dict[str, list[float]]:
    if not isinstance(table, dict):
        raise InputError("must be a table of points by name, as in { centre = [0, 0] }")
    for name in table:
        if not re.fullmatch(r"\w[\w-]{,60}", name):
            raise InputError(f"{name!r:.60} names columns, so it may hold only letters, digits, - and _")
    return {name: read(key, point, folder, si) for name, point in table.items()}


def _names_a_table(value: Any) -> bool:
    return isinstance(value, str) and value.strip().lower().endswith(TABLE_SUFFIXES)


def _table(key: Key, file: Path, si: bool, components: list[int]) -> TableFile:
    assert key.table
    data = read_table(file, key.table, components)
    if not si and (unit := data.x_unit or data.y_unit):
        raise InputError(f"{file}: has the unit {unit!r}, but a [model] has none; remove it, or use [material]")
    if si and data.needs_unit:
        raise InputError(f"{file}: a column named B or μ0H needs its unit, as in 'B (mT)'")
    return TableFile(file, (data.x, data.y), data.y_unit, data.is_absolute, data.axis)


def _in_si(key: Key, value: Any, si: bool) -> Any:
    """Text that is a number and a unit becomes Measured."""
    if not isinstance(value, str) or not (parts := units.split(value)):
        return value
    if not (conversion := units.conversion(parts[1], key.unit, key.is_magnetisation)):
        return value
    if not si:
        raise InputError(f"{value!r} has a unit, but a [model] has none; remove it, or use [material]")
    # Rounded, so that "5 nm" is 5e-9 exactly.
    return Measured(f"{parts[0] * conversion[0] + conversion[1]:.15g}")


def _shaped(key: Key, value: Any, entry: Callable[[Any], Any]) -> Any:
    if key.shapes == SCALAR or (() in key.shapes and not isinstance(value, list)):
        return entry(value)
    if matrix := next((shape for shape in key.shapes if len(shape) == 2), None):
        if not isinstance(value, list) or [isinstance(r, list) and len(r) for r in value] != [matrix[1]] * matrix[0]:
            raise InputError(f"expected {'a number, or ' * (() in key.shapes)}{matrix[0]} rows of {matrix[1]} entries")
        return [[entry(item) for item in row] for row in value]
    if (1,) in key.shapes and not isinstance(value, list):
        value = [value]
    if not isinstance(value, list) or (len(value),) not in key.shapes:
        lengths = " or ".join(str(length) for (length,) in key.shapes)
        raise InputError(f"expected a list of {lengths} entries, but got {value!r:.60}")
    return [entry(item) for item in value]


def scalar(value: Any, takes_temperature: bool = False) -> float | Formula:
    if isinstance(value, str):
        formula = Formula(value, takes_temperature)
        return formula.tree if isinstance(formula.tree, float) else formula
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError(f"expected a number, but got {value!r:.60}")
    if not abs(value) < 1e308:
        raise InputError(f"must be a finite number, but is {value!r:.60}")
    return value if isinstance(value, Measured) else float(value)


def number(value: Any) -> float:
    result = scalar(value)
    if isinstance(result, Formula):
        raise InputError(f"must be a number, and cannot depend on {', '.join(sorted(result.variables))}")
    return result


def count(value: Any) -> int:
    if not math.isclose(result := number(value), round(result), rel_tol=1e-12):
        raise InputError(f"is {result:g}, but must be a whole number")
    return round(result)


def choice(value: Any, names: Sequence[str]) -> str:
    name = "-".join(str(value).lower().translate(str.maketrans("_-–—‑−", "      ")).split())
    if name not in names:
        raise InputError(f"{value!r:.60} is unknown; {suggest(name, names)}")
    return name


def flag(value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"expected true or false, but got {value!r:.60}")
    return value


def start(value: Any) -> Any:
    """An initial u."""
    if isinstance(value, str) and value.strip().lower() == "random":
        return "random"
    if not isinstance(value, list) or len(value) != 3:
        raise InputError(f'expected a list of 3 entries, or "random", but got {value!r:.60}')
    return [scalar(entry) for entry in value]


def seed(value: Any) -> int:
    result = value if isinstance(value, int) and not isinstance(value, bool) else count(value)
    if not 0 <= result < 2**63:
        raise InputError(f"is {result}, but must be a whole number from 0 to 2^63 - 1")
    return result


def formats(value: Any) -> list[str]:
    return sorted({choice(name, ("vtk", "ovf")) for name in (value if isinstance(value, list) else [value])})


def axes(value: Any) -> list[str]:
    return sorted({choice(name, tuple("xyz")) for name in (value if isinstance(value, list) else [value])})


def two_names(value: Any) -> list[str]:
    if not isinstance(value, list) or len(value) != 2 or not all(type(name) in (str, int) for name in value):
        raise InputError(f'expected the names of two regions, as in ["free", "fixed"], but got {value!r:.60}')
    if str(value[0]) == str(value[1]):
        raise InputError(f"names {value[0]!r:.60} twice, but must name two regions")
    return list(map(str, value))


def path(value: Any, folder: Path) -> Path:
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise InputError(f"expected a path in quotes, but got {value!r:.60}")
    try:
        given, windows = (folder / Path(text.strip()).expanduser() for text in (value, value.replace("\\", "/")))
        return (given if given.exists() else windows).resolve()
    except (OSError, RuntimeError) as error:
        raise InputError(f"{value!r:.60} is no usable path ({error})") from None
