"""Reads one cell of a header, such as "Delay (ps)", "T / °C" or "Hx_mT", as a name, a unit and a quantity.

The unit is in brackets, after a slash, or the last word. The quantity follows from the first rule that applies:

1. A name with a word such as "delta" or "error" is something derived, and none of ours.
2. A word of the name names the quantity. A bare t or T is told by its unit, or else by its case.
3. The unit fits the quantity.
4. The name is x, y or value.
"""

import re
from dataclasses import dataclass

from .table_quantities import CHI, PINT_SPELLINGS, QUANTITIES, TEMPERATURE, THERMAL, TIME, UNKNOWN, Quantity
from .table_rows import INFINITY, Row, is_number
from .units import Conversion

#: Only this much of a cell is read as a label.
MAX_LABEL_LENGTH = 200

_UNIT_IN_BRACKETS = re.compile(r"(?P<name>[^(\[/]*)/? ?(?P<unit>[(\[].*[)\]])")
_UNIT_AFTER_SLASH = re.compile(r"(?P<name>[^/]*)/?(?P<unit>.*)")
_DERIVED = re.compile(r"delta|δ\w*|d|rise|change|diff\w*|inv|inverse|log\d*|ln|err|error|std|step|x?10+|x?1e\d*|[/^]")
#: The words that leave a name's meaning as it is. Any other might be a unit that is not known here, as in "time_days".
_QUALIFIERS = re.compile(
    r"t|sample|elapsed|e|el|electron|lattice|spin|eq|equilibrium|reduced|normali[sz]ed|par|parallel|longitudinal|in|"
    r"(ext|app)?[xyz]|ext|external|app|applied|magnetic|density|heat|laser|pulse|m?u0|thermal|volumetric|phonon"
)


@dataclass(frozen=True)
class Column:
    """A column of a table.

    Attributes:
        index: Its place in a row.
        quantity: What it holds.
        name: The words of its name, in lower case.
        unit: Its unit as the file has it. Without one it is in SI.
        is_named: Whether its name gave the quantity, which is better evidence than a unit.
    """

    index: int
    quantity: Quantity
    name: str = ""
    unit: str = ""
    is_named: bool = False

    def axis(self) -> int | None:
        """Returns the component that its name says it holds."""
        match = re.search(r"(?:\b|[hbj]|ext|app|field|current)([xyz])\b", self.name)
        return "xyz".index(match[1]) if match else None

    def to_si(self) -> Conversion | None:
        """Returns the conversion to SI, or None if the unit is not known."""
        return self.quantity.to_si(self.unit, self.name)

    def require_number(self, row: Row) -> None:
        """Refuses a row with no finite number in this column. Only χ may be infinite, as at the Curie point."""
        cell = row.cell(self.index)
        name = self.quantity.name
        if not cell:
            raise row.refusal(f"the {name} is missing. Fill it in or remove the row.")
        if not is_number(cell) or (INFINITY.fullmatch(cell) and self.quantity is not CHI):
            raise row.refusal(f"the {name} {cell[:30]!r} is not a finite number. Correct or remove the row.")


def bare_unit(text: str) -> str:
    """Returns a unit without its brackets. A dash stands for no unit."""
    if text[:1] + text[-1:] in ("()", "[]"):
        text = text[1:-1]
    return text.strip().strip("-")


def read_label(label: str, index: int, x: Quantity, y: Quantity) -> Column:
    """Returns the column that a cell of a header describes, in a table of y against x."""
    label = label[:MAX_LABEL_LENGTH]
    parts = _UNIT_IN_BRACKETS.fullmatch(label) or _UNIT_AFTER_SLASH.fullmatch(label)
    assert parts  # The slash may be missing.
    written_name = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", parts["name"])  # TimePs is two words.
    words = re.findall(r"[^\W_]+|[%/^]", written_name.lower())
    words = [word for word in words if word not in ("deg", "degree", "degrees")]
    unit = bare_unit(parts["unit"].strip())
    if words and not unit and _ends_in_unit(words, y):
        unit = words.pop()
    name = " ".join(words)

    candidates = [TIME, TEMPERATURE, CHI, y]
    named = [known for known in QUANTITIES.values() if known in candidates and known.is_among(*words)]
    if len(named) > 1 or any(map(_DERIVED.fullmatch, words)):
        return Column(index, UNKNOWN, name, unit)

    by_unit = [known for known in (TIME, TEMPERATURE) if unit and known.to_si(unit)]
    if named or "t" in words:
        # Only a table of the temperature against time has both t and T.
        is_capital_t = y is TEMPERATURE and not re.search(r"\bt(\b|_)", written_name)
        quantity = [*named, *by_unit, y if is_capital_t else x][0]
        other_words = [word for word in words if not quantity.is_among(word) and not _QUALIFIERS.fullmatch(word)]
        return Column(index, quantity, name, unit or " ".join(other_words), is_named=True)

    if unit and not by_unit and y.si_unit and y.to_si(unit, name):
        by_unit = [y]
    by_placeholder = {"x": x, "y": y, "value": y}.get(name, UNKNOWN)
    return Column(index, by_unit[0] if by_unit else by_placeholder, name, unit)


def _ends_in_unit(words: list[str], y: Quantity) -> bool:
    """Returns whether the last word is a unit. The h of "applied H" is a name, but that of "time_h" is hours."""
    *others, last = words
    if y in THERMAL and TEMPERATURE.is_among(*others):  # K and C also name a conductivity and a capacity.
        return bool(TEMPERATURE.listed(last))
    if last.isdigit() or (y.is_among(last) and not {"t", "time"} & set(words)):
        return False
    is_unit_of_y = bool(y.si_unit) and y.is_among(*others) and last in PINT_SPELLINGS
    return is_unit_of_y or any(known.listed(last) for known in QUANTITIES.values())
