"""Reads the lists of values that `llbloch sweep` is given with --vary."""

import math
import re

from ..case.reader import parse_setting
from ..support.errors import InputError

#: The most runs in a sweep. A longer list is more likely a slip than meant, and would fill the memory.
MAX_RUNS = 100_000
#: A string in quotes, or else any one character.
TOKEN = re.compile(r""""[^"]*"|'[^']*'|.""", re.DOTALL)
#: A range whose last step overshoots its end by this fraction of a step, which can only be rounding, still takes it.
ROUNDING = 1e-9
#: A range's values are rounded to so many digits, so that three steps of 0.1 are 0.3.
DIGITS = 12


def parse_variation(text: str) -> tuple[str, list[object]]:
    """Returns the key and the values in KEY=A,B,C.

    A value is read as by --set. 1..100 is a range, and 300..900..50 is one with a step.
    """
    key, equals, rest = text.partition("=")
    items = _split_at_commas(rest)
    if not equals or not key.strip() or not all(item.strip() for item in items):
        raise InputError(f"--vary {text!r}: expected KEY=A,B,C, as in --vary noise.seed=1..10")
    values: list[object] = []
    for item in items:
        values += _range(item) or [_value(item)]
    return key.strip(), values


def _split_at_commas(text: str) -> list[str]:
    """Returns the text between the commas that are in no brackets and no quotes."""
    items = [""]
    depth = 0
    for token in TOKEN.findall(text):
        if token in ("(", "[", "{"):
            depth += 1
        elif token in (")", "]", "}"):
            depth -= 1
        if token == "," and depth == 0:
            items.append("")
        else:
            items[-1] += token
    return items


def _value(text: str) -> object:
    _, value = parse_setting(f"key={text}")
    return value


def _range(item: str) -> list[float]:
    """Returns the values in FIRST..LAST or FIRST..LAST..STEP, or none if the item is something else, such as a path."""
    parts = item.split("..")
    if len(parts) not in (2, 3):
        return []
    numbers = []
    for number in map(_value, parts):
        if isinstance(number, bool) or not isinstance(number, int | float) or not math.isfinite(number):
            return []
        numbers.append(number)

    first, last = numbers[:2]
    has_step = len(numbers) == 3
    step = numbers[2] if has_step else 1
    count = (last - first) / step + 1 if step else 0
    is_whole = isinstance(first, int) and isinstance(last, int)
    if not 1 <= count <= MAX_RUNS or not (has_step or is_whole):
        raise InputError(
            f"--vary: {item!r} is no range of up to {MAX_RUNS:,} values; write 1..10, or 0..1..0.25 with a step"
        )
    values = [first + i * step for i in range(int(count + ROUNDING))]
    return [float(f"{value:.{DIGITS}g}") if isinstance(value, float) else value for value in values]
