"""The stray field, against the closed forms of a prism and a dipole, and against a fine quadrature."""

import itertools
import json
import shutil

import firedrake as fd
import numpy as np
import pytest
from helpers import MODEL, STORED, case, cli, nodal, unit_space, write_strip

import llbloch
from llbloch.physics.stray.images import Repetition
from llbloch.physics.stray.magnet import Magnet

pytestmark = pytest.mark.filterwarnings("ignore:.*coarser")
NM = 1e-9
MS = 8e5
#: What the manual promises at degree 1.
ACCURACY = 1e-5
TILTED = np.array([0.48, -0.6, 0.64])
SIZE = np.array([24, 8, 4]) * NM
PERMALLOY = dict(Ms=MS, A=13e-12, damping=0.1, chi=1e-5)
#: Above a face, beside an edge, off a corner, level with the sample and below it, from 0.001 nm to 100 nm away.
AROUND = NM * np.array(
    [[11, 3, 4.001], [12.1, 4.1, 4.3], [24.01, 3, 4.01], [-1, -1, -1], [7, 8.2, 1], [5, 5, -6], [60, -50, 70]]
)


def prism(points, low, high, M):
    """The field of a uniform prism, from the primitives of its faces' charges."""
    H = np.zeros(np.shape(points))
    for corner in itertools.product((0, 1), repeat=3):
        r = np.asarray(points) - np.where(corner, high, low)
        length = np.linalg.norm(r, axis=-1)
        sign = (-1) ** sum(corner) / (4 * np.pi)
        for a, b, c in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
            H[..., a] -= sign * M[a] * np.arctan(r[..., b] * r[..., c] / (r[..., a] * length))
            across = sign * np.arcsinh(r[..., a] / np.hypot(r[..., b], r[..., c]))
            H[..., b] += M[c] * across
            H[..., c] += M[b] * across
    return H


def dipoles(point, positions, moments):
    r = point - positions
    length = np.linalg.norm(r, axis=1, keepdims=True)
    return (3 * r * (r * moments).sum(axis=1, keepdims=True) / length**5 - moments / length**3).sum(0) / (4 * np.pi)


def block(dim, degree=1, quadrature="nodal", cells=(6, 2, 2)):
    if dim == 3:
        return llbloch.Space(fd.BoxMesh(*cells, *SIZE), degree, quadrature)
    return llbloch.Space(fd.RectangleMesh(*cells[:2], *SIZE[:2]), degree, quadrature, thickness=SIZE[2])


def film(**overrides):
    mesh = dict(shape="rectangle", size=[24, 8], cells=[6, 2], scale=NM, thickness="4 nm")
    time = dict(scheme="adaptive", end=1e-13)
    settings = dict(mesh=mesh, material=PERMALLOY, initial__u=TILTED.tolist(), time=time, output={})
    return case("macrospin", **settings | overrides)


def assert_close(found, expected, tolerance):
    errors = np.linalg.norm(found - expected, axis=-1) / np.linalg.norm(expected, axis=-1)
    assert errors.max() < tolerance


