"""Every table of a case file. The keys of the physics stand in physics/keys.py, and the others here."""

from functools import partial
from pathlib import Path
from typing import Any, Self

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
from ..support.backends import BACKENDS, COMPILED
from ..support.errors import InputError
from ..support.keys import PER_DIMENSION, SCALAR, VECTOR, is_given, need
from ..support.ranges import DIRECTION, POSITIVE, within
from ..support.suggest import suggest
from . import values
from .options import read_options
from .table import Table, setting, table_of

FORMAT = 1
MAX_DEGREE = 12
MAX_STEPS = 10**8
MAX_FRAMES = 10**5
DIMENSIONS = {"interval": 1, "rectangle": 2, "disk": 2, "box": 3}

positive, count = partial(setting, kind="number", range=POSITIVE), partial(setting, kind="count", range=POSITIVE)
choice = partial(setting, kind="choice")


class MeshTable(Table):
    shape: str | None = choice(
        "`interval`, `rectangle` or `box`, which start at `origin`, or `disk`, which is centred on it.",
        None, choices=tuple(DIMENSIONS),
    )  # fmt: skip
    size: Any = positive("The side lengths, or `[diameter]`.", None, shapes=PER_DIMENSION, unit="m")
    cells: Any = count(
        "Cells along each side. A disk gets at least `[n]` across, rounded up to a power of two.",
        None, shapes=PER_DIMENSION,
    )  # fmt: skip
    origin: Any = setting(
        "Where a shape's low corner, or a disk's centre, lies, in the units of `size`; by default at zero.",
        None, kind="number", shapes=PER_DIMENSION, unit="m",
    )  # fmt: skip
    periodic: list[str] = setting(
        'The axes along which an interval, a rectangle or a box repeats, as in `["x", "y"]`.', (), kind=values.axes
    )
    file: Path | None = setting("A Gmsh file, instead of a shape.", None, kind="path")
    scale: float = positive("Length per unit of the file or of `size`: `1e-9` for nanometres.", 1.0, unit="m")
    thickness: float | None = positive(
        "That of a 2D mesh, which puts energies in J.", None, unit="m", usual=(1e-11, 1e-3)
    )
    area: float | None = positive("That of a 1D mesh, which puts energies in J.", None, unit="m²", usual=(1e-21, 1e-6))
    degree: int = count("The polynomial degree of u and H.", 1)
    quadrature: str | None = choice(
        "`exact`, or `nodal` (mass lumping), which is the default at degree 1 for a `[material]` and with `[noise]`.",
        None, choices=("exact", "nodal"),
    )  # fmt: skip

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.degree > MAX_DEGREE:
            raise InputError(f"degree is past the limit of {MAX_DEGREE}; refine the mesh instead")
        if self.periodic and (self.file or self.shape == "disk"):
            raise InputError(
                f"periodic needs an interval, a rectangle or a box, not a {'file' if self.file else 'disk'}"
            )
        if self.file:
            self.refuse("file", "shape", "size", "cells", "origin")
            return self
        need(self, "a mesh with no file", "shape", "size", "cells")
        entries = 1 if self.shape == "disk" else DIMENSIONS[str(self.shape)]
        for name in ("size", "cells"):
            if len(getattr(self, name)) != entries:
                raise InputError(f"{name} has {len(getattr(self, name))} entries, but the {self.shape} needs {entries}")
        for axis in self.periodic:
            if (i := "xyz".index(axis)) >= entries:
                raise InputError(f"periodic has {axis}, but the {self.shape} has no {axis} axis")
            if self.cells[i] < 3:
                raise InputError(f"periodic has {axis}, which needs at least 3 cells along it, not {self.cells[i]}")
        self.size = self.in_units(self.size)
        self.origin = self.origin and self.in_units(in_dimensions("origin", self.origin, DIMENSIONS[str(self.shape)]))
        return self

    def in_units(self, lengths: list[float]) -> list[float]:
        """`scale` is to act on all of these, so one that has a unit is divided by it."""
        return [values.Measured(x / self.scale) if isinstance(x, values.Measured) else x for x in lengths]


