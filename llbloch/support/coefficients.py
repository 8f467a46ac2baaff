"""Turns what users give as a coefficient into UFL, and checks the ranges of those that are numbers."""

from collections.abc import Container
from typing import Any

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from .errors import InputError
from .keys import Key, is_given, keys

#: A number, a UFL expression, or a vector or matrix of them as nested sequences.
Coefficient = Any


def numbers(value: Coefficient) -> np.ndarray | None:
    """The value as an array, if it holds nothing but numbers."""
    if isinstance(value, list | tuple):
        entries = [numbers(entry) for entry in value]
        shapes = {None if entry is None else entry.shape for entry in entries}
        return np.array(value, dtype=float) if None not in shapes and len(shapes) < 2 else None
    # A compiled form would read a Constant in any other order as its transpose.
    return np.array(value, dtype=float, order="C") if isinstance(value, int | float | np.number | np.ndarray) else None


def is_zero(value: Coefficient) -> bool:
    return not is_given(value)


def as_ufl(value: Coefficient) -> Expr:
    """Numbers become Constants, so that a form is compiled once for all their values."""
    if (array := numbers(value)) is not None:
        return fd.Constant(array)
    return fd.as_tensor([as_ufl(entry) for entry in value]) if isinstance(value, list | tuple) else value


def unit_vector(value: Coefficient) -> Expr:
    if (array := numbers(value)) is not None:
        return as_ufl(array / (array @ array) ** 0.5)
    return unit_or_zero(as_ufl(value))


def unit_or_zero(vector: Expr) -> Expr:
    """Returns the direction of a vector, and zero where it has none, as at the centre of a radial axis."""
    square = fd.dot(vector, vector)
    return vector / fd.sqrt(fd.conditional(fd.eq(square, 0), 1.0, square))


def from_values(V: fd.FunctionSpace, values: np.ndarray, name: str = "u") -> fd.Function:
    """From those at this rank's own nodes."""
    function = fd.Function(V, name=name)
    function.dat.data_wo[:] = values
    return function


def as_matrix(value: Expr) -> Expr:
    return value if value.ufl_shape else value * fd.Identity(3)


def is_function(value: Any) -> bool:
    """UFL expressions can be called too."""
    return callable(value) and not isinstance(value, Expr)


def is_table(value: Any) -> bool:
    """Whether it is a pair of arrays, the first of which increases."""
    if not isinstance(value, tuple | list | np.ndarray) or len(value) != 2:
        return False
    if (first := numbers(value[0])) is None or first.ndim != 1 or not hasattr(value[1], "__len__"):
        return False
    return len(first) == len(value[1]) > 1 and bool((np.diff(first) > 0).all())


def validate(name: str, value: Coefficient, key: Key) -> None:
    array = numbers(value)
    try:
        shape = as_ufl(value).ufl_shape if array is None else array.shape
    except (AttributeError, TypeError, ValueError):
        raise InputError(f"{name}: expected numbers or UFL expressions, but got {value!r}") from None
    if shape not in key.shapes:
        raise InputError(f"{name}: has shape {shape}, but must have {' or '.join(map(str, key.shapes))}")
    if array is not None:
        key.check(name, array[np.newaxis])


def _sampled(name: str, value: Coefficient, key: Key) -> Coefficient:
    """Checks the tables against time in a value, and puts a row in the place of each."""
    if not is_table(value):
        return [_sampled(name, entry, key) for entry in value] if isinstance(value, list | tuple) else value
    if (rows := numbers(value[1])) is None:
        raise InputError(f"{name}: a table must hold numbers")
    if key.table and key.table[0] != "time":
        return 1.0
    key.check(name, rows)
    return rows[0]


def validate_keys(owner: Any, skip: Container[str] = ()) -> None:
    """Checks each field of a dataclass that has a key."""
    for name, key in keys(owner).items():
        value = getattr(owner, name)
        if name in skip or (value is None and key.default is None) or (key.kind == "table" and is_table(value)):
            continue
        if key.takes_temperature and is_function(value):
            continue
        if key.kind == "seed" and not (isinstance(value, int | np.integer) and 0 <= value < 2**63):
            raise InputError(f"{name}: must be a whole number from 0 to 2^63 - 1, but is {value!r}")
        if key.kind == "table":
            raise InputError(
                f"{name}: must be a table: increasing values of the {key.table and key.table[0]}, and its own"
            )
        if key.kind == "choice" and value not in key.choices:
            raise InputError(f"{name}: must be {' or '.join(map(repr, key.choices))}, but is {value!r}")
        if key.kind in ("coefficient", "number"):
            validate(name, _sampled(name, value, key) if key.table else value, key)


def scaled(value: Coefficient, factor: Coefficient) -> Coefficient:
    """The product. A zero stays a known zero, and other numbers stay out of the generated code."""
    if is_zero(value):
        return value
    return (
        value * factor if numbers(value) is not None and numbers(factor) is not None else as_ufl(value) * as_ufl(factor)
    )
