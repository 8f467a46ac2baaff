"""Reads and checks a case file. Nothing here imports Firedrake, so that a mistake is reported at once."""

import contextlib
import copy
from collections.abc import Collection, Iterator, Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple, Self

from ..formats.text import read_text
from ..support.errors import InputError
from .clock import set_clock
from .conditions import Condition
from .formulas import Formula
from .schema.initial import InitialTable, Start
from .schema.interfaces import InterfaceTable
from .schema.mesh import PlaceTable, check_geometry
from .schema.whole import FORMAT, TABLES, PhysicsTable, PinningTable, Tables
from .stage_checks import check_same_sample, switched_keys
from .stages import as_resolved, nominal_starts, read_stages, stage_data
from .table import Table
from .toml import Data, override, parse_toml
from .validation import SomeTable, validated
from .values import Context, TableFile, entries

MAX_BYTES = 2**20
#: The tables that a region may override, besides [model] or [material].
SUBTABLES = ("heat", "spin_torque")
#: The keys of a region that are not those of [model] or [material].
REGIONAL_KEYS = ("u", "pinned", *PlaceTable.model_fields, *SUBTABLES)


class NamedTable(NamedTuple):
    """A table that is in force in a case."""

    #: Its dotted name in the file.
    name: str
    #: Its values, with those that it inherits and the defaults.
    table: Table
    #: The keys that it sets itself.
    given: Collection[str]


class Section(NamedTuple):
    """A table as the user wrote it."""

    #: Its dotted name in the file.
    name: str
    #: The entry of `TABLES` whose keys it has.
    kind: str
    #: Its values, with those that it inherits and the defaults.
    table: Table
    #: The keys that stand in it.
    keys: list[str]


