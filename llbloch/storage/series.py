"""Numbered snapshots on disk, each of which is either whole or absent after a crash."""

import contextlib
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..physics.pair_keys import NEEL
from ..support.errors import InputError
from .files import read_json, write_json
from .layers import StoredLayer
from .snapshot import Snapshot, stored_sublattices

if TYPE_CHECKING:
    from mpi4py import MPI

#: An entry's folder is named by its step, with this many digits.
INDEX_DIGITS = 9
#: The file that describes an entry, and whose presence says that it is whole.
META_FILE = "meta.json"
#: The files that llbloch writes into an entry's folder and its subfolders.
OWN_FILES = re.compile(r"meta\.json(\.tmp)?|part-\d+\.npz|u\.ovf|fields\.pvd|(fields|heat)(_\d+)*\.p?vtu")


@dataclass(frozen=True)
class Entry:
    """One frame or checkpoint.

    Attributes:
        folder: Where its files are.
        meta: Its meta.json, with at least the step's "index", the time "t" and the number of "ranks" that wrote it.
    """

    folder: Path
    meta: dict[str, Any]

    def snapshot(self, part: str = "") -> Snapshot:
        """Returns the fields on the magnet's mesh, or with the part "heat" those on the heat equation's."""
        return Snapshot.read(self.folder / part, self.meta["t"], self.meta["ranks"])

    def with_temperatures(self) -> Snapshot:
        """Returns a frame's temperatures on the whole mesh, which is the magnet's unless the frame has another."""
        return self.snapshot("heat" if "heat_vtk" in self.meta else "")

    @property
    def layers(self) -> list[StoredLayer]:
        """Those of a frame's sample. The frames of releases up to 0.2 name none."""
        return [StoredLayer(**layer) for layer in self.meta.get("layers", [])]


@dataclass(frozen=True)
class Series:
    """A folder of entries, named by their step. An entry counts once it has its meta.json, which is written last."""

    root: Path

    def entries(self) -> list[Entry]:
        """Returns the entries that are whole, in the order of their steps."""
        whole = [folder for folder in self._folders() if (folder / META_FILE).exists()]
        return [Entry(folder, read_json(folder / META_FILE, "index", "t", "ranks")) for folder in whole]

    def write(
        self,
        comm: "MPI.Comm",
        snapshot: Snapshot,
        meta: dict[str, Any],
        extras: Callable[[Entry], None] | None = None,
        heat: Snapshot | None = None,
    ) -> Entry:
        """Writes an entry, and returns it. Every rank must call it.

        Args:
            comm: The ranks that share the mesh.
            snapshot: This rank's part of the fields.
            meta: What goes into meta.json, with the step's "index". The time and the number of ranks are added.
            extras: Writes more files into the entry's folder, before the entry counts. Every rank calls it.
            heat: This rank's part of the fields on the heat equation's mesh.
        """
        from ..support.parallel import on_root, together  # Here, since reading needs no MPI.

        folder = self.root / f"{meta['index']:0{INDEX_DIGITS}d}"
        entry = Entry(folder, meta | {"t": snapshot.t, "ranks": comm.size})
        innermost = folder / "heat" if heat else folder
        on_root(comm, lambda: innermost.mkdir(parents=True, exist_ok=True))
        with together(comm):
            snapshot.write(folder, comm.rank)
            if heat:
                heat.write(folder / "heat", comm.rank)
        if extras:
            extras(entry)
        on_root(comm, lambda: write_json(folder / META_FILE, entry.meta))
        return entry

    def remove(self, keep: Callable[[int], bool] = lambda index: False) -> None:
        """Removes unfinished entries and those whose step is not kept, but no file that llbloch did not write."""
        for folder in self._folders():
            meta_file = folder / META_FILE
            if keep(int(folder.name)) and meta_file.exists():
                continue
            meta_file.unlink(missing_ok=True)  # First, so that a half-removed entry does not count.
            for part in (folder / "fields", folder / "heat", folder):
                _remove_own_files(part)

    def _folders(self) -> list[Path]:
        numbered = self.root.glob("[0-9]" * INDEX_DIGITS)
        return sorted(path for path in numbered if path.is_dir() and not path.is_symlink())


def last_snapshot(folder: Path) -> Snapshot:
    """Returns the latest state in a run's folder, whether it is a frame or a checkpoint."""
    entries = Series(folder / "frames").entries() + Series(folder / "checkpoints").entries()
    if not entries:
        raise InputError(f"{folder}: holds no stored fields; name an OVF file or the folder of a run")
    latest = max(entries, key=lambda entry: entry.meta["index"])
    return latest.snapshot()


def _remove_own_files(folder: Path) -> None:
    """Removes llbloch's files from a folder, and then the folder if that has emptied it."""
    if not folder.is_dir():
        return
    # These go first, since only the snapshot tells them from a user's own files.
    if names := stored_sublattices(folder):
        own = {f"{NEEL}.ovf", *(f"u_{name}.ovf" for name in names)}
        for file in folder.glob("*.ovf"):
            if file.name in own:
                file.unlink()
    for file in folder.iterdir():
        if OWN_FILES.fullmatch(file.name):
            file.unlink()
    with contextlib.suppress(OSError):
        folder.rmdir()
