"""Two-column tables as instruments and spreadsheets save them.

The reader finds the delimiter, then the header and its units, then the rows. It skips only what is clearly no data,
and refuses what could be read in two ways.
"""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from llbloch.errors import InputError
from llbloch.io.text import plain, read_text

MAX_TABLE_BYTES = 8 * 2**20
MAX_LINES = 200_000
MAX_LINE_LENGTH = 10_000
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

_MISSING = r"(?:[+-]?nan|n/?a|null|none|#(?:n/a|nv|div/0!|value!|ref!|num!|name\?))(?!\w)"
_COMMENT = re.compile(rf'\s*(?!"?{_MISSING})("?)(?:#+|%|//|!)\s*', re.I)
_SUMMARY = re.compile(r"(total|sum|mean|average|avg|median|min(imum)?|max(imum)?|std\w*|count|rows)\b|.*:$", re.I)
_PROSE = re.compile(rf"(?!{_MISSING}|[+-]?inf(inity)?\b)\W*(\d+ )?[^\W\d]{{2}}", re.I)
_INFINITY = re.compile(r"\+?(inf|infinity|∞)", re.I)
_NOT_SI = {
    "time": re.compile(r"(?<![\d.] )(?<![^\W_])([munpf]s|(milli|micro|nano|pico|femto)seconds?|minutes|hours)\b"),
    "temperature": re.compile(
        r"(?<![\d.])(?<![\d.] )(° ?[CF]|deg ?[CF]|(?i:celsius|fahrenheit)|(?<=[(\[])[CF](?=[)\]])|in C)\b"
    ),
}
# By decimal mark. The other mark, a space or an apostrophe may group thousands.
_NUMBERS = {
    mark: re.compile(rf"[+-]?((\d+|[1-9]\d{{0,2}}([{other} '’]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)([eEdD][+-]?\d+)?")
    for mark, other in (".,", ",.")
}
_SYMBOLS = str.maketrans({"µ": "u", "μ": "u", "º": "°", "˚": "°", "℃": "°C", "℉": "°F"})


@dataclass(frozen=True)
class _Row:
    line: int
    cells: list[str]  # without trailing empty ones
    comment: bool

    def cell(self, index: int) -> str:
        return self.cells[index] if index < len(self.cells) else ""

    def numbers(self) -> int:
        return 0 if self.comment else sum(map(_is_number, self.cells))

    def refuse(self, message: str) -> InputError:
        return InputError(f"line {self.line}: {message}")


@dataclass(frozen=True)
class _Column:
    quantity: str
    index: int
    unit: str = ""


def read_table(path: Path, columns: tuple[str, str]) -> tuple[np.ndarray, np.ndarray]:
    """The two quantities named by `columns` (keys of `UNITS`) in SI, by strictly increasing first quantity.

    Without a header the columns are in this order, and without a unit they are in SI.
    """
    text = read_text(path, MAX_TABLE_BYTES)
    try:
        return _table(plain(text).translate(_SYMBOLS), columns)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _table(text: str, quantities: tuple[str, str]) -> tuple[np.ndarray, np.ndarray]:
    if text.count("\n") > MAX_LINES:
        raise InputError(f"it has more than {MAX_LINES:,} lines. Thin the table out.")
    delimiter, rows = _split(text)
    columns, width, start = _layout(rows, quantities)
    data = _data(rows[start:], columns)
    for row in data:
        # With spaces as the delimiter, an empty cell would shift the others.
        if len(row.cells) > width or (delimiter == " " and len(row.cells) < width):
            raise row.refuse(
                f"found {len(row.cells)} cells instead of {width}. Give each column one name in a header, "
                "and put decimal commas in quotes."
            )
    if len(data) < 2:
        raise InputError("it has fewer than two rows of numbers. Give at least two, to interpolate between.")
    mark = _decimal_mark(data, columns, delimiter)
    x, y = (np.array([_value(row, column, mark) for row in data]) for column in columns)
    if quantities[1] == "temperature" and y.min() <= 0:
        raise data[y.argmin()].refuse("the temperature is at or below 0 K. If it is in °C, say so in the header.")
    if quantities[0] == "temperature" and x.min() < 0:
        raise data[x.argmin()].refuse("the temperature is below 0 K. If it is in °C, say so in the header.")
    _, first, inverse = np.unique(x, return_index=True, return_inverse=True)
    if (clash := y != y[first][inverse]).any():
        line = data[first[inverse[clash.argmax()]]].line
        raise data[clash.argmax()].refuse(
            f"it repeats the {quantities[0]} of line {line} with another value. Keep one."
        )
    if len(first) < 2:
        raise InputError(f"all rows have the same {quantities[0]}. Give at least two different rows.")
    return x[first], y[first]


