"""Finds a table's columns and their units, from whatever stands above its data."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..support.errors import InputError
from . import units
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
#: These quantities take any unit that converts to the one given.
SI = {"field": "A/m", "current": "A/m²", "source": "W/m³", "m_equilibrium": "A/m"}
#: Headers are often all in one case. Nobody means megatesla.
_RECASED = {u.lower(): u for u in "T mT uT Oe kOe G kG A/m kA/m A/m2 A/m^2 A/cm2 A/cm^2 emu/cm3 emu/cc W/m3".split()}  # noqa: SIM905
_NAMES = {
    quantity: re.compile(pattern)
    for quantity, pattern in {
        "time": "times?|delay|zeit|temps|tiempo",
        "temperature": "temp(eratures?|eratur|érature|eratura)?|te",
        "m_equilibrium": "(m?u0|4pi)?(m|ms|me|meq)|mequilibrium|magneti[sz]ation",
        "chi": "chi|χ|susceptibility",
        "field": "((m?u0)?h|b)(ext|app|applied)?[xyz]?|fields?[xyz]?|feld",
        "current": "(j|current)[xyz]?",
        "source": "source|power|heating|q|p|s",
    }.items()
}
# Any other word in a name without a unit might be a unit that is not known here.
_QUALIFIERS = re.compile(
    r"sample|elapsed|e|el|electron|lattice|spin|eq|equilibrium|reduced|normali[sz]ed|par|parallel|longitudinal|in|"
    r"(ext|app)?[xyz]|ext|external|app|applied|magnetic|density|heat|laser|pulse|m?u0"
)
_DERIVED = re.compile(r"delta|δ\w*|d|rise|change|diff\w*|inv|inverse|log\d*|ln|err|error|std|step|x?10+|x?1e\d*")
_NOT_SI = {
    "field": re.compile(r"(?<![\d.])(?<![\d.] )\b(mT|k?Oe|[kM]A/m|(?i:tesla|oersted|gauss))\b"),
    "current": re.compile(r"(?<![\d.])(?<![\d.] )\b([mkM]?A/cm|[kMGT]A/m)"),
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
    #: Its name in the header, in lower case.
    name: str = ""

    @property
    def axis(self) -> int | None:
        """The component that it holds."""
        match = re.search(r"(?:\b|[hbj]|ext|app|field|current)([xyz])\b", self.name)
        return "xyz".index(match[1]) if match else None

    @property
    def conversion(self) -> tuple[float, float] | None:
        """The factor and the offset to SI, if the unit is known."""
        if not self.unit or (simple := _simple(self.unit)) in UNITS.get(self.quantity, ()):
            return UNITS[self.quantity][simple] if self.unit else (1.0, 0.0)
        if self.quantity not in SI:
            return None
        may_lack_4pi = self.quantity == "m_equilibrium" and not re.search("4 ?pi|u0", self.name)
        try:
            return units.conversion(_RECASED.get(self.unit.lower(), self.unit), SI[self.quantity], may_lack_4pi)
        except InputError:
            return None


# The header


def find_layout(rows: list[Row], quantities: tuple[str, str], widths: Sequence[int]) -> tuple[list[Column], int, int]:
    """The wanted columns, the number of all columns, and the index of the first row after the header and the units.

    The second quantity may have any of `widths` columns.
    """
    columns: list[Column] = []
    header, best = -1, 0
    for start, row in enumerate(rows[:MAX_PREAMBLE_LINES]):
        # Above a header, a row such as "Range, 0, 100" is a setting of the instrument.
        if row.numbers() >= 2 and (columns or is_number(next(filter(None, row.cells)))):
            break
        found, certainty = _identify(row, quantities, widths)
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
        width = 1 + min(widths or [1], key=lambda n: abs(1 + n - len(rows[start].cells)))
        columns = [Column(quantities[index > 0], index) for index in range(width)]
        _check_headerless(rows[:start], quantities)
    notes = rows[:start] + [row for row in rows[start:] if row.numbers() < 2]
    for column in columns:
        _check_unit(column, notes, rows[header])
    return columns, width, start


def _unit(text: str) -> str:
    text = text.strip()
    return (text[1:-1] if text[:1] + text[-1:] in ("()", "[]") else text).strip().strip("-")


def _simple(unit: str) -> str:
    return re.sub(r"^(°|deg(rees?)?)[ ._]*(?=\w)", "", unit.lower())


def _label(cell: str, index: int, quantities: tuple[str, str]) -> tuple[Column, int]:
    """A header cell's column, and how sure its quantity is: 2 by name, 1 by unit alone, 0 not at all."""
    name, unit, names = cell[:200], "", {q: _NAMES[q] for q in ("time", "temperature", "chi", *quantities)}
    if match := re.fullmatch(r"([^(\[/]*)/? ?([(\[].*[)\]])", name) or re.fullmatch(r"([^/]*)/(.*)", name):
        name, unit = match[1], _unit(match[2])
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)
    words = [word for word in re.findall(r"[^\W_]+|[%/^]", name.lower()) if not re.fullmatch("deg(rees?)?", word)]
    if not unit and words and not words[-1].isdigit():
        # A last word such as h may be a name or a unit.
        is_name = names[quantities[1]].fullmatch(words[-1]) and not {"t", "time"} & set(words)
        is_field = words[-1] in _RECASED and any(names[quantities[1]].fullmatch(word) for word in words[:-1])
        if not is_name and (any(words[-1] in known for known in UNITS.values()) or (is_field and quantities[1] in SI)):
            unit = words.pop()
    column = Column("", index, unit, " ".join(words))
    if any(_DERIVED.fullmatch(word) or word in "/^" for word in words):
        return column, 0
    by_unit = [quantity for quantity in ("time", "temperature") if _simple(unit) in UNITS[quantity]]
    named = [quantity for quantity, pattern in names.items() if any(map(pattern.fullmatch, words))]
    if not named and "t" in words:  # The unit, or else the case, tells t from T.
        is_time = "time" in quantities and ("temperature" not in quantities or re.search(r"\bt(\b|_)", name))
        named = by_unit or ["time" if is_time else "temperature"]
    if len(named) == 1:
        others = [w for w in words if w != "t" and not names[named[0]].fullmatch(w) and not _QUALIFIERS.fullmatch(w)]
        return replace(column, quantity=named[0], unit=unit or " ".join(others)), 2
    if by_unit and not named:
        return replace(column, quantity=by_unit[0]), 1
    if unit and not named and quantities[1] in SI and replace(column, quantity=quantities[1]).conversion:
        return replace(column, quantity=quantities[1]), 1
    return replace(
        column, quantity=dict(zip(("x", "y", "value"), (*quantities, quantities[1]))).get(column.name, "")
    ), 1


