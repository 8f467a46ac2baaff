"""Small files that a crash leaves either as they were or whole, and JSON files that carry their format's version."""

import contextlib
import json
import os
from pathlib import Path
from typing import Any

from ..support.errors import InputError

#: The version of run.json, frames and checkpoints.
FORMAT = 1


def write_atomically(path: Path, text: str) -> None:
    """Writes the text beside the file, and renames it into place once it is on the disk."""
    temporary = path.with_name(path.name + ".tmp")
    with open(temporary, "w", encoding="utf-8") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    temporary.replace(path)
    _sync_folder(path.parent)


def write_json(path: Path, data: dict[str, Any]) -> None:
    """Writes the data atomically, with the format's version."""
    write_atomically(path, json.dumps({"format": FORMAT, **data}, indent=2) + "\n")


def read_json(path: Path, *keys: str) -> dict[str, Any]:
    """Returns what `write_json` wrote. A file of another version, or without all of `keys`, is refused."""
    try:
        data = json.loads(path.read_text("utf-8"))
        version = data["format"]
        missing = [key for key in keys if key not in data]
        if missing and version == FORMAT:
            raise KeyError(missing[0])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: is missing, damaged or not llbloch's ({error!r}); name a run's folder") from None
    if version != FORMAT:
        raise InputError(f"{path}: has format {version!r}, but this release reads {FORMAT}; upgrade llbloch")
    return data


def _sync_folder(folder: Path) -> None:
    """Puts a renaming in the folder on the disk, on the file systems that can."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
