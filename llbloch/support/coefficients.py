"""Turns what users give as a coefficient into UFL, and checks the ranges of those that are numbers."""

from collections.abc import Container

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from .errors import InputError
from .keys import Coefficient, Key, is_given, keys

#: A seed is stored as a signed integer of 64 bits.
SEED_LIMIT = 2**63


def numbers(value: Coefficient) -> np.ndarray | None:
    """Returns the value as an array if it holds nothing but numbers, and otherwise None."""
    if isinstance(value, int | float | np.number | np.ndarray):
        # A compiled form would read a Constant in any other order as its transpose.
        return np.array(value, dtype=float, order="C")
    if not isinstance(value, list | tuple):
        return None
    shapes = set()
    for entry in value:
        array = numbers(entry)
        if array is None:
            return None
        shapes.add(array.shape)
    is_ragged = len(shapes) > 1
    if is_ragged:
        return None
    return np.array(value, dtype=float)


def is_zero(value: Coefficient) -> bool:
    """Returns whether a value is known to be zero for good, so that its term can be left out. No Constant is."""
    return not is_given(value)


def is_function(value: object) -> bool:
    """Returns whether a value is a Python function, and not a UFL expression, which can be called too."""
    return callable(value) and not isinstance(value, Expr)


def is_table(value: Coefficient) -> bool:
    """Returns whether a value is a table: a pair of arrays of one length, the first of which increases."""
    if not isinstance(value, tuple | list | np.ndarray) or len(value) != 2:
        return False
    arguments = numbers(value[0])
    rows = value[1]
    if arguments is None or arguments.ndim != 1 or not hasattr(rows, "__len__"):
        return False
    return len(arguments) == len(rows) > 1 and bool((np.diff(arguments) > 0).all())


def as_ufl(value: Coefficient) -> Expr:
    """Returns a coefficient as UFL. Numbers become Constants, so that a form is compiled once for all their values."""
    array = numbers(value)
    if array is not None:
        return fd.Constant(array)
    if isinstance(value, list | tuple):
        return fd.as_tensor([as_ufl(entry) for entry in value])
    return value


def as_matrix(value: Expr) -> Expr:
    """Returns a 3×3 matrix as it is, and a scalar as that multiple of the identity."""
    if value.ufl_shape:
        return value
    return value * fd.Identity(3)


def scaled(value: Coefficient, factor: Coefficient) -> Coefficient:
    """Returns the product. A zero stays a known zero, and other numbers stay out of the generated code."""
    if is_zero(value):
        return value
    if numbers(value) is not None and numbers(factor) is not None:
        return value * factor
    return as_ufl(value) * as_ufl(factor)


def unit_vector(value: Coefficient) -> Expr:
    """Returns the direction of a vector as UFL. That of a vector of numbers is computed once, here."""
    array = numbers(value)
    if array is not None:
        return as_ufl(array / (array @ array) ** 0.5)
    return unit_or_zero(as_ufl(value))


def unit_or_zero(vector: Expr) -> Expr:
    """Returns the direction of a vector, and zero where it has none, as at the centre of a radial axis."""
    square = fd.dot(vector, vector)
    return vector / fd.sqrt(fd.conditional(fd.eq(square, 0), 1.0, square))


def cellwise_space(mesh: fd.MeshGeometry, shape: tuple[int, ...]) -> fd.FunctionSpace:
    """Returns the space of the fields of this shape that are constant in each cell."""
    if shape:
        return fd.TensorFunctionSpace(mesh, "DG", 0, shape=shape)
    return fd.FunctionSpace(mesh, "DG", 0)


def from_values(V: fd.FunctionSpace, values: np.ndarray, name: str = "u") -> fd.Function:
    """Returns a new Function in V with these values at this rank's own nodes."""
    function = fd.Function(V, name=name)
    function.dat.data_wo[:] = values
    return function


def validate(name: str, value: Coefficient, key: Key) -> None:
    """Raises an InputError if a value has the wrong shape for its key, or holds numbers outside the key's range."""
    array = numbers(value)
    try:
        shape = as_ufl(value).ufl_shape if array is None else array.shape
    except (AttributeError, TypeError, ValueError):
        raise InputError(f"{name}: expected numbers or UFL expressions, but got {value!r}") from None
    if shape not in key.shapes:
        raise InputError(f"{name}: has shape {shape}, but must have {' or '.join(map(str, key.shapes))}")
    if array is not None:
        key.check(name, array[np.newaxis])


def validate_keys(owner: object, skip: Container[str] = ()) -> None:
    """Checks each field of a dataclass that is a key, but for those named in `skip`."""
    for name, key in keys(owner).items():
        value = getattr(owner, name)
        is_left_out = value is None and key.default is None
        is_function_of_temperature = key.takes_temperature and is_function(value)
        if not (name in skip or is_left_out or is_function_of_temperature):
            _validate_by_kind(name, value, key)


def _validate_by_kind(name: str, value: Coefficient, key: Key) -> None:
    if key.kind == "seed":
        if not (isinstance(value, int | np.integer) and 0 <= value < SEED_LIMIT):
            raise InputError(f"{name}: must be a whole number from 0 to 2^63 - 1, but is {value!r}")
    elif key.kind == "table":
        assert key.table
        if not is_table(value):
            raise InputError(f"{name}: must be a table: increasing values of the {key.table[0]}, and its own")
    elif key.kind == "choice":
        if value not in key.choices:
            raise InputError(f"{name}: must be {' or '.join(map(repr, key.choices))}, but is {value!r}")
    elif key.kind in ("coefficient", "number"):
        if key.table:
            value = _without_tables(name, value, key)
        validate(name, value, key)


def _without_tables(name: str, value: Coefficient, key: Key) -> Coefficient:
    """Checks the tables in a value, and returns it with a row in the place of each, so that its shape can be seen."""
    if not is_table(value):
        if isinstance(value, list | tuple):
            return [_without_tables(name, entry, key) for entry in value]
        return value
    rows = numbers(value[1])
    if rows is None:
        raise InputError(f"{name}: a table must hold numbers")
    if key.table and key.table[0] != "time":
        # A table against temperature has rules of its own, in physics/thermal.py. Any scalar in range stands for it.
        return 1.0
    key.check(name, rows)
    return rows[0]