# Cells


def _split(text: str) -> tuple[str, list[_Row]]:
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    for number, line in lines:
        if len(line) > MAX_LINE_LENGTH:
            raise InputError(f"line {number}: it exceeds {MAX_LINE_LENGTH:,} characters. Give each row its own line.")

    def score(delimiter: str) -> tuple[int, int]:
        """Many rows of numbers, and then few other cells in them."""
        rows = [_row(*line, delimiter) for line in lines[:100] + lines[100 :: 1 + len(lines) // 100]]
        data = [row for row in rows if row.numbers() >= 2]
        return len(data), sum(row.numbers() - sum(map(bool, row.cells)) for row in data)

    if lines and (declared := re.fullmatch(r'"?sep=([,;|\t ])"?[,;\s]*', lines[0][1], re.I)):
        delimiter, lines = declared[1], lines[1:]
    else:
        delimiter = max("\t;| ,", key=score)  # The comma loses ties, as it may be the decimal mark.
    rows = (_row(*line, delimiter) for line in lines)
    return delimiter, [row for row in rows if any(cell.strip("-=_+:*` ") for cell in row.cells)]


def _row(number: int, line: str, delimiter: str) -> _Row:
    comment = _COMMENT.match(line)
    line = comment[1] + line[comment.end() :] if comment else re.split(r"\s#\s", line)[0]
    if delimiter == " ":  # A unit in brackets stays with its name, unless the row holds only units.
        unit = "" if line.lstrip().startswith(("(", "[")) else r"(?:\s+(?:[(\[][^)\]]{0,30}[)\]]|(?:/|in) \S+))?"
        cells = re.findall(rf'"[^"]*"|\S+{unit}', line)
    else:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    cells = [cell.strip().strip("\"'“”").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return _Row(number, cells, bool(comment))


def _is_number(cell: str) -> bool:
    return bool(_NUMBERS["."].fullmatch(cell) or _NUMBERS[","].fullmatch(cell) or _INFINITY.fullmatch(cell))


# The header


def _layout(rows: list[_Row], quantities: tuple[str, str]) -> tuple[list[_Column], int, int]:
    """The two columns, the number of all columns, and the index of the first row after the header and the units."""
    columns: list[_Column] = []
    header, best = -1, 0
    for start, row in enumerate(rows[:MAX_PREAMBLE_LINES]):
        # Above a header, a row such as "Range, 0, 100" is a setting of the instrument.
        if row.numbers() >= 2 and (columns or _is_number(next(filter(None, row.cells)))):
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
        columns = [_Column(quantity, index) for index, quantity in enumerate(quantities)]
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


def _identify(row: _Row, quantities: tuple[str, str]) -> tuple[list[_Column], int]:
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
        columns.append(_Column(quantity, indices[0], labels[indices[0]][1]))
    return columns, sum(labels[column.index][2] for column in columns)


def _with_units(columns: list[_Column], row: _Row) -> list[_Column]:
    """Apply a row between the header and the data, which must be a row of units or a comment."""
    result = []
    for column in columns:
        cell, known = row.cell(column.index), UNITS[column.quantity]
        unit = _unit(cell)
        if unit and unit not in known:
            if row.comment:
                return columns
            if any(_is_number(row.cell(other.index)) for other in columns):
                raise next(filter(None, (_bad_cell(row, other) for other in columns)))
            raise row.refuse(_unknown_unit(cell, column.quantity))
        if unit and column.unit in known and known[unit] != known[column.unit]:
            raise row.refuse(f"the unit {cell!r} contradicts the header's {column.unit!r}. Remove one of them.")
        result.append(_Column(column.quantity, column.index, unit or column.unit))
    return result


def _unknown_unit(unit: str, quantity: str) -> str:
    choices = {"time": "s, ms, us, ns, ps or fs", "temperature": "K or °C"}.get(quantity, "1 (dimensionless, in SI)")
    return (
        f"{unit[:30]!r} is not a known unit of {quantity}. Use {choices}, as in '{quantity} ({choices.split()[0][0]})'."
    )


def _check_headerless(above: list[_Row], quantities: tuple[str, str]) -> None:
    """The rows above the data must not be a header that was not understood, or damaged data."""
    for row in above:
        last = row is above[-1] and not row.comment
        damaged = last and (re.match(r"[+-]?\.?\d", row.cells[0]) or (row.numbers() and len(row.cells) == 2))
        if damaged or (not row.comment and _is_number(row.cells[0])):
            raise row.refuse("a value is missing or is no number. Mend the row, or start it with # if it is a comment.")
        named = any(_label(cell, quantities)[2] == 2 for cell in row.cells)
        if len(row.cells) >= 2 and (last or (named and (row is above[-1] or len(row.cells) == 2))):
            raise row.refuse(
                f"cannot tell the columns from {', '.join(row.cells)[:60]!r}. "
                f"Name {quantities[0]} and {quantities[1]} in a header, or start a title with #."
            )


def _check_unit(column: _Column, notes: list[_Row], header: _Row) -> None:
    if column.unit and column.unit not in UNITS[column.quantity]:
        raise header.refuse(_unknown_unit(column.unit, column.quantity))
    if not column.unit and column.quantity in _NOT_SI:  # A note such as "times in ps" must not be ignored.
        for row in notes:
            if match := _NOT_SI[column.quantity].search(" ".join([*row.cells, f"({row.cell(column.index)})"])):
                raise row.refuse(
                    f"it mentions {match[0]!r}, but the {column.quantity} column has no unit. "
                    f"State it in the header, as '{column.quantity} (unit)'."
                )


# The data


def _data(rows: list[_Row], columns: list[_Column]) -> list[_Row]:
    """The rows of numbers, without comments and the footer."""
    rows = [row for row in rows if not row.comment]
    while rows and _is_footer(rows[-1], columns):
        rows.pop()
    for row in rows:
        for column in columns:
            if error := _bad_cell(row, column):
                raise error
    return rows


def _is_footer(row: _Row, columns: list[_Column]) -> bool:
    first = next(filter(None, row.cells))
    numeric = any(_is_number(row.cell(column.index)) for column in columns)
    return bool(_SUMMARY.match(first) or (_PROSE.match(first) and not numeric))


def _bad_cell(row: _Row, column: _Column) -> InputError | None:
    cell = row.cell(column.index)
    if not cell:
        return row.refuse(f"the {column.quantity} is missing. Fill it in or remove the row.")
    if not _is_number(cell) or (_INFINITY.fullmatch(cell) and column.quantity != "chi"):
        return row.refuse(f"the {column.quantity} {cell[:30]!r} is not a finite number. Correct or remove the row.")
    return None


def _decimal_mark(rows: list[_Row], columns: list[_Column], delimiter: str) -> str:
    cells = [(row, row.cell(column.index)) for row in rows for column in columns]
    marked = [(row, cell) for row, cell in cells if "." in cell or "," in cell]
    misfits = {mark: next(((r, c) for r, c in marked if not _NUMBERS[mark].fullmatch(c)), None) for mark in ".,"}
    if misfits["."] and misfits[","]:
        row, cell = misfits["."]
        raise row.refuse(
            f"{cell[:30]!r} has a decimal comma, but line {misfits[','][0].line} a point. Use one of them."
        )
    if misfits["."]:
        return ","
    if misfits[","] or not marked:
        return "."
    # Only numbers like 1.250 or 1,250 are left. A point is taken as decimal where nothing hints at thousands.
    uniform = all(len({"." in row.cell(column.index) for row in rows}) == 1 for column in columns)
    if all("," not in cell for _, cell in marked) and (delimiter == "," or (uniform and delimiter != ";")):
        return "."
    row, cell = marked[0]
    raise row.refuse(f"{cell[:30]!r} may have decimals or thousands. Drop the thousands mark, or add a decimal digit.")


def _value(row: _Row, column: _Column, mark: str) -> float:
    cell = row.cell(column.index)
    if _INFINITY.fullmatch(cell):
        return np.inf
    digits = re.sub(rf"[^\d{mark}eEdD+-]", "", cell).replace(",", ".").lower().replace("d", "e")
    factor, offset = UNITS[column.quantity].get(column.unit, (1.0, 0.0))
    value = float(digits) * factor + offset
    if abs(value) == np.inf:
        raise row.refuse(f"the {column.quantity} {cell[:30]!r} is too large. Correct or remove the row.")
    return value
