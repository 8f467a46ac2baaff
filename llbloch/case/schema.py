"""Every table of a case file. The keys of the physics stand in physics/keys.py, and the others here.

The text of each key is its entry in docs/case.md, which scripts/case_reference.py writes.
"""

from functools import partial
from pathlib import Path
from typing import Any, Self, TypeAlias

from pydantic import Field, model_validator

from ..physics.keys import (
    COUPLING,
    DIRECTIONS,
    GrainKeys,
    HeatKeys,
    MaterialKeys,
    ModelKeys,
    NoiseKeys,
    SpinTorqueKeys,
    check_grains,
    check_heat,
    check_material,
    in_dimensions,
)
from ..schemes.registry import DEFAULT_ORDER, FEWEST_STEPS, SCHEMES, require_order
from ..solvers.presets import PRESETS
from ..support.backends import BACKENDS, COMPILED
from ..support.errors import InputError
from ..support.keys import PER_DIMENSION, SCALAR, VECTOR, is_given, need
from ..support.ranges import DIRECTION, POSITIVE, within
from ..support.suggest import suggest
from . import values
from .formulas import Formula
from .options import Option, read_options
from .table import Table, setting, table_of
from .trees import AXES

#: The version of the case format that this release reads.
FORMAT = 1
MAX_DEGREE = 12
MAX_STEPS = 10**8
MAX_FRAMES = 10**5
#: Rounding would not let a step meet a smaller tolerance.
MIN_TOLERANCE = 1e-13
#: A cell must span less than half of a period.
MIN_PERIODIC_CELLS = 3
#: The dimension of each built-in shape.
DIMENSIONS = {"interval": 1, "rectangle": 2, "disk": 2, "box": 3}

positive = partial(setting, kind="number", range=POSITIVE)
count = partial(setting, kind="count", range=POSITIVE)
choice = partial(setting, kind="choice")


