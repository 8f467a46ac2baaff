"""Splits the text of a table into rows and cells, whatever its delimiter."""

import csv
import re
from dataclasses import dataclass

from ..support.errors import InputError

MAX_LINE_LENGTH = 10_000

MISSING = r"(?:[+-]?nan|n/?a|null|none|#(?:n/a|nv|div/0!|value!|ref!|num!|name\?))(?!\w)"
_COMMENT = re.compile(rf'\s*(?!"?{MISSING})("?)(?:#+|%|//|!)\s*', re.I)
INFINITY = re.compile(r"\+?(inf|infinity|∞)", re.I)
# By decimal mark. The other mark, a space or an apostrophe may group thousands.
NUMBERS = {
    mark: re.compile(rf"[+-]?((\d+|[1-9]\d{{0,2}}([{other} '’]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)([eEdD][+-]?\d+)?")
    for mark, other in (".,", ",.")
}


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]  # without trailing empty ones
    comment: bool

    def cell(self, index: int) -> str:
        return self.cells[index] if index < len(self.cells) else ""

    def numbers(self) -> int:
        return 0 if self.comment else sum(map(is_number, self.cells))

    def refuse(self, message: str) -> InputError:
        return InputError(f"line {self.line}: {message}")


# Cells


def split_rows(text: str) -> tuple[str, list[Row]]:
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    for number, line in lines:
        if len(line) > MAX_LINE_LENGTH:
            raise InputError(f"line {number}: it exceeds {MAX_LINE_LENGTH:,} characters. Give each row its own line.")

    def score(delimiter: str) -> tuple[int, int]:
        """Many rows of numbers, and then few other cells in them."""
        rows = [_row(*line, delimiter) for line in lines[:100] + lines[100 :: 1 + len(lines) // 100]]
        # In "0, 300" the comma is no decimal mark.
        data = [row for row in rows if row.numbers() >= 2 and not (delimiter == " " and row.cells[0].endswith(","))]
        return len(data), sum(row.numbers() - sum(map(bool, row.cells)) for row in data)

    if lines and (declared := re.fullmatch(r'"?sep=([,;|\t ])"?[,;\s]*', lines[0][1], re.I)):
        delimiter, lines = declared[1], lines[1:]
    else:
        delimiter = max("\t;| ,", key=score)  # The comma loses ties, as it may be the decimal mark.
    rows = (_row(*line, delimiter) for line in lines)
    return delimiter, [row for row in rows if any(cell.strip("-=_+:*` ") for cell in row.cells)]


def _row(number: int, line: str, delimiter: str) -> Row:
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
    return Row(number, cells, bool(comment))


def is_number(cell: str) -> bool:
    return bool(NUMBERS["."].fullmatch(cell) or NUMBERS[","].fullmatch(cell) or INFINITY.fullmatch(cell))
