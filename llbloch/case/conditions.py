"""Conditions on a row of the history, which end a stage. They are formulas, and so are never executed."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ..support.errors import InputError
from ..support.suggest import suggest
from .formulas import CONSTANTS, parse
from .operations import in_numpy
from .trees import Operation, evaluate_tree

#: A word that is not called, and so may be a column.
NAME = re.compile(r"(?<![\w.])[^\W\d]\w*+(?!\s*\()")
KEYWORDS = ("and", "or", "not")
#: The operations whose result is true or false.
TESTS = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal")
LOGIC = ("logical_and", "logical_or", "logical_not")


class Condition:
    """A comparison of columns of the history, or several that `and`, `or` and `not` join.

    A hyphen in a column's name is written as an underscore.

    Args:
        text: The condition, as in "uz < 0 and temperature < 400".
        start: What the name t0 stands for.
    """

    def __init__(self, text: object, start: float = 0.0) -> None:
        if not isinstance(text, str):
            raise InputError(f'expected a condition in quotes, as in "uz < 0", but got {text!r:.60}')
        self.text = text
        self.start = start
        self.names = set(NAME.findall(text)) - {*CONSTANTS, *KEYWORDS}
        try:
            self._tree = parse(text, self.names)
        except InputError as error:
            raise InputError(f"{text!r:.60} {error}") from None
        if not (isinstance(self._tree, Operation) and self._tree.name in TESTS + LOGIC):
            raise InputError(f'{text!r:.60} must compare a column of the history with something, as in "uz < 0"')

    def __call__(self, row: Mapping[str, Any]) -> Any:
        """Returns whether it holds for a row of the history, or for each entry if the columns are arrays."""
        values = {_as_word(name): row[name] for name in self.columns(row)} | {"t0": self.start}
        return np.asarray(evaluate_tree(self._tree, values, in_numpy), dtype=bool)

    def columns(self, row: Collection[str]) -> list[str]:
        """Returns those of a row's columns that it reads."""
        return [name for name in row if _as_word(name) in self.names]

    def check_columns(self, columns: Collection[str]) -> None:
        """Raises an InputError if it uses a name that is not among the columns of the history."""
        known = [*map(_as_word, columns), "t0"]
        for name in sorted(self.names.difference(known)):
            raise InputError(f"the history has no column {name!r}; {suggest(name, known)}")


def _as_word(column: str) -> str:
    return column.replace("-", "_")
