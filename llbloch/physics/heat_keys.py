"""The keys of [heat], of [laser] and of a thermal contact, and their checks.

Nothing here imports Firedrake, so that a case is checked at once.
"""

from dataclasses import dataclass
from typing import Any

from ..support.errors import InputError
from ..support.keys import PAIR, Coefficient, is_given, key, need
from ..support.ranges import NON_NEGATIVE, POSITIVE, within

#: In degrees. Light at a right angle to the normal never enters.
STEEPEST_ANGLE = 89.999


def _of_temperature(quantity: str) -> dict[str, Any]:
    """Returns the details of a key that may be a formula in the temperatures, or a table of this quantity."""
    return {"range": NON_NEGATIVE, "takes_temperature": True, "table": ("temperature", quantity)}


CAPACITY = {"unit": "J/(m³ K)", **_of_temperature("capacity")}
CONDUCTIVITY = {"unit": "W/(m K)", **_of_temperature("conductivity")}
CONDUCTANCE: dict[str, Any] = {"kind": "number", "range": NON_NEGATIVE, "unit": "W/(m² K)", "usual": (1e4, 1e16)}
SOME_LENGTH: dict[str, Any] = {"kind": "number", "range": POSITIVE, "unit": "m", "usual": (1e-9, 0.1)}


@dataclass(frozen=True, eq=False, kw_only=True)
class HeatKeys:
    """The keys of [heat], which are arguments of `Heat`."""

    capacity: Coefficient = key(
        "The lattice's heat capacity, or the only one. It may use `Te` and `Tl`, or be a table against temperature, "
        "as may the conductivities and the electrons' keys.",
        usual=(1e3, 1e8),
        **CAPACITY,
    )
    conductivity: Coefficient = key("Its conductivity.", 0.0, usual=(0, 1e4), **CONDUCTIVITY)
    source: Coefficient = key(
        "The absorbed power, or a table against time. It heats the electrons, if there are any.",
        0.0,
        unit="W/m³",
        table=("time", "source"),
    )
    loss: Coefficient = key(
        "Cools the lattice towards `material.temperature`.", 0.0, unit="W/(m³ K)", range=NON_NEGATIVE
    )
    electron_capacity: Coefficient = key(
        "Gives the electrons a temperature of their own, which the spins see. 0 leaves a region with one temperature.",
        0.0,
        **CAPACITY,
    )
    electron_conductivity: Coefficient = key("Their conductivity.", 0.0, usual=(0, 1e5), **CONDUCTIVITY)
    electron_coupling: Coefficient = key(
        "Between the two. Needed with `electron_capacity`.",
        None,
        unit="W/(m³ K)",
        usual=(1e13, 1e21),
        **_of_temperature("coupling"),
    )
    refractive_index: Coefficient = key(
        "`[n, k]`, for the index n + ik at the laser's wavelength. A `[laser]` needs it in every region.",
        None,
        shapes=PAIR,
        range=NON_NEGATIVE,
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class LaserKeys:
    """The keys of [laser], which are arguments of `Laser`."""

    wavelength: float = key("In vacuum.", **SOME_LENGTH)
    fluence: float = key(
        "What each pulse brings to the spot's centre, per area of the surface. 1 mJ/cm² is 10 J/m².",
        kind="number",
        range=NON_NEGATIVE,
        unit="J/m²",
    )
    duration: float = key(
        "A pulse's full width at half height.", kind="number", range=POSITIVE, unit="s", usual=(1e-17, 1e-3)
    )
    time: Any = key(
        "That of the pulse's peak, or a list for a train of pulses.", kind="numbers", unit="s", usual=(0, 1e-3)
    )
    radius: float | None = key(
        "Where the spot's intensity has fallen to 1/e². By default the light is uniform.", None, **SOME_LENGTH
    )
    centre: Coefficient = key(
        "The spot's `[x, y]`, which may be formulas in t; by default the sample's middle. `mesh.scale` does not apply.",
        None,
        shapes=PAIR,
        unit="m",
        usual=(0, 0.1),
    )
    angle: float = key(
        "From the normal.",
        0.0,
        kind="number",
        range=within(0, STEEPEST_ANGLE, "must be at least 0° and below 90°, from the normal"),
        unit="degree",
        # A smaller one is more likely to be in radians.
        usual=(1.6, 90),
    )
    polarisation: str = key(
        "`p` has the electric field in the plane of incidence, and `s` across it.",
        "p",
        kind="choice",
        choices=("p", "s"),
    )


def check_heat(heat: HeatKeys) -> None:
    """Raises an InputError unless the keys suit each other, in a Heat or in a case's table."""
    if not is_given(heat.capacity):
        raise InputError("capacity must be above 0")
    if is_given(heat.electron_capacity):
        need(heat, "electron_capacity", "electron_coupling")


def check_laser(laser: LaserKeys) -> None:
    """Raises an InputError unless the keys suit each other, in a Laser or in a case's table."""
    if laser.centre is not None:
        need(laser, "a spot with a centre", "radius")
