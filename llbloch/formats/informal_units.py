"""Reads units as people write them, with no spaces or brackets: W/mK, J/m3K, rad/Ts, W/m-K or kAm-1.

All that follows a slash divides. Letters may be split in several ways, as mK is millikelvin or metre kelvin, so this
lists every reading, and the caller keeps that of the right kind.
"""

import re
from collections.abc import Iterator

#: The units that may be run together, and the prefixes that they take.
SYMBOLS = ("rad", "erg", "emu", "sec", "Hz", "Oe", "°C", "A", "G", "J", "K", "T", "W", "m", "s")
PREFIXES = ("", "f", "p", "n", "u", "μ", "m", "c", "k", "M", "G", "T")
#: What may follow a symbol: its power, and a sign of multiplication if another symbol comes next.
_SUFFIX = re.compile(r"(?:\^(-?\d))?(?:(?: ?[*.-] ?| )(?=[^\W\d_]|°))?")
#: No unit of ours has more factors. The limit keeps the search short.
MAX_FACTORS = 4


def readings(unit: str) -> list[str]:
    """Returns each product of powers that `unit` may stand for, in the form "W^1 m^-1 K^-1".

    Powers in `unit` must be written with ^. No symbol is taken twice, so that mm is never read as an area.
    """
    parts = [_without_brackets(part.strip()) for part in unit.split("/")]
    signs = [1] + [-1] * (len(parts) - 1)
    if len(parts) > 1 and parts[0] == "1":
        del parts[0], signs[0]
    products: list[dict[str, str]] = [{}]
    for part, sign in zip(parts, signs):
        products = [longer for product in products for longer in _extended(product, part, sign)]
    # A single factor has only its strict reading.
    return [" ".join(product.values()) for product in products if len(product) > 1]


def _without_brackets(text: str) -> str:
    return text[1:-1].strip() if text.startswith("(") and text.endswith(")") else text


def _extended(product: dict[str, str], text: str, sign: int) -> Iterator[dict[str, str]]:
    """Yields `product`, which holds factors by their symbols, with those of each way to split `text`."""
    if len(product) == MAX_FACTORS:
        return
    for symbol in SYMBOLS:
        for name in (prefix + symbol for prefix in PREFIXES):
            if symbol in product or not text.startswith(name):
                continue
            suffix = _SUFFIX.match(text, len(name))
            assert suffix  # It may be empty.
            power = int(suffix[1] or 1)
            # Whoever writes W/m K^-1 does not mean a second division.
            if sign < 0 and power < 0:
                continue
            longer = product | {symbol: f"{name}^{sign * power}"}
            rest = text[suffix.end() :]
            if rest:
                yield from _extended(longer, rest, sign)
            else:
                yield longer
