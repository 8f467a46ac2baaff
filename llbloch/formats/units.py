"""Numbers with units, such as "5 nm". Pint converts them, and is loaded only when one is met."""

import contextlib
import functools
import math
import re
import unicodedata
from typing import TYPE_CHECKING, NamedTuple

from ..support.constants import MU_0, MU_B
from ..support.errors import InputError
from .informal_units import products, readings
from .text import plain

if TYPE_CHECKING:
    from pint import UnitRegistry
    from pint.facets.plain import PlainUnit

#: Longer text is not taken for a number with a unit, or for a unit.
MAX_TEXT_LENGTH = 80
MAX_UNIT_LENGTH = 40
#: The unit of a gyromagnetic ratio that multiplies H.
GYROMAGNETIC_UNIT = "m/(A s)"
#: A factor is found by converting a value so large that the offset of °C or °F is lost in its rounding.
LARGE_VALUE = 1e20

#: A number, with a power of ten as in 5e-9 or 5*10^-9, and whatever follows it.
_NUMBER = re.compile(
    r"(?P<mantissa>[-+]?(?:\d+\.?\d*|\.\d+))"
    r"(?:[eE](?P<exponent>[-+]?\d{1,3})|\* ?10(?:\^|\*\*)\(?(?P<power>[-+]?\d{1,3})\)?)?"
    r" ?(?P<unit>.*)"
)
#: What Pint is given to parse: names, products, quotients and powers of one digit.
_UNIT = re.compile(r"([^\W\d_]|[°%]|1/)(?:[^\W\d]|[°*/() ]|\^-?\d(?![\d^]))*")
#: Pint keeps the Gaussian units apart from SI, and has other meanings for some of these names.
_SPELLINGS = {
    r"\b([kmμu]?)(Oe|[oO]ersteds?)\b": r"\1si_oersted",
    r"\b([kmμu]?)(Gs?|[gG]auss)\b": r"\1si_gauss",
    r"\b(mu|μ|u)_?B\b": "si_bohr",
    r"\bergs\b": "erg",
    r"^° ?([CF])$": r"deg\1",
    "%": "percent",
}
_DEFINITIONS = (
    f"si_oersted = {250 / math.pi} A/m",
    "si_gauss = 1e-4 T",
    "emu = 1e-3 A m**2",
    f"si_bohr = {MU_B} J/T",
)


class Conversion(NamedTuple):
    """A change of unit, which turns a value into factor × value + offset."""

    factor: float
    offset: float = 0.0


def split(text: str) -> tuple[float, str] | None:
    """Returns the number and the unit, or None if the text does not look like those."""
    if len(text) > MAX_TEXT_LENGTH:
        return None
    match = _NUMBER.fullmatch(_tidy(text.replace(" ×", "×")))
    if not match:
        return None
    unit = match["unit"]
    if unit.startswith("1") and " 1/" not in text:  # Only a space tells the 1 of 1/s from a digit of the number.
        return None
    with_powers = _with_powers(unit)
    if not _UNIT.fullmatch(with_powers) and not products(with_powers):
        return None
    exponent = match["exponent"] or match["power"] or 0
    return float(f"{match['mantissa']}e{exponent}"), unit


def conversion(unit: str, target: str, magnetisation: bool = False) -> Conversion | None:
    """Returns the conversion from one unit to another, or None for a unit that is not known.

    Teslas stand for μ0 H or μ0 M. A unit of the wrong kind is refused.

    The strict reading comes first. Only if that does not fit the target is the unit read as people write it, with
    W/mK for W/(m K), and only if all such readings that fit agree.

    Args:
        unit: The unit as a user wrote it.
        target: The unit to convert to. If it is empty, only a percentage converts.
        magnetisation: Whether the value is a magnetisation, for which gauss is refused: it may mean M or 4πM.
    """
    strict = _parse(unit)
    found = _convert(strict, unit, target, magnetisation)
    if found:
        return found

    fitting = []
    for reading in readings(_tidy_with_powers(unit), _tidy_with_powers(target)):
        found = _convert(_parse(reading), unit, target, magnetisation)
        if found:
            fitting.append(found)
    if not all(math.isclose(other.factor, fitting[0].factor) for other in fitting):
        raise InputError(f"{unit!r} can be read in several ways; put spaces and brackets in it, as in {target}")
    if fitting:
        return fitting[0]
    if strict is None:
        return None
    remedy = f"in {target}" if target else "with no unit"
    raise InputError(f"{unit!r} is the wrong kind of unit; give it {remedy}")


