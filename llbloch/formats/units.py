"""Numbers with units, converted by Pint, which is loaded only when one is met."""

import contextlib
import functools
import math
import re
import unicodedata
from typing import Any

from ..support.constants import MU_0, MU_B
from ..support.errors import InputError
from .informal_units import products, readings
from .text import plain

_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[eE]([-+]?\d{1,3})|\* ?10(?:\^|\*\*)\(?([-+]?\d{1,3})\)?)? ?(.*)")
_UNIT = re.compile(r"([^\W\d_]|[°%]|1/)(?:[^\W\d]|[°*/() ]|\^-?\d(?![\d^]))*")
#: Pint keeps the Gaussian units apart from SI, and has other meanings for some of these names.
_SPELLINGS = {
    r"\b([kmμu]?)(Oe|[oO]ersteds?)\b": r"\1si_oersted", r"\b([kmμu]?)(Gs?|[gG]auss)\b": r"\1si_gauss",
    r"\b(mu|μ|u)_?B\b": "si_bohr", r"\bergs\b": "erg", r"^° ?([CF])$": r"deg\1", "%": "percent",
}  # fmt: skip
_DEFINITIONS = (f"si_oersted = {250 / math.pi} A/m", "si_gauss = 1e-4 T", "emu = 1e-3 A m**2", f"si_bohr = {MU_B} J/T")


def split(text: str) -> tuple[float, str] | None:
    """The number and the unit, if the text looks like that."""
    match = _NUMBER.fullmatch(_tidy(text.replace(" ×", "×"))) if len(text) <= 80 else None
    if not match or (match[4].startswith("1") and " 1/" not in text):
        return None
    unit = _with_powers(match[4])
    if not (_UNIT.fullmatch(unit) or products(unit)):
        return None
    return float(f"{match[1]}e{match[2] or match[3] or 0}"), match[4]


def conversion(unit: str, target: str, magnetisation: bool = False) -> tuple[float, float] | None:
    """The factor and the offset that give `target`, or None for a unit that is not known.

    Teslas stand for μ0 H or μ0 M. A unit of the wrong kind is refused.

    The strict reading comes first. Only if that does not fit the target is the unit read as people write it, with
    W/mK for W/(m K), and only if all such readings that fit agree.
    """
    strict = _parse(unit)
    if strict is not None and (found := _convert(strict, unit, target, magnetisation)):
        return found
    informal = [_parse(reading) for reading in readings(_tidy_powers(unit), _tidy_powers(target))]
    conversions = [_convert(source, unit, target, magnetisation) for source in informal if source is not None]
    fitting = [found for found in conversions if found]
    if not all(math.isclose(factor, fitting[0][0]) for factor, _ in fitting):
        raise InputError(f"{unit!r} can be read in several ways; put spaces and brackets in it, as in {target}")
    if fitting:
        return fitting[0]
    if strict is None:
        return None
    raise InputError(f"{unit!r} is the wrong kind of unit; give it {f'in {target}' if target else 'with no unit'}")


def _convert(source: Any, text: str, target: str, magnetisation: bool) -> tuple[float, float] | None:
    """The factor and the offset from Pint's unit `source`, which was read from `text`, if it is of the right kind."""
    if magnetisation and "gauss" in str(source):
        raise InputError(f"{text!r} may mean M or 4πM. Give M in emu/cm³ or kA/m, or μ0 M in T")
    wanted, quantity, tesla = _parse(target), _registry().Quantity, _parse("T") / _parse("A/m")
    # A gyromagnetic ratio in Hz/T counts turns, and one in rad/(T s) does not.
    turns = 2 * math.pi if target == "m/(A s)" and "hertz" in str(source) and "radian" not in str(source) else 1.0
    bridges = {"A/m": [(wanted * tesla, 1 / MU_0)], "m/(A s)": [(wanted / tesla, MU_0)]}
    for other, factor in [(wanted, 1.0), *bridges.get(target, [])]:
        if source.dimensionality == other.dimensionality and (target or str(source) == "percent"):
            with contextlib.suppress(ArithmeticError, TypeError):
                offset, large = (quantity(value, source).to(other).magnitude for value in (0.0, 1e20))
                return large / 1e20 * factor * turns, offset
    return None


def _tidy(text: str) -> str:
    superscripts = re.sub("[⁻⁰¹²³⁴-⁹]+", lambda match: "^" + match[0], text)
    return " ".join(plain(unicodedata.normalize("NFKC", superscripts.replace("º", "°"))).split())


def _tidy_powers(text: str) -> str:
    return _with_powers(_tidy(text))


def _with_powers(unit: str) -> str:
    """cm3, m-1 and m**2 all get a ^."""
    return re.sub(r"(?<=[^\W\d])(?=-?\d)", "^", unit.replace("**", "^"))


@functools.cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry()
    for definition in _DEFINITIONS:
        registry.define(definition)
    return registry


@functools.lru_cache(256)
def _parse(unit: str) -> Any:
    text = _tidy_powers(unit)
    if len(text) > 40 or (text and not _UNIT.fullmatch(text)):
        return None
    for spelling, name in _SPELLINGS.items():
        text = re.sub(spelling, name, text)
    registry = _registry()
    try:
        return registry.parse_units(text)
    except Exception:  # Pint's parser passes on whatever its tokenizer raises.
        return None