@pytest.mark.parametrize("dim", [2, 3])
def test_a_uniform_block_has_the_field_of_a_prism_and_from_afar_that_of_a_dipole(dim):
    space = block(dim)
    model = llbloch.Material(**PERMALLOY).model(space)
    u = nodal(space, lambda *_: TILTED)
    assert_close(llbloch.stray_field(model, space, u, AROUND), prism(AROUND, 0, SIZE, MS * TILTED), ACCURACY)
    # These are in line with edges of the cells, and in the planes of the faces.
    in_line = NM * np.array([[28, 0, 4], [4, 4, 5], [-2, 4, 0]])
    assert_close(llbloch.stray_field(model, space, u, in_line), prism(in_line + 1e-20, 0, SIZE, MS * TILTED), ACCURACY)
    far = np.array([3e-3, -2e-3, 1e-3])
    expected = dipoles(far, SIZE[None] / 2, MS * SIZE.prod() * TILTED[None])
    assert_close(llbloch.stray_field(model, space, u, far), expected, ACCURACY)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    "degree, quadrature, tolerance", [(1, "nodal", ACCURACY), (2, "exact", 1e-4), (2, "nodal", 1e-4)]
)
def test_a_varying_u_has_the_field_of_its_dipoles(dim, degree, quadrature, tolerance):
    def polynomial(x, y, z=0):
        x, y, z = x / SIZE[0], y / SIZE[1], z / SIZE[2] * (dim == 3)
        return 1 - 2 * x**degree + z, y**degree - x, (x + y - z) ** degree

    space = block(dim, degree, quadrature)
    model = llbloch.Material(**PERMALLOY).model(space)
    u = nodal(space, polynomial)
    points = NM * np.array([[11, 3, 4.5], [24.5, 7, 1], [3, -0.5, -0.5], [5, 5, 12]])
    # Gauss's rule in cubes of 0.5 nm.
    nodes, weights = np.polynomial.legendre.leggauss(5)
    axes = [(np.arange(round(2 * side / NM))[:, None] + (nodes + 1) / 2).ravel() * NM / 2 for side in SIZE]
    positions = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
    volumes = np.einsum("i,j,k->ijk", *(np.resize(weights * NM / 4, len(axis)) for axis in axes)).reshape(-1, 1)
    moments = MS * volumes * np.column_stack(polynomial(*positions.T))
    expected = [dipoles(point, positions, moments) for point in points]
    found = llbloch.stray_field(model, space, u, points)
    assert_close(found, expected, tolerance)

    from llbloch.physics.stray.live import StrayProbes

    probes = StrayProbes(model, space, dict(zip("abcd", points)))
    assert_close(probes(u.dat.data_ro).reshape(-1, 3), found, 1e-10)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_map_agrees_with_its_points_taken_one_by_one(dim):
    space = block(dim, cells=(24, 8, 1))
    magnet = Magnet(space.vertices, np.full(len(space.cells), MS), lambda hats: hats, 1, space.section)
    u = np.random.default_rng(0).normal(size=(len(space.nodes), 3))[space.cells]
    points = np.random.default_rng(1).uniform([-20, -20, 5], [50, 30, 12], (400, 3)) * NM
    one_by_one = [magnet.field(u, point[None])[0] for point in points[:10]]
    assert_close(magnet.field(u, points)[:10], one_by_one, 1e-3)
    assert_close(magnet.field(u * 0 + TILTED, points), prism(points, 0, SIZE, MS * TILTED), ACCURACY)


@pytest.mark.slow
def test_a_probe_follows_a_constant_in_ms():
    space = block(2)
    Ms = fd.Constant(MS)
    model = llbloch.Material(**PERMALLOY | {"Ms": Ms}).model(space)
    u = nodal(space, lambda *_: TILTED)
    simulation = llbloch.Simulation(model, space, u, llbloch.Adaptive(), 1e-13, stray_probes={"tip": AROUND[0]})
    Ms.assign(MS / 2)
    expected = prism(AROUND[0], 0, SIZE, MS / 2 * TILTED)
    assert simulation.readings(u.dat.data_ro)["tip_Hz"] == pytest.approx(expected[2], rel=ACCURACY)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.mpi)])
