"""Numbered snapshots on disk, each of which is either whole or absent after a crash."""

import contextlib
import json
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..support.errors import InputError
from .snapshot import Snapshot

if TYPE_CHECKING:
    from mpi4py import MPI

#: The version of run.json, frames and checkpoints.
FORMAT = 1
OWN_FILES = re.compile(r"meta\.json(\.tmp)?|part-\d+\.npz|u\.ovf|fields\.pvd|(fields|heat)(_\d+)*\.p?vtu")


def write_atomically(path: Path, text: str) -> None:
    aside = path.with_name(path.name + ".tmp")
    with open(aside, "w", encoding="utf-8") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    aside.replace(path)
    with contextlib.suppress(OSError):  # Not every file system can sync a folder.
        descriptor = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_json(path: Path, data: dict[str, Any]) -> None:
    write_atomically(path, json.dumps({"format": FORMAT, **data}, indent=2) + "\n")


def read_json(path: Path, *keys: str) -> dict[str, Any]:
    try:
        data = json.loads(path.read_text("utf-8"))
        if data["format"] != FORMAT:
            raise InputError(f"{path}: has format {data['format']!r}, but this release reads {FORMAT}; upgrade llbloch")
        return data | {key: data[key] for key in keys}
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: is missing, damaged or not llbloch's ({error!r}); name a run's folder") from None


@dataclass(frozen=True)
class Entry:
    folder: Path
    meta: dict[str, Any]

    def snapshot(self, part: str = "") -> Snapshot:
        """The part "heat" is on the heat equation's mesh."""
        return Snapshot.read(self.folder / part, self.meta["t"], self.meta["ranks"])


@dataclass(frozen=True)
class Series:
    """A folder of entries, named by their step. An entry counts once it has its meta.json, which is written last."""

    root: Path

    def entries(self) -> list[Entry]:
        paths = [folder / "meta.json" for folder in self._folders()]
        return [Entry(path.parent, read_json(path, "index", "t", "ranks")) for path in paths if path.exists()]

    def write(
        self,
        comm: "MPI.Comm",
        snapshot: Snapshot,
        meta: dict[str, Any],
        extras: Callable[[Entry], None] | None = None,
        heat: Snapshot | None = None,
    ) -> Entry:
        from ..support.parallel import on_root, together  # Here, since reading needs no MPI.

        entry = Entry(self.root / f"{meta['index']:09d}", meta | {"t": snapshot.t, "ranks": comm.size})
        on_root(comm, lambda: (entry.folder / ("heat" if heat else "")).mkdir(parents=True, exist_ok=True))
        with together(comm):
            snapshot.write(entry.folder, comm.rank)
            if heat:
                heat.write(entry.folder / "heat", comm.rank)
        if extras:
            extras(entry)
        on_root(comm, lambda: write_json(entry.folder / "meta.json", entry.meta))
        return entry

    def remove(self, keep: Callable[[int], bool] = lambda index: False) -> None:
        """Removes unfinished entries and those that are not kept, but no file that llbloch did not write."""
        for folder in self._folders():
            if keep(int(folder.name)) and (folder / "meta.json").exists():
                continue
            (folder / "meta.json").unlink(missing_ok=True)
            for inner in (folder / "fields", folder / "heat", folder):
                for file in inner.iterdir() if inner.is_dir() else []:
                    if OWN_FILES.fullmatch(file.name):
                        file.unlink()
                with contextlib.suppress(OSError):
                    inner.rmdir()

    def _folders(self) -> list[Path]:
        return sorted(path for path in self.root.glob("[0-9]" * 9) if path.is_dir() and not path.is_symlink())


def last_snapshot(folder: Path) -> Snapshot:
    entries = [entry for name in ("frames", "checkpoints") for entry in Series(folder / name).entries()]
    if not entries:
        raise InputError(f"{folder}: holds no stored fields; name an OVF file or the folder of a run")
    return max(entries, key=lambda entry: entry.meta["index"]).snapshot()
