"""OOMMF's vector field format, which mumax3 and Ubermag use too: versions 1.0 and 2.0 in, version 2.0 out."""

import math
import re
from pathlib import Path

import numpy as np

from ..support.errors import InputError
from .grid import Grid
from .text import decode, parse_numbers, read_bytes

MAX_OVF_BYTES = 2**30
MAX_HEADER_BYTES = 2**20
MAX_CELLS = 50_000_000
MAX_VALUE = 1e12  # A/m, far beyond any material
MAX_LENGTH = 1e30  # metres; its inverse bounds the cell size from below
EXTENT_TOLERANCE = 1e-4

CHECK_VALUES = {4: 1234567.0, 8: 123456789012345.0}
LENGTH_UNITS = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "µm": 1e-6, "μm": 1e-6, "nm": 1e-9, "pm": 1e-12}
LENGTH_UNITS |= {"å": 1e-10, "angstrom": 1e-10}
VALUE_UNITS = {"a/m": 1.0, "ka/m": 1e3, "MA/m": 1e6, "emu/cm3": 1e3, "emu/cm^3": 1e3, "emu/cc": 1e3}
VALUE_UNITS |= dict.fromkeys(["1", "none", "unspecified", "dimensionless"], 1.0)

_BEGIN = re.compile(rb"^[ \t]*#[ \t]*begin[ \t]*:[ \t]*data[ \t]+(text|binary[ \t]*([48]))\b.*\n", re.I | re.M)
_END = re.compile(rb"#[ \t]*end[ \t]*:[ \t]*data", re.I)
_SEGMENT = re.compile(rb"#[ \t]*begin[ \t]*:[ \t]*(segment|data)", re.I)
_AGAIN = "Export the file again."
_FIELD = "a field, not a magnetisation. Give a file of m or M."
_SCALAR = "it holds a scalar field (one component), but a magnetisation has three components. Give a file of m or M."
# Ubermag calls any vector field just "Field".
_FIELD_TITLE = re.compile(
    r":(total )?field$|\b(total|effective|applied|external|zeeman|demag\w*|stray|exchange|anisotropy)[ _]field|"
    r"^(?-i:[BH])(_\w+|eff|ext|demag)?\b|torque|d[mM]/dt",
    re.I,
)
_SEVERAL = "it has several segments. Save the one to start from in a file of its own."


def read_ovf(path: Path) -> Grid:
    """Read a magnetisation on a rectangular grid. Lengths come out in metres, and values in A/m or without unit."""
    data = read_bytes(path, MAX_OVF_BYTES)
    try:
        with np.errstate(over="ignore", invalid="ignore"):  # Whatever is not finite is refused.
            if path.suffix.lower() in (".ohf", ".obf"):
                raise InputError(f"its suffix says that it holds {_FIELD}")
            return Grid(*_parse(data), source=str(path))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def write_ovf(path: Path, grid: Grid, *, time: float, unit: str = "1", title: str = "u") -> None:
    """Write OVF 2.0 in double precision. A failure to write raises OSError."""
    shape = grid.values.shape[:3]
    title = "_".join(title.split())  # It also makes the labels, which spaces separate.
    lines = ["OOMMF OVF 2.0", "Segment count: 1", "Begin: Segment", "Begin: Header", f"Title: {title}"]
    lines += [f"Desc: Total simulation time: {float(time)!r} s", "meshunit: m", "meshtype: rectangular"]
    for key, numbers in {
        "base": grid.origin + grid.step / 2,
        "nodes": np.array(shape),
        "stepsize": grid.step,
        "min": grid.origin,
        "max": grid.origin + grid.step * shape,
    }.items():
        lines += [f"{axis}{key}: {number!r}" for axis, number in zip("xyz", numbers.tolist())]
    lines += ["valuedim: 3", f"valuelabels: {title}_x {title}_y {title}_z", f"valueunits: {unit} {unit} {unit}"]
    lines += ["End: Header", "Begin: Data Binary 8"]
    with open(path, "wb") as file:
        file.write("".join(f"# {line}\n" for line in lines).encode())
        file.write(np.append(CHECK_VALUES[8], grid.values.transpose(2, 1, 0, 3)).astype("<f8").tobytes())
        file.write(b"\n# End: Data Binary 8\n# End: Segment\n")


