"""The one declaration of a key: its meaning, default, shape, range and unit.

The Python classes, the schema of case files and the reference page all come from it.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .errors import InputError
from .ranges import Range

REQUIRED: Any = ...
SCALAR, PAIR, VECTOR, TENSOR, PER_DIMENSION = ((),), ((2,),), ((3,),), ((), (3, 3)), ((1,), (2,), (3,))


@dataclass(frozen=True)
class Key:
    about: str
    default: Any = REQUIRED
    #: A "coefficient" may vary in space and time. Or it is a "number", "count", "seed", "flag", "choice", "path",
    #: "table" or "points", or a function that reads the value.
    kind: str | Callable[..., Any] = "coefficient"
    shapes: tuple[tuple[int, ...], ...] = SCALAR
    range: Range | None = None
    #: In a [material] case.
    unit: str = ""
    #: A bare number whose size is outside these, and not 0, was probably meant in another unit.
    usual: tuple[float, float] = (0, math.inf)
    #: The two quantities of a table that may stand for the value.
    table: tuple[str, str] | None = None
    choices: tuple[str, ...] = ()
    is_magnetisation: bool = False
    #: Whether a formula may use T. In Python it may then be a function of T.
    takes_temperature: bool = False

    def problem(self, values: np.ndarray) -> str | None:
        """What is wrong with samples of the value, one along each entry of the first axis."""
        if not np.isfinite(values).all():
            return "is not finite; look for a division by zero, or a root or logarithm of a negative"
        return self.range.problem(values) if self.range and values.size else None

    def check(self, name: str, values: np.ndarray) -> None:
        if problem := self.problem(values):
            raise InputError(f"{name}: {problem}")


def key(about: str, default: Any = REQUIRED, **details: Any) -> Any:
    """A field of a dataclass."""
    return dataclasses.field(
        default=dataclasses.MISSING if default is REQUIRED else default,
        metadata={"key": Key(about, default, **details)},
    )


def keys(owner: Any) -> dict[str, Key]:
    return {field.name: field.metadata["key"] for field in dataclasses.fields(owner) if "key" in field.metadata}


def is_given(value: Any) -> bool:
    """Whether it is more than None or zeros."""
    if isinstance(value, list | tuple | np.ndarray) and np.iterable(value):
        return any(map(is_given, value))
    return bool(value) if value is None or isinstance(value, int | float | np.number | np.ndarray) else True


def need(owner: Any, context: str, *names: str) -> None:
    for name in names:
        if getattr(owner, name) is None:
            raise InputError(f"{name} is missing; {context} needs it")
