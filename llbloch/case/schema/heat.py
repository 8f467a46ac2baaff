"""The table [heat]."""

from typing import Self

from pydantic import model_validator

from ...physics.heat_keys import HeatKeys, check_heat
from ..table import table_of


class HeatTable(table_of(HeatKeys)):  # type: ignore[misc]
    """[heat]: the heat equation, with one temperature or two."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_heat(self)
        if "electron_capacity" not in self.model_fields_set:
            context = "one temperature, which is what no electron_capacity means"
            self.refuse(context, "electron_conductivity", "electron_coupling")
        return self
