"""The header of an OVF file: what it holds, on which grid, and in which units."""

import math
import re

import numpy as np

from ..support.errors import InputError

MAX_CELLS = 50_000_000
#: The limit on any number in a header, such as a length in metres. Its inverse bounds the cell size from below.
MAX_NUMBER = 1e30
#: How far the cells may miss the bounding box, relative to its size.
EXTENT_TOLERANCE = 1e-4
#: The components of a magnetisation in a file.
COMPONENTS = 3

#: The factors to metres. There are two signs for micro.
LENGTH_UNITS = {
    "m": 1.0,
    "cm": 1e-2,
    "mm": 1e-3,
    **dict.fromkeys(["um", "µm", "μm"], 1e-6),
    "nm": 1e-9,
    **dict.fromkeys(["å", "angstrom"], 1e-10),
    "pm": 1e-12,
}
#: The factors to A/m, or to no unit. Case is ignored, except in MA/m, which must not be taken for mA/m.
#: Tesla is left out: such files nearly always hold a field, not μ0 M.
VALUE_UNITS = {
    **dict.fromkeys(["a/m", "1", "none", "unspecified", "dimensionless"], 1.0),
    **dict.fromkeys(["ka/m", "emu/cm3", "emu/cm^3", "emu/cc"], 1e3),
    "MA/m": 1e6,
}

EXPORT_AGAIN = "Export the file again."
A_FIELD = "a field, not a magnetisation. Give a file of m or M."
IS_SCALAR = "it holds a scalar field (one component), but a magnetisation has three components. Give a file of m or M."
SEVERAL_SEGMENTS = "it has several segments. Save the one to start from in a file of its own."

#: The first line, in lower case and without spaces.
_SIGNATURE = re.compile(r"#oommf(ovf|:?(rectangular|irregular)meshv)[12]\.0")
#: The keys that describe the grid or the values. Others, such as Desc, may be repeated.
_UNIQUE_KEY = re.compile(r"([xyz]|value|mesh)[a-z]{3,12}")
#: The titles of fields and torques. A bare "Field" is none, since Ubermag calls any vector field that.
_FIELD_TITLE = re.compile(
    r":(total )?field$|\b(total|effective|applied|external|zeeman|demag\w*|stray|exchange|anisotropy)[ _]field|"
    r"^(?-i:[BH])(_\w+|eff|ext|demag)?\b|torque|d[mM]/dt",
    re.I,
)


