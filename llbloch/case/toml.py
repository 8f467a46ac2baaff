"""Reads TOML as people write and paste it, and changes the data that it gives."""

import copy
import re
import tomllib
from typing import Any, TypeAlias

from ..formats.text import plain
from ..support.errors import InputError

#: A table as TOML gives it, before any check.
Data: TypeAlias = dict[str, Any]

#: A string in double or single quotes, a comment, or a string in the quotes that a word processor puts.
STRING_OR_COMMENT = re.compile(r"""("(?:[^"\\\n]|\\.)*"|'[^'\n]*'|\#.*|[“„][^“”\n]*[”“])""")
CURLY_OPENING_QUOTES = "“„"


def parse_toml(text: str) -> Data:
    """Returns the data in a text, or raises an InputError that shows the line at fault."""
    try:
        return tomllib.loads(_mended(text))
    except (ValueError, RecursionError) as error:
        place = ""
        line_number = re.search(r"line (\d+)", str(error))
        if line_number:
            line = text.split("\n")[int(line_number[1]) - 1]
            place = f" in {line.strip()!r:.80}"
        raise InputError(
            f"is not valid TOML: {error}{place}; put words and formulas in quotes, and write numbers like 0.5 or 1e-3"
        ) from None


def _mended(text: str) -> str:
    """Returns the text with plain characters for pasted ones, but not within a string, which may be a path."""
    # The pieces alternate, and the first is outside of any string.
    pieces = STRING_OR_COMMENT.split(text)
    for index, piece in enumerate(pieces):
        if index % 2 == 0:
            pieces[index] = plain(piece)
        elif piece[0] in CURLY_OPENING_QUOTES:
            pieces[index] = f'"{piece[1:-1]}"'
    return "".join(pieces)


def override(data: Data, key: str, value: object) -> bool:
    """Sets a dotted key in place, or removes it if the value is None. Returns whether there was anything to do."""
    *parents, name = key.split(".")
    table = data
    if parents[:1] == ["stages"]:
        table = _stage(data, key)
        parents = parents[2:]
    elif parents[:2] == ["mesh", "layers"]:
        table = _layer(data, key)
        parents = parents[3:]
    for parent in parents:
        if table.get(parent) is True and value is not None:  # A stage switches this table on.
            table[parent] = {}
        # A removal must not make the table, since an empty [noise] or [relax] means something.
        table = table.get(parent, {}) if value is None else table.setdefault(parent, {})
        if not isinstance(table, dict):
            raise InputError(f"{key}: cannot be set, since {parent} is not a table")
    if value is None:
        return table.pop(name, None) is not None
    # A later key may write into this value, which is the caller's.
    table[name] = copy.deepcopy(value)
    return True


def _layer(data: Data, key: str) -> Data:
    """Returns the entry of `mesh.layers` that a key such as mesh.layers.cap.thickness names."""
    mesh = data.get("mesh")
    layers = mesh.get("layers") if isinstance(mesh, dict) else None
    _, _, wanted, *rest = key.split(".")
    for layer in layers if isinstance(layers, list) else []:
        if rest and isinstance(layer, dict) and layer.get("name") == wanted:
            return layer
    raise InputError(f"{key}: must name one of the case's layers and then a key, as in mesh.layers.cap.thickness")


def _stage(data: Data, key: str) -> Data:
    """Returns the table of [[stages]] that a key such as stages.2.duration names, by its number or by its name."""
    written = data.get("stages")
    stages = [stage for stage in written if isinstance(stage, dict)] if isinstance(written, list) else []
    _, wanted, *rest = key.split(".")
    for number, stage in enumerate(stages, 1):
        if rest and wanted in (str(number), stage.get("name")):
            return stage
    if not stages:
        raise InputError(f"{key}: the case has no [[stages]]")
    raise InputError(f"{key}: must name a stage by its `name` or its number, from 1 to {len(stages)}, and then a key")
