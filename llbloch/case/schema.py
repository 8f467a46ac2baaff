"""Every table and key of a case file. The tables in docs/case.md are generated from these descriptions."""

from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, Field, PlainValidator, model_validator

from ..support.errors import InputError
from . import values as v

FORMAT = 1
MAX_DEGREE = 12
MAX_STEPS = 10**8
MAX_FRAMES = 10**5
DIMENSIONS = {"interval": 1, "rectangle": 2, "disk": 2, "box": 3}


def key(description: str, default: Any = ...) -> Any:
    return Field(default, description=description)


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid")

    def need(self, context: str, *names: str) -> None:
        for name in names:
            if getattr(self, name) is None:
                raise InputError(f"{name} is missing; {context} needs it")

    def refuse(self, context: str, *names: str) -> None:
        for name in names:
            if name in self.model_fields_set:
                raise InputError(f"{name} does not go with {context}; remove one of the two")


class MeshTable(Table):
    shape: Annotated[str | None, PlainValidator(v.choice(*DIMENSIONS))] = key(
        "`interval`, `rectangle` or `box`, which start at the origin, or `disk`, which is centred on it.", None
    )
    size: Annotated[Any, PlainValidator(v.vector(v.positive, 1, 2, 3))] = key(
        "The side lengths, or `[diameter]`.", None
    )
    cells: Annotated[Any, PlainValidator(v.vector(v.count, 1, 2, 3))] = key(
        "Cells along each side. A disk gets at least `[n]` across, rounded up to a power of two.", None
    )
    file: v.File | None = key("A Gmsh file, instead of a shape.", None)
    scale: v.Positive = key("Length per unit of the file or of `size`: `1e-9` for nanometres.", 1.0)
    degree: v.Count = key("The polynomial degree of u and H.", 1)
    quadrature: Annotated[str | None, PlainValidator(v.choice("exact", "nodal"))] = key(
        "`exact`, or `nodal` (mass lumping), which is the default for a `[material]` at degree 1.", None
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.degree > MAX_DEGREE:
            raise InputError(f"degree is past the limit of {MAX_DEGREE}; refine the mesh instead")
        if self.file:
            self.refuse("file", "shape", "size", "cells")
            return self
        self.need("a mesh with no file", "shape", "size", "cells")
        entries = 1 if self.shape == "disk" else DIMENSIONS[str(self.shape)]
        for name in ("size", "cells"):
            if len(getattr(self, name)) != entries:
                raise InputError(f"{name} has {len(getattr(self, name))} entries, but the {self.shape} needs {entries}")
        return self


class ModelTable(Table):
    lambda_r: v.Tensor = key("Relativistic damping λr > 0: a scalar or a symmetric 3×3 matrix.")
    gamma: v.Scalar = key("The gyromagnetic ratio γ.")
    kappa: v.Scalar = key("The longitudinal stiffness κ ≥ 0.")
    mu: v.Scalar = key("μ: positive below the Curie point, negative above it.")
    lambda_e: v.Tensor = key("Exchange damping λe ≥ 0: a scalar or a symmetric 3×3 matrix.", 0.0)
    alpha: v.Scalar = key("Exchange α > 0.", 1.0)
    beta: v.Scalar = key("Anisotropy β: negative for an easy axis.", 0.0)
    beta2: v.Scalar = key("Fourth-order anisotropy β2 ≥ 0.", 0.0)
    axis: v.Vector = key("The anisotropy axis e, of any length.", [0.0, 0.0, 1.0])
    applied_field: v.Vector = key("The applied field B.", [0.0, 0.0, 0.0])
    current: v.PerDimension | None = key("The current j, with one entry per dimension. Needs `zhang_li`.", None)
    zhang_li: Annotated[Any, PlainValidator(v.vector(v.scalar, 2))] = key("The torque's strengths `[Λ1, Λ2]`.", None)
    D_interfacial: v.Scalar = key("Interfacial Dzyaloshinskii–Moriya strength.", 0.0)
    D_bulk: v.Scalar = key("Bulk Dzyaloshinskii–Moriya strength.", 0.0)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.current and any(self.current):
            self.need("a current", "zhang_li")
        return self


class MaterialTable(Table):
    equation: Annotated[str, PlainValidator(v.choice("llbar", "llb"))] = key(
        "`llbar`, or `llb` for Garanin's equation at a temperature.", "llbar"
    )
    Ms: v.Scalar = key("Saturation magnetisation in A/m; at 0 K for `llb`, like `A` and `K`. Constant in time.")
    A: v.Scalar = key("Exchange stiffness in J/m.")
    damping: v.Scalar = key("The Gilbert constant, which may be 0.")
    K: v.Scalar = key("Uniaxial anisotropy in J/m³: positive for an easy axis.", 0.0)
    axis: v.Vector = key("The anisotropy axis, of any length.", [0.0, 0.0, 1.0])
    gamma: v.Scalar = key("The gyromagnetic ratio in m/(A s).", 2.211e5)
    applied_field: v.Vector = key("The applied field in A/m.", [0.0, 0.0, 0.0])
    current: v.PerDimension | None = key("Current density in A/m², one entry per dimension.", None)
    polarization: v.Scalar = key("The current's spin polarisation. Needed with `current`.", None)
    xi: v.Scalar = key("The non-adiabaticity of the Zhang–Li torque.", 0.0)
    D_interfacial: v.Scalar = key("Interfacial Dzyaloshinskii–Moriya strength in J/m².", 0.0)
    D_bulk: v.Scalar = key("Bulk Dzyaloshinskii–Moriya strength in J/m².", 0.0)
    chi: Annotated[Any, PlainValidator(v.table_or(v.scalar, "temperature", "chi"))] = key(
        "The longitudinal susceptibility. `llbar` needs it. For `llb`, an optional table against temperature.", None
    )
    exchange_damping: v.Scalar = key("`llbar`: Baryakhtar's damping in m².", 0.0)
    Tc: v.Scalar = key("`llb`: the Curie temperature in K.", None)
    atomic_moment: v.Scalar = key("`llb`: the atomic moment in μB. Not needed with a table `chi`.", None)
    temperature: Annotated[Any, PlainValidator(v.table_or(v.scalar, "time", "temperature"))] = key(
        "`llb`: the temperature in K, or a table against time.", None
    )
    m_equilibrium: Annotated[Any, PlainValidator(v.table_or(None, "temperature", "m_equilibrium"))] = key(
        "`llb`: an optional table of the equilibrium M/Ms against temperature.", None
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        context = f'equation = "{self.equation}"'
        if self.equation == "llbar":
            self.refuse(context, "Tc", "atomic_moment", "temperature", "m_equilibrium")
            self.need(context, "chi")
        else:
            self.need(context, "Tc", "temperature", *([] if self.chi else ["atomic_moment"]))
            if self.exchange_damping:
                self.refuse(context, "exchange_damping")
        if self.chi is not None and isinstance(self.chi, v.TableFile) != (self.equation == "llb"):
            raise InputError("chi must be a number or a formula for llbar, and a table file for llb")
        if self.current and any(self.current):
            self.need("a current", "polarization")
        return self


class InitialTable(Table):
    u: v.Vector | None = key("The three components, taken as given and not normalised.", None)
    file: v.File | None = key("An OVF file, or the folder of an earlier run, instead of `u`.", None)
    projection: Annotated[str | None, PlainValidator(v.choice("ritz", "l2", "interpolate"))] = key(
        "`ritz`, the default for a `[model]`; `l2`; or `interpolate`, the default for a `[material]`, "
        "for files and for formulas that may jump.",
        None,
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.file:
            self.refuse("file", "u")
        else:
            self.need("a start with no file", "u")
        return self


class TimeTable(Table):
    scheme: Annotated[str, PlainValidator(v.choice("euler", "crank-nicolson", "adaptive"))] = key(
        "`euler`, `crank-nicolson` or `adaptive`."
    )
    end: v.Positive = key("The time at which the run ends.")
    step: v.Positive | None = key("The fixed step. The adaptive scheme ignores it.", None)
    tolerance: v.Positive = key(
        "Adaptive: the local error of u at a node, relative to its length and to the motion.", 1e-5
    )
    max_step: v.Positive | None = key("Adaptive: the longest step; `end`/50 by default. Pulses do not need it.", None)

    @model_validator(mode="after")
    def _check(self) -> Self:
        name = "max_step" if self.scheme == "adaptive" else "step"
        if self.scheme == "adaptive":
            self.max_step = self.max_step or self.end / 50
        self.need(f'scheme = "{self.scheme}"', name)
        if self.end / getattr(self, name) > MAX_STEPS:
            raise InputError(f"end/{name} is past the limit of {MAX_STEPS:.0e} steps; check the units of both")
        if not 1e-13 <= self.tolerance < 1:
            raise InputError("tolerance must be at least 1e-13 and below 1; try 1e-5")
        return self


class OutputTable(Table):
    fields_every: v.Positive | None = key("Simulated time between frames. The first and last are always written.", None)
    checkpoint_every: v.Positive | None = key(
        "Simulated time between checkpoints, besides those that are always written.", None
    )
    formats: Annotated[list, PlainValidator(v.formats)] = key("Any of `vtk` (u and H) and `ovf` (u).", ["vtk"])


class SolverTable(Table):
    preset: Annotated[str | None, PlainValidator(v.choice("fieldsplit", "direct"))] = key(
        "`fieldsplit` or `direct`. By default `fieldsplit`, except where the problem is small.", None
    )
    options: v.Options = key("A table of PETSc options, which override the preset's.", {})


class Tables(Table):
    format: v.Count = key("The version of the case format.", FORMAT)
    mesh: MeshTable
    model: ModelTable | None = None
    material: MaterialTable | None = None
    regions: dict[str, dict[str, Any]] = {}
    initial: InitialTable
    time: TimeTable
    output: OutputTable = OutputTable()
    solver: SolverTable = SolverTable()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.model is None) == (self.material is None):
            raise InputError("give either [model], in the paper's symbols, or [material], in SI units")
        if self.regions and not self.mesh.file:
            raise InputError("[regions] needs a Gmsh mesh.file; on a built-in shape use where(condition, a, b)")
        if self.time.end / (self.output.fields_every or self.time.end) > MAX_FRAMES:
            raise InputError(f"output.fields_every asks for more than the limit of {MAX_FRAMES} frames; raise it")
        if self.time.end / (self.output.checkpoint_every or self.time.end) > MAX_STEPS:
            raise InputError(f"output.checkpoint_every asks for more than {MAX_STEPS:.0e} checkpoints; raise it")
        self.mesh.quadrature = self.mesh.quadrature or ("nodal" if self.material and self.mesh.degree == 1 else "exact")
        smooth = self.initial.u and not any(getattr(entry, "may_jump", False) for entry in self.initial.u)
        self.initial.projection = self.initial.projection or ("ritz" if self.model and smooth else "interpolate")
        return self
