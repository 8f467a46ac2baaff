import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from llbloch.formats.grid import Grid
from llbloch.formats.ovf import read_ovf, write_ovf
from llbloch.support.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)
FORMS = ["text", "<f", "<d", ">f", ">d"]
HEADER = {"meshtype": "rectangular", "meshunit": "nm", "xnodes": 3, "ynodes": 2, "znodes": 1, "xstepsize": 2}
HEADER |= {"ystepsize": 3, "zstepsize": 4, "xmin": -2, "ymin": 0, "zmin": 1, "xmax": 4, "ymax": 6, "zmax": 5}
VALUES = np.array([[[[9 * j + 3 * i + c for c in range(3)]] for j in range(2)] for i in range(3)], float)
GRID = Grid(np.array([-2e-9, 0, 1e-9]), np.array([2e-9, 3e-9, 4e-9]), VALUES)


def encode(form="text", numbers=range(18), **changes):
    """An OVF file that holds GRID, unless changed. Big-endian data makes it version 1.0."""
    head = "# OOMMF: rectangular mesh v1.0\n" if ">" in form else "# OOMMF OVF 2.0\n"
    head += "".join(f"# {key}: {value} ## note\n" for key, value in (HEADER | changes).items() if value is not None)
    if form == "text":
        kind, body = "Text", b"## note\n" + " ".join(map(str, numbers)).encode()
    else:
        kind, check = ("Binary 4", 1234567) if "f" in form else ("Binary 8", 123456789012345)
        body = b"".join(struct.pack(form, number) for number in [check, *numbers])
    return f"{head}# Begin: Data {kind}\n".encode() + body + f"\n# End: Data {kind}\n# End: Segment\n".encode()


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("ovf") / "sample.ovf"


def read(path, data):
    path.write_bytes(data)
    return read_ovf(path)


def unit_grid(values):
    return Grid(np.zeros(3), np.ones(3), np.array(values, float))