class MeshTable(Table):
    """[mesh]: a built-in shape or a Gmsh file, and the elements on it. With a file, the keys of a shape are None."""

    shape: str | None = choice(
        "`interval`, `rectangle` or `box`, which start at `origin`, or `disk`, which is centred on it.",
        default=None,
        choices=tuple(DIMENSIONS),
    )
    size: list[float] = positive("The side lengths, or `[diameter]`.", default=None, shapes=PER_DIMENSION, unit="m")
    cells: list[int] = count(
        "Cells along each side. A disk gets at least `[n]` across, rounded up to a power of two.",
        default=None,
        shapes=PER_DIMENSION,
    )
    origin: list[float] | None = setting(
        "Where a shape's low corner, or a disk's centre, lies, in the units of `size`; by default at zero.",
        default=None,
        kind="number",
        shapes=PER_DIMENSION,
        unit="m",
    )
    periodic: list[str] = setting(
        'The axes along which an interval, a rectangle or a box repeats, as in `["x", "y"]`.',
        default=(),
        kind=partial(values.several_of, tuple(AXES)),
    )
    file: Path | None = setting("A Gmsh file, instead of a shape.", default=None, kind="path")
    scale: float = positive("Length per unit of the file or of `size`: `1e-9` for nanometres.", default=1.0, unit="m")
    thickness: float | None = positive(
        "The thickness of a 2D sample, which puts energies in J.", default=None, unit="m", usual=(1e-11, 1e-3)
    )
    area: float | None = positive(
        "The cross-section of a 1D sample, which puts energies in J.", default=None, unit="m²", usual=(1e-21, 1e-6)
    )
    degree: int = count("The polynomial degree of u and H.", default=1)
    quadrature: str | None = choice(
        "`exact`, or `nodal` (mass lumping), which is the default at degree 1 for a `[material]` and with `[noise]`.",
        default=None,
        choices=("exact", "nodal"),
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.degree > MAX_DEGREE:
            raise InputError(f"degree is past the limit of {MAX_DEGREE}; refine the mesh instead")
        if self.periodic and (self.file or self.shape == "disk"):
            given = "file" if self.file else "disk"
            raise InputError(f"periodic needs an interval, a rectangle or a box, not a {given}")
        if self.file:
            self.refuse("file", "shape", "size", "cells", "origin")
            return self

        need(self, "a mesh with no file", "shape", "size", "cells")
        dim = DIMENSIONS[str(self.shape)]
        self._check_sides(1 if self.shape == "disk" else dim)
        self.size = self.in_mesh_units(self.size)
        if self.origin:
            self.origin = self.in_mesh_units(in_dimensions("origin", self.origin, dim))
        return self

    def _check_sides(self, sides: int) -> None:
        for name, given in (("size", self.size), ("cells", self.cells)):
            if len(given) != sides:
                raise InputError(f"{name} has {len(given)} entries, but the {self.shape} needs {sides}")
        for axis in self.periodic:
            if axis not in AXES[:sides]:
                raise InputError(f"periodic has {axis}, but the {self.shape} has no {axis} axis")
            cells = self.cells[AXES.index(axis)]
            if cells < MIN_PERIODIC_CELLS:
                raise InputError(
                    f"periodic has {axis}, which needs at least {MIN_PERIODIC_CELLS} cells along it, not {cells}"
                )

    def in_mesh_units(self, lengths: list[float]) -> list[float]:
        """Returns lengths that `scale` is still to act on. One that was given with a unit is divided by it."""
        return [
            values.Measured(length / self.scale) if isinstance(length, values.Measured) else length
            for length in lengths
        ]


class ModelTable(table_of(ModelKeys)):  # type: ignore[misc]
    """[model]: the equation in the paper's symbols, with no units."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if is_given(self.current) and "zhang_li" not in self.model_fields_set:
            raise InputError("zhang_li is missing; a current needs it")
        return self


class MaterialTable(table_of(MaterialKeys)):  # type: ignore[misc]
    """[material]: a magnet's constants in SI."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_material(self, isinstance(self.chi, values.TableFile))
        return self


#: A case has one of the two.
PhysicsTable: TypeAlias = ModelTable | MaterialTable


class NoiseTable(table_of(NoiseKeys)):  # type: ignore[misc]
    """[noise]: thermal fluctuations."""


class SpinTorqueTable(table_of(SpinTorqueKeys)):  # type: ignore[misc]
    """[spin_torque]: the torque of a spin-polarised current from outside the magnet."""


class InterfaceTable(Table):
    """[interfaces.NAME]: a cut between two regions, and the coupling across it."""

    between: list[str] = setting("The two regions, which must touch. u may jump between them.", kind=values.two_names)
    J: float = setting(
        "The coupling: negative for an antiferromagnetic one, and 0 for none.", default=0.0, kind="number", **COUPLING
    )
    continuous: bool | None = setting(
        "Whether DMI and the current act across the cut. By default they do not, with a warning where that matters.",
        default=None,
        kind="flag",
    )


class GrainsTable(table_of(GrainKeys)):  # type: ignore[misc]
    """[grains]: divides a built-in shape into grains."""


class HeatTable(table_of(HeatKeys)):  # type: ignore[misc]
    """[heat]: the heat equation, with one temperature or two."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_heat(self)
        if "electron_capacity" not in self.model_fields_set:
            context = "one temperature, which is what no electron_capacity means"
            self.refuse(context, "electron_conductivity", "electron_coupling")
        return self


class InitialTable(Table):
    """[initial]: u at t = 0, or where [relax] starts."""

    u: values.Start | None = setting(
        'The three components, or `"random"`. A region may have its own.', default=None, kind=values.start
    )
    file: Path | None = setting(
        "An OVF file, or the folder of an earlier run, instead of `u`.", default=None, kind="path"
    )
    normalise: bool = setting(
        "Scales u to a length of 1, or for `llb` to its equilibrium length, wherever it is not zero.",
        default=False,
        kind="flag",
    )
    seed: int = setting('The seed of `"random"`, which gives each node a unit vector.', default=0, kind="seed")
    projection: str | None = choice(
        "`ritz`, the default for a `[model]`; `l2`; or `interpolate`, the default for a `[material]`, "
        "for files and for formulas that may jump.",
        default=None,
        choices=("ritz", "l2", "interpolate"),
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.file:
            self.refuse("file", "u")
        return self

    @property
    def is_smooth(self) -> bool:
        """Whether u is given by numbers and formulas that cannot jump."""
        if not isinstance(self.u, list):
            return False
        return not any(isinstance(entry, Formula) and entry.may_jump for entry in self.u)


class TimeTable(Table):
    """[time]: the scheme, its steps and the end of the run."""

    scheme: str = setting(
        "`adaptive`, `galerkin`, `crank-nicolson`, `bdf2` or `euler`. [Schemes](schemes.md) says which to pick.",
        kind=lambda name: values.choice(name, list(SCHEMES)),
    )
    end: float = positive("The time at which the run ends.", unit="s", usual=(0, 1))
    step: float | None = positive("The fixed step. The adaptive scheme chooses its own.", default=None, unit="s")
    order: int | None = count("Galerkin: its order, which is 2, 4 or 6; 4 by default.", None)
    tolerance: float = positive(
        "Adaptive: the local error of u at a node, relative to its length and motion.", default=1e-5
    )
    max_step: float | None = positive(
        f"Adaptive: the longest step; `end`/{FEWEST_STEPS} by default. Pulses do not need it.", default=None, unit="s"
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        step_key = "step"
        if self.scheme == "adaptive":
            step_key = "max_step"
            self.max_step = self.max_step or self.end / FEWEST_STEPS
        need(self, f'scheme = "{self.scheme}"', step_key)
        if self.end / getattr(self, step_key) > MAX_STEPS:
            raise InputError(f"end/{step_key} is past the limit of {MAX_STEPS:.0e} steps; check the units of both")
        if not MIN_TOLERANCE <= self.tolerance < 1:
            raise InputError(f"tolerance must be at least {MIN_TOLERANCE:g} and below 1; try 1e-5")
        if self.scheme == "galerkin":
            self.order = self.order or DEFAULT_ORDER
            require_order(self.order)
        return self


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
    formats: list[str] = setting(
        "Any of `vtk` (u and H) and `ovf` (u).", default=("vtk",), kind=partial(values.several_of, ("vtk", "ovf"))
    )


class SolverTable(Table):
    """[solver]: how the equation is evaluated and solved."""

    preset: str | None = choice(
        "`fieldsplit`, `direct`, or `none` for the options alone. By default `fieldsplit`, or `direct` if small.",
        default=None,
        choices=PRESETS,
    )
    options: dict[str, Option] = setting(
        "A table of PETSc options, which override the preset's.", default={}, kind=read_options
    )
    backend: str = choice(
        "`compiled`, or `reference` for plain Firedrake, which gives the same results more slowly.",
        default=COMPILED,
        choices=BACKENDS,
    )


class Tables(Table):
    """A whole case file.

    The regions, the interfaces and [relax] stay here as they were written. reader.py checks them, since a region and
    [relax] inherit keys from other tables.
    """

    format: int = count("The version of the case format.", default=FORMAT)
    mesh: MeshTable
    model: ModelTable | None = None
    material: MaterialTable | None = None
    noise: NoiseTable | None = None
    heat: HeatTable | None = None
    spin_torque: SpinTorqueTable | None = None
    regions: dict[str, dict[str, Any]] = {}
    interfaces: dict[str, dict[str, Any]] = {}
    grains: GrainsTable | None = None
    initial: InitialTable = Field(default_factory=lambda: InitialTable.model_validate({}))
    #: An empty one relaxes with the case's own values.
    relax: dict[str, Any] | None = None
    loop: LoopTable | None = None
    #: With none, a run ends where it starts.
    time: TimeTable = Field(default_factory=lambda: TimeTable.model_construct(scheme="adaptive", end=0.0))
    output: OutputTable = Field(default_factory=OutputTable)
    solver: SolverTable = SolverTable()

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_which_tables()
        if self.grains:
            self._check_grains(self.grains)
        self._check_intervals()
        if not (self.initial.u or self.initial.file or self._in_a_region("u")):
            raise InputError("initial: u is missing; a start with no file needs it")
        self.output.probes = {name: self.mesh.in_mesh_units(point) for name, point in self.output.probes.items()}
        self._choose_defaults()
        return self

    def _in_a_region(self, key: str) -> bool:
        return any(key in region for region in self.regions.values())

    def _check_which_tables(self) -> None:
        """Refuses tables that do not go together, and asks for those that others need."""
        if (self.model is None) == (self.material is None):
            raise InputError("give either [model], in the paper's symbols, or [material], in SI units")
        if not self.time.end and self.relax is None and not self.loop:
            raise InputError("time: is missing; add it, or [relax] for an equilibrium alone")
        if self.model and self.heat:
            raise InputError("[heat] needs a [material], whose temperature it sets")
        if self.model and (self.spin_torque or self._in_a_region("spin_torque")):
            raise InputError("[spin_torque] needs a [material], since it is in SI units")
        if self.noise and (self.noise.kT is None) != (self.model is None):
            raise InputError("noise.kT: a [model] needs it, and a [material] has its temperature instead")
        if self.regions and not self.mesh.file:
            raise InputError("[regions] needs a Gmsh mesh.file; on a built-in shape use where(condition, a, b)")
        if self.interfaces and not self.mesh.file:
            raise InputError("[interfaces] needs a Gmsh mesh.file, whose physical groups it lies between")

    def _check_grains(self, grains: GrainsTable) -> None:
        (grains.size,) = self.mesh.in_mesh_units([grains.size])
        check_grains(grains.size, grains.columns, self.mesh.shape, self.mesh.size, self.mesh.cells)

        physics = self.model or self.material
        assert physics
        may_spread = set()
        for name, key in physics.declared().items():
            is_scalar_or_axis = key.shapes == SCALAR or name in DIRECTIONS
            if key.kind == "coefficient" and is_scalar_or_axis and name != "temperature":
                may_spread.add(name)
        for name in grains.spread or ():
            if name not in may_spread or isinstance(getattr(physics, name), values.TableFile):
                others = sorted(may_spread - {name})
                raise InputError(f"grains.spread.{name}: cannot have a spread; {suggest(name, others)}")

    def _check_intervals(self) -> None:
        end = self.time.end
        if self.output.fields_every and end > MAX_FRAMES * self.output.fields_every:
            raise InputError(f"output.fields_every asks for more than the limit of {MAX_FRAMES} frames; raise it")
        for name in ("checkpoint_every", "history_every"):
            interval = getattr(self.output, name)
            if interval and end > MAX_STEPS * interval:
                raise InputError(f"output.{name} is below 1/{MAX_STEPS:.0e} of the run; raise it")

    def _choose_defaults(self) -> None:
        """Fills in the defaults that depend on other tables."""
        if not self.mesh.quadrature:
            is_lumped = (self.material or self.noise) and self.mesh.degree == 1
            self.mesh.quadrature = "nodal" if is_lumped else "exact"
        if not self.initial.projection:
            self.initial.projection = "ritz" if self.model and self.initial.is_smooth else "interpolate"


#: Each table's class, by its name in the file, in the order of docs/case.md.
TABLES: dict[str, type[Table]] = {
    "mesh": MeshTable,
    "model": ModelTable,
    "material": MaterialTable,
    "noise": NoiseTable,
    "heat": HeatTable,
    "spin_torque": SpinTorqueTable,
    "grains": GrainsTable,
    "initial": InitialTable,
    "loop": LoopTable,
    "time": TimeTable,
    "output": OutputTable,
    "solver": SolverTable,
    "interfaces.NAME": InterfaceTable,
}
