"""Saves a time level, and restores it on any number of ranks."""

from pathlib import Path

import numpy as np

from ..schemes.base import Level, Nodal
from ..space import Space
from ..storage.series import Entry, Series
from ..storage.snapshot import Snapshot
from ..support.errors import InputError
from ..support.parallel import on_root, together

FIELDS = ("u", "H", "previous")
NUMBERS = ("index", "t", "H_time", "step", "dissipation")


def save(folder: Path, space: Space, level: Level, rows: int) -> None:
    series = Series(folder / "checkpoints")
    snapshot = Snapshot.of(space, level.t, **{name: getattr(level, name) for name in FIELDS})
    series.write(space.comm, snapshot, {name: getattr(level, name) for name in (*NUMBERS, "memory")} | {"rows": rows})
    on_root(space.comm, lambda: series.remove(keep=lambda index: index == level.index))


def restore(entry: Entry, space: Space) -> Level:
    points, hints = space.nodes[: space.scalar.node_set.size], space.interior_points()
    with together(space.comm):
        snapshot = entry.snapshot()
        if not set(NUMBERS) <= set(entry.meta) or not set(FIELDS) <= set(snapshot.fields):
            raise InputError(f"{entry.folder}: is incomplete; restore it from a copy, or start the run again")
        fields = {name: Nodal(space.V, name, snapshot.evaluate(points, name, hints=hints)) for name in FIELDS}
        if any(np.isnan(field.values).any() for field in fields.values()):
            raise InputError(f"{entry.folder}: belongs to another mesh; start the run again with --overwrite")
    return Level(fields=fields, memory=entry.meta.get("memory", {}), **{name: entry.meta[name] for name in NUMBERS})
