"""The tables [interfaces.NAME]."""

from collections.abc import Mapping

from ...physics.keys import (
    COUPLING,
)
from .. import values
from ..table import Table, setting


class InterfaceTable(Table):
    """[interfaces.NAME]: a cut between two regions, and the coupling across it."""

    between: list[str] = setting("The two regions, which must touch. u may jump between them.", kind=values.two_names)
    J: float = setting(
        "The coupling: negative for an antiferromagnetic one, and 0 for none.", default=0.0, kind="number", **COUPLING
    )
    continuous: bool | None = setting(
        "Whether DMI and the current act across the cut. By default they do not, with a warning where that matters.",
        default=None,
        kind="flag",
    )

    def cuts_u(self, regions: Mapping[str, Table]) -> bool:
        """Returns whether u jumps here. `regions` has each region's [model] or [material]."""
        return True
