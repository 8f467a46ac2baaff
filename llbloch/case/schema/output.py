"""The tables that say what is recorded: [loop] and [output]."""

from functools import partial

from ...support.keys import PER_DIMENSION, VECTOR
from ...support.ranges import DIRECTION, within
from .. import values
from ..table import Table, positive, setting
from .mesh import MeshTable


class LoopTable(Table):
    """[loop]: the field that `llbloch loop` sweeps."""

    field: list[float] = setting(
        "The largest swept field, as a vector. It adds to `applied_field`.",
        kind="number",
        shapes=VECTOR,
        unit="A/m",
        usual=(20, 1e9),
        range=DIRECTION,
    )
    points: int = setting(
        "The number of fields on each branch.",
        default=51,
        kind="count",
        range=within(2, 1e5, "must lie between 2 and 100,000"),
    )
    virgin: bool = setting(
        "Whether a virgin curve comes first, from the initial state at zero swept field.", default=False, kind="flag"
    )
    frames: bool = setting("Whether to keep a frame at each field, in `output.formats`.", default=False, kind="flag")


class OutputTable(Table):
    """[output]: what a run writes into its folder, and how often."""

    fields_every: float | None = positive(
        "Time between frames. The first and last are always written.", default=None, unit="s"
    )
    checkpoint_every: float | None = positive(
        "Time between checkpoints, besides those that are always written.", default=None, unit="s"
    )
    history_every: float | None = positive(
        "Time between rows of the history; by default every step, or with noise a thousandth of the run.",
        default=None,
        unit="s",
    )
    probes: dict[str, list[float]] = setting(
        "Points by name, in the units of `mesh.size`, at which the history or a loop records u: `{ centre = [0, 0] }`.",
        default={},
        kind="points",
        shapes=PER_DIMENSION,
        unit="m",
    )
    stray_probes: dict[str, list[float]] = setting(
        "Points `[x, y, z]` by name, outside the magnet, at which they record its [stray field](instruments.md).",
        default={},
        kind="points",
        shapes=VECTOR,
        unit="m",
    )
    formats: list[str] = setting(
        "Any of `vtk` (u and H) and `ovf` (u).", default=("vtk",), kind=partial(values.several_of, ("vtk", "ovf"))
    )

    def to_mesh_units(self, mesh: MeshTable) -> None:
        """Puts the points in the units of the mesh, on which its `scale` is still to act."""
        self.probes = {name: mesh.in_mesh_units(point) for name, point in self.probes.items()}
        self.stray_probes = {name: mesh.in_mesh_units(point) for name, point in self.stray_probes.items()}
