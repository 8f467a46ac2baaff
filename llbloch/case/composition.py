"""What a sample is made of in each region: its sublattices, and the keys that hold for each.

A later table overrides an earlier one, in the order [material], [sublattices.NAME], [regions.R] and
[regions.R.sublattices.NAME]. A magnet with no [sublattices] has one, whose name is empty.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from ..support.errors import InputError
from .schema.initial import InitialTable, Start
from .schema.sublattices import PAIR_KEYS, check_of_sublattices, refuse_pair_keys
from .schema.whole import COMPLETE, PARTIAL, TABLES, PhysicsTable
from .sections import NamedTable, Section
from .toml import Data
from .validation import validated
from .values import Context


class Written(NamedTuple):
    """One of the tables that may give keys of [model] or [material], and a u."""

    #: Its dotted name.
    name: str
    given: Data
    #: Whether it is a region's, and whether it is that of one sublattice.
    is_regional: bool = False
    is_own: bool = False

    @property
    def keys(self) -> list[str]:
        """Those of [model] or [material] that stand in it."""
        return [key for key in self.given if key != "u"]


class GivenStart(NamedTuple):
    """An initial u, and where it was given."""

    #: Its dotted key.
    key: str
    #: None stands for `initial.file`.
    u: Start | None
    is_regional: bool = False
    #: Whether it was given to one sublattice by name.
    is_own: bool = False


class InForce(NamedTuple):
    """What holds for one sublattice in one region."""

    #: [model] or [material] as it stands there. That of an absent sublattice may lack any key but Ms.
    table: PhysicsTable
    #: The tables that it comes from, of which a later one wins.
    sources: Sequence[Written]
    start: GivenStart | None

    @property
    def is_present(self) -> bool:
        """Whether the region has this sublattice."""
        return getattr(self.table, "Ms", None) != 0

    def origin(self, key: str) -> str:
        """Returns the name of the table that gives a key. A default counts as that of [model] or [material]."""
        return next((source for source in reversed(self.sources) if key in source.given), self.sources[0]).name


class Composition(NamedTuple):
    """What a region is made of, or the cells that are in no region."""

    #: The region's own table, or else [model] or [material].
    written: Written
    #: The same with the keys that it inherits. Beside [sublattices] it may lack some.
    shared: PhysicsTable
    #: By name, with any that is absent. A region with `sublattices = false` has only the first.
    sublattices: dict[str, InForce]

    @property
    def present(self) -> dict[str, InForce]:
        """The sublattices that it has, which are none if it is not magnetic."""
        return {name: each for name, each in self.sublattices.items() if each.is_present}

    @property
    def leading(self) -> InForce:
        """The first sublattice that it has. That has its outline, and the keys that belong to both."""
        return next(iter((self.present or self.sublattices).values()))

    @property
    def is_plain(self) -> bool:
        """Whether it is an ordinary magnet, which takes nothing from [sublattices]."""
        return len(self.sublattices) == 1

    @property
    def follows_first(self) -> bool:
        """Whether the second sublattice has no u of its own, and so starts from the first's.

        It does so even where the first is absent, lest it have a wall there, unless that region gives a u.
        """
        *others, second = self.sublattices.values()
        if not others or not second.is_present or (second.start and second.start.is_own):
            return False
        return len(self.present) == 2 or not (second.start and second.start.is_regional)

    @property
    def starts(self) -> list[GivenStart]:
        """The initial data that it uses. A file may hold both sublattices."""
        starts = [own.start for own in self.present.values()]
        if len(starts) == 2 and self.follows_first and starts[1] and starts[1].u is not None:
            del starts[1]
        return [start for start in starts if start]

    def own_tables(self) -> Iterator[NamedTable]:
        """Yields the table of each sublattice, even if the file has none here."""
        if not self.is_plain:
            for each in self.sublattices.values():
                yield NamedTable(each.sources[-1].name, each.table, each.sources[-1].keys)

    def own_sections(self, kind: str) -> Iterator[Section]:
        """Yields those of them in which the file has keys."""
        for name, own in zip(self.sublattices, self.own_tables()):
            if own.given:
                yield Section(own.name, kind, own.table, list(own.given), name)


class Composer:
    """Reads the Composition of each region.

    Args:
        kind: "model" or "material".
        data: The whole case, as it was written.
        shared: Its table of that kind.
        initial: Its [initial].
        context: What reading a value needs to know about the case.

    Attributes:
        base: The Composition of the cells of no region.
    """

    def __init__(self, kind: str, data: Data, shared: PhysicsTable, initial: InitialTable, context: Context) -> None:
        self._kind = kind
        self._context = context
        self._top = Written(kind, data[kind])
        self._of_sublattices = self._own(data.get("sublattices", {}), "sublattices", is_regional=False)
        self._start = None
        if initial.u or initial.file:
            self._start = GivenStart("initial.u" if initial.u else "initial.file", initial.u)

        self._alone = InForce(shared, [self._top], self._start)
        if self._of_sublattices:
            own = self._of_sublattices.items()
            sublattices = {name: self._in_force([self._top, written], self._alone) for name, written in own}
        else:
            refuse_pair_keys(shared, self._top.keys, kind, "the case has no [sublattices]")
            sublattices = {"": self._alone}
        self.base = Composition(self._top, shared, sublattices)

    def of_region(self, place: str, given: Data, of_sublattices: object = True) -> Composition:
        """Returns what a region is made of.

        Args:
            place: The dotted name of its table.
            given: Its keys of [model] or [material], and its u.
            of_sublattices: Its entry `sublattices`.
        """
        written = Written(place, given, is_regional=True)
        names = list(self._of_sublattices)
        tables = check_of_sublattices(of_sublattices, names, f"{place}.sublattices")
        if not names or of_sublattices is False:
            alone = self._in_force([self._top, written], self._alone)
            reason = "the region has sublattices = false" if names else "the case has no [sublattices]"
            refuse_pair_keys(alone.table, written.keys, place, reason)
            return Composition(written, alone.table, {next(iter(self.base.sublattices)): alone})

        shared = self._read(PARTIAL, [self._top, written])
        own = self._own({name: tables.get(name, {}) for name in names}, f"{place}.sublattices", is_regional=True)
        sublattices = {
            name: self._in_force([*inherited.sources, written, own[name]], inherited)
            for name, inherited in self.base.sublattices.items()
        }
        return Composition(written, shared, sublattices)

    @staticmethod
    def _own(tables: Mapping[str, Data], place: str, is_regional: bool) -> dict[str, Written]:
        return {name: Written(f"{place}.{name}", given, is_regional, is_own=True) for name, given in tables.items()}

    def _in_force(self, sources: list[Written], inherited: InForce) -> InForce:
        """Returns what holds with these tables, which begin with those of `inherited`."""
        # Where a sublattice is absent, nobody need say what it would be like.
        table = self._read(PARTIAL if self._of_sublattices else COMPLETE, sources)
        if self._of_sublattices and getattr(table, "Ms", None) != 0:
            table = self._read(COMPLETE, sources)
        start = inherited.start
        for source in sources[len(inherited.sources) :]:
            if "u" in source.given:
                u = validated(InitialTable, {"u": source.given["u"]}, self._context, source.name).u
                start = GivenStart(f"{source.name}.u", u, source.is_regional, source.is_own)
        result = InForce(table, sources, start)
        _check_curie_point(result, inherited)
        return result

    def _read(self, classes: Mapping[str, type[PhysicsTable]], sources: list[Written]) -> PhysicsTable:
        """Returns the table that some make together. A mistake is put down to the last that has any entry."""
        merged = {key: source.given[key] for source in sources for key in source.keys}
        named = [source for source in sources[1:] if source.given or not (source.is_regional and source.is_own)]
        return validated(classes[self._kind], merged, self._context, named[-1].name, TABLES)


def _check_curie_point(own: InForce, inherited: InForce) -> None:
    """Refuses another Tc beside an inherited table against the temperature, which has its Curie point built in."""
    Tc = getattr(inherited.table, "Tc", None)
    if Tc is None or Tc == own.table.Tc or not own.is_present or not own.sources[-1].is_regional:
        return
    if own.origin("Tc").startswith("relax"):  # That holds in the whole sample, and is checked against the table.
        return
    for key in ("chi", "m_equilibrium"):
        if getattr(own.table, key) and own.origin(key) == inherited.origin(key):
            raise InputError(
                f"{own.origin('Tc')}.Tc: differs from the Tc of the table {own.origin(key)}.{key}; give the region its "
                "own table, or move that one to its region"
            )


def hidden_keys(compositions: Sequence[Composition]) -> Iterator[tuple[str, str]]:
    """Yields the table's name and the key of whatever is written, but holds for no sublattice in any of these."""
    every = [own for each in compositions for own in each.sublattices.values()]
    sources = {source.name: source for own in every for source in own.sources}
    used = set()
    for composition in compositions:
        is_pair = len(composition.present) > 1
        for own in composition.sublattices.values():
            keys = own.table.declared() if own.is_present else ["Ms", "temperature", "equation", "demag"]
            used |= {(own.origin(key), key) for key in keys if is_pair or key not in PAIR_KEYS}
    for name, source in sources.items():
        yield from ((name, key) for key in source.keys if (name, key) not in used)
