"""Two-column tables as instruments and spreadsheets save them.

The reader finds the delimiter, then the header and its units, then the rows. It skips only what is clearly no data,
and refuses what could be read in two ways.
"""

import re
from pathlib import Path

import numpy as np

from ..support.errors import InputError
from .table_header import UNITS, Column, bad_cell, find_layout
from .table_rows import INFINITY, MISSING, NUMBERS, Row, is_number, split_rows
from .text import plain, read_text

MAX_TABLE_BYTES = 8 * 2**20
MAX_LINES = 200_000
_SUMMARY = re.compile(r"(total|sum|mean|average|avg|median|min(imum)?|max(imum)?|std\w*|count|rows)\b|.*:$", re.I)
_PROSE = re.compile(rf"(?!{MISSING}|[+-]?inf(inity)?\b)\W*(\d+ )?[^\W\d]{{2}}", re.I)
_SYMBOLS = str.maketrans({"µ": "u", "μ": "u", "º": "°", "˚": "°", "℃": "°C", "℉": "°F"})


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
    delimiter, rows = split_rows(text)
    columns, width, start = find_layout(rows, quantities)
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


# The data


def _data(rows: list[Row], columns: list[Column]) -> list[Row]:
    """The rows of numbers, without comments and the footer."""
    rows = [row for row in rows if not row.comment]
    while rows and _is_footer(rows[-1], columns):
        rows.pop()
    for row in rows:
        for column in columns:
            if error := bad_cell(row, column):
                raise error
    return rows


def _is_footer(row: Row, columns: list[Column]) -> bool:
    first = next(filter(None, row.cells))
    numeric = any(is_number(row.cell(column.index)) for column in columns)
    return bool(_SUMMARY.match(first) or (_PROSE.match(first) and not numeric))


def _decimal_mark(rows: list[Row], columns: list[Column], delimiter: str) -> str:
    cells = [(row, row.cell(column.index)) for row in rows for column in columns]
    marked = [(row, cell) for row, cell in cells if "." in cell or "," in cell]
    misfits = {mark: next(((r, c) for r, c in marked if not NUMBERS[mark].fullmatch(c)), None) for mark in ".,"}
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


def _value(row: Row, column: Column, mark: str) -> float:
    cell = row.cell(column.index)
    if INFINITY.fullmatch(cell):
        return np.inf
    digits = re.sub(rf"[^\d{mark}eEdD+-]", "", cell).replace(",", ".").lower().replace("d", "e")
    factor, offset = UNITS[column.quantity].get(column.unit, (1.0, 0.0))
    value = float(digits) * factor + offset
    if abs(value) == np.inf:
        raise row.refuse(f"the {column.quantity} {cell[:30]!r} is too large. Correct or remove the row.")
    return value
