"""The quantities that a table may hold, with the names and the units that headers give them.

Times and temperatures have their units listed here, and do not go through Pint. Headers write PS, C and DEG F, which
Pint takes for other units or for none, and a run with such a table need not wait for Pint to load.
"""

import re
from typing import NamedTuple

from ..support.errors import InputError
from .units import Conversion, conversion

_CASED_UNITS = "T mT uT Oe kOe G kG A/m kA/m A/m2 A/m^2 A/cm2 A/cm^2 emu/cm3 emu/cc W/m3"
#: The spelling that Pint needs, by its lower case. Headers are often all in one case, and nobody means megatesla.
PINT_SPELLINGS = {unit.lower(): unit for unit in _CASED_UNITS.split()}


class Quantity(NamedTuple):
    """What a column may hold.

    Attributes:
        name: Its name in messages, and for `read_table`.
        words: A pattern for the words that name it in a header, in lower case.
        advice: The units that a refusal suggests.
        units: The units that are known without Pint, as patterns for their spellings in lower case.
        si_unit: If there is one, the quantity also takes any unit that Pint converts to it.
    """

    name: str
    words: str
    advice: str
    units: dict[str, Conversion] = {}
    si_unit: str = ""

    def is_among(self, *words: str) -> bool:
        """Returns whether any of the words names this quantity."""
        return any(re.fullmatch(self.words, word) for word in words)

    def listed(self, unit: str) -> Conversion | None:
        """Returns the conversion to SI of one of `units`, in any case."""
        return next((found for pattern, found in self.units.items() if re.fullmatch(pattern, unit.lower())), None)

    def to_si(self, unit: str, column_name: str = "") -> Conversion | None:
        """Returns the conversion to SI, or None if the unit is not one of this quantity's. No unit means SI."""
        if not unit:
            return Conversion(1.0)
        listed = self.listed(re.sub(r"^(°|deg(rees?)?)[ ._]*(?=\w)", "", unit.lower()))
        if listed or not self.si_unit:
            return listed
        may_lack_4pi = self is MAGNETISATION and not re.search("4 ?pi|u0", column_name)
        try:
            return conversion(PINT_SPELLINGS.get(unit.lower(), unit), self.si_unit, may_lack_4pi)
        except InputError:
            return None


_TIME_UNITS = {
    "h|hr|hours?": Conversion(3600.0),
    "min|minutes?": Conversion(60.0),
    "s|secs?|seconds?": Conversion(1.0),
    "ms|msec|milliseconds?": Conversion(1e-3),
    "us|usec|microseconds?": Conversion(1e-6),
    "ns|nsec|nanoseconds?": Conversion(1e-9),
    "ps|psec|picoseconds?": Conversion(1e-12),
    "fs|fsec|femtoseconds?": Conversion(1e-15),
}
_TEMPERATURE_UNITS = {
    "k|kelvin": Conversion(1.0),
    "mk|millikelvin": Conversion(1e-3),
    "c|celsius": Conversion(1.0, offset=273.15),
    "f|fahrenheit": Conversion(5 / 9, offset=459.67 * 5 / 9),
}
_RATIOS = {"1|si|dimensionless|unitless|none": Conversion(1.0)}

TIME = Quantity("time", "times?|delay|zeit|temps|tiempo", "s, ms, us, ns, ps or fs", _TIME_UNITS)
TEMPERATURE = Quantity("temperature", "temp(eratures?|eratur|érature|eratura)?|t[el]", "K or °C", _TEMPERATURE_UNITS)
CHI = Quantity("chi", "chi|χ|susceptibility", "1 (dimensionless, in SI)", _RATIOS)
MAGNETISATION = Quantity(
    "m_equilibrium",
    "(m?u0|4pi)?(m|ms|me|meq)|mequilibrium|magneti[sz]ation",
    "kA/m, A/m, emu/cm³, T for μ0 M, or 1 for M/Ms",
    _RATIOS | {"ms|m0": Conversion(1.0), "%": Conversion(0.01)},  # In M/Ms, the unit is Ms.
    si_unit="A/m",
)
_FIELD_WORDS = "((m?u0)?h|b)(ext|app|applied)?[xyz]?|fields?[xyz]?|feld"
FIELD = Quantity("field", _FIELD_WORDS, "A/m, kA/m, T, mT or Oe", si_unit="A/m")
CURRENT = Quantity("current", "(j|current)[xyz]?", "A/m²", si_unit="A/m²")
SOURCE = Quantity("source", "source|power|heating|q|p|s", "W/m³", si_unit="W/m³")
CAPACITY = Quantity("capacity", "capacity|c[elpv]?", "J/(m³ K)", si_unit="J/(m³ K)")
CONDUCTIVITY = Quantity("conductivity", "conductivity|(k|κ|kappa)[el]?", "W/(m K)", si_unit="W/(m K)")
COUPLING = Quantity("coupling", "coupling|g(ep|el)?", "W/(m³ K)", si_unit="W/(m³ K)")
#: Those of the heat equation that a table gives against the temperature.
THERMAL = (CAPACITY, CONDUCTIVITY, COUPLING)
QUANTITIES = {known.name: known for known in (TIME, TEMPERATURE, CHI, MAGNETISATION, FIELD, CURRENT, SOURCE, *THERMAL)}
#: That of a column which holds none of ours.
UNKNOWN = Quantity("", words="", advice="")

#: A unit that follows a number belongs to that number, as in the title "50 fs pulse", and says nothing of a column.
_AFTER_NO_NUMBER = r"(?<![\d.])(?<![\d.] )"
#: How a note such as "times are in ps" mentions a unit other than SI.
NOT_SI = {
    "time": r"(?<![\d.] )(?<![^\W_])([munpf]s|(milli|micro|nano|pico|femto)seconds?|minutes|hours)\b",
    "temperature": _AFTER_NO_NUMBER + r"(° ?[CF]|deg ?[CF]|(?i:celsius|fahrenheit)|(?<=[(\[])[CF](?=[)\]])|in C)\b",
    "field": _AFTER_NO_NUMBER + r"\b(mT|k?Oe|[kM]A/m|(?i:tesla|oersted|gauss))\b",
    "current": _AFTER_NO_NUMBER + r"\b([mkM]?A/cm|[kMGT]A/m)",
}
