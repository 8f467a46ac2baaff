"""Finds the terms that the keys of keys.py declare, and the other keys that those terms read."""

import dataclasses
import importlib

from ..support.keys import Key, keys
from .keys import MaterialKeys, ModelKeys


def term_class(key: Key) -> type:
    """Returns the class that a key names as its `term`."""
    module, _, name = key.term.rpartition(".")
    found = getattr(importlib.import_module(f".{module}", __package__), name)
    if not dataclasses.is_dataclass(found):
        raise TypeError(f"{key.term} is declared as a key's term, so it must be a @dataclass whose first field is that")
    assert isinstance(found, type)
    return found


def companions(key: Key) -> list[str]:
    """Returns the Model's other keys that a key's term reads. They are the fields of its class after the first."""
    _, *others = dataclasses.fields(term_class(key))
    return [field.name for field in others]


def readers(name: str) -> list[str]:
    """Returns the keys of [model] and of [material] whose terms read the key of this name."""
    of_model = [own for own, key in keys(ModelKeys).items() if key.term and name in companions(key)]
    return of_model + [own for own, key in keys(MaterialKeys).items() if key.sets in of_model]
