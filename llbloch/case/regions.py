"""Reads the tables [regions.NAME], and gives them back as plain data."""

from typing import NamedTuple

from ..support.errors import InputError
from .composition import Composer, Composition
from .plain import plain_data, plain_keys
from .schema.initial import InitialTable, Start
from .schema.mesh import PlaceTable
from .schema.sublattices import refuse_singular
from .schema.whole import TABLES, PinningTable
from .table import Table
from .toml import Data
from .validation import validated
from .values import Context

#: The tables that a region may override, besides [model] or [material].
SUBTABLES = ("heat", "spin_torque")
#: The keys of a region that are neither its u nor those of [model] or [material].
REGIONAL_KEYS = ("pinned", "sublattices", *PlaceTable.model_fields, *SUBTABLES)


class Region(NamedTuple):
    """A region's table, once it has been checked."""

    #: The table as it was written.
    given: Data
    place: PlaceTable
    pinned: bool
    #: The u that it gives to all its sublattices, if any.
    start: Start | None
    #: Those of the `SUBTABLES` that it overrides.
    subtables: dict[str, Table]
    composition: Composition

    def resolved(self) -> Data:
        """Returns the keys that it gives, as plain data."""
        data: Data = {}
        for key, given in self.given.items():
            if key in SUBTABLES:
                data[key] = plain_keys(self.subtables[key], given)
            elif key == "sublattices":
                data[key] = given if isinstance(given, bool) else resolved_sublattices(self.composition, given)
            elif key == "u":
                data[key] = plain_data(self.start)
            elif key == "pinned":
                data[key] = self.pinned
            elif key in PlaceTable.model_fields:
                data[key] = plain_data(getattr(self.place, key))
            else:
                data[key] = plain_data(getattr(self.composition.shared, key))
        return data


def read_region(name: str, given: Data, data: Data, composer: Composer, context: Context) -> Region:
    """Returns the region whose table is `given`. `data` is the whole case, as it was written."""
    place = f"regions.{name}"
    refuse_singular(given, f"{place}.")
    of_place = {key: value for key, value in given.items() if key in PlaceTable.model_fields}
    where = validated(PlaceTable, of_place, context, place, TABLES)
    pinning = validated(PinningTable, {"pinned": given.get("pinned", False)}, context, place)
    start = validated(InitialTable, {"u": given["u"]}, context, place).u if "u" in given else None
    subtables = {
        kind: _read_subtable(kind, given[kind], f"{place}.{kind}", data, context) for kind in SUBTABLES if kind in given
    }

    for key in ("equation", "demag"):
        if key in given:
            raise InputError(f"{place}.{key}: all regions share one value; set it in [material]")
    of_physics = {key: value for key, value in given.items() if key not in REGIONAL_KEYS}
    composition = composer.of_region(place, of_physics, given.get("sublattices", True))
    return Region(given, where, pinning.pinned, start, subtables, composition)


def resolved_sublattices(composition: Composition, given: Data) -> Data:
    """Returns the tables of some sublattices, which were written as `given`, as plain data."""
    data = {}
    for name, written in given.items():
        own = composition.sublattices[name]
        data[name] = plain_keys(own.table, [key for key in written if key != "u"])
        if own.start and "u" in written:
            data[name]["u"] = plain_data(own.start.u)
    return data


def _read_subtable(kind: str, given: object, place: str, data: Data, context: Context) -> Table:
    # A torque may act in one region alone, but heat flows through all.
    lacks_base = kind == "heat" and kind not in data
    if lacks_base or not isinstance(given, dict):
        raise InputError(f"{place}: must be a table, which overrides keys of a table [{kind}]")
    return validated(TABLES[kind], data.get(kind, {}) | given, context, place, TABLES)