def test_regions_across_a_cut_give_frames_and_probes_the_field_of_two_prisms(ranks, tmp_path):
    write_strip(tmp_path / "strip.msh")
    (tmp_path / "case.toml").write_text("""
        mesh = {file = "strip.msh", scale = 1e-9, thickness = "4 nm"}
        material = {Ms = 8e5, A = 13e-12, damping = 0.1, chi = 1e-5}
        regions = {soft = {u = [0.48, -0.6, 0.64]}, hard = {Ms = 3e5, u = [0, 0, -1]}}
        interfaces.gap = {between = ["soft", "hard"], J = 0}
        time = {scheme = "adaptive", end = 1e-13}
        output.stray_probes = {tip = [12.1, 4.1, "4.3 nm"]}
    """)
    result = cli("run", tmp_path / "case.toml", "--out", tmp_path / "out", ranks=ranks)
    assert result.returncode == 0, result.stderr
    results = llbloch.load(tmp_path / "out")
    points = AROUND + [0, 1e-20, 0]
    expected = prism(points, 0, SIZE * [0.5, 1, 1], MS * TILTED) + prism(points, SIZE * [0.5, 0, 0], SIZE, [0, 0, -3e5])
    assert_close(results.frame(0).stray_field(points), expected, ACCURACY)
    assert list(results.history)[-3:] == ["tip_Hx", "tip_Hy", "tip_Hz"]
    assert_close(results.history.to_numpy()[0, -3:], expected[1], ACCURACY)


@pytest.mark.slow
def test_a_point_may_lie_in_a_hole(tmp_path):
    Ms = "8e5*(1 - (8e-9 < x < 16e-9))"
    llbloch.run(film(material=PERMALLOY | {"Ms": Ms}), tmp_path)
    point = NM * np.array([11, 3, 1])
    expected = sum(prism(point, [x, 0, 0], [x + 8 * NM, *SIZE[1:]], MS * TILTED) for x in (0, 16 * NM))
    assert_close(llbloch.load(tmp_path).frame(0).stray_field(point), expected, ACCURACY)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("periodic", [["x"], ["y"], ["x", "y"]])
def test_periodic_stripes_have_the_field_of_their_prisms(dim, periodic, tmp_path):
    mesh = dict(shape="box", size=[24, 8, 4], cells=[6, 3, 1], scale=NM, periodic=periodic)
    if dim == 2:
        mesh |= dict(shape="rectangle", size=[24, 8], cells=[6, 3], thickness=4 * NM)
    # The magnet fills two thirds of the period along x.
    material = PERMALLOY | {"Ms": "8e5*(x < 16e-9)"}
    points = NM * np.array([[11, 3, 4.01], [23.9, 7.9, 1], [-70, 37, 9], [5, 5, -6]])
    llbloch.run(film(mesh=mesh, material=material, output__stray_probes={"tip": [-70, 37, 9]}), tmp_path)

    low, high = np.zeros(3), SIZE * [2 / 3, 1, 1]
    if "y" in periodic:
        low[1], high[1] = -1.0, 1.0
    shifts = np.arange(-20000, 20001) if "x" in periodic else np.zeros(1)

    def summed(shifts):
        return prism(points[:, None] - np.outer(shifts, [SIZE[0], 0, 0]), low, high, MS * TILTED).sum(axis=1)

    # The error of a sum over infinite stripes falls as one over their number.
    expected = 2 * summed(shifts) - summed(shifts[np.abs(shifts) <= 10000])
    results = llbloch.load(tmp_path)
    assert results.frame(0).stray_field(points) == pytest.approx(expected, abs=ACCURACY * MS)
    assert results.history.to_numpy()[0, -3:] == pytest.approx(expected[2], abs=ACCURACY * MS)
    with pytest.raises(llbloch.InputError, match="in the magnet"):
        results.frame().stray_field(NM * np.array([24, 3, 2] if "x" in periodic else [3, -50, 2]))


@pytest.mark.slow
def test_a_wire_of_layers_that_repeat_has_the_field_of_a_line_of_dipoles(tmp_path):
    layers = [dict(name="magnet", thickness="4 nm", cells=2), dict(name="spacer", thickness=2, cells=2)]
    mesh = dict(shape="rectangle", size=[4, 4], cells=[2, 2], layers=layers, scale=NM, periodic=["z"])
    llbloch.run(film(mesh=mesh, regions__spacer__Ms=0), tmp_path)
    distance = 500 * NM
    moment_per_length = MS * (4 * NM) ** 3 / (6 * NM) * TILTED
    expected = moment_per_length * [1, -1, 0] / (2 * np.pi * distance**2)
    assert_close(llbloch.load(tmp_path).frame(0).stray_field([2 * NM + distance, 2 * NM, 0]), expected, 1e-4)


