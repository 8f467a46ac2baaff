"""Reads and checks a case file. Nothing here imports Firedrake, so that a mistake is reported at once."""

import contextlib
import copy
import re
import tomllib
from collections.abc import Collection, Iterator, Mapping
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeVar, get_args

from pydantic import ValidationError

from ..formats.text import plain, read_text
from ..support.errors import InputError
from ..support.suggest import suggest
from .formulas import Formula
from .schema import FORMAT, InitialTable, InterfaceTable, MaterialTable, ModelTable, Tables
from .table import Table
from .values import TableFile

MAX_BYTES = 2**20
#: The tables that a region may override, besides [model] or [material].
SUBTABLES = ("heat", "spin_torque")
T = TypeVar("T", bound=Table)
#: Each table's class, by its name in the file.
TABLES: dict[str, type[Table]] = {
    name: kind
    for name, field in Tables.model_fields.items()
    for kind in (field.annotation, *get_args(field.annotation))
    if isinstance(kind, type) and issubclass(kind, Table)
} | {"interfaces.NAME": InterfaceTable}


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


def examples() -> dict[str, str]:
    """The text of each packaged case, by name."""
    files = sorted((resources.files("llbloch.case") / "examples").iterdir(), key=lambda file: file.name)
    return {file.name.removesuffix(".toml"): file.read_text("utf-8") for file in files if file.name.endswith(".toml")}


def parse_toml(text: str) -> dict[str, Any]:
    # Pasted characters are mended outside strings only, since a string may be a path.
    pieces = re.split(r"""("(?:[^"\\\n]|\\.)*"|'[^'\n]*'|\#.*|[“„][^“”\n]*[”“])""", text)
    pieces[::2] = [plain(piece) for piece in pieces[::2]]
    pieces[1::2] = [f'"{piece[1:-1]}"' if piece[0] in "“„" else piece for piece in pieces[1::2]]
    try:
        return tomllib.loads("".join(pieces))
    except (ValueError, RecursionError) as error:
        line = re.search(r"line (\d+)", str(error))
        shown = f" in {text.split(chr(10))[int(line[1]) - 1].strip()!r:.80}" if line else ""
        raise InputError(f"is not valid TOML: {error}{shown}; put words and formulas in quotes, "
                         "and write numbers like 0.5 or 1e-3") from None  # fmt: skip


def parse_setting(setting: str) -> tuple[str, Any]:
    """Reads KEY=VALUE. A value that is not TOML is taken as text, since the shell strips quotes.

    An empty one is None.
    """
    key, equals, text = setting.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {setting!r}: expected KEY=VALUE, as in --set time.step=1e-3")
    try:
        return key.strip(), parse_toml(f"value = {text}")["value"]
    except InputError:
        return key.strip(), text.strip() or None


def _override(data: dict[str, Any], key: str, value: Any) -> bool:
    """Sets a dotted key, or removes it for None. Returns whether there was anything to do."""
    *parents, name = key.split(".")
    for parent in parents:
        # A removal must not make the table, since an empty [noise] or [relax] means something.
        data = data.get(parent, {}) if value is None else data.setdefault(parent, {})
        if not isinstance(data, dict):
            raise InputError(f"{key}: cannot be set, since {parent} is not a table")
    if value is None:
        return data.pop(name, None) is not None
    # A later key may write into this table, which is the caller's.
    data[name] = copy.deepcopy(value)
    return True


def _validate(kind: type[T], data: dict[str, Any], context: dict[str, Any], *prefix: str) -> T:
    try:
        return kind.model_validate(data, context=context)
    except ValidationError as failure:
        # A misspelt key is also a missing one, and the misspelling is the cause.
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
    where = [str(part) for part in error["loc"]]
    if error["type"] == "extra_forbidden":
        known = (TABLES[where[0]] if len(where) > 1 else kind).model_fields
        homes = [f"[{name}]" for name, table in TABLES.items() if where[-1] in table.model_fields]
        cause = "unknown key; " + (f"it belongs in {' or '.join(homes)}" if homes else suggest(where[-1], known))
    elif error["type"] == "missing":
        cause = "is missing; add it (`llbloch example` has complete cases)"
    elif error["type"] in ("model_type", "dict_type"):
        cause = f"must be a table; start it with the line [{'.'.join(where)}]"
    else:
        cause = error["msg"].removeprefix("Value error, ")
    key = ".".join([*prefix, *where])
    raise InputError(f"{key}: {cause}" if key else cause)


