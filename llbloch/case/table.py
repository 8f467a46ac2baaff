"""A table of a case file, as a pydantic model whose fields are read as their keys say.

Pydantic finds the keys that are unknown or missing. The values are read by values.py, and not by the annotations.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, ValidationInfo, create_model, field_validator

from ..support.errors import InputError
from ..support.keys import REQUIRED, Key, keys
from ..support.ranges import POSITIVE
from .values import read


class Table(BaseModel):
    """A table of a case file. Iterating over it gives each key's name and value."""

    model_config = ConfigDict(extra="forbid", arbitrary_types_allowed=True)

    @classmethod
    def declared(cls) -> dict[str, Key]:
        """Returns the declaration of each key. A field that is a table itself has none."""
        declared: dict[str, Key] = {}
        for name, field in cls.model_fields.items():
            extra = field.json_schema_extra
            if isinstance(extra, dict) and isinstance(extra["key"], Key):
                declared[name] = extra["key"]
        return declared

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        """Returns the default of each key that has one."""
        optional = {name: field for name, field in cls.model_fields.items() if not field.is_required()}
        return {name: field.default for name, field in optional.items() if field.default is not None}

    @field_validator("*", mode="wrap")
    @classmethod
    def _read(cls, value: object, handler: Callable[[object], object], info: ValidationInfo) -> object:
        key = cls.declared().get(str(info.field_name))
        if key is None:
            return handler(value)
        assert info.context
        return read(key, value, info.context)

    def refuse(self, context: str, *names: str) -> None:
        """Raises an InputError if the file gives any of these keys, which do not go with what `context` names."""
        for name in names:
            if name in self.model_fields_set:
                raise InputError(f"{name} does not go with {context}; remove one of the two")


def setting(about: str, default: object = REQUIRED, **details: Any) -> Any:
    """Returns the field for a key that only case files have. The arguments are those of a `Key`."""
    return _field(Key(about, default, **details))


positive = partial(setting, kind="number", range=POSITIVE)
count = partial(setting, kind="count", range=POSITIVE)
choice = partial(setting, kind="choice")


def table_of(*owners: type, partial: bool = False) -> Any:
    """Returns a subclass of Table with the keys of some dataclasses, which the Python API shares.

    A `partial` one may lack any key, which is then None.
    """
    fields: dict[str, Any] = {}
    for owner in owners:
        for name, key in keys(owner).items():
            is_excused = partial and key.default is REQUIRED
            fields[name] = (Any, _field(replace(key, default=None) if is_excused else key))
    return create_model(owners[0].__name__, __base__=Table, **fields)


def _field(key: Key) -> Any:
    extra: dict[str, Any] = {"key": key}
    return Field(_with_lists(key.default), json_schema_extra=extra)


def _with_lists(default: object) -> object:
    """Returns a default as TOML would give it, with lists for tuples."""
    if isinstance(default, tuple):
        return [_with_lists(entry) for entry in default]
    return default