class CheckedCase:
    """A case's tables, checked as far as they can be without its mesh.

    Args:
        path: The case file.
        overrides: Maps dotted keys, such as "time.step", to values. None removes a key.

    Attributes:
        tables: The tables at the top of the file.
        kind: "model" or "material", whichever table the case has.
        physics: That table.
        regions: The same as it stands in each region, by the region's name.
        subtables: For "heat" and "spin_torque", that table in each region that has its own.
        starts: The initial u of each region that has its own.
        places: Where each region is.
        pinned: The regions whose u is held.
        all_interfaces: Each interface's table, by its name.
        interfaces: Those of them across which u jumps. The others are only thermal contacts.
        stages: The tables of [[stages]]. With any, the other attributes describe the case before its first stage.
        planned: What `in_stage` returns for each of them, if none ends early.
        stage: If this is what `in_stage` has returned, the number of that stage, and otherwise 0.
        switched_keys: In a stage, the keys that are zero in only some of the stages.
        not_removed: The keys that the overrides were to remove, but that the case does not have.
    """

    def __init__(self, path: str | Path, overrides: Mapping[str, Any] | None = None) -> None:
        self.path = Path(path)
        self.stage = 0
        self.switched_keys: set[str] = set()
        text = read_text(self.path, MAX_BYTES)
        with self.blame():
            self._read(parse_toml(text), overrides or {})

    def replace(self, overrides: Mapping[str, Any]) -> Self:
        """Returns a variant of this case, with some dotted keys set or removed."""
        case = copy.copy(self)
        with self.blame():
            case._read(copy.deepcopy(self._data), overrides)
        return case

    def resolved(self) -> Data:
        """Returns the case as plain data, with defaults filled in and paths made absolute."""
        data = plain_data(self.tables)
        data["regions"] = {name: self._resolved_region(name) for name in self.tables.regions}
        data["interfaces"] = plain_data(self.all_interfaces)
        if self.tables.relax:
            data["relax"] = _plain_keys(self._relaxing_physics, self.tables.relax)
        if not self.tables.time.end:
            del data["time"]
        if self.stages:
            data["stages"] = [self._resolved_stage(case) for case in self.planned]
        return data

    def in_stage(self, starts: Sequence[float]) -> Self:
        """Returns the case with no stages that one of this case's stages is, with t counted from the stage's start.

        Args:
            starts: The times at which the stages up to that one began. With none, it is the case before any stage.
        """
        case = copy.copy(self)
        case.stage = len(starts)
        with case.blame():
            case._read(stage_data(self._data, self.stages, starts), {})
        if starts:
            case._set_clock(starts[-1])
        return case

    def opening(self) -> Self:
        """Returns the case with no stages that gives the initial state. A [relax] knows nothing of the first stage."""
        if not self.stages:
            return self
        return self.planned[0] if self.tables.relax is None else self.in_stage(())

    def relaxing(self) -> Self:
        """Returns the case as it stands during [relax], whose keys hold in every region."""
        relax = self.tables.relax or {}
        changes: Data = {self.kind: self._data[self.kind] | relax, "relax": {}, "time": None}
        if "regions" in self._data:
            # No region may have a `demag` of its own.
            regional = {key: value for key, value in relax.items() if key != "demag"}
            changes["regions"] = {name: given | regional for name, given in self._data["regions"].items()}
        # A coefficient that is switched off meanwhile has nothing to spread.
        for key in self.spread_keys:
            if relax.get(key) == 0:
                changes[f"grains.spread.{key}"] = None
        return self.replace(changes)

    @property
    def is_cut(self) -> bool:
        """Whether the mesh is cut, at interfaces or between grains, so that u may jump."""
        return bool(self.interfaces or self.tables.grains)

    @property
    def all_physics(self) -> list[PhysicsTable]:
        """The table [model] or [material], and then the same as it stands in each region."""
        return [self.physics, *self.regions.values()]

    @property
    def spread_keys(self) -> list[str]:
        """The keys whose values differ from grain to grain."""
        grains = self.tables.grains
        return list(grains.spread or ()) if grains else []

    def given_in(self, region: str | None) -> Data:
        """Returns what a region's own table holds, as it was written. The cells of no region, None, have no table."""
        return {} if region is None else self.tables.regions[region]

    def sections(self) -> Iterator[NamedTable]:
        """Yields every table that is in force during a run, even one that has only defaults."""
        for name, table in self.tables:
            if isinstance(table, Table):
                yield NamedTable(name, table, table.model_fields_set)
        for name, table in self.all_interfaces.items():
            yield NamedTable(f"interfaces.{name}", table, table.model_fields_set)
        for name, given in self.tables.regions.items():
            yield NamedTable(f"regions.{name}", self.regions[name], given)
            for kind in SUBTABLES:
                if kind in given:
                    yield NamedTable(f"regions.{name}.{kind}", self.subtables[kind][name], given[kind])

    def written(self) -> Iterator[Section]:
        """Yields the tables that the file and the overrides give. Unlike `sections`, it has [relax] and no default."""
        for name, table in self.tables:
            if isinstance(table, Table) and name in self._data:
                yield Section(name, name, table, list(self._data[name]))
        if self.tables.relax is not None:
            yield Section("relax", self.kind, self._relaxing_physics, list(self.tables.relax))
        for name, given in self.tables.interfaces.items():
            yield Section(f"interfaces.{name}", "interfaces.NAME", self.all_interfaces[name], list(given))
        for name, given in self.tables.regions.items():
            of_physics = [key for key in given if key in self.physics.declared()]
            yield Section(f"regions.{name}", self.kind, self.regions[name], of_physics)
            for kind in SUBTABLES:
                if kind in given:
                    yield Section(f"regions.{name}.{kind}", kind, self.subtables[kind][name], list(given[kind]))

    @contextlib.contextmanager
    def blame(self, key: str = "") -> Iterator[None]:
        """Puts this file's path, and the key if there is one, before the message of an InputError from the block."""
        try:
            yield
        except InputError as error:
            # An inner block may have named the file already.
            message = str(error).removeprefix(f"{self.path}: ")
            in_stage = f"in stage {self.stage}" if self.stage else ""
            message = message.removeprefix(f"{in_stage}: ")
            raise InputError(": ".join(filter(None, [str(self.path), in_stage, key, message]))) from None

    def _read(self, data: Data, overrides: Mapping[str, Any]) -> None:
        """Sets every attribute anew, since `replace` starts from a shallow copy."""
        self.not_removed: list[str] = []
        for key, value in overrides.items():
            if not override(data, key, value):
                self.not_removed.append(key)
        version = data.get("format", FORMAT)
        if version != FORMAT:
            raise InputError(f"format: this release reads case format {FORMAT}, not {version!r}; upgrade llbloch")

        self._data = data
        self.planned: list[Self] = []
        self.stages = read_stages(data, self._context) if "stages" in data else []
        # With stages, [time] belongs to them.
        self.tables = self._validate(Tables, {name: data[name] for name in data if not self.stages or name != "time"})
        self.kind = "model" if self.tables.model else "material"
        self.physics: PhysicsTable = getattr(self.tables, self.kind)
        self._relaxing_physics = self._read_relax(self.tables.relax or {})

        self.tables.regions = {name: {} for name in self.tables.mesh.region_names} | self.tables.regions
        self.all_interfaces: dict[str, InterfaceTable] = {}
        for name, given in self.tables.interfaces.items():
            self._read_interface(name, given)

        self.regions: dict[str, PhysicsTable] = {}
        self.places: dict[str, PlaceTable] = {}
        self.pinned: list[str] = []
        self.starts: dict[str, Start] = {}
        self.subtables: dict[str, dict[str, Table]] = {kind: {} for kind in SUBTABLES}
        for name, given in self.tables.regions.items():
            self._read_region(name, given)
        check_geometry(self.tables.mesh, self.tables.grains, self.places)
        self.interfaces = {name: table for name, table in self.all_interfaces.items() if table.cuts_u(self.regions)}
        if self.stages:
            self._plan_stages()

    def _plan_stages(self: Self) -> None:
        """Checks every stage, as it will be if none ends early."""
        starts = nominal_starts(self.stages)
        self.planned = [self.in_stage(starts[:number]) for number in range(1, len(starts) + 1)]
        for case in self.planned:
            with case.blame():
                check_same_sample(self, case)
        self.switched_keys = switched_keys(self.planned)
        for case in self.planned:
            case.switched_keys = self.switched_keys

    def _set_clock(self, start: float) -> None:
        """Counts the t of every value from the time `start`."""
        for section in self.sections():
            set_clock(section.table, start)
        laser = self.tables.laser
        if laser:
            laser.time = [peak - start for peak in entries(laser.time)]

    def _resolved_stage(self, case: Self) -> Data:
        stage = self.stages[case.stage - 1]
        return plain_data(stage.table) | as_resolved(stage.changes, case.resolved())

    def _read_relax(self, given: Data) -> PhysicsTable:
        for key in ("equation", "Ms"):
            if key in given:
                raise InputError(f"relax.{key}: must be that of the run; set it in [material]")
        return self._validate(type(self.physics), self._data[self.kind] | given, "relax")

    def _read_interface(self, name: str, given: Data) -> None:
        table = self._validate(InterfaceTable, given, f"interfaces.{name}")
        for other_name, other in self.all_interfaces.items():
            if set(other.between) == set(table.between):
                raise InputError(
                    f"interfaces.{name}.between: has the regions of interfaces.{other_name}; keep one of the two"
                )
        self.all_interfaces[name] = table
        # A region with no table of its own is of the base material.
        for region in table.between:
            self.tables.regions.setdefault(region, {})

    def _read_region(self, name: str, given: Data) -> None:
        place = f"regions.{name}"
        of_place = {key: value for key, value in given.items() if key in PlaceTable.model_fields}
        self.places[name] = self._validate(PlaceTable, of_place, place)
        pinning: PinningTable = self._validate(PinningTable, {"pinned": given.get("pinned", False)}, place)
        if pinning.pinned:
            self.pinned.append(name)
        if "u" in given:
            start = self._validate(InitialTable, {"u": given["u"]}, place).u
            assert start
            self.starts[name] = start
        for kind in SUBTABLES:
            if kind in given:
                self.subtables[kind][name] = self._read_subtable(kind, given[kind], f"{place}.{kind}")

        for key in ("equation", "demag"):
            if key in given:
                raise InputError(f"{place}.{key}: all regions share one value; set it in [material]")
        of_physics = {key: value for key, value in given.items() if key not in REGIONAL_KEYS}
        table = self._validate(type(self.physics), self._data[self.kind] | of_physics, place)
        self.regions[name] = table

        # A table against the temperature has its Curie point built in.
        if self.kind == "material" and table.Tc != self.physics.Tc:
            for key in ("chi", "m_equilibrium"):
                if getattr(table, key) and key not in given:
                    raise InputError(
                        f"{place}.Tc: differs from the Tc of the table material.{key}; give the region its own table, "
                        "or move that one to its region"
                    )

    def _read_subtable(self, kind: str, given: object, place: str) -> Table:
        # A torque may act in one region alone, but heat flows through all.
        lacks_base = kind == "heat" and kind not in self._data
        if lacks_base or not isinstance(given, dict):
            raise InputError(f"{place}: must be a table, which overrides keys of a table [{kind}]")
        return self._validate(TABLES[kind], self._data.get(kind, {}) | given, place)

    def _validate(self, table_class: type[SomeTable], data: Data, place: str = "") -> SomeTable:
        """Returns a checked table, or raises an InputError about one of its keys. `place` is its dotted name."""
        return validated(table_class, data, self._context, place, TABLES)

    @property
    def _context(self) -> Context:
        return Context(self.path.parent, is_si="material" in self._data)

    def _resolved_region(self, name: str) -> Data:
        data: Data = {}
        for key, given in self.tables.regions[name].items():
            if key in SUBTABLES:
                data[key] = _plain_keys(self.subtables[key][name], given)
            elif key == "u":
                data[key] = plain_data(self.starts[name])
            elif key == "pinned":
                data[key] = name in self.pinned
            elif key in PlaceTable.model_fields:
                data[key] = plain_data(getattr(self.places[name], key))
            else:
                data[key] = plain_data(getattr(self.regions[name], key))
        return data


