"""The tables [interfaces.NAME]."""

from collections.abc import Mapping

from ...physics.heat_keys import CONDUCTANCE
from ...physics.keys import COUPLING, sublattice_name
from .. import values
from ..table import Table, setting

#: The keys that make an interface a thermal contact.
THERMAL_KEYS = ("conductance", "electron_conductance")


class InterfaceTable(Table):
    """[interfaces.NAME]: a cut between two regions, and what crosses it."""

    between: list[str] = setting(
        "The two regions, which must touch. If both are magnets, u may jump between them.", kind=values.two_names
    )
    J: float = setting(
        "The coupling: negative for an antiferromagnetic one, and 0 for none.", default=0.0, kind="number", **COUPLING
    )
    continuous: bool | None = setting(
        "Whether DMI and the current act across the cut. By default they do not, with a warning where that matters.",
        default=None,
        kind="flag",
    )
    conductance: float | None = setting(
        "The lattice's flux of heat for each kelvin of its jump. 0 insulates, and by default heat crosses freely.",
        default=None,
        **CONDUCTANCE,
    )
    electron_conductance: float | None = setting(
        "The same for the electrons, if both sides have them. By default they cross freely, unless `conductance` is 0.",
        default=None,
        **CONDUCTANCE,
    )
    sublattice: str | None = setting(
        "With `[sublattices]`: the one that `J` couples. By default it couples each that both sides have, in full.",
        default=None,
        kind=sublattice_name,
    )

    @property
    def is_contact(self) -> bool:
        """Whether a temperature may jump here."""
        return any(getattr(self, key) is not None for key in THERMAL_KEYS)

    def cuts_u(self, regions: Mapping[str, Table]) -> bool:
        """Returns whether u jumps here. `regions` has each region's [model] or [material].

        A thermal contact with a non-magnetic side has no u to cut.
        """
        has_two_magnets = all(getattr(regions[name], "Ms", None) != 0 for name in self.between)
        return has_two_magnets or not self.is_contact
