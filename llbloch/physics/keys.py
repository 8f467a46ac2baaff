"""The keys of [model] and [material]. Nothing here imports Firedrake, so that a case is checked at once."""

from dataclasses import dataclass
from typing import Any

from ..support.errors import InputError
from ..support.keys import PAIR, PER_DIMENSION, TENSOR, VECTOR, is_given, key, need
from ..support.ranges import DIRECTION, NON_NEGATIVE, POSITIVE, RIGHT_ANGLE, positive, within

GAMMA = within(1e-30, 1e9, "must be above 0, and in m/(A s), where the electron's is 2.211e5; "
               "multiply a value in rad/(T s) by μ0")  # fmt: skip
FRACTION = within(-1, 1, "must lie between -1 and 1; give a fraction, not a percentage")
KELVIN = positive(" K; give it in kelvin")
FIELD, CURRENT = ("time", "field"), ("time", "current")
ANISOTROPY: dict[str, Any] = {"unit": "J/m³", "usual": (20, 2e8)}
DENSITY: dict[str, Any] = {"unit": "A/m²", "usual": (2e8, 1e15), "table": CURRENT}
COUPLING: dict[str, Any] = {"unit": "J/m²", "usual": (1e-9, 0.3)}
OF_T: dict[str, Any] = {"range": NON_NEGATIVE, "takes_temperature": True}
EXPONENT: dict[str, Any] = {"range": within(0, 60, "must lie between 0 and 60")}
Z, ZERO, XY = (0.0, 0.0, 1.0), (0.0, 0.0, 0.0), ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0))
CUBIC_AXES: dict[str, Any] = {"shapes": ((2, 3),), "range": RIGHT_ANGLE}


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelKeys:
    lambda_r: Any = key("Relativistic damping λr: a scalar or a symmetric 3×3 matrix.", shapes=TENSOR, range=POSITIVE)
    gamma: Any = key("The gyromagnetic ratio γ.")
    kappa: Any = key("The longitudinal stiffness κ.", range=NON_NEGATIVE)
    mu: Any = key("μ: positive below the Curie point, negative above it.")
    lambda_e: Any = key("Exchange damping λe, in the same forms as λr.", 0.0, shapes=TENSOR, range=NON_NEGATIVE)
    alpha: Any = key("Exchange α.", 1.0, range=POSITIVE)
    beta: Any = key("Anisotropy β: negative for an easy axis.", 0.0)
    beta2: Any = key("Fourth-order anisotropy β2.", 0.0)
    axis: Any = key("The anisotropy axis e, of any length.", Z, shapes=VECTOR, range=DIRECTION)
    applied_field: Any = key("The applied field B, or a table against time.", ZERO, shapes=VECTOR, table=FIELD)
    current: Any = key(
        "The current j, one entry per dimension, or a table against time. Needs `zhang_li`.",
        None, shapes=PER_DIMENSION, table=CURRENT,
    )  # fmt: skip
    zhang_li: Any = key("The torque's strengths `[Λ1, Λ2]`.", (0.0, 0.0), shapes=PAIR)
    D_interfacial: Any = key("Interfacial Dzyaloshinskii–Moriya strength.", 0.0)
    D_bulk: Any = key("Bulk Dzyaloshinskii–Moriya strength.", 0.0)
    beta_cubic: Any = key("Cubic anisotropy, as the factor of a₁²a₂² + a₂²a₃² + a₃²a₁² in the energy.", 0.0)
    beta_cubic2: Any = key("The same for a₁²a₂²a₃².", 0.0)
    cubic_axes: Any = key("Two of the crystal's axes, of any length.", XY, **CUBIC_AXES)


