"""OVF files with the headers, line ends and byte orders that OOMMF, mumax3 and other programs write."""

import numpy as np
import pytest

from llbloch.formats.ovf import read_ovf
from llbloch.support.errors import InputError

MS = 8e5
CHECK_VALUES = {4: 1234567.0, 8: 123456789012345.0}
ORIGIN = np.array([-10e-9, 0, -3e-9])
STEP = np.array([5e-9, 4e-9, 1.5e-9])
SHAPE = (4, 3, 2)

GEOMETRY = {
    "base": ORIGIN + STEP / 2,
    "nodes": SHAPE,
    "stepsize": STEP,
    "min": ORIGIN,
    "max": ORIGIN + STEP * SHAPE,
}

OOMMF_2 = """OOMMF OVF 2.0

Segment count: 1

Begin: Segment
Begin: Header

Title: Oxs_TimeDriver::Magnetization
Desc: Oxs vector field output
Desc:  MIF source file: /home/user/strip.mif
Desc:  Iteration: 12, State id: 40
Desc:  Total simulation time: 2e-12 s
meshunit: m
meshtype: rectangular
{base}
{nodes}
{stepsize}
{min}
{max}
valuedim: 3
valuelabels: Magnetization_x Magnetization_y Magnetization_z
valueunits: A/m A/m A/m

End: Header
"""
# It stores unit vectors and a multiplier. Its title is a path, which may well have the word "field" in it.
OOMMF_1 = """OOMMF: rectangular mesh v1.0
Segment count: 1
Begin: Segment
Begin: Header
Title: /home/user/strip.field0003.omf
Desc: Applied field (T): 0 0 0.1
Desc: |m x h|: 0.25
Desc: User Comment:
meshtype: rectangular
meshunit: m
{base}
{stepsize}
{nodes}
{min}
{max}
valueunit: A/m
valuemultiplier: 800000
ValueRangeMinMag: 1e-08
ValueRangeMaxMag: 1
End: Header"""
MUMAX = """OOMMF OVF 2.0
Segment count: 1
Begin: Segment
Begin: Header
Title: m
meshtype: rectangular
meshunit: m
{min}
{max}
valuedim: 3
valuelabels: m_x m_y m_z
valueunits: 1 1 1
Desc: Total simulation time:  2e-12  s
{base}
{nodes}
{stepsize}
End: Header"""
# It has no base, no labels and no units.
SPARSE = """OOMMF OVF 2.0

Segment count: 1
Begin: Segment
Begin: Header
Title: strip.ovf
meshunit: m
meshtype: rectangular
{min}
{max}

{nodes}
{stepsize}
valuedim: 3
End: Header
"""


def directions():
    """Unit vectors that differ from cell to cell, and zeros in a corner that is outside the sample."""
    vectors = np.random.default_rng(0).normal(size=(*SHAPE, 3))
    vectors /= np.linalg.norm(vectors, axis=-1, keepdims=True)
    vectors[0, 0] = -0.0
    return vectors


def encode(header, values, kind, byte_order="<", line_end="\n", after_data="\n", geometry=GEOMETRY):
    """mumax3 puts nothing between binary data and the line that ends it, so its `after_data` is empty."""
    entries = {}
    for key, numbers in geometry.items():
        entries[key] = "\n".join(f"{axis}{key}: {number:.17g}" for axis, number in zip("xyz", numbers))
    rows = values.transpose(2, 1, 0, 3).reshape(-1, values.shape[-1])
    if kind.endswith("Text"):
        body = "".join(" " + " ".join(f"{number:.15g}" for number in row) + " " + line_end for row in rows).encode()
    else:
        width = int(kind[-1])
        body = np.append(CHECK_VALUES[width], rows).astype(f"{byte_order}f{width}").tobytes() + after_data.encode()

    def commented(text):
        return "".join(f"# {line}".rstrip() + line_end for line in text.split("\n")).encode()

    return commented(f"{header.format(**entries)}\nBegin: {kind}") + body + commented(f"End: {kind}\nEnd: Segment")


UNIT = directions()
#: Each file, and the length of the vectors that it stands for.
DIALECTS = {
    "OOMMF 2.0 text": (encode(OOMMF_2, MS * UNIT, "Data Text"), MS),
    "OOMMF 2.0 binary 4": (encode(OOMMF_2, MS * UNIT, "Data Binary 4"), MS),
    "OOMMF 2.0 binary 8": (encode(OOMMF_2, MS * UNIT, "Data Binary 8"), MS),
    "OOMMF 1.0 text": (encode(OOMMF_1, UNIT, "Data Text"), MS),
    "OOMMF 1.0 binary 4": (encode(OOMMF_1, UNIT, "Data Binary 4", byte_order=">"), MS),
    "mumax3 binary": (encode(MUMAX, UNIT, "Data Binary 4", after_data=""), 1),
    "mumax3 binary on Windows": (encode(MUMAX, UNIT, "Data Binary 4", line_end="\r\n", after_data=""), 1),
    "mumax3 unit vectors labelled A/m": (encode(MUMAX.replace("1 1 1", "A/m A/m A/m"), UNIT, "Data Text"), 1),
    "sparse, in lower case": (encode(SPARSE, MS * UNIT, "data binary 8", after_data=""), MS),
}


@pytest.mark.parametrize("data, length", DIALECTS.values(), ids=DIALECTS)
def test_each_dialect_gives_the_same_grid(tmp_path, data, length):
    (tmp_path / "strip.omf").write_bytes(data)
    grid = read_ovf(tmp_path / "strip.omf")
    assert grid.values == pytest.approx(length * UNIT, abs=1e-7 * length)
    assert grid.origin == pytest.approx(ORIGIN, abs=1e-22)
    assert grid.step == pytest.approx(STEP, abs=1e-22)
    assert grid.is_unit() == (length == 1)


def test_a_parameter_that_mumax_saved_is_named_a_scalar_though_its_cells_have_no_size(tmp_path):
    header = MUMAX.replace("valuedim: 3", "valuedim: 1").replace("m_x m_y m_z", "Ku1").replace("1 1 1", "J/m3")
    geometry = dict.fromkeys(GEOMETRY, (0, 0, 0)) | {"nodes": SHAPE}
    data = encode(header, np.ones((*SHAPE, 1)), "Data binary 4", after_data="", geometry=geometry)
    (tmp_path / "Ku1.ovf").write_bytes(data)
    with pytest.raises(InputError, match="scalar"):
        read_ovf(tmp_path / "Ku1.ovf")