class ModelTable(table_of(ModelKeys)):  # type: ignore[misc]
    @model_validator(mode="after")
    def _check(self) -> Self:
        if is_given(self.current) and "zhang_li" not in self.model_fields_set:
            raise InputError("zhang_li is missing; a current needs it")
        return self


class MaterialTable(table_of(MaterialKeys)):  # type: ignore[misc]
    @model_validator(mode="after")
    def _check(self) -> Self:
        check_material(self, isinstance(self.chi, values.TableFile))
        return self


class NoiseTable(table_of(NoiseKeys)):  # type: ignore[misc]
    pass


class SpinTorqueTable(table_of(SpinTorqueKeys)):  # type: ignore[misc]
    pass


class InterfaceTable(Table):
    between: list[str] = setting("The two regions, which must touch. u may jump between them.", kind=values.two_names)
    J: float = setting(
        "The coupling: negative for an antiferromagnetic one, and 0 for none.",
        0.0, kind="number", **COUPLING,
    )  # fmt: skip
    continuous: bool | None = setting(
        "Whether DMI and the current act across the cut. By default they do not, with a warning where that matters.",
        None, kind="flag",
    )  # fmt: skip


class GrainsTable(table_of(GrainKeys)):  # type: ignore[misc]
    pass


class HeatTable(table_of(HeatKeys)):  # type: ignore[misc]
    @model_validator(mode="after")
    def _check(self) -> Self:
        check_heat(self)
        if "electron_capacity" not in self.model_fields_set:
            self.refuse(
                "one temperature, which is what no electron_capacity means",
                "electron_conductivity",
                "electron_coupling",
            )
        return self


class InitialTable(Table):
    u: Any = setting('The three components, or `"random"`. A region may have its own.', None, kind=values.start)
    file: Path | None = setting("An OVF file, or the folder of an earlier run, instead of `u`.", None, kind="path")
    normalise: bool = setting(
        "Scales u to a length of 1, or for `llb` to its equilibrium length, wherever it is not zero.",
        False,
        kind="flag",
    )
    seed: int = setting('The seed of `"random"`, which gives each node a unit vector.', 0, kind="seed")
    projection: str | None = choice(
        "`ritz`, the default for a `[model]`; `l2`; or `interpolate`, the default for a `[material]`, "
        "for files and for formulas that may jump.",
        None, choices=("ritz", "l2", "interpolate"),
    )  # fmt: skip

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.file:
            self.refuse("file", "u")
        return self


