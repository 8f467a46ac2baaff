"""Splits the text of a table into rows and cells, and says which cells are numbers.

The delimiter is the one that gives the most rows of numbers. `csv.Sniffer`, which pandas uses too, looks instead for a
character that every line has equally often, so titles and decimal commas mislead it.
"""

import csv
import re
from typing import NamedTuple

from ..support.errors import InputError

MAX_LINES = 200_000
MAX_LINE_LENGTH = 10_000
#: The first of these wins a tie. The comma is last, since it may be the decimal mark.
DELIMITERS = "\t;| ,"
#: The delimiter is chosen on this many lines at the top, and on as many again from all over the rest.
SAMPLE_LINES = 100

#: What programs write for a value that they do not have. A row that starts with #N/A is no comment.
MISSING = r"(?:[+-]?nan|n/?a|null|none|#(?:n/a|nv|div/0!|value!|ref!|num!|name\?))(?!\w)"
INFINITY = re.compile(r"\+?(inf|infinity|∞)", re.I)
#: A number with either decimal mark. The other mark, a space or an apostrophe may group thousands. 1D-12 is Fortran's.
WITH_POINT = re.compile(r"[+-]?((\d+|[1-9]\d{0,2}([, '’]\d{3})+)(\.\d*)?|\.\d+)([eEdD][+-]?\d+)?")
WITH_COMMA = re.compile(r"[+-]?((\d+|[1-9]\d{0,2}([. '’]\d{3})+)(,\d*)?|,\d+)([eEdD][+-]?\d+)?")
_COMMENT_MARK = re.compile(rf'^\s*(?!"?{MISSING})(?P<quote>"?)(?:#+|%|//|!)\s*', re.I)


class Row(NamedTuple):
    """A line of the file. Its cells lack the mark of a comment and empty ones at the end. A comment has no numbers."""

    line: int
    cells: list[str]
    is_comment: bool
    number_count: int

    def cell(self, index: int) -> str:
        """Returns a cell, which is empty beyond the row's end."""
        return self.cells[index] if index < len(self.cells) else ""

    def filled(self) -> list[str]:
        """Returns the cells that are not empty."""
        return [cell for cell in self.cells if cell]

    def refusal(self, message: str) -> InputError:
        """Returns an error that names this row's line."""
        return InputError(f"line {self.line}: {message}")


def is_number(cell: str) -> bool:
    """Returns whether the cell is a number with either decimal mark, or infinity."""
    return bool(WITH_POINT.fullmatch(cell) or WITH_COMMA.fullmatch(cell) or INFINITY.fullmatch(cell))


def split_rows(text: str) -> tuple[str, list[Row]]:
    """Returns the delimiter, and the rows that are neither empty nor a ruled line such as "-----"."""
    if text.count("\n") > MAX_LINES:
        raise InputError(f"it has more than {MAX_LINES:,} lines. Thin the table out.")
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    sample = lines[:SAMPLE_LINES] + lines[SAMPLE_LINES :: 1 + len(lines) // SAMPLE_LINES]
    delimiter = max(DELIMITERS, key=lambda candidate: _score(sample, candidate))
    declared = lines and re.fullmatch(r'"?sep=([,;|\t ])"?[,;\s]*', lines[0][1], re.I)
    if declared:  # This is how Excel states the delimiter.
        delimiter = declared[1]
        del lines[0]
    rows = [_split_line(number, line, delimiter) for number, line in lines]
    return delimiter, [row for row in rows if "".join(row.cells).strip("-=_+:*` ")]


def _score(lines: list[tuple[int, str]], delimiter: str) -> tuple[int, int]:
    """Returns how well a delimiter fits: it should give many rows of numbers, and then few other cells in them."""
    rows = [_split_line(number, line, delimiter) for number, line in lines]
    # In "0, 300" the comma is no decimal mark.
    data = [row for row in rows if row.number_count >= 2 and not (delimiter == " " and row.cells[0].endswith(","))]
    return len(data), -sum(len(row.filled()) - row.number_count for row in data)


def _split_line(number: int, line: str, delimiter: str) -> Row:
    if len(line) > MAX_LINE_LENGTH:
        raise InputError(f"line {number}: it exceeds {MAX_LINE_LENGTH:,} characters. Give each row its own line.")
    line, comment_marks = _COMMENT_MARK.subn(r"\g<quote>", line)
    if not comment_marks:  # A comment may follow the cells.
        line = re.sub(r"\s#\s.*", "", line)

    if delimiter != " ":
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    elif line.lstrip().startswith(("(", "[")):  # The row holds only units.
        cells = re.findall(r'"[^"]*"|\S+', line)
    else:  # A unit stays with its name, as in "t (ps)", "t / ps" or "t in ps".
        cells = re.findall(r'"[^"]*"|\S+(?:\s+(?:[(\[][^)\]]{0,30}[)\]]|(?:/|in) \S+))?', line)
    cells = [cell.strip().strip("\"'“”").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    number_count = 0 if comment_marks else sum(map(is_number, cells))
    return Row(number, cells, bool(comment_marks), number_count)