@dataclass(frozen=True, eq=False, kw_only=True)
class MaterialKeys:
    equation: str = key(
        "`llbar`, or `llb` for Garanin's equation at a temperature.", "llbar", kind="choice", choices=("llbar", "llb")
    )
    Ms: Any = key(
        "Saturation magnetisation; at 0 K for `llb`, like `A` and `K`. Constant in time. 0 is non-magnetic.",
        unit="A/m", usual=(3e3, 1e7), range=NON_NEGATIVE, is_magnetisation=True,
    )  # fmt: skip
    A: Any = key("Exchange stiffness.", unit="J/m", usual=(0, 1e-9), range=POSITIVE)
    damping: Any = key("The Gilbert constant.", usual=(0, 100), range=NON_NEGATIVE)
    K: Any = key("Uniaxial anisotropy: positive for an easy axis.", 0.0, **ANISOTROPY)
    axis: Any = key("The anisotropy axis, of any length.", Z, shapes=VECTOR, range=DIRECTION)
    K2: Any = key("Its second constant, as in −K (e·u)² − K2 (e·u)⁴.", 0.0, **ANISOTROPY)
    K_cubic: Any = key("Cubic anisotropy: positive for easy ⟨100⟩ axes.", 0.0, **ANISOTROPY)
    K_cubic2: Any = key("Its second constant.", 0.0, **ANISOTROPY)
    cubic_axes: Any = key("Two of the crystal's axes, of any length.", XY, **CUBIC_AXES)
    gamma: Any = key("The gyromagnetic ratio.", 2.211e5, unit="m/(A s)", range=GAMMA)
    demag: bool = key("Adds the [demagnetising field](demag.md), in all regions.", False, kind="flag")
    applied_field: Any = key(
        "The applied field, or a table against time.", ZERO, shapes=VECTOR, unit="A/m", usual=(20, 1e9), table=FIELD
    )
    current: Any = key(
        "Current density, one entry per dimension, or a table against time.", None, shapes=PER_DIMENSION, **DENSITY
    )
    polarization: Any = key("The current's spin polarisation. Needed with `current`.", None, range=FRACTION)
    xi: Any = key("The non-adiabaticity of the Zhang–Li torque.", 0.0)
    D_interfacial: Any = key("Interfacial Dzyaloshinskii–Moriya strength.", 0.0, unit="J/m²", usual=(1e-8, 0.05))
    D_bulk: Any = key("Bulk Dzyaloshinskii–Moriya strength.", 0.0, unit="J/m²", usual=(1e-8, 0.05))
    chi: Any = key(
        "The longitudinal susceptibility. `llbar` needs it. For `llb`, an optional table against temperature.",
        None, range=POSITIVE, table=("temperature", "chi"),
    )  # fmt: skip
    exchange_damping: Any = key("`llbar`: Baryakhtar's damping.", 0.0, unit="m²", usual=(0, 1e-12), range=NON_NEGATIVE)
    Tc: Any = key("`llb`: the Curie temperature.", None, unit="K", usual=(1, 3000), range=KELVIN)
    atomic_moment: Any = key(
        "`llb`: the atomic moment. Not needed with a table `chi`.", None, unit="μB", usual=(0.01, 100), range=POSITIVE
    )
    temperature: Any = key(
        "The temperature, or a table against time. `llbar` has one only with `[noise]` or `[heat]`.",
        None, unit="K", usual=(0, 1e4), range=KELVIN, table=("time", "temperature"),
    )  # fmt: skip
    K_exponent: Any = key("`llb`: K scales as this power of the equilibrium magnetisation.", 2.0, **EXPONENT)
    A_exponent: Any = key("`llb`: the same for A.", 2.0, **EXPONENT)
    D_exponent: Any = key("`llb`: the same for both kinds of DMI.", 2.0, **EXPONENT)
    m_equilibrium: Any = key(
        "`llb`: an optional table of the equilibrium M/Ms, or of M with its unit, against temperature.",
        None, kind="table", table=("temperature", "m_equilibrium"),
    )  # fmt: skip


def check_material(material: Any, chi_is_table: bool) -> None:
    """Which keys go together, in a Material or in a case's table."""
    context = f'equation = "{material.equation}"'
    if material.equation == "llbar":
        needed, unused = ["chi"], ["Tc", "atomic_moment", "m_equilibrium"]
    else:
        needed, unused = ["Tc", "temperature", *["atomic_moment"] * (material.chi is None)], ["exchange_damping"]
    for name in unused:
        if is_given(getattr(material, name)):
            raise InputError(f"{name} does not go with {context}; remove one of the two")
    for name in ("K_exponent", "A_exponent", "D_exponent") if material.equation == "llbar" else ():
        if not isinstance(value := getattr(material, name), int | float) or value != 2:
            raise InputError(f"{name} does not go with {context}; remove one of the two")
    need(material, context, *needed)
    if material.chi is not None and chi_is_table != (material.equation == "llb"):
        raise InputError("chi must be a number or a formula for llbar, and a table for llb")
    if is_given(material.current):
        need(material, "a current", "polarization")


def in_dimensions(name: str, vector: Any, dim: int) -> Any:
    """A vector with one entry for each of the mesh's dimensions. Zeros may follow them."""
    entries = [vector[i] for i in range(len(vector))]
    if len(entries) < dim or is_given(entries[dim:]):
        raise InputError(f"{name}: has {len(entries)} entries, but needs one per dimension of the mesh, which is "
                         f"{dim}D; any further ones must be 0")  # fmt: skip
    return vector if len(entries) == dim else entries[:dim]


