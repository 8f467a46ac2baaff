"""The one declaration of a key: its meaning, default, shape, range and unit.

The Python classes, the schema of case files and the reference page all come from it. Nothing here imports Firedrake.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .errors import InputError
from .ranges import Range

#: A number, a UFL expression, or a vector or matrix of them as nested sequences. Where its key allows, it is also a
#: table, which is a pair of arrays, or None. Its key says which of these it may be, and that is checked at run time.
Coefficient: TypeAlias = Any
#: The shapes that a value may have.
Shapes: TypeAlias = tuple[tuple[int, ...], ...]

SCALAR: Shapes = ((),)
PAIR: Shapes = ((2,),)
VECTOR: Shapes = ((3,),)
#: A scalar or a matrix.
TENSOR: Shapes = ((), (3, 3))
#: One entry for each dimension of the mesh.
PER_DIMENSION: Shapes = ((1,), (2,), (3,))

#: The default of a key that has none.
REQUIRED = ...


@dataclass(frozen=True)
class Key:
    """What is known of one key of a case file, which is also an argument of a Python class.

    Attributes:
        about: Its meaning, as the reference page shows it.
        default: Its value if none is given, or `REQUIRED`.
        kind: A "coefficient" may vary in space and time. The other kinds are "number", "numbers", "count", "seed",
            "flag", "choice", "path", "table" and "points", or a function that reads the value.
        shapes: The shapes that the value may have.
        range: The values that it may have.
        unit: Its unit in a [material] case.
        usual: A bare number whose size is outside these, and not 0, was probably meant in another unit.
        table: The two quantities of a table that may stand for the value.
        choices: The values of a "choice".
        is_magnetisation: Whether it is one, which decides what a unit such as the gauss means.
        takes_temperature: Whether a formula may use T, Te and Tl. In Python the value may then be a function of them.
        term: For a key of [model], the Term whose strength it is, as "module.Class" within `llbloch.physics`. The
            Model has that term unless the key is zero. It is a name, since importing the class would load Firedrake.
        sets: For a key of [material] that is the constant of an energy, the key of [model] that is this over μ0 Ms.
    """

    about: str
    default: Any = REQUIRED
    kind: str | Callable[..., Any] = "coefficient"
    shapes: Shapes = SCALAR
    range: Range | None = None
    unit: str = ""
    usual: tuple[float, float] = (0, math.inf)
    table: tuple[str, str] | None = None
    choices: tuple[str, ...] = ()
    is_magnetisation: bool = False
    takes_temperature: bool = False
    term: str = ""
    sets: str = ""

    def problem(self, values: np.ndarray) -> str | None:
        """Returns what is wrong with samples of the value, one along each entry of the first axis, or None."""
        if not np.isfinite(values).all():
            return "is not finite; look for a division by zero, or a root or logarithm of a negative"
        if self.range is None or values.size == 0:
            return None
        return self.range.problem(values)

    def check(self, name: str, values: np.ndarray) -> None:
        """Raises the `problem` with these samples, if there is one, as an InputError about the key `name`."""
        if problem := self.problem(values):
            raise InputError(f"{name}: {problem}")


def key(about: str, default: object = REQUIRED, **details: Any) -> Any:
    """Returns a field of a dataclass that is a key. The arguments are those of `Key`."""
    metadata = {"key": Key(about, default, **details)}
    if default is REQUIRED:
        return dataclasses.field(metadata=metadata)
    return dataclasses.field(default=default, metadata=metadata)


def keys(owner: Any) -> dict[str, Key]:
    """Returns the keys of a dataclass, or of an instance of one, by name."""
    return {field.name: field.metadata["key"] for field in dataclasses.fields(owner) if "key" in field.metadata}


def is_given(value: object) -> bool:
    """Returns whether a value is more than None or zeros. An expression always is, since it may change."""
    if value is None:
        return False
    if isinstance(value, list | tuple | np.ndarray) and np.iterable(value):
        return any(map(is_given, value))
    if isinstance(value, int | float | np.number | np.ndarray):
        return bool(value)
    return True


def need(owner: object, context: str, *names: str) -> None:
    """Raises an InputError if `owner` lacks any of these keys. `context` says what needs them."""
    for name in names:
        if getattr(owner, name) is None:
            raise InputError(f"{name} is missing; {context} needs it")
