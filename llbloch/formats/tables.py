"""Reads tables as instruments and spreadsheets save them.

`table_rows` splits the text into cells, `table_header` finds the columns and their units, and this module reads the
numbers under them. The reader skips only what is clearly no data, and refuses what could be read in two ways.

pandas, DuckDB and CleverCSV do not serve here. They know nothing of quantities and units, which are most of the work,
and each fails to split into cells some of the tables that this reader takes.
"""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..support.errors import InputError
from .table_columns import Column
from .table_header import find_layout
from .table_quantities import FIELD, MAGNETISATION, QUANTITIES, TEMPERATURE, Quantity
from .table_rows import INFINITY, MISSING, WITH_COMMA, WITH_POINT, Row, is_number, split_rows
from .text import naming, plain, read_text

#: How a row under the data begins if it is a summary, such as "Mean, 350", or a sentence.
_SUMMARY = re.compile(r"(total|sum|mean|average|avg|median|min(imum)?|max(imum)?|std\w*|count|rows)\b|.*:$", re.I)
_PROSE = re.compile(rf"(?!{MISSING}|[+-]?inf(inity)?\b)\W*(\d+ )?[^\W\d]{{2}}", re.I)
#: Unicode has several signs for micro and for degrees.
_SYMBOLS = str.maketrans({"µ": "u", "μ": "u", "º": "°", "˚": "°", "℃": "°C", "℉": "°F"})
#: What turns a number into Python's spelling, by its decimal mark.
_AS_PYTHON = {".": str.maketrans("dD", "ee", ", '’"), ",": str.maketrans("dD,", "ee.", ". '’")}


class Data(NamedTuple):
    """Two quantities in SI, by strictly increasing x. A vector's components are the columns of y."""

    x: np.ndarray
    y: np.ndarray
    #: The units that the file gave, which are empty if it gave none.
    x_unit: str
    y_unit: str
    #: Whether y is a magnetisation in A/m, and not a fraction of Ms.
    is_absolute: bool
    #: Whether y has no unit, though its name, such as B, suggests teslas.
    needs_unit: bool
    #: The component that the name of a single y says it is.
    axis: int | None


def read_table(path: Path, columns: tuple[str, str], components: Sequence[int] = ()) -> Data:
    """Returns two quantities from a table. Without a header they are in order, and without a unit they are in SI.

    Args:
        path: The file.
        columns: The names of x and y in `table_quantities`. x is "time" or "temperature".
        components: If y is a vector, the numbers of components that it may have.
    """
    text = plain(read_text(path)).translate(_SYMBOLS)
    with naming(path):
        return _parse(text, QUANTITIES[columns[0]], QUANTITIES[columns[1]], components)


def _parse(text: str, x_quantity: Quantity, y_quantity: Quantity, components: Sequence[int]) -> Data:
    delimiter, rows = split_rows(text)
    columns, width, start = find_layout(rows, x_quantity, y_quantity, components)
    rows = _data_rows(rows[start:], columns, width, delimiter)
    mark = _decimal_mark(rows, columns, delimiter)

    x_column, *y_columns = columns
    x = _values(rows, x_column, mark)
    y = _vector(rows, y_columns, mark) if components else _values(rows, y_columns[0], mark)
    if y_quantity is TEMPERATURE and y.min() <= 0:
        raise rows[y.argmin()].refusal("the temperature is at or below 0 K. If it is in °C, say so in the header.")
    if x_quantity is TEMPERATURE and x.min() < 0:
        raise rows[x.argmin()].refusal("the temperature is below 0 K. If it is in °C, say so in the header.")
    order = _increasing_order(rows, x, y, x_quantity.name)

    y_unit = y_columns[0].unit
    is_absolute = y_quantity is MAGNETISATION and bool(y_unit) and not MAGNETISATION.listed(y_unit)
    needs_unit = y_quantity is FIELD and not y_unit and any(re.match("b|m?u0", column.name) for column in y_columns)
    axis = None if components else y_columns[0].axis()
    return Data(x[order], y[order], x_column.unit, y_unit, is_absolute, needs_unit, axis)