class Header:
    """A header that is known to describe one rectangular grid of magnetisation vectors.

    Args:
        text: All that stands before the line "# Begin: Data".

    Attributes:
        shape: The number of cells along x, y and z.
        value_factor: What turns the stored numbers into A/m, or into vectors without a unit.
        origin: The grid's low corner, in metres.
        step: The size of a cell, in metres.
    """

    def __init__(self, text: str) -> None:
        first_line, *lines = text.strip().split("\n")
        if not _SIGNATURE.match(_squeezed(first_line)):
            raise InputError(
                f"it begins with {first_line[:40]!r}, so it is not OVF 1.0 or 2.0. Convert it to one of them."
            )
        self._entries = _entries(lines)
        mesh_type = self._entries.get("meshtype", "rectangular")
        if "irregular" in first_line.lower() or mesh_type.lower() != "rectangular":
            raise InputError("its mesh is irregular. Resample the field on a rectangular grid.")
        self._require_one_magnetisation()

        self.shape = [self._cell_count(axis) for axis in "xyz"]
        cells = math.prod(self.shape)
        if cells > MAX_CELLS:
            raise InputError(f"its header promises {cells:,} cells; the limit is {MAX_CELLS:,}. Coarsen it.")
        self.value_factor = self._value_unit() * self._number("valuemultiplier", default=1)
        by_axis = [self._low_face_and_step(axis, count) for axis, count in zip("xyz", self.shape)]
        self.origin, self.step = np.array(by_axis).T * self._length_unit()

    def _require_one_magnetisation(self) -> None:
        if self._number("segmentcount", default=1) > 1:
            raise InputError(SEVERAL_SEGMENTS)
        components = self._number("valuedim", default=COMPONENTS)
        if components == 1:
            raise InputError(IS_SCALAR)
        if components != COMPONENTS:
            raise InputError(f"it has {components:g} components, so it holds {A_FIELD}")
        for key in ("title", "valuelabels"):
            label = self._entries.get(key, "")
            if _FIELD_TITLE.search(label):
                raise InputError(f"its {key} {label[:40]!r} says that it holds {A_FIELD}")

    def _number(self, key: str, default: float | None = None) -> float:
        """Returns an entry as a number. One with no default must be there."""
        if key not in self._entries:
            if default is None:
                raise InputError(f"its header lacks {key}. {EXPORT_AGAIN}")
            return default
        text = self._entries[key]
        try:
            number = float(text)
        except ValueError:
            number = math.nan
        if not abs(number) < MAX_NUMBER:
            raise InputError(f"{key} is {text[:30]!r}, which is no usable number. {EXPORT_AGAIN}")
        return number

    def _cell_count(self, axis: str) -> int:
        count = self._number(f"{axis}nodes")
        if count < 1 or count != int(count):
            raise InputError(f"{axis}nodes is {count:g}, but must be a positive integer. {EXPORT_AGAIN}")
        return int(count)

    def _low_face_and_step(self, axis: str, count: int) -> tuple[float, float]:
        """Returns the low face and the cell size along an axis, in the file's unit.

        A header may state both twice: by a bounding box, and by the step and the base, which is the first cell's
        centre. Programs differ in what they leave out.
        """
        low = self._number(f"{axis}min", default=math.nan)
        high = self._number(f"{axis}max", default=math.nan)
        base = self._number(f"{axis}base", default=math.nan)
        has_box = not math.isnan(high - low)
        step = self._number(f"{axis}stepsize", default=(high - low) / count if has_box else None)
        if step < 1 / MAX_NUMBER:
            raise InputError(f"its cell size along {axis} is {step:g}, but must be positive. Set {axis}stepsize.")

        if not has_box and math.isnan(base):
            return self._number(f"{axis}min"), step
        if not has_box:
            return base - step / 2, step
        slack = EXTENT_TOLERANCE * count * step
        if abs(high - low - count * step) <= slack:
            return low, step
        # A bounding box need only enclose the centres, and then the base places them.
        if low - slack <= base <= high + slack - (count - 1) * step:
            return base - step / 2, step
        raise InputError(
            f"{count} cells of {step:g} do not fit {axis}min = {low:g}, {axis}max = {high:g}. Mend the header."
        )

    def _length_unit(self) -> float:
        unit = self._entries.get("meshunit", "m")
        if unit.lower() not in LENGTH_UNITS:
            raise InputError(f"meshunit {unit[:30]!r} is unknown. Use m, cm, mm, um, nm, pm or angstrom.")
        return LENGTH_UNITS[unit.lower()]

    def _value_unit(self) -> float:
        """Returns the factor of the values' unit. Version 1.0 gives one, and 2.0 a Tcl list with one to a component."""
        text = self._entries.get("valueunits", self._entries.get("valueunit", ""))
        factors = set()
        for unit in re.findall(r'[^\s{}"]+', text) or ["1"]:
            factor = VALUE_UNITS.get(unit) or VALUE_UNITS.get(unit.lower())
            if factor is None:
                raise InputError(
                    f"its values are in {unit[:30]!r}, so no magnetisation. Give A/m, kA/m or unit vectors."
                )
            factors.add(factor)
        if len(factors) > 1:
            raise InputError("its components have different units. Save all three in A/m.")
        return factors.pop()


def _entries(lines: list[str]) -> dict[str, str]:
    """Returns the values of lines such as "# key: value ## comment", by their squeezed keys."""
    entries: dict[str, str] = {}
    for line in lines:
        entry, _, _comment = line.partition("##")
        key, _, value = entry.partition(":")
        key = _squeezed(key).lstrip("#")
        first_value = entries.setdefault(key, value.strip())
        if first_value != value.strip() and _UNIQUE_KEY.fullmatch(key):
            raise InputError(f"its header gives {key} twice, with different values. Remove the wrong line.")
    return entries


def _squeezed(text: str) -> str:
    """Returns the text in lower case and without spaces, since the format ignores both in its keys."""
    return "".join(text.lower().split())
