"""Reads units as people write them, with no spaces or brackets: W/mK, J/m3K, rad/Ts, W/m-K or kAm-1.

All that follows a slash divides. Letters may be split in several ways, as mK is millikelvin or metre kelvin. A way
counts only if it has the same factors as a usual unit of the quantity, whatever their prefixes and order. The right
dimension would not be enough, since by that test mrad, as metre radian, is a length.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

#: The symbols that may be run together, each with the SI symbol in whose place it may stand.
SYMBOLS = {symbol: symbol for symbol in ("A", "Hz", "J", "K", "T", "W", "m", "rad", "s")}
SYMBOLS |= {"erg": "J", "sec": "s", "°C": "K", "G": "T", "Oe": "T"}
PREFIXES = ("", "f", "p", "n", "u", "μ", "m", "c", "k", "M", "G", "T")
#: The usual units of a quantity, besides the one that it is converted to.
ALSO_USUAL = {"m/(A s)": ("rad/(T s)", "1/(T s)", "Hz/T"), "μB": ("A m^2", "J/T")}
#: What may follow a symbol: its power, and a sign of multiplication if another symbol comes next.
_SUFFIX = re.compile(r"(?:\^(-?\d))?(?:(?: ?[*.-] ?| )(?=[^\W\d_]|°))?")
#: No usual unit has more factors. The limit keeps the search short.
MAX_FACTORS = 3


class Factor(NamedTuple):
    """One symbol of a unit, with its power."""

    #: As it was written, with its prefix.
    name: str
    si_symbol: str
    power: int


def readings(unit: str, target: str) -> list[str]:
    """Returns what `unit` may mean for a quantity in `target`, in the form "W^1 m^-1 K^-1".

    Powers in both must be written with ^.
    """
    usual_shapes = []
    for usual in (target, *ALSO_USUAL.get(target, ())):
        usual_shapes += [_shape(product) for product in products(usual)]
    return [_spelled_out(product) for product in products(unit) if _shape(product) in usual_shapes]


def products(unit: str) -> list[list[Factor]]:
    """Returns every way to split `unit` into factors."""
    numerator, *denominators = (_without_brackets(part.strip()) for part in unit.split("/"))
    found = list(_extended([], numerator, 1))
    if numerator == "1" and denominators:
        found = [[]]
    for denominator in denominators:
        found = [longer for product in found for longer in _extended(product, denominator, -1)]
    return found


def _spelled_out(product: list[Factor]) -> str:
    return " ".join(f"{factor.name}^{factor.power}" for factor in product)


def _shape(product: list[Factor]) -> list[tuple[str, int]]:
    """Returns what is left of a product without its prefixes and its order."""
    return sorted((factor.si_symbol, factor.power) for factor in product)


def _without_brackets(text: str) -> str:
    return text[1:-1].strip() if text.startswith("(") and text.endswith(")") else text


def _extended(product: list[Factor], text: str, sign: int) -> Iterator[list[Factor]]:
    """Yields `product` with the factors of each way to split `text`, whose powers are multiplied by `sign`."""
    if len(product) == MAX_FACTORS:
        return
    for symbol, si_symbol in SYMBOLS.items():
        for prefix in PREFIXES:
            name = prefix + symbol
            if not text.startswith(name):
                continue
            suffix = _SUFFIX.match(text, len(name))
            assert suffix  # It may be empty.
            power = sign * int(suffix[1] or 1)
            longer = [*product, Factor(name, si_symbol, power)]
            rest = text[suffix.end() :]
            if rest:
                yield from _extended(longer, rest, sign)
            else:
                yield longer