@pytest.mark.parametrize(
    "data",
    [
        *map(encode, FORMS),
        encode().upper(),
        encode().replace(b"\n", b"\r"),
        encode().decode().replace("\n", "\r\n").encode("utf-16"),
        encode().decode().encode("utf-8-sig"),
        encode(xmin=None, xmax=None, xbase=-1, ystepsize=None),
        encode(xmin=-1, xmax=3, xbase=-1),
        encode(numbers=np.arange(18) / 4000, valuemultiplier=4, valueunit="kA/m"),
    ],
    ids=lambda _: "",
)
def test_spellings_of_one_grid(path, data):
    grid = read(path, data)
    assert grid.values == pytest.approx(VALUES)
    assert grid.centres()[2, 1, 0] * 1e9 == pytest.approx([3, 4.5, 3])
    assert grid.origin * 1e9 == pytest.approx([-2, 0, 1])


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (encode(valuedim=1), "scalar"),
        (encode(meshtype="irregular"), "irregular"),
        (encode(segmentcount=2), "segments"),
        (encode("<d") * 2, "segments"),
        (encode(valueunits="J/m3 J/m3 J/m3"), "J/m3"),
        (encode(valueunits="T T T"), "'T'"),
        (encode(valueunits="mA/m"), "mA/m"),
        (encode(valueunits="A/m kA/m A/m"), "different units"),
        (encode(meshunit="inch"), "inch"),
        (encode(xnodes=None), "lacks xnodes"),
        (encode(xnodes=2.5), "positive integer"),
        (encode(XNodes=2), "twice"),
        (encode(xstepsize=0), "cell size"),
        (encode(xmax=40), "do not fit"),
        (encode(xnodes=10**12), "limit"),
        (encode("<d", xnodes=10**7, xmax=None), "truncated"),
        (encode("<f", range(21)), "does not end"),
        (encode(numbers=range(17)), "promises 18"),
        (encode("<d", [0] * 17 + [np.nan]), r"\(2, 1, 0\) holds nan"),
        (encode("<f").replace(struct.pack("<f", 1234567), b"abcd"), "check value"),
        (encode().replace(b"2.0", b"3.0"), "not OVF 1.0 or 2.0"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(path, data, cause):
    with pytest.raises(InputError, match=f"sample.ovf: .*{cause}"):
        read(path, data)


def test_written_bytes(path):
    write_ovf(path, GRID, time=np.float64(2e-12), unit="A/m")
    head, body = path.read_bytes().split(b"# Begin: Data Binary 8\n")
    assert body == struct.pack("<19d", 123456789012345, *range(18)) + b"\n# End: Data Binary 8\n# End: Segment\n"
    assert head.startswith(b"# OOMMF OVF 2.0\n")
    for line in ["xnodes: 3", "xmin: -2e-09", "xbase: -1e-09", "valueunits: A/m A/m A/m", "time: 2e-12 s"]:
        assert f" {line}\n".encode() in head


def test_discretisedfield_reads_what_is_written(path):
    discretisedfield = pytest.importorskip("discretisedfield")
    write_ovf(path, GRID, time=0)
    field = discretisedfield.Field.from_file(path)
    assert np.array_equal(field.array, VALUES)
    assert field.mesh.index2point((2, 1, 0)) * 1e9 == pytest.approx([3, 4.5, 3])


@seeded
@given(
    arrays(
        float, st.tuples(*[st.integers(1, 3)] * 3, st.just(3)), elements=st.floats(-1e7, 1e7, allow_subnormal=False)
    ),
    arrays(float, 3, elements=st.floats(-1e-6, 1e-6, allow_subnormal=False)),
    arrays(float, 3, elements=st.floats(1e-10, 1e-6)),
)
def test_round_trip(path, values, origin, step):
    write_ovf(path, Grid(origin, step, values), time=0)
    grid = read_ovf(path)
    assert np.array_equal(grid.values, values) and np.array_equal([grid.origin, grid.step], [origin, step])


@pytest.mark.parametrize("form", FORMS[:3])
def test_every_truncation_is_refused(path, form):
    data = encode(form)
    for size in range(data.index(b"# End: Data")):
        with pytest.raises(InputError):
            read(path, data[:size])


@seeded
@given(st.sampled_from(FORMS), st.integers(0, 10**6), st.binary(max_size=3) | st.sampled_from([b"-", b"9", b"e999"]))
def test_mutations_are_read_or_refused(path, form, where, patch):
    data = encode(form)
    where %= len(data)
    try:
        grid = read(path, data[:where] + patch + data[where + len(patch) :])
    except InputError:
        return
    assert np.isfinite(grid.values).all() and np.isfinite(grid.centres()).all()


def test_sampling_is_linear_inside_and_constant_out_to_the_faces():
    slope = np.array([1.0, 2, 3])
    grid = unit_grid(np.zeros((3, 4, 2, 3)))
    grid.values[..., 1] = grid.centres() @ slope
    points = np.random.default_rng(0).uniform(0, [3, 4, 2], (50, 3))
    assert grid.sample(points)[:, 1] == pytest.approx(np.clip(points, 0.5, [2.5, 3.5, 1.5]) @ slope)
    assert grid.sample(np.empty((0, 3))).shape == (0, 3)


def test_sampling_never_shortens_vectors():
    grid = unit_grid(np.reshape([[1, 0, 0], [0, 1, 0], [0, -1, 0], *[[0, 0, 0]] * 3], (6, 1, 1, 3)))
    result = grid.sample(np.linspace(0, 4.5, 19)[:, None])
    assert np.linalg.norm(result, axis=1) == pytest.approx(1)
    assert result[4] == pytest.approx([0.5**0.5, 0.5**0.5, 0]) and result[-1] == pytest.approx([0, -1, 0])
    with pytest.raises(InputError, match=r"\[0, 3\].*zero cells.*\[5, 5\].*mesh.scale"):
        grid.sample(np.array([[1.0], [5.0]]))


def test_sampling_refusals_and_layers(path):
    with pytest.raises(InputError, match=r"sample.ovf: .*\[-2e-09, 4e-09\].*\[1, 1\].*mesh.scale"):
        read(path, encode()).sample(np.ones((1, 2)))
    with pytest.raises(InputError, match="layers along y"):
        GRID.sample(np.zeros((1, 1)))
    with pytest.raises(InputError, match="every vector is zero"):
        unit_grid(np.zeros((1, 1, 1, 3))).sample(np.zeros((1, 3)))
    assert unit_grid([[[[1, 0, 0], [1.0002, 0, 0]]]]).sample(np.ones((1, 2)))[0] == pytest.approx([1.0001, 0, 0])


@pytest.mark.parametrize("form", FORMS)
def test_a_scalar_is_named_even_if_the_header_does_not_say(path, form):
    with pytest.raises(InputError, match="scalar"):
        read(path, encode(form, range(6)))


@pytest.mark.parametrize(
    "title", ["Total field", "Oxs_Demag::Field", "B_eff", "H", "Oxs_RungeKuttaEvolve:evolver:dm/dt"]
)
def test_a_field_is_refused(path, title):
    with pytest.raises(InputError, match="holds a field"):
        read(path, encode(title=title))


@pytest.mark.parametrize("title", ["Field", "m", "Oxs_TimeDriver::Magnetization", "Bloch wall", "zero field state"])
def test_a_magnetisation_is_not_taken_for_one(path, title):
    assert np.array_equal(read(path, encode(title=title)).values, VALUES)


@pytest.mark.filterwarnings("error")
def test_placing_a_grid_on_a_mesh():
    values = np.zeros((40, 30, 1, 3))
    values[10:30, 5:15] = 1
    grid = Grid(np.array([-20.0, -15, 0]), np.ones(3), values)

    def origin(low, high, thickness=None):
        return grid.placed([(np.array(low), np.array(high))], thickness).origin[:2].tolist()

    assert origin([100, 0], [140, 30]) == [100, 0]
    assert origin([0, 0], [20, 10]) == [-10, -5]
    assert origin([-9.5, -10], [10.2, 0]) == [-20, -15]
    with pytest.raises(UserWarning, match="measures 40 x 30 m, but the mesh 5 x 5 m"):
        origin([0, 0], [5, 5])
    with pytest.raises(UserWarning, match="1 m thick"):
        origin([0, 0], [40, 30], 3)
    with pytest.raises(InputError, match="sizes must agree"):
        origin([0, 0], [80, 30])
