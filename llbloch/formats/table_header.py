"""Finds a table's two columns and their units, from whatever stands above its data."""

import re
from dataclasses import dataclass

from ..support.errors import InputError
from .table_rows import INFINITY, Row, is_number

MAX_PREAMBLE_LINES = 500

# Unit -> (factor, offset) to SI.
_RATIO = dict.fromkeys(["1", "si", "dimensionless", "unitless", "none"], (1.0, 0.0))
UNITS = {
    "time": {
        unit: (factor, 0.0)
        for factor, units in {
            3600.0: "h hr hour hours",
            60.0: "min minute minutes",
            1.0: "s sec secs second seconds",
            1e-3: "ms msec millisecond milliseconds",
            1e-6: "us usec microsecond microseconds",
            1e-9: "ns nsec nanosecond nanoseconds",
            1e-12: "ps psec picosecond picoseconds",
            1e-15: "fs fsec femtosecond femtoseconds",
        }.items()
        for unit in units.split()
    },
    "temperature": {
        **dict.fromkeys(["k", "kelvin"], (1.0, 0.0)),
        **dict.fromkeys(["mk", "millikelvin"], (1e-3, 0.0)),
        **dict.fromkeys(["c", "celsius"], (1.0, 273.15)),
        **dict.fromkeys(["f", "fahrenheit"], (5 / 9, 459.67 * 5 / 9)),
    },
    "m_equilibrium": _RATIO | dict.fromkeys(["ms", "m0"], (1.0, 0.0)) | {"%": (0.01, 0.0)},  # as in M/Ms
    "chi": _RATIO,
}
_NAMES = {
    "time": {"time", "times", "delay", "zeit", "temps", "tiempo"},
    "temperature": {"temperature", "temperatures", "temp", "te", "temperatur", "température", "temperatura"},
    "m_equilibrium": {"m", "me", "meq", "mequilibrium", "magnetisation", "magnetization"},
    "chi": {"chi", "χ", "susceptibility"},
}
# Any other word in a name without a unit might be a unit that is not known here.
_QUALIFIERS = re.compile(
    r"sample|elapsed|e|el|electron|lattice|spin|eq|equilibrium|reduced|normali[sz]ed|par|parallel|longitudinal|in"
)
_DERIVED = re.compile(r"delta|δ\w*|d|rise|change|diff\w*|inv|inverse|log\d*|ln|err|error|std|step|x?10+|x?1e\d*")
_NOT_SI = {
    "time": re.compile(r"(?<![\d.] )(?<![^\W_])([munpf]s|(milli|micro|nano|pico|femto)seconds?|minutes|hours)\b"),
    "temperature": re.compile(
        r"(?<![\d.])(?<![\d.] )(° ?[CF]|deg ?[CF]|(?i:celsius|fahrenheit)|(?<=[(\[])[CF](?=[)\]])|in C)\b"
    ),
}


@dataclass(frozen=True)
class Column:
    quantity: str
    index: int
    unit: str = ""


# The header


def find_layout(rows: list[Row], quantities: tuple[str, str]) -> tuple[list[Column], int, int]:
    """The two columns, the number of all columns, and the index of the first row after the header and the units."""
    columns: list[Column] = []
    header, best = -1, 0
    for start, row in enumerate(rows[:MAX_PREAMBLE_LINES]):
        # Above a header, a row such as "Range, 0, 100" is a setting of the instrument.
        if row.numbers() >= 2 and (columns or is_number(next(filter(None, row.cells)))):
            break
        found, certainty = _identify(row, quantities)
        if found and certainty >= best:
            header, columns, best = start, found, certainty
    else:
        raise InputError(
            f"there is no row of two numbers in its first {MAX_PREAMBLE_LINES} lines. "
            f"Give two columns, {quantities[0]} and {quantities[1]}, one row to a line."
        )
    if columns:
        width = len(rows[header].cells)
        for row in rows[header + 1 : start]:
            columns = _with_units(columns, row)
    else:
        width = 2
        columns = [Column(quantity, index) for index, quantity in enumerate(quantities)]
        _check_headerless(rows[:start], quantities)
    notes = rows[:start] + [row for row in rows[start:] if row.numbers() < 2]
    for column in columns:
        _check_unit(column, notes, rows[header])
    return columns, width, start


def _unit(text: str) -> str:
    return re.sub(r"^(°|deg(rees?)?)[ ._]*(?=\w)", "", text.lower().strip("()[] ")).strip("-")


