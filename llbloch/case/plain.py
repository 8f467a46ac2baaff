"""Turns checked tables back into plain data, as a run records them."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

from .conditions import Condition
from .formulas import Formula
from .table import Table
from .toml import Data
from .values import TableFile


def plain_data(value: object) -> Any:
    """Returns a table or a value as JSON can hold it. A key whose value is None is left out of a table."""
    match value:
        case Table():
            return {name: plain_data(entry) for name, entry in value if entry is not None}
        case dict():
            return {name: plain_data(entry) for name, entry in value.items()}
        case list():
            return [plain_data(entry) for entry in value]
        case Formula() | Condition():
            return value.text
        case TableFile():
            return str(value.path)
        case Path():
            return str(value)
    return value


def plain_keys(table: Table, keys: Collection[str]) -> Data:
    """Returns some keys of a table in that form."""
    return {key: plain_data(getattr(table, key)) for key in keys}
