"""The keys of [heat], and their checks. Nothing here imports Firedrake, so that a case is checked at once."""

from dataclasses import dataclass
from typing import Any

from ..support.errors import InputError
from ..support.keys import Coefficient, is_given, key, need
from ..support.ranges import NON_NEGATIVE

OF_TEMPERATURE: dict[str, Any] = {"range": NON_NEGATIVE, "takes_temperature": True}


@dataclass(frozen=True, eq=False, kw_only=True)
class HeatKeys:
    """The keys of [heat], which are arguments of `Heat`."""

    capacity: Coefficient = key(
        "The lattice's heat capacity, or the only one.", unit="J/(m³ K)", usual=(1e3, 1e8), **OF_TEMPERATURE
    )
    conductivity: Coefficient = key("Its conductivity.", 0.0, unit="W/(m K)", usual=(0, 1e4), **OF_TEMPERATURE)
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
        unit="J/(m³ K)",
        **OF_TEMPERATURE,
    )
    electron_conductivity: Coefficient = key(
        "Their conductivity.", 0.0, unit="W/(m K)", usual=(0, 1e5), **OF_TEMPERATURE
    )
    electron_coupling: Coefficient = key(
        "Between the two. Needed with `electron_capacity`.",
        None,
        unit="W/(m³ K)",
        usual=(1e13, 1e21),
        range=NON_NEGATIVE,
    )


def check_heat(heat: HeatKeys) -> None:
    """Raises an InputError unless the keys suit each other, in a Heat or in a case's table."""
    if not is_given(heat.capacity):
        raise InputError("capacity must be above 0")
    if is_given(heat.electron_capacity):
        need(heat, "electron_capacity", "electron_coupling")
