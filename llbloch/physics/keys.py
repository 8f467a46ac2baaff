"""The keys of the physics. Each is declared once, for the Python class, the case file and the reference page.

Nothing here imports Firedrake, so that a case is checked at once. support/keys.py says what a declaration may hold.

A term of the energy is declared with its key. `D_bulk` is an example: in `ModelKeys` it names its class with `term`,
and in `MaterialKeys` it names, with `sets`, the key that it gives once it is divided by μ0 Ms.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..support.errors import InputError
from ..support.keys import PAIR, PER_DIMENSION, TENSOR, VECTOR, Coefficient, is_given, key, need
from ..support.ranges import ASYMMETRY, DIRECTION, NON_NEGATIVE, POSITIVE, RIGHT_ANGLE, Range, positive, within


def _asymmetry(matrices: np.ndarray) -> str | None:
    if np.abs(matrices - matrices.swapaxes(1, 2)).max() <= ASYMMETRY * np.abs(matrices).max():
        return None
    return "must be symmetric; give each shear on both sides of the diagonal, as half of the angle of shear"


# Ranges.
SYMMETRIC = Range("symmetric", _asymmetry)
GAMMA = within(
    1e-30,
    1e9,
    "must be above 0, and in m/(A s), where the electron's is 2.211e5; multiply a value in rad/(T s) by μ0",
)
FRACTION = within(-1, 1, "must lie between -1 and 1; give a fraction, not a percentage")
KELVIN = positive(" K; give it in kelvin")
CURIE_POINT = within(0, np.inf, "must be above 0 K, or 0 for one of two sublattices; give it in kelvin")
EXPONENT = within(0, 60, "must lie between 0 and 60")

# The two quantities of a table.
FIELD_TABLE = ("time", "field")
CURRENT_TABLE = ("time", "current")

# Defaults.
ZERO = (0.0, 0.0, 0.0)
Z_AXIS = (0.0, 0.0, 1.0)
X_AND_Y_AXES = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0))
NO_STRAIN = (ZERO, ZERO, ZERO)

# What the declarations of several keys share.
ANISOTROPY: dict[str, Any] = {"unit": "J/m³", "usual": (20, 2e8)}
DMI: dict[str, Any] = {"unit": "J/m²", "usual": (1e-8, 0.05)}
CURRENT_DENSITY: dict[str, Any] = {"unit": "A/m²", "usual": (2e8, 1e15), "table": CURRENT_TABLE}
COUPLING: dict[str, Any] = {"unit": "J/m²", "usual": (1e-9, 0.3)}
CUBIC_AXES: dict[str, Any] = {"shapes": ((2, 3),), "range": RIGHT_ANGLE}
MAGNETOELASTIC: dict[str, Any] = {"unit": "J/m³", "usual": (2e3, 5e9)}
STRAIN: dict[str, Any] = {"shapes": ((3, 3),), "range": SYMMETRIC}

#: Even an epitaxial film is seldom strained by more than this, so a larger number was probably meant in percent.
LARGEST_STRAIN = 0.05

NO_CURIE_POINT = "Tc: must be above 0 K, unless a second sublattice orders this one; give it in kelvin"

#: The key that holds the exponent of each constant that has one.
EXPONENTS = {"K": "K_exponent", "A": "A_exponent", "D_interfacial": "D_exponent", "D_bulk": "D_exponent"}
#: The keys that are directions, and whose spread is an angle.
DIRECTIONS = ("axis", "cubic_axes")


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelKeys:
    """The keys of [model], which are arguments of `Model`."""

    lambda_r: Coefficient = key(
        "Relativistic damping λr: a scalar or a symmetric 3×3 matrix.", shapes=TENSOR, range=POSITIVE
    )
    gamma: Coefficient = key("The gyromagnetic ratio γ.")
    kappa: Coefficient = key("The longitudinal stiffness κ.", range=NON_NEGATIVE)
    mu: Coefficient = key("μ: positive below the Curie point, negative above it.")
    lambda_e: Coefficient = key("Exchange damping λe, in the same forms as λr.", 0.0, shapes=TENSOR, range=NON_NEGATIVE)
    alpha: Coefficient = key("Exchange α.", 1.0, range=POSITIVE)
    beta: Coefficient = key("Anisotropy β: negative for an easy axis.", 0.0)
    beta2: Coefficient = key("Fourth-order anisotropy β2.", 0.0)
    axis: Coefficient = key("The anisotropy axis e, of any length.", Z_AXIS, shapes=VECTOR, range=DIRECTION)
    applied_field: Coefficient = key(
        "The applied field B, or a table against time.", ZERO, shapes=VECTOR, table=FIELD_TABLE, term="terms.Zeeman"
    )
    current: Coefficient = key(
        "The current j, one entry per dimension, or a table against time. Needs `zhang_li`.",
        None,
        shapes=PER_DIMENSION,
        table=CURRENT_TABLE,
    )
    zhang_li: Coefficient = key("The torque's strengths `[Λ1, Λ2]`.", (0.0, 0.0), shapes=PAIR)
    D_interfacial: Coefficient = key("Interfacial Dzyaloshinskii–Moriya strength.", 0.0, term="dmi.InterfacialDMI")
    D_bulk: Coefficient = key("Bulk Dzyaloshinskii–Moriya strength.", 0.0, term="dmi.BulkDMI")
    beta_cubic: Coefficient = key("Cubic anisotropy, as the factor of a₁²a₂² + a₂²a₃² + a₃²a₁² in the energy.", 0.0)
    beta_cubic2: Coefficient = key("The same for a₁²a₂²a₃².", 0.0)
    cubic_axes: Coefficient = key("Two of the crystal's axes, of any length.", X_AND_Y_AXES, **CUBIC_AXES)
    B1: Coefficient = key("The [magnetoelastic](materials.md#strain) constant of a stretch along those axes.", 0.0)
    B2: Coefficient = key("That of a shear between them.", 0.0)
    strain: Coefficient = key("The strain, as a 3×3 matrix along x, y and z.", NO_STRAIN, **STRAIN)


@dataclass(frozen=True, eq=False, kw_only=True)
class MaterialKeys:
    """The keys of [material], which are the arguments of `Material`."""

    equation: str = key(
        "`llbar`, or `llb` for Garanin's equation at a temperature.", "llbar", kind="choice", choices=("llbar", "llb")
    )
    Ms: Coefficient = key(
        "Saturation magnetisation; at 0 K for `llb`, like `A` and `K`. Constant in time. 0 is non-magnetic.",
        unit="A/m",
        usual=(3e3, 1e7),
        range=NON_NEGATIVE,
        is_magnetisation=True,
    )
    A: Coefficient = key("Exchange stiffness.", unit="J/m", usual=(0, 1e-9), range=POSITIVE)
    damping: Coefficient = key("The Gilbert constant.", usual=(0, 100), range=NON_NEGATIVE)
    K: Coefficient = key("Uniaxial anisotropy: positive for an easy axis.", 0.0, **ANISOTROPY)
    axis: Coefficient = key("The anisotropy axis, of any length.", Z_AXIS, shapes=VECTOR, range=DIRECTION)
    K2: Coefficient = key("Its second constant, as in −K (e·u)² − K2 (e·u)⁴.", 0.0, **ANISOTROPY)
    K_cubic: Coefficient = key("Cubic anisotropy: positive for easy ⟨100⟩ axes.", 0.0, **ANISOTROPY, sets="beta_cubic")
    K_cubic2: Coefficient = key("Its second constant.", 0.0, **ANISOTROPY, sets="beta_cubic2")
    cubic_axes: Coefficient = key("Two of the crystal's axes, of any length.", X_AND_Y_AXES, **CUBIC_AXES)
    gamma: Coefficient = key("The gyromagnetic ratio.", 2.211e5, unit="m/(A s)", range=GAMMA)
    demag: bool = key("Adds the [demagnetising field](demag.md), in all regions.", False, kind="flag")
    applied_field: Coefficient = key(
        "The applied field, or a table against time.",
        ZERO,
        shapes=VECTOR,
        unit="A/m",
        usual=(20, 1e9),
        table=FIELD_TABLE,
    )
    current: Coefficient = key(
        "Current density, one entry per dimension, or a table against time.",
        None,
        shapes=PER_DIMENSION,
        **CURRENT_DENSITY,
    )
    polarization: Coefficient = key("The current's spin polarisation. Needed with `current`.", None, range=FRACTION)
    xi: Coefficient = key("The non-adiabaticity of the Zhang–Li torque.", 0.0)
    D_interfacial: Coefficient = key("Interfacial Dzyaloshinskii–Moriya strength.", 0.0, **DMI, sets="D_interfacial")
    D_bulk: Coefficient = key("Bulk Dzyaloshinskii–Moriya strength.", 0.0, **DMI, sets="D_bulk")
    chi: Coefficient = key(
        "The longitudinal susceptibility. `llbar` needs it. For `llb`, an optional table against temperature.",
        None,
        range=POSITIVE,
        table=("temperature", "chi"),
    )
    exchange_damping: Coefficient = key(
        "`llbar`: Baryakhtar's damping.", 0.0, unit="m²", usual=(0, 1e-12), range=NON_NEGATIVE
    )
    Tc: Coefficient = key(
        "`llb`: the Curie temperature. That of a sublattice is the one it has with no coupling, and may be 0.",
        None,
        unit="K",
        usual=(1, 3000),
        range=CURIE_POINT,
    )
    atomic_moment: Coefficient = key(
        "`llb`: the atomic moment. Not needed with a table `chi`.", None, unit="μB", usual=(0.01, 100), range=POSITIVE
    )
    temperature: Coefficient = key(
        "The temperature, or a table against time. `llbar` has one only with `[noise]` or `[heat]`.",
        None,
        unit="K",
        usual=(0, 1e4),
        range=KELVIN,
        table=("time", "temperature"),
    )
    K_exponent: Coefficient = key(
        "`llb`: K scales as this power of the equilibrium magnetisation.", 2.0, range=EXPONENT
    )
    A_exponent: Coefficient = key("`llb`: the same for A.", 2.0, range=EXPONENT)
    D_exponent: Coefficient = key("`llb`: the same for both kinds of DMI.", 2.0, range=EXPONENT)
    m_equilibrium: Coefficient = key(
        "`llb`: an optional table of the equilibrium M/Ms, or of M with its unit, against temperature.",
        None,
        kind="table",
        table=("temperature", "m_equilibrium"),
    )
    B1: Coefficient = key(
        "The [magnetoelastic](materials.md#strain) constant of a stretch along `cubic_axes`.",
        0.0,
        **MAGNETOELASTIC,
        sets="B1",
    )
    B2: Coefficient = key("That of a shear between them.", 0.0, **MAGNETOELASTIC, sets="B2")
    strain: Coefficient = key(
        "The strain, as a 3×3 matrix along x, y and z.", NO_STRAIN, **STRAIN, usual=(0, LARGEST_STRAIN)
    )


def check_material(material: MaterialKeys, chi_is_table: bool) -> None:
    """Raises an InputError unless the keys suit the `equation` and each other, in a Material or in a case's table."""
    context = f'equation = "{material.equation}"'
    if material.equation == "llbar":
        needed = ["chi"]
        refused = [name for name in ("Tc", "atomic_moment", "m_equilibrium") if is_given(getattr(material, name))]
        for name in EXPONENTS.values():
            exponent = getattr(material, name)
            if not isinstance(exponent, int | float) or exponent != 2:
                refused.append(name)
    else:
        needed = ["Tc", "temperature"]
        if material.chi is None:
            needed.append("atomic_moment")
        refused = ["exchange_damping"] if is_given(material.exchange_damping) else []
    if refused:
        raise InputError(f"{refused[0]} does not go with {context}; remove one of the two")
    need(material, context, *needed)
    if material.chi is not None and chi_is_table != (material.equation == "llb"):
        raise InputError("chi must be a number or a formula for llbar, and a table for llb")
    if is_given(material.current):
        need(material, "a current", "polarization")