def plain_data(value: object) -> Any:
    """Returns a table or a value as JSON can hold it. A key whose value is None is left out of a table."""
    match value:
        case Table():
            return {name: plain_data(entry) for name, entry in value if entry is not None}
        case dict():
            return {name: plain_data(entry) for name, entry in value.items()}
        case list():
            return [plain_data(entry) for entry in value]
        case Formula() | Condition():
            return value.text
        case TableFile():
            return str(value.path)
        case Path():
            return str(value)
    return value


def _plain_keys(table: Table, keys: Collection[str]) -> Data:
    return {key: plain_data(getattr(table, key)) for key in keys}


def parse_setting(setting: str) -> tuple[str, Any]:
    """Returns the key and the value of KEY=VALUE.

    A value that is not TOML is taken as text, since the shell strips quotes. An empty one is None, which removes a key.
    """
    key, equals, text = setting.partition("=")
    key = key.strip()
    if not equals or not key:
        raise InputError(f"--set {setting!r}: expected KEY=VALUE, as in --set time.step=1e-3")
    try:
        return key, parse_toml(f"value = {text}")["value"]
    except InputError:
        return key, text.strip() or None


def examples() -> dict[str, str]:
    """Returns the text of each packaged case, by its name."""
    folder = resources.files("llbloch.case") / "examples"
    names = sorted(file.name for file in folder.iterdir() if file.name.endswith(".toml"))
    return {name.removesuffix(".toml"): (folder / name).read_text("utf-8") for name in names}
