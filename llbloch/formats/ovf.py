"""OOMMF's vector field format, which mumax3 and Ubermag use too: versions 1.0 and 2.0 in, version 2.0 out.

A file is a header of lines that start with #, and then a vector for each cell, as text or binary. x varies fastest.
"""

import math
import re
from pathlib import Path

import numpy as np

from ..support.errors import InputError
from .grid import Grid
from .ovf_header import A_FIELD, COMPONENTS, EXPORT_AGAIN, IS_SCALAR, SEVERAL_SEGMENTS, Header
from .text import decode, naming, parse_numbers, read_bytes

MAX_OVF_BYTES = 2**30
MAX_HEADER_BYTES = 2**20
#: The limit on a component, in A/m, which is far beyond any material.
MAX_VALUE = 1e12
#: The number with which binary data opens, by the bytes in a number.
CHECK_VALUES = {4: 1234567.0, 8: 123456789012345.0}
#: OOMMF's suffixes for files of H and of B.
FIELD_SUFFIXES = (".ohf", ".obf")
#: Swaps the axes [x, y, z, component] of a Grid and [z, y, x, component] of a file.
_SWAP_X_AND_Z = (2, 1, 0, 3)

_BEGIN = re.compile(rb"^[ \t]*#[ \t]*begin[ \t]*:[ \t]*data[ \t]+(text|binary[ \t]*(?P<width>[48]))\b.*\n", re.I | re.M)
_END = re.compile(rb"#[ \t]*end[ \t]*:[ \t]*data", re.I)
_SEGMENT = re.compile(rb"#[ \t]*begin[ \t]*:[ \t]*(segment|data)", re.I)
_COMMENT = re.compile(rb"#[^\r\n]*")


def read_ovf(path: Path) -> Grid:
    """Returns the magnetisation in a file. Lengths come out in metres, and values in A/m or without a unit."""
    data = read_bytes(path, MAX_OVF_BYTES)
    with naming(path), np.errstate(over="ignore", invalid="ignore"):  # Whatever is not finite is refused.
        if path.suffix.lower() in FIELD_SUFFIXES:
            raise InputError(f"its suffix says that it holds {A_FIELD}")
        return _parse(data, source=str(path))


def write_ovf(path: Path, grid: Grid, *, time: float, unit: str = "1", title: str = "u") -> None:
    """Writes OVF 2.0 in double precision. A failure to write raises OSError.

    Args:
        path: The file.
        grid: The values and their cells.
        time: The simulated time, in seconds.
        unit: The unit of the values.
        title: The field's name, from which the labels of its components are made too.
    """
    title = "_".join(title.split())  # Spaces separate the labels.
    lines = [
        "OOMMF OVF 2.0",
        "Segment count: 1",
        "Begin: Segment",
        "Begin: Header",
        f"Title: {title}",
        f"Desc: Total simulation time: {float(time)!r} s",
        "meshunit: m",
        "meshtype: rectangular",
        *_for_each_axis("base", grid.origin + grid.step / 2),
        *_for_each_axis("nodes", grid.shape),
        *_for_each_axis("stepsize", grid.step),
        *_for_each_axis("min", grid.origin),
        *_for_each_axis("max", grid.origin + grid.step * grid.shape),
        f"valuedim: {COMPONENTS}",
        f"valuelabels: {title}_x {title}_y {title}_z",
        f"valueunits: {unit} {unit} {unit}",
        "End: Header",
        "Begin: Data Binary 8",
    ]
    numbers = np.append(CHECK_VALUES[8], grid.values.transpose(_SWAP_X_AND_Z))
    with open(path, "wb") as file:
        file.write("".join(f"# {line}\n" for line in lines).encode())
        file.write(numbers.astype("<f8").tobytes())
        file.write(b"\n# End: Data Binary 8\n# End: Segment\n")


def _for_each_axis(key: str, numbers: np.ndarray) -> list[str]:
    return [f"{axis}{key}: {number!r}" for axis, number in zip("xyz", numbers.tolist())]


def _parse(data: bytes, source: str) -> Grid:
    begin = _BEGIN.search(data, 0, MAX_HEADER_BYTES)
    if not begin:  # An editor may have saved a text file as UTF-16, or with other line ends.
        data = decode(data).encode()
        begin = _BEGIN.search(data, 0, MAX_HEADER_BYTES)
    if not begin:
        raise InputError("there is no '# Begin: Data' line, so it is truncated or no OVF file. Give an OVF file.")
    header = Header(decode(data[: begin.start()]))

    body = data[begin.end() :]
    cells = math.prod(header.shape)
    if begin["width"]:
        numbers, trailer = _binary_numbers(body, cells, int(begin["width"]))
    else:
        numbers, trailer = _text_numbers(body, cells)
    if _SEGMENT.search(trailer):
        raise InputError(SEVERAL_SEGMENTS)

    in_file_order = (numbers * header.value_factor).reshape(*reversed(header.shape), COMPONENTS)
    values = in_file_order.transpose(_SWAP_X_AND_Z)
    _require_plausible(values)
    return Grid(header.origin, header.step, values, source)


def _text_numbers(body: bytes, cells: int) -> tuple[np.ndarray, bytes]:
    """Returns the numbers of text data, and what follows them."""
    end = _END.search(body)
    if not end:
        raise InputError(f"there is no '# End: Data' line, so it is truncated. {EXPORT_AGAIN}")
    numbers = parse_numbers(_COMMENT.sub(b"", body[: end.start()]))
    if len(numbers) == cells:  # Version 1.0 does not state its components.
        raise InputError(IS_SCALAR)
    count = COMPONENTS * cells
    if len(numbers) != count:
        raise InputError(f"its header promises {count:,} numbers, but it holds {len(numbers):,}. {EXPORT_AGAIN}")
    return numbers, body[end.end() :]


def _binary_numbers(body: bytes, cells: int, width: int) -> tuple[np.ndarray, bytes]:
    """Returns the numbers of binary data, which have `width` bytes each, and what follows them."""
    scalar_size = (1 + cells) * width
    if _END.match(body[scalar_size : scalar_size + 100].lstrip()):
        raise InputError(IS_SCALAR)
    count = 1 + COMPONENTS * cells  # The first is the check value.
    size = count * width
    if len(body) < size:
        raise InputError(
            f"it is truncated: its header promises {size:,} bytes, but {len(body):,} follow. {EXPORT_AGAIN}"
        )
    trailer = body[size:].lstrip()
    if not _END.match(trailer):
        raise InputError(f"its data does not end where the header says, so it is truncated or damaged. {EXPORT_AGAIN}")
    for byte_order in "<>":  # The check value tells the byte order more reliably than the version does.
        numbers = np.frombuffer(body, f"{byte_order}f{width}", count)
        if numbers[0] == CHECK_VALUES[width]:
            return numbers[1:].astype(float), trailer
    raise InputError(f"its binary check value is wrong, so it is damaged. {EXPORT_AGAIN}")


def _require_plausible(values: np.ndarray) -> None:
    is_plausible = np.abs(values) < MAX_VALUE
    if not is_plausible.all():
        first = np.unravel_index(is_plausible.argmin(), values.shape)
        cell = tuple(int(index) for index in first[:-1])
        raise InputError(f"cell {cell} holds {values[first]:g}, which is no magnetisation. Use an earlier snapshot.")
