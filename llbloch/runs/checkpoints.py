"""Saves a time level or some fields as a checkpoint, and restores them on any number of ranks.

A folder keeps only its latest checkpoint. Every function here is collective.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path

import firedrake as fd
import numpy as np

from ..physics.heat import Left
from ..schemes.level import Level, NodalValues
from ..simulation import Simulation
from ..solvers.heat.temperatures import Solution
from ..space import Space
from ..stages import StageRun
from ..storage.series import Entry, Series
from ..storage.snapshot import Snapshot
from ..support.coefficients import from_values
from ..support.errors import InputError
from ..support.parallel import on_root, together

#: The fields that every Level has, and its attributes that are stored as numbers in meta.json.
FIELDS = ("u", "H", "previous")
NUMBERS = ("index", "t", "H_time", "step", "dissipation")


def save(folder: Path, stage: StageRun, level: Level, rows: int) -> None:
    """Writes all that a run needs to go on from a level, including the state of any heat equation.

    Args:
        folder: The run's folder.
        stage: The run, or the stage of it, that has reached the level.
        level: What to save, as the stage's own Simulation has it.
        rows: The number of rows in the history so far, to which a resumed run cuts it back.
    """
    simulation = stage.simulation
    meta = {name: getattr(level, name) for name in NUMBERS}
    if stage.starts:
        meta["starts"] = stage.starts
        meta["t_in_stage"] = level.t
    meta["memory"] = level.memory
    meta["columns"] = level.columns
    meta["fields"] = list(level.fields)
    meta["rows"] = rows
    temperatures = None
    heat = simulation.model.heat
    if isinstance(heat, Solution):
        meta["heat"], T = heat.checkpoint(level.t)
        of_heat = {"T": T}
        if stage.number > 1:
            # Its steps may have to be taken again from the start of the stage.
            left = heat.left_at(0.0)
            meta["absorbed_before"] = left.absorbed
            of_heat["T_before"] = from_values(T.function_space(), left.T.reshape(T.dat.data_ro.shape))
        temperatures = Snapshot.of(heat.space, stage.start + level.t, **of_heat)
    fields = {name: values.function for name, values in level.fields.items()}
    save_fields(folder, simulation.space, stage.start + level.t, fields, meta, temperatures)


def time_in_stage(checkpoint: Entry) -> float:
    """Returns a checkpoint's time since the start of its stage, or of a run that has none. It is not collective."""
    return checkpoint.meta.get("t_in_stage", checkpoint.meta["t"])


def restore(checkpoint: Entry, simulation: Simulation) -> Level:
    """Returns the level that `save` stored, and puts any heat equation of the simulation back to that time."""
    heat = simulation.model.heat
    needed = [*NUMBERS, "heat"] if heat else NUMBERS
    if not all(name in checkpoint.meta for name in needed):
        raise _incomplete(checkpoint)
    if isinstance(heat, Solution):
        if "absorbed_before" in checkpoint.meta:
            (before,) = restore_fields(checkpoint, heat.space, ["T_before"], part="heat").values()
            heat.start_from(
                Left(before.reshape(-1, heat.equation.width), checkpoint.meta["absorbed_before"], heat.space)
            )
        temperatures = restore_fields(checkpoint, heat.space, ["T"], part="heat")
        heat.restore(checkpoint.meta["heat"], temperatures["T"])

    space = simulation.space
    stored = restore_fields(checkpoint, space, checkpoint.meta.get("fields", FIELDS))
    fields = {name: NodalValues(space.V, name, values) for name, values in stored.items()}
    numbers = {name: checkpoint.meta[name] for name in NUMBERS}
    numbers["t"] = time_in_stage(checkpoint)
    memory = checkpoint.meta.get("memory", {})
    return Level(fields=fields, memory=memory, columns=checkpoint.meta.get("columns", {}), **numbers)


def save_fields(
    folder: Path,
    space: Space,
    t: float,
    fields: Mapping[str, fd.Function],
    meta: dict[str, object],
    temperatures: Snapshot | None = None,
) -> None:
    """Writes a checkpoint, and then removes all others.

    Args:
        folder: The folder of the run or the loop.
        space: The space of the fields.
        t: Their time.
        fields: The Functions to store, by name.
        meta: Plain data for meta.json. Its "index" numbers the checkpoint.
        temperatures: The state of the heat equation, which has a mesh of its own.
    """
    series = Series(folder / "checkpoints")

    def is_new() -> bool:
        return all(entry.meta["index"] != meta["index"] for entry in series.entries())

    # Writing a checkpoint anew would break it for a moment.
    if on_root(space.comm, is_new):
        series.write(space.comm, Snapshot.of(space, t, **fields), meta, heat=temperatures)
    on_root(space.comm, lambda: series.remove(keep=lambda index: index == meta["index"]))


def restore_fields(checkpoint: Entry, space: Space, names: Sequence[str], part: str = "") -> dict[str, np.ndarray]:
    """Returns the values of some stored fields at this rank's own nodes, by name.

    The fields are evaluated at the places of the nodes, so neither their numbering nor the number of ranks matters.

    Args:
        checkpoint: Where they are stored.
        space: The space whose nodes are meant.
        names: The fields to read.
        part: "heat" for fields on the heat equation's mesh.
    """
    points, hints = space.anchors()
    with together(space.comm):
        snapshot = checkpoint.snapshot(part)
        if not all(name in snapshot.fields for name in names):
            raise _incomplete(checkpoint)
        fields = {name: snapshot.evaluate(points, name, hints=hints) for name in names}
        if any(np.isnan(values).any() for values in fields.values()):
            raise InputError(f"{checkpoint.folder}: belongs to another mesh; start the run again with --overwrite")
    return fields


def _incomplete(checkpoint: Entry) -> InputError:
    return InputError(f"{checkpoint.folder}: is incomplete; restore it from a copy, or start the run again")
