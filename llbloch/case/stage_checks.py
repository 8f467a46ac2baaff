"""Compares the stages of a case with each other, once each has been read as a case of its own."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Protocol

from ..support.errors import InputError
from ..support.keys import is_given
from ..support.suggest import suggest
from .composition import Composition
from .formulas import Formula
from .table import Table


class Tabled(Protocol):
    """What is needed here of a `CheckedCase`, which documents these."""

    @property
    def regions(self) -> Mapping[str, Table]: ...

    @property
    def all_interfaces(self) -> Mapping[str, Table]: ...

    @property
    def compositions(self) -> Mapping[str | None, Composition]: ...

    def sections(self) -> Iterator[Any]: ...


def check_same_sample(case: Tabled, stage: Tabled) -> None:
    """Refuses a stage that would need another mesh than the case, for u or for the temperatures."""
    for kind, known, wanted in (
        ("regions", case.regions, stage.regions),
        ("interfaces", case.all_interfaces, stage.all_interfaces),
    ):
        for name in wanted.keys() - known.keys():
            remedy = suggest(name, known) if known else f"give the case a table [{kind}.{name}]"
            raise InputError(f"{kind}.{name}: is not one of the case's, and all stages share one mesh; {remedy}")

    for region, composition in stage.compositions.items():
        _check_same_sublattices(case.compositions[region], composition)

    before = _tables(case)
    for name, table in _tables(stage).items():
        # A region that had no table [heat] of its own had the base one.
        old = before.get(name) or before.get(name.rpartition(".")[2])
        if old is not None:
            _check_same_shape(name, dict(old), dict(table))


def _check_same_sublattices(old: Composition, new: Composition) -> None:
    """Refuses the changes of one region that would move the outline of the magnet, or that of a sublattice."""
    if old.is_plain != new.is_plain:
        raise InputError(f"{new.written.name}.sublattices: must be false in all stages or in none")
    for name, own in new.sublattices.items():
        Ms = [getattr(each.table, "Ms", None) for each in (old.sublattices[name], own)]
        if Ms[0] != Ms[1] and not all(value and not isinstance(value, Formula) for value in Ms):
            raise InputError(
                f"{own.origin('Ms')}.Ms: sets the outline of the magnet, so a stage may change only a number above 0"
            )


def _check_same_shape(name: str, old: dict[str, Any], new: dict[str, Any]) -> None:
    """Refuses the changes of one table that would add or remove temperatures."""
    if is_given(old.get("electron_capacity")) != is_given(new.get("electron_capacity")):
        raise InputError(f"{name}.electron_capacity: must be 0 in all stages or in none")
    if (old.get("conductance") is None) != (new.get("conductance") is None):
        raise InputError(f"{name}.conductance: cuts the mesh of the temperatures, so give the case one too")


def switched_keys(stages: Sequence[Tabled]) -> set[str]:
    """Returns the coefficients that are zero in some stages, and not in others.

    A zero usually leaves its term out of the forms. These are kept, so that the stages share their compiled forms.
    """
    versions: dict[str, list[Table]] = defaultdict(list)
    for stage in stages:
        for name, table in _tables(stage).items():
            versions[name].append(table)
    return {key for tables in versions.values() for key in _switched_in(tables)}


def _switched_in(tables: Sequence[Table]) -> Iterable[str]:
    """Returns the switched coefficients of one table, which is given as each stage has it."""
    unset = {tuple(value is None for _, value in table) for table in tables}
    if len(unset) > 1:
        # A stage may then lack a key that a kept term needs.
        return []
    coefficients = [name for name, key in tables[0].declared().items() if key.kind == "coefficient"]
    return [name for name in coefficients if len({is_given(getattr(table, name)) for table in tables}) > 1]


def _tables(case: Tabled) -> dict[str, Table]:
    return {section.name: section.table for section in case.sections()}