def _parse(data: bytes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    begin = _BEGIN.search(data, 0, MAX_HEADER_BYTES)
    if not begin:  # An editor may have saved a text file as UTF-16, or with other line ends.
        data = decode(data).encode()
        begin = _BEGIN.search(data, 0, MAX_HEADER_BYTES)
    if not begin:
        raise InputError("there is no '# Begin: Data' line, so it is truncated or no OVF file. Give an OVF file.")
    header = _header(decode(data[: begin.start()]))
    shape = [_nodes(header, axis) for axis in "xyz"]
    if math.prod(shape) > MAX_CELLS:
        raise InputError(f"its header promises {math.prod(shape):,} cells; the limit is {MAX_CELLS:,}. Coarsen it.")
    factor = _value_factor(header)
    origin, step = np.array([_axis(header, axis, n) for axis, n in zip("xyz", shape)]).T * _length_factor(header)
    count, body = 3 * math.prod(shape), data[begin.end() :]
    values, rest = _binary(body, count, int(begin[2])) if begin[2] else _text(body, count)
    if _SEGMENT.search(rest):
        raise InputError(_SEVERAL)
    values = (values * factor).reshape(*shape[::-1], 3).transpose(2, 1, 0, 3)
    if not (good := np.abs(values) < MAX_VALUE).all():
        cell = tuple(map(int, np.unravel_index(good.argmin(), good.shape)))
        raise InputError(f"cell {cell[:3]} holds {values[cell]:g}, which is no magnetisation. Use an earlier snapshot.")
    return origin, step, values


def _header(text: str) -> dict[str, str]:
    """The keys, in lower case without spaces, once they are known to describe one grid of vectors."""
    first, *lines = text.strip().split("\n")
    if not re.match(r"#oommf(ovf|:?(rectangular|irregular)meshv)[12]\.0", "".join(first.lower().split())):
        raise InputError(f"it begins with {first[:40]!r}, so it is not OVF 1.0 or 2.0. Convert it to one of them.")
    header: dict[str, str] = {}
    for line in lines:
        key, _, value = line.split("##")[0].partition(":")
        key, value = "".join(key.lower().split()).lstrip("#"), value.strip()
        if header.setdefault(key, value) != value and re.fullmatch(r"([xyz]|value|mesh)[a-z]{3,12}", key):
            raise InputError(f"its header gives {key} twice, with different values. Remove the wrong line.")
    if "irregular" in first.lower() or header.get("meshtype", "rectangular").lower() != "rectangular":
        raise InputError("its mesh is irregular. Resample the field on a rectangular grid.")
    if _number(header, "segmentcount", 1) > 1:
        raise InputError(_SEVERAL)
    if (components := _number(header, "valuedim", 3)) != 3:
        raise InputError(_SCALAR if components == 1 else f"it has {components:g} components, so it holds {_FIELD}")
    for key in ("title", "valuelabels"):
        if _FIELD_TITLE.search(header.get(key, "")):
            raise InputError(f"its {key} {header[key][:40]!r} says that it holds {_FIELD}")
    return header


def _number(header: dict[str, str], key: str, default: float | None = None) -> float:
    if key not in header:
        if default is None:
            raise InputError(f"its header lacks {key}. {_AGAIN}")
        return default
    try:
        number = float(header[key])
    except ValueError:
        number = math.nan
    if not abs(number) < MAX_LENGTH:
        raise InputError(f"{key} is {header[key][:30]!r}, which is no usable number. {_AGAIN}")
    return number


def _nodes(header: dict[str, str], axis: str) -> int:
    count = _number(header, f"{axis}nodes")
    if count < 1 or count != int(count):
        raise InputError(f"{axis}nodes is {count:g}, but must be a positive integer. {_AGAIN}")
    return int(count)


def _axis(header: dict[str, str], axis: str, count: int) -> tuple[float, float]:
    """The low face and the cell size. Headers state both twice, and programs differ in what they leave out."""
    low, high, base = (_number(header, axis + key, math.nan) for key in ("min", "max", "base"))
    bounded = not math.isnan(high - low)
    step = _number(header, f"{axis}stepsize", (high - low) / count if bounded else None)
    if step < 1 / MAX_LENGTH:
        raise InputError(f"its cell size along {axis} is {step:g}, but must be positive. Set {axis}stepsize.")
    slack = EXTENT_TOLERANCE * count * step
    if abs(high - low - count * step) <= slack:
        return low, step
    if not bounded and math.isnan(base):
        return _number(header, f"{axis}min"), step
    # A bounding box need only enclose the centres, and then the base places them.
    if not bounded or low - slack <= base <= high + slack - (count - 1) * step:
        return base - step / 2, step
    raise InputError(
        f"{count} cells of {step:g} do not fit {axis}min = {low:g}, {axis}max = {high:g}. Mend the header."
    )


def _length_factor(header: dict[str, str]) -> float:
    unit = header.get("meshunit", "m")
    if unit.lower() not in LENGTH_UNITS:
        raise InputError(f"meshunit {unit[:30]!r} is unknown. Use m, cm, mm, um, nm, pm or angstrom.")
    return LENGTH_UNITS[unit.lower()]


def _value_factor(header: dict[str, str]) -> float:
    factors = set()
    for unit in re.findall(r'[^\s{}"]+', header.get("valueunits", header.get("valueunit", ""))) or ["1"]:
        factor = VALUE_UNITS.get(unit, VALUE_UNITS.get(unit.lower()))
        if factor is None:  # Tesla too: such files nearly always hold a field, not μ0 M.
            raise InputError(f"its values are in {unit[:30]!r}, so no magnetisation. Give A/m, kA/m or unit vectors.")
        factors.add(factor)
    if len(factors) > 1:
        raise InputError("its components have different units. Save all three in A/m.")
    return factors.pop() * _number(header, "valuemultiplier", 1)


def _text(body: bytes, count: int) -> tuple[np.ndarray, bytes]:
    if not (end := _END.search(body)):
        raise InputError(f"there is no '# End: Data' line, so it is truncated. {_AGAIN}")
    values = parse_numbers(re.sub(rb"#[^\r\n]*", b"", body[: end.start()]))
    if 3 * len(values) == count:  # Version 1.0 does not state its components.
        raise InputError(_SCALAR)
    if len(values) != count:
        raise InputError(f"its header promises {count:,} numbers, but it holds {len(values):,}. {_AGAIN}")
    return values, body[end.end() :]


def _binary(body: bytes, count: int, width: int) -> tuple[np.ndarray, bytes]:
    size = (count + 1) * width
    if _END.match(body[(count // 3 + 1) * width :][:100].lstrip()):
        raise InputError(_SCALAR)
    if len(body) < size:
        raise InputError(f"it is truncated: its header promises {size:,} bytes, but {len(body):,} follow. {_AGAIN}")
    rest = body[size:].lstrip()
    if not _END.match(rest):
        raise InputError(f"its data does not end where the header says, so it is truncated or damaged. {_AGAIN}")
    for order in "<>":  # The check value tells the byte order more reliably than the version does.
        numbers = np.frombuffer(body, f"{order}f{width}", count + 1)
        if numbers[0] == CHECK_VALUES[width]:
            return numbers[1:].astype(float), rest
    raise InputError(f"its binary check value is wrong, so it is damaged. {_AGAIN}")
