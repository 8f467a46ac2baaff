"""A table of a case file, whose fields are read as their keys say."""

from collections.abc import Callable
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, ValidationInfo, create_model, field_validator

from ..support.errors import InputError
from ..support.keys import REQUIRED, Key, keys
from .values import read


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid")

    @classmethod
    def declared(cls) -> dict[str, Key]:
        extras: dict[str, Any] = {name: field.json_schema_extra for name, field in cls.model_fields.items()}
        return {name: extra["key"] for name, extra in extras.items() if extra}

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        return {
            name: f.default for name, f in cls.model_fields.items() if not f.is_required() and f.default is not None
        }

    @field_validator("*", mode="wrap")
    @classmethod
    def _read(cls, value: Any, handler: Callable[[Any], Any], info: ValidationInfo) -> Any:
        key = cls.declared().get(str(info.field_name))
        return read(key, value, **(info.context or {})) if key else handler(value)

    def refuse(self, context: str, *names: str) -> None:
        for name in names:
            if name in self.model_fields_set:
                raise InputError(f"{name} does not go with {context}; remove one of the two")


def setting(about: str, default: Any = REQUIRED, **details: Any) -> Any:
    """A key that only case files have."""
    return _field(Key(about, default, **details))


def table_of(owner: type) -> Any:
    """The table for the keys of a dataclass."""
    fields: dict[str, Any] = {name: (Any, _field(key)) for name, key in keys(owner).items()}
    return create_model(owner.__name__, __base__=Table, **fields)


def _field(key: Key) -> Any:
    extra: Any = {"key": key}
    return Field(_listed(key.default), json_schema_extra=extra)


def _listed(value: Any) -> Any:
    return [_listed(entry) for entry in value] if isinstance(value, tuple) else value