def plain_data(value: Any) -> Any:
    match value:
        case Table():
            return {name: plain_data(entry) for name, entry in value if entry is not None}
        case dict():
            return {name: plain_data(entry) for name, entry in value.items()}
        case list():
            return [plain_data(entry) for entry in value]
        case Formula():
            return value.text
        case TableFile() | Path():
            return str(getattr(value, "path", value))
    return value


class CheckedCase:
    """A case's tables, checked as far as they can be without its mesh."""

    def __init__(self, path: str | Path, overrides: Mapping[str, Any] | None = None) -> None:
        self.path = Path(path)
        text = read_text(self.path, MAX_BYTES)
        with self.blame():
            self._read(parse_toml(text), overrides or {})

    def replace(self, overrides: Mapping[str, Any]) -> Self:
        """A variant of this case."""
        case = copy.copy(self)
        with self.blame():
            case._read(copy.deepcopy(self._data), overrides)
        return case

    def resolved(self) -> dict[str, Any]:
        """The case as plain data, with defaults filled in and paths made absolute."""
        regions = {
            name: {key: plain_data(self._region_value(name, key)) for key in given}
            for name, given in self.tables.regions.items()
        }
        data = plain_data(self.tables) | {"regions": regions, "interfaces": plain_data(self.interfaces)}
        if self.tables.relax:
            data["relax"] = {key: plain_data(getattr(self._meanwhile, key)) for key in self.tables.relax}
        return {name: table for name, table in data.items() if name != "time" or self.tables.time.end}

    @property
    def is_cut(self) -> bool:
        """Whether u may jump."""
        return bool(self.interfaces or self.tables.grains)

    def relaxing(self) -> Self:
        """The case as it stands during [relax], whose keys hold in every region."""
        data, given = copy.deepcopy(self._data), self.tables.relax or {}
        for table in (data[self.kind], *data.get("regions", {}).values()):
            table.update({key: value for key, value in given.items() if key != "demag" or table is data[self.kind]})
        changes = {self.kind: data[self.kind], "regions": data.get("regions"), "relax": {}, "time": None}
        # A coefficient that is switched off meanwhile has nothing to spread.
        return self.replace(changes | {f"grains.spread.{key}": None for key in self._spread if given.get(key) == 0})

    @property
    def _spread(self) -> dict[str, float | str]:
        return (self.tables.grains and self.tables.grains.spread) or {}

    @contextlib.contextmanager
    def blame(self, key: str = "") -> Iterator[None]:
        """Makes errors name this file."""
        try:
            yield
        except InputError as error:
            message = str(error).removeprefix(f"{self.path}: ")
            raise InputError(": ".join(filter(None, [str(self.path), key, message]))) from None

    def _read(self, data: dict[str, Any], overrides: Mapping[str, Any]) -> None:
        #: The keys that the overrides were to remove, but that the case does not have.
        self.not_removed: list[str] = []
        for key, value in overrides.items():
            if not _override(data, key, value):
                self.not_removed.append(key)
        if data.get("format", FORMAT) != FORMAT:
            raise InputError(
                f"format: this release reads case format {FORMAT}, not {data['format']!r}; upgrade llbloch"
            )
        self._data, context = data, {"folder": self.path.parent, "si": "material" in data}
        self.tables = _validate(Tables, data, context)
        self.kind = "model" if self.tables.model else "material"
        #: The table [model] or [material], and the same as it stands in each region.
        self.physics: ModelTable | MaterialTable = getattr(self.tables, self.kind)
        for key in (self.tables.relax or {}).keys() & {"equation", "Ms"}:
            raise InputError(f"relax.{key}: must be that of the run; set it in [material]")
        self._meanwhile = _validate(type(self.physics), data[self.kind] | (self.tables.relax or {}), context, "relax")
        self.regions: dict[str, Any] = {}
        #: The initial u of each region that has its own, and its tables such as [heat], by their names.
        self.starts: dict[str, Any] = {}
        self.subtables: dict[str, dict[str, Any]] = {name: {} for name in SUBTABLES}
        self.interfaces: dict[str, InterfaceTable] = {}
        for name, given in self.tables.interfaces.items():
            self._read_interface(name, given, context)
        for name, given in self.tables.regions.items():
            self._read_region(name, dict(given), context)

    def _read_interface(self, name: str, given: dict[str, Any], context: dict[str, Any]) -> None:
        table = _validate(InterfaceTable, given, context, "interfaces", name)
        for other in (other for other, known in self.interfaces.items() if set(known.between) == set(table.between)):
            raise InputError(f"interfaces.{name}.between: has the regions of interfaces.{other}; keep one of the two")
        self.interfaces[name] = table
        for region in table.between:  # One with no table of its own is of the base material.
            self.tables.regions.setdefault(region, {})

    def _read_region(self, name: str, given: dict[str, Any], context: dict[str, Any]) -> None:
        data, where = self._data, ("regions", name)
        if "u" in given:
            self.starts[name] = _validate(InitialTable, {"u": given.pop("u")}, context, *where).u
        for key in given.keys() & SUBTABLES:
            # A torque may act in one region alone, but heat flows through all.
            if (key == "heat" and key not in data) or not isinstance(own := given.pop(key), dict):
                raise InputError(f"regions.{name}.{key}: must be a table, which overrides keys of a table [{key}]")
            self.subtables[key][name] = _validate(TABLES[key], data.get(key, {}) | own, context, *where, key)
        for key in given.keys() & {"equation", "demag"}:
            raise InputError(f"regions.{name}.{key}: all regions share one value; set it in [material]")
        self.regions[name] = table = _validate(type(self.physics), data[self.kind] | given, context, *where)
        for key, value in table if getattr(table, "Tc", None) != getattr(self.physics, "Tc", None) else []:
            if key in ("chi", "m_equilibrium") and value and key not in given:
                raise InputError(f"regions.{name}.Tc: differs from the Tc of the table material.{key}; give the "
                                 "region its own table, or move that one to its region")  # fmt: skip

    def _region_value(self, name: str, key: str) -> Any:
        if key in SUBTABLES:
            return {inner: getattr(self.subtables[key][name], inner) for inner in self.tables.regions[name][key]}
        return self.starts[name] if key == "u" else getattr(self.regions[name], key)

    def written(self) -> Iterator[Section]:
        """Yields the tables that the file and the overrides give. Unlike `sections`, it has [relax] and no default."""
        for name, table in self.tables:
            if isinstance(table, Table) and name in self._data:
                yield Section(name, name, table, list(self._data[name]))
        if self.tables.relax is not None:
            yield Section("relax", self.kind, self._meanwhile, list(self.tables.relax))
        for name, given in self.tables.interfaces.items():
            yield Section(f"interfaces.{name}", "interfaces.NAME", self.interfaces[name], list(given))
        for name, given in self.tables.regions.items():
            own = [key for key in given if key in self.physics.declared()]
            yield Section(f"regions.{name}", self.kind, self.regions[name], own)
            for kind in SUBTABLES:
                if kind in given:
                    yield Section(f"regions.{name}.{kind}", kind, self.subtables[kind][name], list(given[kind]))

    def sections(self) -> Iterator[tuple[str, Table, Collection[str]]]:
        """Every table with its dotted name, and the keys that it gives itself."""
        yield from ((name, table, table.model_fields_set) for name, table in self.tables if isinstance(table, Table))
        yield from ((f"interfaces.{name}", table, table.model_fields_set) for name, table in self.interfaces.items())
        for name, given in self.tables.regions.items():
            yield f"regions.{name}", self.regions[name], given
            yield from (
                (f"regions.{name}.{key}", self.subtables[key][name], given[key]) for key in SUBTABLES if key in given
            )
