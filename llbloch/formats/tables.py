"""Tables as instruments and spreadsheets save them.

The reader finds the delimiter, then the header and its units, then the rows. It skips only what is clearly no data,
and refuses what could be read in two ways.
"""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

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


class Data(NamedTuple):
    """Two quantities in SI, by strictly increasing x. A vector's components are the columns of y."""

    x: np.ndarray
    y: np.ndarray
    x_unit: str
    y_unit: str
    #: Whether y is a magnetisation in A/m, and whether its name suggests teslas but it has no unit.
    is_absolute: bool
    needs_unit: bool
    #: The component that the name of a single y says it is.
    axis: int | None


def read_table(path: Path, columns: tuple[str, str], components: Sequence[int] = ()) -> Data:
    """The two quantities named by `columns`. The second is a vector if it may have some numbers of `components`.

    Without a header the columns are in this order, and without a unit they are in SI.
    """
    text = read_text(path, MAX_TABLE_BYTES)
    try:
        return _table(plain(text).translate(_SYMBOLS), columns, components)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _table(text: str, quantities: tuple[str, str], components: Sequence[int]) -> Data:
    if text.count("\n") > MAX_LINES:
        raise InputError(f"it has more than {MAX_LINES:,} lines. Thin the table out.")
    delimiter, rows = split_rows(text)
    columns, width, start = find_layout(rows, quantities, components)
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
    x, *values = (_values(data, column, mark) for column in columns)
    y = _vector(columns[1:], values) if components else values[0]
    if quantities[1] == "temperature" and y.min() <= 0:
        raise data[y.argmin()].refuse("the temperature is at or below 0 K. If it is in °C, say so in the header.")
    if quantities[0] == "temperature" and x.min() < 0:
        raise data[x.argmin()].refuse("the temperature is below 0 K. If it is in °C, say so in the header.")
    x, y = _increasing(data, x, y, quantities[0])
    unit = next((column.unit for column in columns[1:] if column.unit), "")
    is_absolute = quantities[1] == "m_equilibrium" and unit.lower() not in ("", *UNITS["m_equilibrium"])
    needs_unit = quantities[1] == "field" and any(re.match("b|m?u0", c.name) and not c.unit for c in columns[1:])
    return Data(x, y, columns[0].unit, unit, is_absolute, needs_unit, None if components else columns[1].axis)


def _vector(columns: list[Column], values: list[np.ndarray]) -> np.ndarray:
    """Components that a header leaves out are zero."""
    if len({bool(column.unit) for column in columns}) > 1:
        raise InputError("only some of its components have a unit. Give one to each.")
    if columns[0].axis is None:
        return np.column_stack(values)
    by_axis = {column.axis: value for column, value in zip(columns, values)}
    return np.column_stack([by_axis.get(axis, 0 * values[0]) for axis in range(3)])


def _increasing(data: list[Row], x: np.ndarray, y: np.ndarray, quantity: str) -> tuple[np.ndarray, np.ndarray]:
    _, first, inverse = np.unique(x, return_index=True, return_inverse=True)
    if (clash := (y != y[first][inverse]).reshape(len(x), -1).any(axis=1)).any():
        line = data[first[inverse[clash.argmax()]]].line
        raise data[clash.argmax()].refuse(f"it repeats the {quantity} of line {line} with another value. Keep one.")
    if len(first) < 2:
        raise InputError(f"all rows have the same {quantity}. Give at least two different rows.")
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


def _values(rows: list[Row], column: Column, mark: str) -> np.ndarray:
    factor, offset = column.conversion or (1.0, 0.0)

    def value(row: Row) -> float:
        if INFINITY.fullmatch(cell := row.cell(column.index)):
            return np.inf
        digits = re.sub(rf"[^\d{mark}eEdD+-]", "", cell).replace(",", ".").lower().replace("d", "e")
        if abs(result := float(digits) * factor + offset) == np.inf:
            raise row.refuse(f"the {column.quantity} {cell[:30]!r} is too large. Correct or remove the row.")
        return result

    return np.array([value(row) for row in rows])
