"""Saves a time level or some fields, and restores them on any number of ranks."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from ..schemes.level import Level, NodalValues
from ..simulation import Simulation
from ..solvers.heat.temperatures import Solution
from ..space import Space
from ..storage.series import Entry, Series
from ..storage.snapshot import Snapshot
from ..support.errors import InputError
from ..support.parallel import on_root, together

FIELDS = ("u", "H", "previous")
NUMBERS = ("index", "t", "H_time", "step", "dissipation")
INCOMPLETE = "is incomplete; restore it from a copy, or start the run again"


def save(folder: Path, simulation: Simulation, level: Level, rows: int) -> None:
    meta, heat = {name: getattr(level, name) for name in (*NUMBERS, "memory")} | {"rows": rows}, None
    if isinstance(solution := simulation.model.heat, Solution):
        meta["heat"], T = solution.checkpoint(level.t)
        heat = Snapshot.of(solution.space, level.t, T=T)
    save_fields(folder, simulation.space, level.t, meta, heat, **{name: getattr(level, name) for name in FIELDS})


def restore(entry: Entry, simulation: Simulation) -> Level:
    space, solution = simulation.space, simulation.model.heat
    if not {*NUMBERS, *["heat"] * bool(solution)} <= set(entry.meta):
        raise InputError(f"{entry.folder}: {INCOMPLETE}")
    if isinstance(solution, Solution):
        solution.restore(entry.meta["heat"], restore_fields(entry, solution.space, ["T"], "heat")["T"])
    fields = {name: NodalValues(space.V, name, values) for name, values in restore_fields(entry, space, FIELDS).items()}
    return Level(fields=fields, memory=entry.meta.get("memory", {}), **{name: entry.meta[name] for name in NUMBERS})


def save_fields(
    folder: Path, space: Space, t: float, meta: dict[str, Any], heat: Snapshot | None = None, **fields: fd.Function
) -> None:
    series = Series(folder / "checkpoints")
    # Writing one anew would break it for a moment.
    if on_root(space.comm, lambda: all(entry.meta["index"] != meta["index"] for entry in series.entries())):
        series.write(space.comm, Snapshot.of(space, t, **fields), meta, heat=heat)
    on_root(space.comm, lambda: series.remove(keep=lambda index: index == meta["index"]))


def restore_fields(entry: Entry, space: Space, names: Sequence[str], part: str = "") -> dict[str, np.ndarray]:
    points, hints = space.anchors()
    with together(space.comm):
        snapshot = entry.snapshot(part)
        if not set(names) <= set(snapshot.fields):
            raise InputError(f"{entry.folder}: {INCOMPLETE}")
        fields = {name: snapshot.evaluate(points, name, hints=hints) for name in names}
        if any(np.isnan(values).any() for values in fields.values()):
            raise InputError(f"{entry.folder}: belongs to another mesh; start the run again with --overwrite")
    return fields
