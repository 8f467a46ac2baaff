"""The kinds of value in a case file, each read as leniently as is safe."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..support.errors import InputError
from ..support.keys import SCALAR, Key
from ..support.suggest import suggest
from .formulas import Formula

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")


@dataclass
class TableFile:
    path: Path
    columns: tuple[np.ndarray, np.ndarray] = field(repr=False, compare=False)


def read(key: Key, value: Any, folder: Path) -> Any:
    """Paths are relative to `folder`."""
    if callable(key.kind):
        return key.kind(value)
    if key.table and (key.kind == "table" or _names_a_table(value)):
        from ..formats.tables import read_table  # Here, since few cases need it.

        file = path(value, folder)
        return TableFile(file, read_table(file, key.table))
    if key.kind == "choice":
        return choice(value, key.choices)
    if key.kind == "path":
        return path(value, folder)
    result = _shaped(key, value, {"coefficient": scalar, "number": number, "count": count}[key.kind])
    if key.kind != "coefficient" and (problem := key.problem(np.array([result], dtype=float))):
        raise InputError(problem)
    return result


def _names_a_table(value: Any) -> bool:
    return isinstance(value, str) and value.strip().lower().endswith(TABLE_SUFFIXES)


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


def scalar(value: Any) -> float | Formula:
    if isinstance(value, str):
        formula = Formula(value)
        return formula.tree if isinstance(formula.tree, float) else formula
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError(f"expected a number, but got {value!r:.60}")
    if not abs(value) < 1e308:
        raise InputError(f"must be a finite number, but is {value!r:.60}")
    return float(value)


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


def formats(value: Any) -> list[str]:
    return sorted({choice(name, ("vtk", "ovf")) for name in (value if isinstance(value, list) else [value])})


def path(value: Any, folder: Path) -> Path:
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise InputError(f"expected a path in quotes, but got {value!r:.60}")
    try:
        given, windows = (folder / Path(text.strip()).expanduser() for text in (value, value.replace("\\", "/")))
        return (given if given.exists() else windows).resolve()
    except (OSError, RuntimeError) as error:
        raise InputError(f"{value!r:.60} is no usable path ({error})") from None


def petsc_options(table: Any) -> dict[str, Any]:
    """Flattens nested tables into prefixes, as Firedrake does."""
    if not isinstance(table, dict):
        raise InputError("must be a table; start it with the line [solver.options]")
    flat: dict[str, Any] = {}
    for key, value in table.items():
        name = key.strip().lstrip("-")
        if not re.fullmatch(r"[a-zA-Z]\w{,150}", name, re.ASCII):
            raise InputError(f"{key!r} is no PETSc option; write one name for each key, as in ksp_rtol = 1e-6")
        if "python" in name.lower():
            raise InputError(f"{key} would run code, which a case file never does; give it on the command line")
        if isinstance(value, dict):
            flat |= {f"{name}_{inner}": entry for inner, entry in petsc_options(value).items()}
        elif isinstance(value, str | int | float) and value == value and str(value).isprintable():
            flat[name] = value
        else:
            raise InputError(f"{key} must be a number, a string, true or false")
    return flat
