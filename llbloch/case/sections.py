"""The two views of a case's tables: as they are in force, and as they were written."""

from collections.abc import Collection
from typing import NamedTuple

from .table import Table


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
    #: The name of the sublattice that it is for, if it is not for all.
    sublattice: str = ""

    @property
    def is_of_relax(self) -> bool:
        """Whether it is [relax], or a table within that."""
        return self.name.partition(".")[0] == "relax"
