import math
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from llbloch.formats.gmsh import read_gmsh
from llbloch.support.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)
FORMATS = [("2.2", None), ("2.2", "<"), ("2.2", ">"), ("4.1", None), ("4.1", "<"), ("4.1", ">")]
every_format = pytest.mark.parametrize("form", FORMATS, ids=str)

# A 2 x 1 rectangle with sparse node numbers and a stray node. A block is (dimension, type, groups, elements).
NODES = {7: (0, 0, 0), 3: (2, 0, 0), 2_000_000_000: (2, 1, 0), 11: (0, 1, 0), 5: (9, 9, 9)}
BLOCKS = [
    (0, 15, [1], [[5]]),
    (1, 1, [1], [[7, 5]]),
    (2, 2, [1, 4], [[7, 3, 2_000_000_000]]),
    (2, 2, [4], [[7, 2_000_000_000, 11]]),
]
NAMES = [(1, 1, "wire"), (2, 1, "hard layer"), (2, 4, "all")]


def encode(form, nodes=NODES, blocks=BLOCKS, names=()):
    """A Gmsh file, number by number."""
    version, order = form

    def row(types, *values):
        return struct.pack(order + types, *values) if order else " ".join(map(str, values)).encode() + b"\n"

    sections = {"MeshFormat": f"{version} {int(bool(order))} 8\n".encode() + (row("i", 1) if order else b"")}
    sections["PhysicalNames"] = "\n".join([str(len(names)), *(f'{d} {n} "{s}"' for d, n, s in names)]).encode()
    if version == "2.2":
        sections["Nodes"] = b"%d\n" % len(nodes) + b"".join(row("i3d", n, *point) for n, point in nodes.items())
        records = [
            row(f"{6 + len(cell)}i", kind, 1, 2, 1, group, 1, *cell) if order else row("", 1, kind, 2, group, 1, *cell)
            for _, kind, groups, cells in blocks
            for cell in cells
            for group in groups or [0]
        ]
        sections["Elements"] = b"%d\n" % len(records) + b"".join(records)
    else:
        entities = row("4Q", *(sum(block[0] == dim for block in blocks) for dim in range(4)))
        elements = row("4Q", len(blocks), sum(len(block[3]) for block in blocks), 1, 1)
        for tag, (dim, kind, groups, cells) in enumerate(blocks, 1):
            box = [0] * (6 if dim else 3)
            entities += row(f"i{len(box)}dQ{len(groups)}i", tag, *box, len(groups), *groups)
            entities += row("Q", 0) if dim else b""
            elements += row("3iQ", dim, tag, kind, len(cells))
            elements += b"".join(row(f"{1 + len(cell)}Q", 1, *cell) for cell in cells)
        body = row("4Q", 1, len(nodes), min(nodes), max(nodes)) + row("3iQ", 0, 1, 0, len(nodes))
        body += b"".join([row("Q", n) for n in nodes] + [row("3d", *point) for point in nodes.values()])
        sections |= {"Entities": entities, "Nodes": body, "Elements": elements}
    return b"".join(b"$%s\n%s\n$End%s\n" % (name.encode(), body, name.encode()) for name, body in sections.items())


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("gmsh") / "sample.msh"

    def read(data):
        path.write_bytes(data)
        return read_gmsh(path)

    return read


def volumes(mesh):
    edges = mesh.points[mesh.cells[:, 1:]] - mesh.points[mesh.cells[:, :1]]
    return np.abs(np.linalg.det(edges)) / math.factorial(mesh.points.shape[1])


@every_format
def test_overlapping_groups_sparse_numbers_and_strays(read, form):
    mesh = read(encode(form, names=NAMES))
    assert mesh.points.shape == (4, 2) and mesh.cells.dtype == np.int32
    assert volumes(mesh) == pytest.approx([1, 1])
    assert list(mesh.groups) == [1, 4] and mesh.groups[4].tolist() == [0, 1]
    assert mesh.points[mesh.cells[mesh.groups[1]]].tolist() == [[[0, 0], [2, 0], [2, 1]]]
    assert mesh.names == {"hard layer": 1, "all": 4} and mesh.other_names == {"wire"}


@every_format
@pytest.mark.parametrize("groups", [[], [6], [-6]])
def test_disconnected_nanometre_grains_not_all_in_groups(read, form, groups):
    nodes = {n: (x * 1e-9, 0, 0) for n, x in enumerate([0, 1, 5, 7], 1)}
    mesh = read(encode(form, nodes, [(1, 1, [], [[1, 2]]), (1, 1, groups, [[3, 4]])]))
    assert volumes(mesh) * 1e9 == pytest.approx([1, 2])
    assert {number: cells.tolist() for number, cells in mesh.groups.items()} == ({6: [1]} if groups else {})