def _convert(source: "PlainUnit | None", written: str, target: str, magnetisation: bool) -> Conversion | None:
    """Returns the conversion from Pint's unit `source`, which was read from `written`, if it is of the right kind."""
    if source is None:
        return None
    name = str(source)
    if magnetisation and "gauss" in name:
        raise InputError(f"{written!r} may mean M or 4πM. Give M in emu/cm³ or kA/m, or μ0 M in T")
    if not target and name != "percent":
        return None
    # A gyromagnetic ratio in Hz/T counts turns, and one in rad/(T s) does not.
    counts_turns = target == GYROMAGNETIC_UNIT and "hertz" in name and "radian" not in name
    radians = 2 * math.pi if counts_turns else 1.0

    quantity = _registry().Quantity
    for equivalent, factor in _equivalents(target):
        if source.dimensionality == equivalent.dimensionality:
            with contextlib.suppress(ArithmeticError, TypeError):
                offset = quantity(0.0, source).to(equivalent).magnitude
                large = quantity(LARGE_VALUE, source).to(equivalent).magnitude
                return Conversion(large / LARGE_VALUE * factor * radians, offset)
    return None


def _equivalents(target: str) -> list[tuple["PlainUnit", float]]:
    """Returns the target and the unit that differs from it by μ0, if any, each with its factor to the target."""
    unit = _parse(target)
    assert unit is not None  # Targets are our own.
    registry = _registry()
    unit_of_mu_0 = registry.parse_units("T") / registry.parse_units("A/m")
    equivalents = [(unit, 1.0)]
    if target == "A/m":
        equivalents.append((unit * unit_of_mu_0, 1 / MU_0))
    if target == GYROMAGNETIC_UNIT:
        equivalents.append((unit / unit_of_mu_0, MU_0))
    return equivalents


def _tidy(text: str) -> str:
    """Returns the text with plain characters and single spaces, and with m^2 for m²."""
    text = text.replace("º", "°")
    text = re.sub("[⁻⁰¹²³⁴-⁹]+", r"^\g<0>", text)
    text = plain(unicodedata.normalize("NFKC", text))
    return " ".join(text.split())


def _with_powers(unit: str) -> str:
    """Returns the unit with a ^ in each of cm3, m-1 and m**2."""
    return re.sub(r"(?<=[^\W\d])(?=-?\d)", "^", unit.replace("**", "^"))


def _tidy_with_powers(text: str) -> str:
    return _with_powers(_tidy(text))


@functools.cache
def _registry() -> "UnitRegistry":
    import pint

    registry: UnitRegistry = pint.UnitRegistry()
    for definition in _DEFINITIONS:
        registry.define(definition)
    return registry


@functools.lru_cache(256)
def _parse(unit: str) -> "PlainUnit | None":
    """Returns Pint's unit, or None if it knows none of this name."""
    text = _tidy_with_powers(unit)
    if len(text) > MAX_UNIT_LENGTH or (text and not _UNIT.fullmatch(text)):
        return None
    for spelling, name in _SPELLINGS.items():
        text = re.sub(spelling, name, text)
    registry = _registry()
    try:
        return registry.parse_units(text)
    except Exception:  # Pint's parser passes on whatever its tokenizer raises.
        return None
