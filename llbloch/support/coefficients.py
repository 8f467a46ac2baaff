"""Turns what users give as a coefficient into UFL, and checks the ranges of those that are numbers."""

from typing import Any

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from .errors import InputError
from .ranges import check

#: A number, a UFL expression, or a vector or matrix of them as nested sequences.
Coefficient = Any


def numbers(value: Coefficient) -> np.ndarray | None:
    """The value as an array, if it holds nothing but numbers."""
    if isinstance(value, list | tuple):
        return np.array(value, dtype=float) if all(numbers(entry) is not None for entry in value) else None
    return np.array(value, dtype=float) if isinstance(value, int | float | np.number | np.ndarray) else None


def is_zero(value: Coefficient) -> bool:
    array = numbers(value)
    return value is None or (array is not None and not array.any())


def as_ufl(value: Coefficient) -> Expr:
    """Numbers become Constants, so that a form is compiled once for all their values."""
    if (array := numbers(value)) is not None:
        return fd.Constant(array)
    return fd.as_tensor([as_ufl(entry) for entry in value]) if isinstance(value, list | tuple) else value


def as_matrix(value: Expr) -> Expr:
    return value if value.ufl_shape else value * fd.Identity(3)


def validate(name: str, value: Coefficient, *shapes: tuple[int, ...], si: bool = False) -> None:
    try:
        shape = as_ufl(value).ufl_shape
    except (AttributeError, TypeError, ValueError):
        raise InputError(f"{name}: expected numbers or UFL expressions, but got {value!r}") from None
    if shape not in shapes:
        raise InputError(f"{name}: has shape {shape}, but must have {' or '.join(map(str, shapes))}")
    if (array := numbers(value)) is not None:
        check(name, array[np.newaxis], si)
