"""The tables [heat] and [laser]."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import model_validator

from ...physics.heat_keys import HeatKeys, LaserKeys, check_heat, check_laser
from ...support.errors import InputError
from ..formulas import Formula
from ..table import table_of
from ..values import entries
from .interfaces import THERMAL_KEYS


class HeatTable(table_of(HeatKeys)):  # type: ignore[misc]
    """[heat]: the heat equation, with one temperature or two."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_heat(self)
        if "electron_capacity" not in self.model_fields_set:
            context = "one temperature, which is what no electron_capacity means"
            self.refuse(context, "electron_conductivity", "electron_coupling")
        if "t" in _variables(self.refractive_index):
            raise InputError("refractive_index cannot depend on t; give it another value in a later stage")
        return self


class LaserTable(table_of(LaserKeys)):  # type: ignore[misc]
    """[laser]: pulses of light, which the sample absorbs as heat."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_laser(self)
        if _variables(self.centre) - {"t"}:
            raise InputError("centre is one point at each time, so its formulas may use only t")
        return self


def require_heat(heat: HeatTable | None, laser: LaserTable | None, interfaces: Mapping[str, Mapping[str, Any]]) -> None:
    """Refuses a laser or a thermal contact in a case that has no [heat]. The interfaces are as they were written."""
    if heat:
        return
    if laser:
        raise InputError("[laser] needs a [heat], with the capacity and the refractive_index of what it heats")
    for name, given in interfaces.items():
        for key in THERMAL_KEYS:
            if key in given:
                raise InputError(f"interfaces.{name}.{key}: needs a [heat]; add one, or remove the key")


def _variables(value: object) -> set[str]:
    return {name for entry in entries(value) if isinstance(entry, Formula) for name in entry.variables}
