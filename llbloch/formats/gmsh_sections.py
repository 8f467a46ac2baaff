"""Splits a Gmsh file into its sections, and hands out the numbers of each, alike for text and binary files.

Every count is checked against the data that is left before anything is allocated.
"""

import re
from typing import Literal, NamedTuple

import numpy as np

from ..support.errors import InputError
from .text import parse_numbers

MAX_SECTIONS = 100_000
#: Text is parsed as doubles, which hold every integer below this.
MAX_EXACT_INTEGER = 2**53
INT = np.dtype("i4")
DOUBLE = np.dtype("f8")

_SECTION = re.compile(rb"\s*\$(\w{1,40})[ \t\r]*\n")
_BLANK = re.compile(rb"\s*\Z")
_COUNT = re.compile(rb"\s*(\d{1,18})[ \t\r]*\n")


class Encoding(NamedTuple):
    """How a file stores its numbers."""

    #: None for a text file.
    byte_order: Literal["<", ">"] | None
    #: The width of C's size_t, in which version 4.1 stores counts and the numbers of nodes.
    size_bytes: int


def damaged(cause: str) -> InputError:
    """Returns the refusal of a file that breaks the format."""
    return InputError(f"{cause}, so the file is truncated or damaged. Export it from Gmsh again.")


def split_sections(data: bytes, position: int) -> dict[str, bytes]:
    """Returns what stands between $Name and $EndName, by name, for the sections from `position` on."""
    bodies: dict[str, bytes] = {}
    for _ in range(MAX_SECTIONS):
        if _BLANK.match(data, position):
            return bodies
        opening = _SECTION.match(data, position)
        if not opening:
            raise damaged("there is data outside the sections")
        name = opening[1].decode()
        closing = b"$End" + opening[1]
        end = data.find(closing, opening.end())
        if end < 0:
            raise damaged(f"$End{name} is missing")
        if name in bodies and name in ("Nodes", "Elements", "Entities"):
            raise InputError(f"there are several ${name} sections. Open the file in Gmsh and export one mesh.")
        bodies[name] = data[opening.end() : end]
        position = end + len(closing)
    raise InputError(f"there are more than {MAX_SECTIONS:,} sections. Export the mesh without its data views.")


class Section:
    """The numbers of one section, which are taken in order.

    Attributes:
        position: How much has been taken, in bytes of a binary file or in numbers of a text file.
        end: How much there is, in the same measure.
    """

    def __init__(self, name: str, body: bytes, encoding: Encoding) -> None:
        self.name = name
        self.is_binary = encoding.byte_order is not None
        self._body = body
        self._byte_order = encoding.byte_order
        self._size_type = np.dtype(f"u{encoding.size_bytes}")
        self._numbers = np.empty(0) if self.is_binary else parse_numbers(body)
        self.position = 0
        self.end = len(body) if self.is_binary else len(self._numbers)

    def mismatch(self) -> InputError:
        """Returns the refusal of a section with more or less data than it says."""
        return damaged(f"the counts in ${self.name} do not match its data")

    def take(self, count: int, dtype: np.dtype = DOUBLE) -> np.ndarray:
        """Returns the next `count` items, which a binary file stores as `dtype`. A text file gives doubles."""
        start = self.position
        self.position += count * self._width(dtype)
        if not start <= self.position <= self.end:
            raise self.mismatch()
        if self._byte_order:
            return np.frombuffer(self._body, dtype.newbyteorder(self._byte_order), count, start)
        return self._numbers[start : self.position]

    def as_integers(self, values: np.ndarray) -> np.ndarray:
        """Returns values that were taken as integers, which they must be."""
        if not self.is_binary:
            is_integer = (np.abs(values) < MAX_EXACT_INTEGER) & (values == np.rint(values))
            if not is_integer.all():
                raise damaged(f"${self.name} has a fraction or a huge number where an integer belongs")
        return values.astype(np.int64)

    def ints(self, count: int) -> np.ndarray:
        """Returns the next values of C's type int."""
        return self.as_integers(self.take(count, INT))

    def remaining_ints(self) -> np.ndarray:
        """Returns all that is left, as values of C's type int."""
        return self.ints((self.end - self.position) // self._width(INT))

    def sizes(self, count: int) -> np.ndarray:
        """Returns the next values of C's type size_t."""
        return self.as_integers(self.take(count, self._size_type))

    def size(self) -> int:
        """Returns the next value of C's type size_t."""
        return int(self.sizes(1)[0])

    def count_line(self) -> int:
        """Returns the count that opens a section of version 2.2. It is text in binary files too."""
        if not self.is_binary:
            return self.size()
        match = _COUNT.match(self._body)
        if not match:
            raise self.mismatch()
        self.position = match.end()
        return int(match[1])

    def finish(self) -> None:
        """Refuses a section of which more than white space is left."""
        if self.is_binary and not self._body[self.position :].strip():
            return
        if self.position != self.end:
            raise self.mismatch()

    def _width(self, dtype: np.dtype) -> int:
        return dtype.itemsize if self.is_binary else 1