def _identify(row: Row, quantities: tuple[str, str], widths: Sequence[int]) -> tuple[list[Column], int]:
    """The columns if this row is a header, and how sure that is."""
    labels = [_label(cell, index, quantities) for index, cell in enumerate(row.cells)]
    if widths and [column.name for column, _ in labels[1:]] == list("xyz")[: len(labels) - 1]:
        labels[1:] = [(replace(column, quantity=quantities[1]), 1) for column, _ in labels[1:]]
    if widths and any(column.quantity == quantities[1] and column.axis is not None for column, _ in labels):
        # Beside named components, a column with their unit must not be passed over.
        labels = [(column, 2 if column.quantity == quantities[1] else sure) for column, sure in labels]
    needed = 1 if sum(map(bool, row.cells)) - 1 in (1, *widths) else 2
    matches = [[column for column, sure in labels if column.quantity == q and sure >= needed] for q in quantities]
    if not all(matches):
        return [], 0
    times, values = matches
    columns = [_only(row, times), *(_components(row, values, widths) if widths else [_only(row, values)])]
    return columns, sum(labels[column.index][1] for column in columns[:2])


def _only(row: Row, columns: list[Column]) -> Column:
    columns = [column for column in columns if column.conversion] or columns
    if len(columns) > 1:
        names = " and ".join(repr(row.cells[column.index][:30]) for column in columns[:2])
        raise row.refuse(f"{names} could both be the {columns[0].quantity}. Remove or rename one.")
    return columns[0]


def _components(row: Row, columns: list[Column], widths: Sequence[int]) -> list[Column]:
    """Either each names its axis, or they are all there, in order."""
    if named := [column for column in columns if column.axis is not None]:
        if len({column.axis for column in named}) < 3 and (others := [c for c in columns if c.axis is None]):
            raise row.refuse(
                f"cannot tell which component {row.cells[others[0].index][:30]!r} is. Rename or remove it."
            )
        return [_only(row, [c for c in named if c.axis == axis]) for axis in dict.fromkeys(c.axis for c in named)]
    if len(columns) not in widths or len(columns) != len(row.cells) - 1:
        raise row.refuse(f"cannot tell which component of the {columns[0].quantity} each column holds. End their names "
                         'in x, y and z, or give the table as one entry, as in [0, "table.csv", 0].')  # fmt: skip
    return columns


def _with_units(columns: list[Column], row: Row) -> list[Column]:
    """Apply a row between the header and the data, which must be a row of units or a comment."""
    result = []
    for column in columns:
        cell = row.cell(column.index)
        stated = replace(column, unit=_unit(cell))
        if not stated.conversion:
            if row.comment:
                return columns
            if any(is_number(row.cell(other.index)) for other in columns):
                raise next(filter(None, (bad_cell(row, other) for other in columns)), row.refuse("is no row of units."))
            raise row.refuse(_unknown_unit(cell, column.quantity))
        if stated.unit and column.unit and column.conversion not in (None, stated.conversion):
            raise row.refuse(f"the unit {cell!r} contradicts the header's {column.unit!r}. Remove one of them.")
        result.append(stated if stated.unit else column)
    return result


def _unknown_unit(unit: str, quantity: str) -> str:
    choices = {
        "time": "s, ms, us, ns, ps or fs",
        "temperature": "K or °C",
        "field": "A/m, kA/m, T, mT or Oe",
        "m_equilibrium": "kA/m, A/m, emu/cm³, T for μ0 M, or 1 for M/Ms",
    }.get(quantity, SI.get(quantity, "1 (dimensionless, in SI)"))
    example = choices.split()[0].rstrip(",")
    return f"{unit[:30]!r} is not a known unit of {quantity}. Use {choices}, as in '{quantity} ({example})'."


def _check_headerless(above: list[Row], quantities: tuple[str, str]) -> None:
    """The rows above the data must not be a header that was not understood, or damaged data."""
    for row in above:
        last = row is above[-1] and not row.comment
        damaged = last and (re.match(r"[+-]?\.?\d", row.cells[0]) or (row.numbers() and len(row.cells) == 2))
        if damaged or (not row.comment and is_number(row.cells[0])):
            raise row.refuse("a value is missing or is no number. Mend the row, or start it with # if it is a comment.")
        named = any(_label(cell, 0, quantities)[1] == 2 for cell in row.cells)
        if len(row.cells) >= 2 and (last or (named and (row is above[-1] or len(row.cells) == 2))):
            raise row.refuse(
                f"cannot tell the columns from {', '.join(row.cells)[:60]!r}. "
                f"Name {quantities[0]} and {quantities[1]} in a header, or start a title with #."
            )


def _check_unit(column: Column, notes: list[Row], header: Row) -> None:
    if not column.conversion:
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
