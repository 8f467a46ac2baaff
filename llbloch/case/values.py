"""The kinds of value in a case file, each read as leniently as is safe."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, PlainValidator, ValidationInfo

from ..support.errors import InputError
from ..support.suggest import suggest
from .formulas import Formula

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")


@dataclass
class TableFile:
    path: Path
    columns: tuple[np.ndarray, np.ndarray] = field(repr=False, compare=False)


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


def positive(value: Any) -> float:
    if (result := number(value)) <= 0:
        raise InputError(f"is {result:g}, but must be above 0")
    return result


def count(value: Any) -> int:
    if not math.isclose(result := positive(value), round(result), rel_tol=1e-12):
        raise InputError(f"is {result:g}, but must be a whole number")
    return round(result)


def vector(entry: Callable, *lengths: int) -> Callable:
    def read(value: Any) -> list:
        if 1 in lengths and not isinstance(value, list):
            value = [value]
        if not isinstance(value, list) or len(value) not in lengths:
            raise InputError(f"expected a list of {' or '.join(map(str, lengths))} entries, but got {value!r:.60}")
        return [entry(item) for item in value]

    return read


def tensor(value: Any) -> Any:
    if not isinstance(value, list):
        return scalar(value)
    if len(value) != 3 or not all(isinstance(row, list) and len(row) == 3 for row in value):
        raise InputError("expected a number, or a matrix as three rows of three entries")
    return [[scalar(entry) for entry in row] for row in value]


def choice(*names: str) -> Callable:
    def read(value: Any) -> str:
        name = "-".join(str(value).lower().translate(str.maketrans("_-–—‑−", "      ")).split())
        if name not in names:
            raise InputError(f"{value!r:.60} is unknown; {suggest(name, names)}")
        return name

    return read


def formats(value: Any) -> list[str]:
    return sorted({choice("vtk", "ovf")(name) for name in (value if isinstance(value, list) else [value])})


def path(value: Any, info: ValidationInfo) -> Path:
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise InputError(f"expected a path in quotes, but got {value!r:.60}")
    folder = (info.context or {}).get("folder", Path())
    try:
        given, windows = (folder / Path(text.strip()).expanduser() for text in (value, value.replace("\\", "/")))
        return (given if given.exists() else windows).resolve()
    except (OSError, RuntimeError) as error:
        raise InputError(f"{value!r:.60} is no usable path ({error})") from None


def table_or(other: Callable | None, *columns: str) -> Callable:
    def read(value: Any, info: ValidationInfo) -> Any:
        if other and not (isinstance(value, str) and value.strip().lower().endswith(TABLE_SUFFIXES)):
            return other(value)
        from ..formats.tables import read_table  # Here, since it may import pandas, which few cases need.

        file = path(value, info)
        return TableFile(file, read_table(file, (columns[0], columns[1])))

    return read


def petsc_options(table: dict[str, Any]) -> dict[str, Any]:
    """Flattens nested tables into prefixes, as Firedrake does."""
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


Scalar = Annotated[Any, PlainValidator(scalar)]
Positive = Annotated[float, PlainValidator(positive)]
Count = Annotated[int, PlainValidator(count)]
Vector = Annotated[list, PlainValidator(vector(scalar, 3))]
PerDimension = Annotated[list, PlainValidator(vector(scalar, 1, 2, 3))]
Tensor = Annotated[Any, PlainValidator(tensor)]
File = Annotated[Path, PlainValidator(path)]
Options = Annotated[dict[str, Any], AfterValidator(petsc_options)]