@pytest.mark.parametrize("version", ["2.2", "4.1"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_saved_on_windows(read, version, encoding):
    text = encode((version, None), names=[(2, 4, "Néel")]).decode()
    assert read(text.replace("\n", "\r\n").encode(encoding)).names == {"Néel": 4}


@pytest.mark.parametrize("form", [FORMATS[0], FORMATS[4]], ids=str)
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"blocks": [*BLOCKS, (2, 3, [], [[7, 3, 5, 11]])]}, "quadrilaterals.*Recombine"),
        ({"blocks": [(3, 6, [], [[7] * 6])]}, "prisms"),
        ({"blocks": [(2, 9, [], [[7] * 6])]}, "second-order.*ElementOrder"),
        ({"blocks": [(2, 21, [], [[7] * 10])]}, "high order"),
        ({"blocks": BLOCKS[:1]}, "no lines, triangles"),
        ({"blocks": BLOCKS[:2]}, "x axis.*Physical Surface"),
        ({"blocks": [(2, 2, [], [[7, 3, 4]])]}, "does not exist"),
        ({"blocks": [(2, 2, [], [[7, 3, 11]])], "names": NAMES}, "SaveAll"),
        ({"names": [(2, 1, "a"), (2, 4, "a")]}, "both named"),
        ({"nodes": {n: (x * 1e-9, y * 1e-9, x * 1e-12) for n, (x, y, _) in NODES.items()}}, "z = 0.*Physical Volume"),
        ({"nodes": {n: (x, y, 5) for n, (x, y, _) in NODES.items()}}, r"z = 5.*Translate \{0, 0, -5\}"),
        ({"nodes": NODES | {3: (1, 0.5, 0)}}, "degenerate"),
        ({"nodes": NODES | {3: (math.nan, 0, 0)}}, "NaN"),
    ],
)
def test_unusable_meshes(read, form, change, cause):
    with pytest.raises(InputError, match=f"sample.msh: .*{cause}"):
        read(encode(form, **change))


@pytest.mark.parametrize(
    ("form", "old", "new", "cause"),
    [
        (FORMATS[3], b"4.1 0", b"4 0", "format 4 is not"),
        (FORMATS[0], b"$Nodes", b"$Periodic\n1\n1 2 4\n0\n$EndPeriodic\n$Nodes", "periodicity"),
        (FORMATS[3], b"$Nodes", b"$PartitionedEntities\n2\n$EndPartitionedEntities\n$Nodes", "partitioned"),
        (FORMATS[0], b"$Nodes\n5", b"$Nodes\n999999999999", "counts"),
        (FORMATS[0], b"$Nodes\n5", b"$Nodes\n4", "counts"),
        (FORMATS[1], b"$Elements\n5", b"$Elements\n999999999999", "counts"),
        (FORMATS[3], b"0 1 0 5", b"0 1 0 999999999999", "counts"),
        (FORMATS[4], struct.pack("<3iQ", 0, 1, 0, 5), struct.pack("<3iQ", 0, 1, 0, 2**62), "counts"),
        (FORMATS[0], b"\n5 9 9 9", b"\n3 9 9 9", "same number"),
    ],
)
def test_unusable_files(read, form, old, new, cause):
    with pytest.raises(InputError, match=cause):
        read(encode(form).replace(old, new))