@dataclass(frozen=True, eq=False, kw_only=True)
class NoiseKeys:
    seed: int | None = key("By default one is drawn, and recorded in `run.json`.", None, kind="seed")
    kT: Any = key(
        "For a `[model]`, in the units of its energy. A `[material]` has its `temperature`.", None, range=NON_NEGATIVE
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class SpinTorqueKeys:
    current: Any = key(
        "The current density, or a table against time. If positive, it turns u towards `axis`.", **DENSITY
    )
    axis: Any = key("The spins' direction p, of any length.", shapes=VECTOR, range=DIRECTION)
    polarization: Any = key("The current's spin polarisation, or the spin Hall angle.", usual=(0, 2))
    asymmetry: Any = key("Slonczewski's Λ. It is 1 for a spin–orbit torque.", 1.0, range=POSITIVE)
    fieldlike: Any = key("The field-like efficiency ε′.", 0.0, usual=(0, 5))
    thickness: Any = key(
        "That of the layer which absorbs the spins; by default `mesh.thickness`.",
        None, unit="m", usual=(1e-11, 1e-3), range=POSITIVE,
    )  # fmt: skip


#: The keys whose spread is an angle.
DIRECTIONS = ("axis", "cubic_axes")
#: As the spread of one of those, it makes all orientations equally likely.
RANDOM = "random"


def check_spread(table: Any) -> dict[str, float | str]:
    """Returns the spreads by key, each a float or `RANDOM`."""
    if not isinstance(table, dict):
        raise InputError("must be a table of relative standard deviations by key, as in { Tc = 0.03, axis = 2 }")
    return {name: _one_spread(name, value) for name, value in table.items()}


def _one_spread(name: str, value: object) -> float | str:
    if name in DIRECTIONS and isinstance(value, str) and value.strip().lower() == RANDOM:
        return RANDOM
    most, unit = (360, f'in degrees, or "{RANDOM}"') if name in DIRECTIONS else (1, "as a fraction, not a percentage")
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value <= most:
        raise InputError(f"{name}: must be a number from 0 to {most}, {unit}, but is {value!r:.60}")
    return float(value)


@dataclass(frozen=True, eq=False, kw_only=True)
class GrainKeys:
    size: float = key(
        "The grains' mean diameter, in the units of `mesh.size`.", kind="number", unit="m", range=POSITIVE
    )
    seed: int = key("The seed of their shapes and of their values.", 0, kind="seed")
    J: float = key("The coupling between them, as in `[interfaces]`.", 0.0, kind="number", **COUPLING)
    spread: Any = key(
        "Relative standard deviations by key, with `axis` and `cubic_axes` in degrees: `{ K = 0.05, axis = 2 }`. "
        'Either of those two may be `"random"`, which makes all orientations equally likely.',
        None, kind=check_spread,
    )  # fmt: skip
    columns: bool | None = key(
        "Whether they run through a box along z. By default they do, unless it is thicker than `size`.",
        None,
        kind="flag",
    )
    continuous: bool | None = key("As in `[interfaces]`, for the boundaries between them.", None, kind="flag")


def check_grains(grain: float, columns: bool | None, shape: str | None, size: Any, cells: Any) -> None:
    """Whether they suit the keys of [mesh]."""
    if shape not in ("rectangle", "disk", "box"):
        raise InputError(f"grains: need a rectangle, a disk or a box, not {f'an {shape}' if shape else 'a file'}")
    if columns is not None and shape != "box":
        raise InputError(f"grains.columns: belongs to a box, not to a {shape}; remove it")
    dim = 2 if shape == "box" and (size[2] <= grain if columns is None else columns) else 3
    if grain < (spacing := max(side / n for side, n in zip(size[:dim], cells))) * (1 - 1e-9):
        raise InputError(f"grains.size: is {grain:g}, which is smaller than the cells of {spacing:g}; "
                         "raise mesh.cells, and give both sizes in one unit")  # fmt: skip
    if grain > 100 * max(size):
        raise InputError(f"grains.size: is {grain:g}, but the whole sample {max(size):g}; give both in one unit")


@dataclass(frozen=True, eq=False, kw_only=True)
class HeatKeys:
    capacity: Any = key("The lattice's heat capacity, or the only one.", unit="J/(m³ K)", usual=(1e3, 1e8), **OF_T)
    conductivity: Any = key("Its conductivity.", 0.0, unit="W/(m K)", usual=(0, 1e4), **OF_T)
    source: Any = key(
        "The absorbed power, or a table against time. It heats the electrons, if there are any.",
        0.0, unit="W/m³", table=("time", "source"),
    )  # fmt: skip
    loss: Any = key("Cools the lattice towards `material.temperature`.", 0.0, unit="W/(m³ K)", range=NON_NEGATIVE)
    electron_capacity: Any = key(
        "Gives the electrons a temperature of their own, which the spins see. 0 leaves a region with one temperature.",
        0.0, unit="J/(m³ K)", **OF_T,
    )  # fmt: skip
    electron_conductivity: Any = key("Their conductivity.", 0.0, unit="W/(m K)", usual=(0, 1e5), **OF_T)
    electron_coupling: Any = key(
        "Between the two. Needed with `electron_capacity`.",
        None,
        unit="W/(m³ K)",
        usual=(1e13, 1e21),
        range=NON_NEGATIVE,
    )


def check_heat(heat: Any) -> None:
    if not is_given(heat.capacity):
        raise InputError("capacity must be above 0")
    if is_given(heat.electron_capacity):
        need(heat, "electron_capacity", "electron_coupling")