def check_alone(material: MaterialKeys) -> None:
    """Raises an InputError if a material cannot be a magnet by itself, but only one of two sublattices."""
    if material.Tc is not None and not is_given(material.Tc):
        raise InputError(NO_CURIE_POINT)


def in_dimensions(name: str, vector: Coefficient, dim: int) -> Coefficient:
    """Returns a vector with one entry for each of the mesh's dimensions. Zeros may follow those, and are dropped."""
    entries = [vector[i] for i in range(len(vector))]
    if len(entries) == dim:
        return vector
    if len(entries) < dim or is_given(entries[dim:]):
        raise InputError(
            f"{name}: has {len(entries)} entries, but needs one per dimension of the mesh, which is {dim}D; "
            "any further ones must be 0"
        )
    return entries[:dim]


@dataclass(frozen=True, eq=False, kw_only=True)
class NoiseKeys:
    """The keys of [noise], which are the arguments of `Noise`."""

    seed: int | None = key("By default one is drawn, and recorded in `run.json`.", None, kind="seed")
    kT: Coefficient = key(
        "For a `[model]`, in the units of its energy. A `[material]` has its `temperature`.", None, range=NON_NEGATIVE
    )


def sublattice_name(value: object) -> str:
    """Reads a key that names a sublattice."""
    if not isinstance(value, str):
        raise InputError(f"must be the name of a sublattice, in quotes, but is {value!r:.60}")
    return value