def _label(cell: str, quantities: tuple[str, str]) -> tuple[str, str, int]:
    """A header cell's quantity, its unit, and how sure that is: 2 by name, 1 by unit alone, 0 not at all."""
    name, unit = cell[:200], ""
    if match := re.fullmatch(r"([^(\[]*)[(\[](.*)[)\]]", name) or re.fullmatch(r"([^/]*)/(.*)", name):
        name, unit = match[1], _unit(match[2])
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)
    words = [word for word in re.findall(r"[^\W_]+|[%/^]", name.lower()) if not re.fullmatch("deg(rees?)?", word)]
    if not unit and words and any(words[-1] in units for units in UNITS.values()) and not words[-1].isdigit():
        unit = words.pop()
    if any(_DERIVED.fullmatch(word) or word in "/^" for word in words):
        return "", unit, 0
    by_unit = [quantity for quantity in ("time", "temperature") if unit in UNITS[quantity]]
    named = [quantity for quantity, names in _NAMES.items() if names.intersection(words)]
    if not named and "t" in words:  # The unit, or else the case, tells t from T.
        named = by_unit or ["time" if "time" in quantities and re.search(r"\bt(\b|_)", name) else "temperature"]
    if len(named) == 1:
        others = [word for word in words if word not in _NAMES[named[0]] | {"t"} and not _QUALIFIERS.fullmatch(word)]
        return named[0], unit or " ".join(others), 2
    if by_unit and not named:
        return by_unit[0], unit, 1
    return {"x": quantities[0], "y": quantities[1], "value": quantities[1]}.get(" ".join(words), ""), unit, 1


def _identify(row: Row, quantities: tuple[str, str]) -> tuple[list[Column], int]:
    """The two columns if this row is a header, and how sure that is."""
    labels = [_label(cell, quantities) for cell in row.cells]
    needed = 1 if sum(map(bool, row.cells)) == 2 else 2
    matches = [[i for i, label in enumerate(labels) if label[0] == q and label[2] >= needed] for q in quantities]
    if not all(matches):
        return [], 0
    columns = []
    for quantity, indices in zip(quantities, matches):
        indices = [i for i in indices if not labels[i][1] or labels[i][1] in UNITS[quantity]] or indices
        if len(indices) > 1:
            names = " and ".join(repr(row.cells[i][:30]) for i in indices[:2])
            raise row.refuse(f"{names} could both be the {quantity}. Remove or rename one.")
        columns.append(Column(quantity, indices[0], labels[indices[0]][1]))
    return columns, sum(labels[column.index][2] for column in columns)


def _with_units(columns: list[Column], row: Row) -> list[Column]:
    """Apply a row between the header and the data, which must be a row of units or a comment."""
    result = []
    for column in columns:
        cell, known = row.cell(column.index), UNITS[column.quantity]
        unit = _unit(cell)
        if unit and unit not in known:
            if row.comment:
                return columns
            if any(is_number(row.cell(other.index)) for other in columns):
                raise next(filter(None, (bad_cell(row, other) for other in columns)))
            raise row.refuse(_unknown_unit(cell, column.quantity))
        if unit and column.unit in known and known[unit] != known[column.unit]:
            raise row.refuse(f"the unit {cell!r} contradicts the header's {column.unit!r}. Remove one of them.")
        result.append(Column(column.quantity, column.index, unit or column.unit))
    return result


def _unknown_unit(unit: str, quantity: str) -> str:
    choices = {"time": "s, ms, us, ns, ps or fs", "temperature": "K or °C"}.get(quantity, "1 (dimensionless, in SI)")
    return (
        f"{unit[:30]!r} is not a known unit of {quantity}. Use {choices}, as in '{quantity} ({choices.split()[0][0]})'."
    )


def _check_headerless(above: list[Row], quantities: tuple[str, str]) -> None:
    """The rows above the data must not be a header that was not understood, or damaged data."""
    for row in above:
        last = row is above[-1] and not row.comment
        damaged = last and (re.match(r"[+-]?\.?\d", row.cells[0]) or (row.numbers() and len(row.cells) == 2))
        if damaged or (not row.comment and is_number(row.cells[0])):
            raise row.refuse("a value is missing or is no number. Mend the row, or start it with # if it is a comment.")
        named = any(_label(cell, quantities)[2] == 2 for cell in row.cells)
        if len(row.cells) >= 2 and (last or (named and (row is above[-1] or len(row.cells) == 2))):
            raise row.refuse(
                f"cannot tell the columns from {', '.join(row.cells)[:60]!r}. "
                f"Name {quantities[0]} and {quantities[1]} in a header, or start a title with #."
            )


def _check_unit(column: Column, notes: list[Row], header: Row) -> None:
    if column.unit and column.unit not in UNITS[column.quantity]:
        raise header.refuse(_unknown_unit(column.unit, column.quantity))
    if not column.unit and column.quantity in _NOT_SI:  # A note such as "times in ps" must not be ignored.
        for row in notes:
            if match := _NOT_SI[column.quantity].search(" ".join([*row.cells, f"({row.cell(column.index)})"])):
                raise row.refuse(
                    f"it mentions {match[0]!r}, but the {column.quantity} column has no unit. "
                    f"State it in the header, as '{column.quantity} (unit)'."
                )


def bad_cell(row: Row, column: Column) -> InputError | None:
    cell = row.cell(column.index)
    if not cell:
        return row.refuse(f"the {column.quantity} is missing. Fill it in or remove the row.")
    if not is_number(cell) or (INFINITY.fullmatch(cell) and column.quantity != "chi"):
        return row.refuse(f"the {column.quantity} {cell[:30]!r} is not a finite number. Correct or remove the row.")
    return None
