"""What may stand in [sublattices.NAME], and in the tables of that name within a region or [relax]."""

from collections.abc import Collection, Iterable, Mapping, Sequence

from ...physics.pair_keys import PairKeys, check_name
from ...support.errors import InputError
from ...support.keys import is_given, keys
from ...support.phrases import listed
from ...support.suggest import suggest
from ..table import Table
from ..toml import Data
from .interfaces import InterfaceTable

#: The keys of [model] and [material] that couple the two.
PAIR_KEYS = tuple(keys(PairKeys))
#: What no sublattice may have to itself, and the remedy.
OF_THE_PAIR = {
    "temperature": "set it in [material] or in a region",
    **dict.fromkeys(("equation", "demag"), "set it in [material]"),
    **dict.fromkeys(PAIR_KEYS, "set it in [material] or [model], or in a region"),
    "pinned": "set it in a region",
    "heat": "set it in [heat], or in that of a region",
    "noise": "set it in [noise]",
    "normalise": "set it in [initial]",
    "spin_torque": 'set it in [spin_torque], where sublattice = "NAME" restricts it to one',
}


def check_sublattices(tables: Mapping[str, Data]) -> None:
    """Refuses any but two tables [sublattices.NAME], with names that suit columns."""
    if len(tables) != 2:
        found = f"{len(tables)}: {listed(list(tables))}" if tables else "none"
        raise InputError(
            f"sublattices: there must be two tables [sublattices.NAME], but the case has {found}; "
            "a magnet with one sublattice needs none"
        )
    for name, given in tables.items():
        check_name(name)
        _check_own_keys(given, f"sublattices.{name}")


def check_of_sublattices(given: object, names: Sequence[str], place: str) -> dict[str, Data]:
    """Returns the tables in the entry `sublattices` of a region. `names` are those of the case's sublattices."""
    if isinstance(given, bool):
        return {}
    if not isinstance(given, dict) or not all(isinstance(table, dict) for table in given.values()):
        raise InputError(f"{place}: must be false, for one ordinary magnet, or hold tables as in [{place}.NAME]")
    for name, table in given.items():
        check_known(name, names, f"{place}.{name}")
        _check_own_keys(table, f"{place}.{name}")
    return given


def check_known(name: str | None, names: Sequence[str], place: str) -> None:
    """Refuses a name that is not one of the case's sublattices. None stands for all of them."""
    if name is not None and name not in names:
        remedy = suggest(name, names) if names else "it has no [sublattices], so add the two or remove this"
        raise InputError(f"{place}: {name!r:.60} is not one of the case's sublattices; {remedy}")


def check_names_differ(names: Iterable[str], others: Mapping[str, Collection[str]]) -> None:
    """Refuses a sublattice whose columns would be those of something else. `others` has names by what they name."""
    for name in names:
        for what, taken in others.items():
            if name in taken:
                raise InputError(
                    f"sublattices.{name}: is also the name of a {what}, and both would have the column {name}_ux; "
                    "rename one of the two"
                )


def check_coupled(place: str, table: InterfaceTable, sides: Sequence[Collection[str]]) -> None:
    """Refuses an interface whose named sublattice is on neither side. `sides` has the sublattices of each."""
    if table.sublattice and not any(table.sublattice in names for names in sides):
        raise InputError(
            f"{place}.sublattice: neither {' nor '.join(table.between)} has {table.sublattice}; name the other, or none"
        )


def check_ordered(place: str, present: Mapping[str, Table], J: object) -> None:
    """Refuses a part of an `llb` sample that has no Curie point. `present` has the table of each of its sublattices."""
    if not present or any(getattr(table, "Tc", None) != 0 for table in present.values()):
        return
    if len(present) == 1:
        raise InputError(f"{place}: has only {next(iter(present))}, whose Tc is 0, so nothing orders it; give it a Tc")
    if not is_given(J):
        raise InputError(
            f"{place}: Tc is 0 for both sublattices, and so is sublattice_coupling, so nothing orders them"
        )


def refuse_pair_keys(table: Table, given: Collection[str], place: str, reason: str) -> None:
    """Refuses a table that couples two sublattices, where for some `reason` there is only one."""
    for key in PAIR_KEYS:
        if key in given and is_given(getattr(table, key)):
            raise InputError(
                f"{place}.{key}: couples two sublattices, but {reason}; remove it, or give two [sublattices.NAME]"
            )


def refuse_singular(given: Data, prefix: str = "") -> None:
    """Refuses `sublattice` for `sublattices`. Other tables have such a key, so it would count as misplaced."""
    if "sublattice" in given:
        raise InputError(f"{prefix}sublattice: unknown key; did you mean 'sublattices'?")


def _check_own_keys(given: Data, place: str) -> None:
    for key in given:
        if key in OF_THE_PAIR:
            raise InputError(f"{place}.{key}: belongs to both sublattices, and not to one; {OF_THE_PAIR[key]}")
