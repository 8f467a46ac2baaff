"""Finds a table's columns and their units, from whatever stands above its data.

1. The data start at the first row with two numbers.
2. The header is the row above them that names most of the two quantities, and of equals the last.
3. Each row between the header and the data gives units, or is a comment.
4. With no header the columns are in order, unless a row above the data looks like a header or like damaged data.
5. A column with no unit is in SI, unless a note mentions another unit.

Each "unless" is a refusal: nothing is guessed.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

from ..support.errors import InputError
from .table_columns import Column, bare_unit, read_label
from .table_quantities import NOT_SI, Quantity
from .table_rows import Row, is_number

MAX_PREAMBLE_LINES = 500


def find_layout(rows: list[Row], x: Quantity, y: Quantity, components: Sequence[int]) -> tuple[list[Column], int, int]:
    """Returns the column of x and then those of y, the number of all columns, and the index of the first row of data.

    A vector y may have any of `components` columns. A scalar has ().
    """
    columns: list[Column] = []
    header = 0
    for start, row in enumerate(rows[:MAX_PREAMBLE_LINES]):
        # Above a header, a row such as "Range, 0, 100" is a setting of the instrument.
        if row.number_count >= 2 and (columns or is_number(row.filled()[0])):
            break
        found = _wanted_columns(row, x, y, components)
        if found and sum(column.is_named for column in found[:2]) >= sum(column.is_named for column in columns[:2]):
            columns = found
            header = start
    else:
        raise InputError(
            f"there is no row of two numbers in its first {MAX_PREAMBLE_LINES} lines. "
            f"Give two columns, {x.name} and {y.name}, one row to a line."
        )

    if columns:
        width = len(rows[header].cells)
        for row in rows[header + 1 : start]:
            columns = _with_units(columns, row)
    else:
        _require_only_titles(rows[:start], x, y)
        width = 1 + min(components or [1], key=lambda count: abs(1 + count - len(rows[start].cells)))
        columns = [Column(0, x)] + [Column(index, y) for index in range(1, width)]

    notes = rows[:start] + [row for row in rows[start:] if row.number_count < 2]
    for column in columns:
        _require_known_unit(column, rows[header])
        if not column.unit and column.quantity.name in NOT_SI:
            _require_no_other_unit(column, notes)
    return columns, width, start


def _wanted_columns(row: Row, x: Quantity, y: Quantity, components: Sequence[int]) -> list[Column]:
    """Returns the column of x and then those of y, or none if the row is no header."""
    columns = [read_label(cell, index, x, y) for index, cell in enumerate(row.cells)]
    if components and [column.name for column in columns[1:]] == list("xyz")[: len(columns) - 1]:
        columns[1:] = [replace(column, quantity=y) for column in columns[1:]]
    # Beside named components, a column with their unit must not be passed over.
    if components and any(column.quantity is y and column.axis() is not None for column in columns):
        columns = [replace(column, is_named=column.is_named or column.quantity is y) for column in columns]
    # Among extra columns, a unit alone is not enough.
    if len(row.filled()) - 1 not in (1, *components):
        columns = [column for column in columns if column.is_named]

    of_x = [column for column in columns if column.quantity is x]
    of_y = [column for column in columns if column.quantity is y]
    if not of_x or not of_y:
        return []
    if not components:
        return [_only_one(of_x, row), _only_one(of_y, row)]
    return [_only_one(of_x, row), *_vector_columns(of_y, row, components)]


def _only_one(columns: list[Column], row: Row) -> Column:
    """Returns the one column of a quantity. Those with an unknown unit give way to one with a known unit."""
    columns = [column for column in columns if column.to_si()] or columns
    if len(columns) > 1:
        names = " and ".join(repr(row.cells[column.index][:30]) for column in columns[:2])
        raise row.refusal(f"{names} could both be the {columns[0].quantity.name}. Remove or rename one.")
    return columns[0]


def _vector_columns(columns: list[Column], row: Row, components: Sequence[int]) -> list[Column]:
    """Returns the columns of a vector. Either each names its axis, or they are all there, in order."""
    axes = dict.fromkeys(column.axis() for column in columns if column.axis() is not None)
    without_axis = [column for column in columns if column.axis() is None]
    if not without_axis or len(axes) == len("xyz"):
        return [_only_one([column for column in columns if column.axis() == axis], row) for axis in axes]
    if not axes and len(columns) in components and len(columns) == len(row.cells) - 1:
        return columns
    raise row.refusal(
        f"cannot tell which component {row.cells[without_axis[0].index][:30]!r} is. End the names in x, y and z, "
        'remove the column, or give the table as one entry, as in [0, "table.csv", 0].'
    )


def _with_units(columns: list[Column], row: Row) -> list[Column]:
    """Returns the columns with the units that a row under the header gives. A comment need not give any."""
    with_units = []
    for column in columns:
        stated = replace(column, unit=bare_unit(row.cell(column.index)))
        if not stated.to_si() and row.is_comment:
            return columns
        if not stated.to_si() and any(is_number(row.cell(other.index)) for other in columns):
            for other in columns:  # It is a damaged row of data.
                other.require_number(row)
        _require_known_unit(stated, row)
        if stated.unit and column.unit and column.to_si() not in (None, stated.to_si()):
            raise row.refusal(f"the unit {stated.unit!r} contradicts the header's {column.unit!r}. Remove one of them.")
        with_units.append(stated if stated.unit else column)
    return with_units


def _require_known_unit(column: Column, row: Row) -> None:
    if not column.to_si():
        name = column.quantity.name
        advice = column.quantity.advice
        example = f"{name} ({advice.split()[0].rstrip(',')})"
        raise row.refusal(f"{column.unit[:30]!r} is not a known unit of {name}. Use {advice}, as in {example!r}.")


def _require_only_titles(above: list[Row], x: Quantity, y: Quantity) -> None:
    """Refuses a row above the data that is damaged data, or a header that was not understood."""
    for row in above:
        is_last = row is above[-1]
        is_pair = len(row.cells) == 2
        resembles_data = re.match(r"[+-]?\.?\d", row.cells[0]) or (is_pair and row.number_count)
        if not row.is_comment and (is_number(row.cells[0]) or (is_last and resembles_data)):
            raise row.refusal("a value is missing or is no number. Mend the row, or start a comment with #.")
        names_a_quantity = any(read_label(cell, 0, x, y).is_named for cell in row.cells)
        resembles_header = (is_last and not row.is_comment) or (names_a_quantity and (is_last or is_pair))
        if resembles_header and len(row.cells) >= 2:
            raise row.refusal(
                f"cannot tell the columns from {', '.join(row.cells)[:60]!r}. "
                f"Name {x.name} and {y.name} in a header, or start a title with #."
            )


def _require_no_other_unit(column: Column, notes: list[Row]) -> None:
    """Refuses a note such as "times in ps", which must not be ignored."""
    name = column.quantity.name
    for row in notes:
        # A bare C or F counts only in brackets, or in the column itself.
        mention = re.search(NOT_SI[name], " ".join([*row.cells, f"({row.cell(column.index)})"]))
        if mention:
            remedy = f"State it in the header, as '{name} (unit)'."
            raise row.refusal(f"it mentions {mention[0]!r}, but the {name} column has no unit. {remedy}")