def check_sublattice(name: str, chosen: object, names: Sequence[str]) -> None:
    """Raises an InputError unless the key `name` is None or one of the `names`, of which a plain magnet has none."""
    if chosen is None or (isinstance(chosen, str) and chosen in names):
        return
    if not names:
        raise InputError(f"{name}: is {chosen!r:.60}, but the magnet has only one sublattice; remove it")
    raise InputError(f"{name}: {chosen!r:.60} is not one of the sublattices, {' and '.join(names)}")


@dataclass(frozen=True, eq=False, kw_only=True)
class SpinTorqueKeys:
    """The keys of [spin_torque], which are arguments of `SpinTorque`."""

    current: Coefficient = key(
        "The current density, or a table against time. If positive, it turns u towards `axis`.", **CURRENT_DENSITY
    )
    axis: Coefficient = key("The spins' direction p, of any length.", shapes=VECTOR, range=DIRECTION)
    polarization: Coefficient = key("The current's spin polarisation, or the spin Hall angle.", usual=(0, 2))
    asymmetry: Coefficient = key("Slonczewski's Λ. It is 1 for a spin–orbit torque.", 1.0, range=POSITIVE)
    fieldlike: Coefficient = key("The field-like efficiency ε′.", 0.0, usual=(0, 5))
    thickness: Coefficient = key(
        "That of the layer which absorbs the spins; by default `mesh.thickness`.",
        None,
        unit="m",
        usual=(1e-11, 1e-3),
        range=POSITIVE,
    )
    sublattice: str | None = key(
        "With `[sublattices]`: the one that it acts on. By default it acts on each in full.", None, kind=sublattice_name
    )
