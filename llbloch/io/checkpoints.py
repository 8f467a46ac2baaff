"""Saves a time level, and restores it on any number of ranks."""

from pathlib import Path

import firedrake as fd
import numpy as np

from ..errors import InputError
from ..parallel import on_root, together
from ..schemes.base import Level
from ..space import Space
from .series import Entry, Series
from .snapshot import Snapshot

FIELDS = ("u", "H", "previous")
NUMBERS = ("index", "t", "H_time", "step", "dissipation")


def save(folder: Path, space: Space, level: Level) -> None:
    series = Series(folder / "checkpoints")
    snapshot = Snapshot.of(space, level.t, **{name: getattr(level, name) for name in FIELDS})
    series.write(space.comm, snapshot, {name: getattr(level, name) for name in NUMBERS})
    on_root(space.comm, lambda: series.remove(keep=lambda index: index == level.index))


def restore(entry: Entry, space: Space) -> Level:
    functions = {name: fd.Function(space.V, name=name) for name in FIELDS}
    arrays = {name: function.dat.data_wo for name, function in functions.items()}
    points, hints = space.nodes[: space.scalar.node_set.size], space.interior_points()
    with together(space.comm):
        snapshot = entry.snapshot()
        if not set(NUMBERS) <= set(entry.meta) or not set(FIELDS) <= set(snapshot.fields):
            raise InputError(f"{entry.folder}: is incomplete; restore it from a copy, or start the run again")
        for name, array in arrays.items():
            array[:] = snapshot.evaluate(points, name, hints=hints)
            if np.isnan(array).any():
                raise InputError(f"{entry.folder}: belongs to another mesh; start the run again with --overwrite")
    return Level(**functions, **{name: entry.meta[name] for name in NUMBERS})