@pytest.mark.parametrize("periods, message", [([1, 1, 1], "all three axes"), ([0.01, 0.01, 0], "mesh a longer period")])
def test_images_that_cannot_be_summed_are_refused(periods, message):
    with pytest.raises(llbloch.InputError, match=message):
        Repetition(np.zeros(3), np.array([*periods[:2], 1]), np.array(periods)).check("points")


def test_frames_of_release_0_2_recover_their_ms(tmp_path):
    frame = llbloch.load(STORED / "release_0_2" / "run").frame(0)
    M = np.array([0, 0, 0.8 * MS])
    size = np.append(frame.points.max(axis=0), 4 * NM)
    points = AROUND / SIZE * size
    expected = prism(points, 0, size * [0.5, 1, 1], M) - prism(points, size * [0.5, 0, 0], size, M)
    assert_close(frame.stray_field(points), expected, ACCURACY)

    dot = llbloch.load(STORED / "shape_0_2" / "run").frame(0)
    volume = len(dot.cells) * (20 * NM / 6) ** 2 / 2 * 3 * NM
    far = np.array([0, 1e-4, 1e-4])
    assert_close(dot.stray_field(far), dipoles(far, np.zeros((1, 3)), MS * volume * np.array([[0.6, 0, 0.8]])), 1e-3)

    folder = shutil.copytree(STORED / "release_0_2" / "run", tmp_path / "run")
    record = json.loads((folder / "run.json").read_text())
    record["case"]["regions"]["hard"]["Ms"] = 3e5
    (folder / "run.json").write_text(json.dumps(record))
    with pytest.raises(llbloch.InputError, match="did not store it.*initial.file"):
        llbloch.load(folder).frame().stray_field(AROUND)


@pytest.mark.parametrize(
    "points, message",
    [
        ([[0, 0, 1e-8], [1e-9, 1e-9, 2e-9]], r"\[1e-09, 1e-09, 2e-09\] is in the magnet.*z = 0 to 4e-09"),
        ([1e-9, 1e-9, 4e-9], "on its surface"),
        ([[1e-7, 0]], "three finite numbers"),
        ([0, 0, np.nan], "three finite numbers"),
        ([0, 0, "5 nm"], "three finite numbers"),
    ],
)
def test_bad_points_are_refused(points, message):
    with pytest.raises(llbloch.InputError, match=message):
        llbloch.load(STORED / "release_0_2" / "run").frame().stray_field(points)


@pytest.mark.parametrize(
    "overrides, message",
    [
        (dict(output__stray_probes={"tip": [3, 3, 2]}), "stray_probes.tip: .* is in the magnet"),
        (dict(output__stray_probes={"tip": [3e-9, 3e-9, 9e-9]}), "stray_probes.tip: mesh.scale"),
        (dict(output__probes={"tip": [3, 3, 9]}), "probes.tip: .*stray_probes"),
        (dict(output__probes={"tip": [3, 30]}), "probes.tip: .*stray_probes"),
        (dict(output__stray_probes={"tip": [3, 3, 9]}, mesh__thickness=None), "mesh.thickness"),
    ],
)
def test_bad_probes_are_refused_by_name(overrides, message):
    with pytest.raises(llbloch.InputError, match=message):
        film(**overrides).simulation()


def test_a_model_and_a_depth_have_no_stray_field():
    with pytest.raises(llbloch.InputError, match=r"needs Ms"):
        llbloch.stray_field(MODEL, unit_space(2), [0, 0, 1], [0, 0, 2])
    with pytest.raises(llbloch.InputError, match=r"needs Ms"):
        llbloch.load(STORED / "format_1" / "run").frame().stray_field([0, 0, 2])
    space = unit_space(1)
    with pytest.raises(llbloch.InputError, match="infinite film"):
        llbloch.stray_field(llbloch.Material(**PERMALLOY).model(space), space, [0, 0, 1], [2, 0, 0])