def _data_rows(rows: list[Row], columns: list[Column], width: int, delimiter: str) -> list[Row]:
    """Returns the rows of numbers, without comments and the footer, once each is known to be whole."""
    rows = [row for row in rows if not row.is_comment]
    while rows and _is_footer(rows[-1], columns):
        rows.pop()
    for row in rows:
        for column in columns:
            column.require_number(row)
        # With spaces as the delimiter, an empty cell would shift the others.
        if len(row.cells) > width or (delimiter == " " and len(row.cells) < width):
            remedy = "Give each column one name in a header, and put decimal commas in quotes."
            raise row.refusal(f"found {len(row.cells)} cells instead of {width}. {remedy}")
    if len(rows) < 2:
        raise InputError("it has fewer than two rows of numbers. Give at least two, to interpolate between.")
    return rows


def _is_footer(row: Row, columns: list[Column]) -> bool:
    first = row.filled()[0]
    has_number = any(is_number(row.cell(column.index)) for column in columns)
    return bool(_SUMMARY.match(first) or (_PROSE.match(first) and not has_number))


def _decimal_mark(rows: list[Row], columns: list[Column], delimiter: str) -> str:
    """Returns the one decimal mark with which all the numbers can be read."""
    cells = [(row, row.cell(column.index)) for row in rows for column in columns]
    marked = [(row, cell) for row, cell in cells if "." in cell or "," in cell]
    need_comma = [(row, cell) for row, cell in marked if not WITH_POINT.fullmatch(cell)]
    line_with_point = next((row.line for row, cell in marked if not WITH_COMMA.fullmatch(cell)), None)
    if need_comma and line_with_point:
        row, cell = need_comma[0]
        raise row.refusal(f"{cell[:30]!r} has a decimal comma, but line {line_with_point} a point. Use one of them.")
    if need_comma:
        return ","
    if line_with_point or not marked:
        return "."

    # Only numbers like 1.250 or 1,250 are left. A point is taken as decimal where nothing hints at thousands: a comma
    # in a number, semicolons between them, or a column in which only some numbers have a point.
    has_comma = any("," in cell for _, cell in marked)
    is_uniform = all(len({"." in row.cell(column.index) for row in rows}) == 1 for column in columns)
    if not has_comma and (delimiter == "," or (is_uniform and delimiter != ";")):
        return "."
    row, cell = marked[0]
    raise row.refusal(f"{cell[:30]!r} may have decimals or thousands. Drop the thousands mark, or add a decimal digit.")


def _values(rows: list[Row], column: Column, mark: str) -> np.ndarray:
    """Returns a column's numbers in SI."""
    conversion = column.to_si()
    assert conversion  # A layout has no column with an unknown unit.
    values = np.full(len(rows), np.inf)
    for index, row in enumerate(rows):
        cell = row.cell(column.index)
        if not INFINITY.fullmatch(cell):
            values[index] = float(cell.translate(_AS_PYTHON[mark])) * conversion.factor + conversion.offset
            if abs(values[index]) == np.inf:
                raise row.refusal(f"the {column.quantity.name} {cell[:30]!r} is too large. Correct or remove the row.")
    return values


def _vector(rows: list[Row], columns: list[Column], mark: str) -> np.ndarray:
    """Returns the components side by side. Those that a header leaves out are zero."""
    if len({bool(column.unit) for column in columns}) > 1:
        raise InputError("only some of its components have a unit. Give one to each.")
    if columns[0].axis() is None:
        return np.column_stack([_values(rows, column, mark) for column in columns])
    vector = np.zeros((len(rows), len("xyz")))
    for column in columns:
        vector[:, column.axis()] = _values(rows, column, mark)
    return vector


def _increasing_order(rows: list[Row], x: np.ndarray, y: np.ndarray, x_name: str) -> np.ndarray:
    """Returns the indices of the rows by increasing x. A row may be repeated, but not contradicted."""
    _, order, places = np.unique(x, return_index=True, return_inverse=True)
    for index, first in enumerate(order[places]):
        if first != index and not np.array_equal(y[first], y[index]):
            earlier = rows[first].line
            raise rows[index].refusal(f"it repeats the {x_name} of line {earlier} with another value. Keep one.")
    if len(order) < 2:
        raise InputError(f"all rows have the same {x_name}. Give at least two different rows.")
    return order