@seeded
@given(st.sampled_from(FORMATS), st.integers(1, 3), st.integers(-12, 6), st.integers(0, 1000))
def test_round_trip(read, form, dim, exponent, seed):
    rng = np.random.default_rng(seed)
    # Each cell has a box of its own, so that none overlap.
    points = (rng.random((16, 3)) + np.arange(16)[:, None] // 4) * 10.0**exponent * (np.arange(3) < dim)
    tags = rng.choice(10**6, 16, replace=False) + 1
    cells = 4 * np.arange(4)[:, None] + np.arange(dim + 1)
    nodes = dict(zip(tags.tolist(), points.tolist()))
    mesh = read(encode(form, nodes, [(dim, 2 ** (dim - 1), [3], tags[cells].tolist())]))
    assert np.array_equal(mesh.points[mesh.cells], points[cells][..., :dim])


@every_format
def test_every_truncation_is_refused(read, form):
    data = encode(form, names=NAMES)
    for size in range(0, len(data) - 1, 3):
        with pytest.raises(InputError):
            read(data[:size])


@seeded
@given(st.sampled_from(FORMATS), st.integers(0, 10**6), st.binary(max_size=3) | st.sampled_from([b"-", b"9", b"e99"]))
def test_mutations_are_read_or_refused(read, form, where, patch):
    data = encode(form, names=NAMES)
    where %= len(data)
    try:
        mesh = read(data[:where] + patch + data[where + len(patch) :])
    except InputError:
        return
    assert (volumes(mesh) > 0).all()


@every_format
def test_overlapping_parts_are_refused(read, form):
    nodes = NODES | {20: (1, 0.1, 0), 21: (3, 0.1, 0), 22: (1, 0.9, 0)}
    with pytest.raises(InputError, match="BooleanFragments"):
        read(encode(form, nodes, [*BLOCKS, (2, 2, [4], [[20, 21, 22]])]))


def test_a_part_that_gmsh_left_out_is_warned_of(read):
    with pytest.warns(UserWarning, match="Surface 5 .*Physical Surface"):
        assert len(read(encode(("4.1", None), blocks=[*BLOCKS, (2, 2, [], [])])).cells) == 2


# Files that Gmsh itself writes. Their shapes are polygons and boxes, whose meshes have exact volumes.

as_gmsh_saves = pytest.mark.parametrize("version, binary", [(2.2, False), (2.2, True), (4.1, False), (4.1, True)])


@pytest.fixture
def gmsh():
    gmsh = pytest.importorskip("gmsh")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    yield gmsh
    gmsh.finalize()


@pytest.fixture
def saved(gmsh, tmp_path, version, binary):
    def saved(dim):
        gmsh.model.mesh.generate(dim)
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", binary)
        gmsh.write(str(tmp_path / "saved.msh"))
        return tmp_path / "saved.msh"

    return saved


@as_gmsh_saves
def test_a_saved_solid_with_a_named_volume_and_surface(gmsh, saved):
    gmsh.model.occ.addBox(0, 0, 0, 12, 8, 5)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(3, [1], 300, "magnet")
    gmsh.model.addPhysicalGroup(2, [1, 2], 200, "ends")
    mesh = read_gmsh(saved(3))
    assert volumes(mesh).sum() == pytest.approx(480)
    assert mesh.names == {"magnet": 300} and mesh.other_names == {"ends"}
    assert len(mesh.groups[300]) == len(mesh.cells)


@as_gmsh_saves
def test_a_saved_film_with_two_named_regions(gmsh, saved):
    film = gmsh.model.occ.addRectangle(0, 0, 0, 4, 4)
    island = gmsh.model.occ.addRectangle(1, 1, 0, 1, 2)
    _, (whole, inner) = gmsh.model.occ.fragment([(2, film)], [(2, island)])
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [part[1] for part in whole if part not in inner], 3, "matrix")
    gmsh.model.addPhysicalGroup(2, [inner[0][1]], 4, "island")
    mesh = read_gmsh(saved(2))
    areas = {name: volumes(mesh)[mesh.groups[number]].sum() for name, number in mesh.names.items()}
    assert areas == pytest.approx({"matrix": 14, "island": 2})


@as_gmsh_saves
@pytest.mark.parametrize("groups", [[], [7]])
def test_a_saved_film_with_a_hole_and_no_names(gmsh, saved, groups):
    film = gmsh.model.occ.addRectangle(0, 0, 0, 3, 3)
    hole = gmsh.model.occ.addRectangle(1, 1, 0, 1, 1)
    gmsh.model.occ.cut([(2, film)], [(2, hole)])
    gmsh.model.occ.synchronize()
    for number in groups:
        gmsh.model.addPhysicalGroup(2, [film], number)
    mesh = read_gmsh(saved(2))
    assert volumes(mesh).sum() == pytest.approx(8)
    assert list(mesh.groups) == groups and not mesh.names


@as_gmsh_saves
def test_a_saved_periodic_film_is_refused(gmsh, saved):
    gmsh.model.occ.addRectangle(0, 0, 0, 2, 1)
    gmsh.model.occ.synchronize()
    translation = np.eye(4)
    translation[0, 3] = 2
    gmsh.model.mesh.setPeriodic(1, [2], [4], translation.ravel())
    with pytest.raises(InputError, match="periodicity"):
        read_gmsh(saved(2))