class TimeTable(Table):
    scheme: str = choice("`euler`, `crank-nicolson` or `adaptive`.", choices=("euler", "crank-nicolson", "adaptive"))
    end: float = positive("The time at which the run ends.", unit="s", usual=(0, 1))
    step: float | None = positive("The fixed step. The adaptive scheme chooses its own.", None, unit="s")
    tolerance: float = positive("Adaptive: the local error of u at a node, relative to its length and motion.", 1e-5)
    max_step: float | None = positive(
        "Adaptive: the longest step; `end`/50 by default. Pulses do not need it.", None, unit="s"
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        name = "max_step" if self.scheme == "adaptive" else "step"
        if self.scheme == "adaptive":
            self.max_step = self.max_step or self.end / 50
        need(self, f'scheme = "{self.scheme}"', name)
        if self.end / getattr(self, name) > MAX_STEPS:
            raise InputError(f"end/{name} is past the limit of {MAX_STEPS:.0e} steps; check the units of both")
        if not 1e-13 <= self.tolerance < 1:
            raise InputError("tolerance must be at least 1e-13 and below 1; try 1e-5")
        return self


class LoopTable(Table):
    field: list[float] = setting(
        "The largest swept field, as a vector. It adds to `applied_field`.",
        kind="number", shapes=VECTOR, unit="A/m", usual=(20, 1e9), range=DIRECTION,
    )  # fmt: skip
    points: int = setting(
        "The fields on each branch.", 51, kind="count", range=within(2, 1e5, "must lie between 2 and 100,000")
    )


class OutputTable(Table):
    fields_every: float | None = positive("Time between frames. The first and last are always written.", None, unit="s")
    checkpoint_every: float | None = positive(
        "Time between checkpoints, besides those that are always written.", None, unit="s"
    )
    history_every: float | None = positive(
        "Time between rows of the history; by default every step, or with noise a thousandth of the run.",
        None,
        unit="s",
    )
    probes: dict = setting(
        "Points by name, in the units of `mesh.size`, at which the history or a loop records u: "
        "`{ centre = [0, 0] }`.",
        {}, kind="points", shapes=PER_DIMENSION, unit="m",
    )  # fmt: skip
    formats: list[str] = setting("Any of `vtk` (u and H) and `ovf` (u).", ("vtk",), kind=values.formats)


class SolverTable(Table):
    preset: str | None = choice(
        "`fieldsplit` or `direct`. By default `fieldsplit`, except where the problem is small.",
        None, choices=("fieldsplit", "direct"),
    )  # fmt: skip
    options: dict = setting("A table of PETSc options, which override the preset's.", {}, kind=read_options)
    backend: str = choice(
        "`compiled`, or `reference` for plain Firedrake, which gives the same results more slowly.",
        COMPILED,
        choices=BACKENDS,
    )


class Tables(Table):
    format: int = count("The version of the case format.", FORMAT)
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
    relax: dict[str, Any] | None = None
    loop: LoopTable | None = None
    #: With none, a run ends where it starts.
    time: TimeTable = Field(default_factory=lambda: TimeTable.model_construct(scheme="adaptive", end=0.0))
    output: OutputTable = Field(default_factory=OutputTable)
    solver: SolverTable = SolverTable()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.model is None) == (self.material is None):
            raise InputError("give either [model], in the paper's symbols, or [material], in SI units")
        if not self.time.end and self.relax is None and not self.loop:
            raise InputError("time: is missing; add it, or [relax] for an equilibrium alone")
        if self.heat and self.model:
            raise InputError("[heat] needs a [material], whose temperature it sets")
        if self.model and (self.spin_torque or any("spin_torque" in region for region in self.regions.values())):
            raise InputError("[spin_torque] needs a [material], since it is in SI units")
        if self.noise and (self.noise.kT is None) != (self.model is None):
            raise InputError("noise.kT: a [model] needs it, and a [material] has its temperature instead")
        if self.regions and not self.mesh.file:
            raise InputError("[regions] needs a Gmsh mesh.file; on a built-in shape use where(condition, a, b)")
        if self.interfaces and not self.mesh.file:
            raise InputError("[interfaces] needs a Gmsh mesh.file, whose physical groups it lies between")
        if self.grains:
            self._check_grains(self.grains, self.model or self.material)
        if self.time.end > MAX_FRAMES * (self.output.fields_every or self.time.end):
            raise InputError(f"output.fields_every asks for more than the limit of {MAX_FRAMES} frames; raise it")
        for name in ("checkpoint_every", "history_every"):
            if self.time.end > MAX_STEPS * (getattr(self.output, name) or self.time.end):
                raise InputError(f"output.{name} is below 1/{MAX_STEPS:.0e} of the run; raise it")
        if not (self.initial.u or self.initial.file or any("u" in region for region in self.regions.values())):
            raise InputError("initial: u is missing; a start with no file needs it")
        self.output.probes = {name: self.mesh.in_units(point) for name, point in self.output.probes.items()}
        self.mesh.quadrature = self.mesh.quadrature or (
            "nodal" if (self.material or self.noise) and self.mesh.degree == 1 else "exact"
        )
        smooth = isinstance(self.initial.u, list) and not any(
            getattr(entry, "may_jump", False) for entry in self.initial.u
        )
        self.initial.projection = self.initial.projection or ("ritz" if self.model and smooth else "interpolate")
        return self

    def _check_grains(self, grains: Any, physics: Any) -> None:
        (grains.size,) = self.mesh.in_units([grains.size])
        check_grains(grains.size, grains.columns, self.mesh.shape, self.mesh.size, self.mesh.cells)
        keys = [(name, key) for name, key in physics.declared().items() if name != "temperature"]
        known = [
            name for name, key in keys if key.kind == "coefficient" and (key.shapes == SCALAR or name in DIRECTIONS)
        ]
        for name in grains.spread or ():
            if name not in known or isinstance(getattr(physics, name), values.TableFile):
                raise InputError(f"grains.spread.{name}: cannot have a spread; {suggest(name, set(known) - {name})}")
