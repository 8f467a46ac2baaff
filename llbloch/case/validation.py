"""Checks one table of a case file, and says in our words what pydantic has found wrong with it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeVar

from pydantic import ValidationError

from ..support.errors import InputError
from ..support.suggest import suggest
from .table import Table
from .values import Context

if TYPE_CHECKING:
    from pydantic_core import ErrorDetails

SomeTable = TypeVar("SomeTable", bound=Table)


def validated(
    table_class: type[SomeTable],
    data: object,
    context: Context,
    place: str = "",
    tables: Mapping[str, type[Table]] | None = None,
) -> SomeTable:
    """Returns a checked table, or raises an InputError about one of its keys.

    Args:
        table_class: Declares its keys.
        data: The table as TOML gave it.
        context: What reading a value needs to know about the case.
        place: Its dotted name, with which a message begins.
        tables: The case's tables by name, among which a misplaced key may be at home.
    """
    try:
        return table_class.model_validate(data, context=context)
    except ValidationError as failure:
        errors = failure.errors()
    # A misspelt key is also a missing one, and the misspelling is the cause.
    unknown = [error for error in errors if error["type"] == "extra_forbidden"]
    error = (unknown or errors)[0]
    names = [place] if place else []
    names += map(str, error["loc"])
    cause = _cause(error, table_class, tables or {})
    raise InputError(f"{'.'.join(names)}: {cause}" if names else cause)


def _cause(error: "ErrorDetails", table_class: type[Table], tables: Mapping[str, type[Table]]) -> str:
    """Returns what pydantic has found wrong in a table, in our words and with a remedy."""
    location = [str(name) for name in error["loc"]]
    if error["type"] == "extra_forbidden":
        key = location[-1]
        homes = [f"[{name}]" for name, table in tables.items() if key in table.model_fields]
        if homes:
            return f"unknown key; it belongs in {' or '.join(homes)}"
        holder = tables.get(location[0], table_class) if len(location) > 1 else table_class
        return f"unknown key; {suggest(key, holder.model_fields)}"
    if error["type"] == "missing":
        return "is missing; add it (`llbloch example` has complete cases)"
    if error["type"] in ("model_type", "dict_type"):
        return f"must be a table; start it with the line [{'.'.join(location)}]"
    return error["msg"].removeprefix("Value error, ")
