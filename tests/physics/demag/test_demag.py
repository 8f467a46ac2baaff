"""The demagnetising field, against closed forms and the energy laws."""

import json

import firedrake as fd
import numpy as np
import pytest
from helpers import case, cli, defect, last, means, write_strip
from scipy.constants import mu_0
from scipy.spatial import Delaunay

import llbloch
from llbloch.meshing.cells import Cells, distribute
from llbloch.physics.demag import newell
from llbloch.physics.demag.operator import Demag
from llbloch.physics.demag.potential import Potential
from llbloch.problem.compiled.demag import CompiledDemag
from llbloch.support.simplices import volumes

pytestmark = pytest.mark.filterwarnings("ignore:.*(coarser|stiffness)")
PRISM = [0.198316, 0.400842, 0.400842]


def mesh_of(points, cells):
    return distribute(Cells(points, cells, {}), fd.COMM_WORLD)


def ball(h, axes=(1, 1, 1)):
    """Shells of evenly spread points, turned at random, which makes an unstructured mesh."""
    random, shells = np.random.default_rng(0), [np.zeros((1, 3))]
    for radius in np.linspace(0, 1, round(1 / h) + 1)[1:]:
        count = round(4 * np.pi * (radius / h) ** 2)
        z, angle = (2 * np.arange(count) + 1) / count - 1, np.arange(count) * np.pi * (3 - 5**0.5)
        points = np.column_stack([np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z])
        shells.append(radius * points @ np.linalg.qr(random.normal(size=(3, 3)))[0])
    points = np.concatenate(shells)
    return llbloch.Space(mesh_of(points * axes, Delaunay(points).simplices))


def factors(space, Ms=1.0):
    operator, volume = Demag(space, Ms, 1e-20), volumes(space.vertices).sum() * (space.section or 1)
    return [operator(np.tile(e, (len(space.nodes), 1))).sum(axis=0) @ e / (mu_0 * volume) for e in np.eye(3)]


@pytest.mark.parametrize(
    "mesh, keywords, expected",
    [
        (lambda: fd.BoxMesh(8, 4, 4, 2, 1, 1), {}, PRISM),
        (lambda: fd.BoxMesh(4, 2, 2, 2, 1, 1), {"degree": 2}, PRISM),
        (lambda: fd.RectangleMesh(8, 4, 2, 1), {"thickness": 1}, PRISM),
        (lambda: fd.RectangleMesh(8, 4, 2, 1), {"thickness": 1, "degree": 3, "quadrature": "nodal"}, PRISM),
        (lambda: fd.RectangleMesh(100, 25, 500, 125), {"thickness": 3}, [0.009180, 0.038176, 0.952644]),
        (lambda: fd.IntervalMesh(3, 2), {"degree": 2}, [1, 0, 0]),
    ],
    ids=range(6),
)
def test_a_prism_has_aharonis_factors(mesh, keywords, expected):
    assert factors(llbloch.Space(mesh(), **keywords)) == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_an_ellipsoid_has_osborns_factors():
    e = 0.75**0.5
    along = (1 - e**2) / e**3 * (np.arctanh(e) - e)
    assert factors(ball(0.2, (2, 1, 1))) == pytest.approx([along, (1 - along) / 2, (1 - along) / 2], abs=1e-3)


@pytest.mark.slow
def test_harmonics_in_unstructured_balls_converge():
    errors = []
    for h in (0.2, 0.1):
        space = ball(h)
        (x, y, z), operator = space.nodes.T, Demag(space, 1.0, 1e-20)
        mass = np.bincount(space.cells.ravel(), np.repeat(volumes(space.vertices) / 4, 4))
        states = [(np.column_stack([x, -y, 0 * x]), 2 / 5), (np.column_stack([y * z, x * z, x * y]), 3 / 7)]
        errors.append([np.vdot(u, operator(u)) / mu_0 / (mass @ (u * u).sum(axis=1)) - exact for u, exact in states])
    assert (np.log2(np.abs(np.divide(*errors))) > [1.8, 1.5]).all()


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 2])
def test_on_a_graded_mesh_with_a_hole_it_is_symmetric_and_lies_between_0_and_1(degree):
    rings = [(r, round(2 * np.pi * r / (0.3 * r))) for r in 0.2 * 1.3 ** np.arange(9 - 3 * (degree - 1))]
    points = np.concatenate([r * np.exp(2j * np.pi * (np.arange(n) + i / 2) / n) for i, (r, n) in enumerate(rings)])
    points = np.column_stack([points.real, points.imag])
    cells = Delaunay(points).simplices
    space = llbloch.Space(mesh_of(points, cells[cells.max(axis=1) >= rings[0][1]]), degree, thickness=0.3)
    operator = Demag(space, 1.0, 1e-20)
    A = np.array([operator(e.reshape(-1, 3)).ravel() for e in np.eye(space.V.dim())]) / (mu_0 * 0.3)
    assert np.abs(A - A.T).max() < 1e-13 * np.abs(A).max()
    mass = fd.assemble(fd.TrialFunction(space.scalar) * fd.TestFunction(space.scalar) * fd.dx).petscmat[:, :]
    root = np.linalg.inv(np.linalg.cholesky(np.kron(np.diag(mass.sum(axis=1)) if degree == 1 else mass, np.eye(3))))
    values = np.linalg.eigvalsh(root @ A @ root.T)
    assert values[0] > -0.02 and values[-1] < 1.02


def test_separate_bodies_act_as_dipoles_and_far_ones_are_refused():
    def pair(gap):
        cube = fd.UnitCubeMesh(3, 3, 3).coordinates
        corners, cells = cube.dat.data_ro, cube.function_space().cell_node_list
        return llbloch.Space(mesh_of(np.concatenate([corners, corners + gap]), np.concatenate([cells, cells + 64])))

    found, coupling = np.array(factors(pair([4, 0, 0]))), 1 / (4 * np.pi * 4**3)
    assert found - found.mean() == pytest.approx([-2 * coupling, coupling, coupling], rel=0.01)
    with pytest.raises(llbloch.InputError, match="demag: its grid .* move them closer"):
        factors(pair([1e4, 1e4, 1e4]))


@pytest.mark.parametrize("dim, degree", [(2, 1), (2, 2), (3, 1)])
def test_the_compiled_loops_give_the_same_field_whatever_the_layout_of_u(dim, degree):
    random = np.random.default_rng(5)
    points = random.random((40, dim))
    space = llbloch.Space(mesh_of(points, Delaunay(points).simplices), degree, thickness=0.1 if dim == 2 else None)
    plain = Demag(space, 1.0, 1e-20)
    compiled = CompiledDemag(plain)
    wide = random.normal(size=(len(space.nodes), 4)).round()
    u = wide[:, :3]
    expected = plain(u)
    for layout in (u, u.copy(), np.asfortranarray(u), u.astype(int)):
        assert np.abs(compiled(layout) - expected).max() < 1e-13 * np.abs(expected).max()
    with pytest.raises(llbloch.InputError, match="shape"):
        compiled(u[1:])


def test_a_jump_of_ms_carries_charge():
    space = llbloch.Space(fd.RectangleMesh(8, 4, 2, 1), thickness=1)
    Ms = fd.conditional(fd.SpatialCoordinate(space.mesh)[0] < 1, 1.0, 3.0)
    # Two cubes, whose mutual factor follows from the prism's.
    expected = (10 / 3 + 6 * (np.array(PRISM) - 1 / 3)) / 2
    assert factors(space, Ms) == pytest.approx(expected, rel=5e-4)


def test_both_forms_of_the_tensor_agree_where_they_meet():
    offsets, h = [np.arange(11, 13), np.arange(3, 6), np.arange(2)], np.array([1, 0.7, 0.3])
    exact = newell._exact(offsets, h.astype(np.longdouble))
    assert np.abs(newell._dipoles(offsets, h) - exact).max() < 1e-4 * np.abs(exact).max()


@pytest.mark.parametrize("dim", [2, 3])
def test_the_tree_agrees_with_the_direct_sum(dim, monkeypatch):
    random = np.random.default_rng(2)
    corners = random.random((600, 1, dim)) ** 2 + 0.02 * random.normal(size=(600, dim, dim))
    arguments, points = (
        (corners, random.normal(size=(600, 3)), 0.05 * (dim == 2)),
        random.random((9000, dim)),
    )
    fast = Potential(*arguments)(points)
    monkeypatch.setattr("llbloch.physics.demag.potential.APART", 0)
    monkeypatch.setattr("llbloch.physics.demag.potential.REACH", 1e9)
    direct = Potential(*arguments)(points[:500])
    assert np.abs(fast[:500] - direct).max() < 5e-4 * np.abs(direct).max()


@pytest.fixture(scope="module")
def strip(tmp_path_factory):
    """Two values of Ms, on a mesh that is no lattice."""
    folder = tmp_path_factory.mktemp("strip")
    lines, random = write_strip(folder / "strip.msh").read_text().splitlines(), np.random.default_rng(3)
    for i in range(lines.index("$Nodes") + 2, lines.index("$EndNodes")):
        number, x, y, _ = lines[i].split()
        lines[i] = f"{number} {float(x) + random.uniform(-0.4, 0.4)} {float(y) + random.uniform(-0.4, 0.4)} 0"
    (folder / "strip.msh").write_text("\n".join(lines))
    (folder / "strip.toml").write_text("""
        mesh = {file = "strip.msh", scale = 1e-9, thickness = 4e-9}
        material = {Ms = 8e5, A = 13e-12, K = 1e5, damping = 0.5, chi = 0.01, demag = true}
        regions.hard = {Ms = 4e5, A = 5e-12, K = 1e6, damping = 0.1, axis = [1, 0, 0]}
        initial = {u = ["cos(x/1e-8)", "sin(x/1e-8)", 0.7], normalise = true}
        time = {scheme = "crank-nicolson", step = 2e-14, end = 2e-13}
    """)
    return folder / "strip.toml"


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["direct", "fieldsplit"])
def test_both_energy_laws_hold(strip, preset):
    history = llbloch.Case(strip, {"solver.preset": preset}).simulation().history()
    assert defect(history).abs().max() < 1e-8
    assert np.ptp(history.energy_demag) > 1e-4 * history.energy.abs().max()
    for step in (1e-13, 1e-10, 1e-6):
        euler = llbloch.Case(
            strip, {"solver.preset": preset, "time": {"scheme": "euler", "step": step, "end": 4 * step}}
        )
        assert defect(euler.simulation().history()).max() <= 1e-10


@pytest.mark.slow
@pytest.mark.mpi
def test_the_schemes_and_two_ranks_agree(strip, tmp_path):
    adaptive = {"time.scheme": "adaptive", "time.end": 1e-12}
    state = llbloch.run(llbloch.Case(strip, adaptive), tmp_path / "one")
    assert state.nonlinear_iterations == 0
    assert means(last(llbloch.Case(strip, {"time.end": 1e-12}).simulation())) == pytest.approx(means(state), abs=1e-4)
    words = [f"--set={key}={json.dumps(value)}" for key, value in adaptive.items()]
    result = cli("run", strip, "--out", tmp_path / "two", *words, ranks=2)
    assert result.returncode == 0, result.stderr
    one, two = (llbloch.load(tmp_path / name).frame() for name in ("one", "two"))
    assert np.abs(two.evaluate(one.points) - one.fields["u"]).max() < 1e-5
    assert np.abs(two.evaluate(one.points, "H_demag") - one.fields["H_demag"]).max() < 1e-4 * 8e5


@pytest.mark.slow
def test_a_film_resonates_at_kittels_frequency_and_frames_hold_its_field(tmp_path):
    material = dict(Ms=8e5, A=13e-12, damping=0.002, chi=1e-6, demag=True, applied_field=[0, 0, 1e5])
    mesh = dict(shape="interval", size=[1e-8], cells=[2])
    run = case(
        "macrospin", mesh=mesh, material=material, initial__u=[1e-6, 0, 1], time=dict(scheme="adaptive", end=2e-9)
    )
    llbloch.run(run, tmp_path)
    assert llbloch.load(tmp_path).frame(0).fields["H_demag"] == pytest.approx(np.tile([-0.8, 0, 0], (3, 1)))
    (peak,) = llbloch.spectrum(llbloch.load(tmp_path).history).attrs["peaks"]
    assert peak["frequency"] == pytest.approx(2.211e5 * 3e5 / (2 * np.pi), rel=1e-3)
    assert "10.55" in cli("spectrum", tmp_path).stdout
    assert (tmp_path / "spectrum.png").exists() and (tmp_path / "spectrum.csv").exists()


def test_a_hot_film_feels_the_field_of_its_shorter_u():
    state = next(
        iter(case("hot_spot", material__demag=True, mesh__thickness=1e-11, initial__u=[0, 0, 0.5]).simulation())
    )
    assert state.integrals["energy_demag"] == pytest.approx(
        mu_0 / 2 * (0.5 * 1.05e6) ** 2 * 180e-9 * 18e-9 * 1e-11, rel=3e-3, abs=0
    )


def test_a_2d_mesh_needs_its_thickness():
    with pytest.raises(llbloch.InputError, match="mesh.thickness"):
        case("film_switch", material__demag=True).simulation()


@pytest.mark.slow
def test_standard_problem_4():
    history = case("standard_problem_4").simulation().history()
    assert history.loc[0, ["ux", "uy"]].tolist() == pytest.approx([0.967, 0.125], abs=2e-3)
    assert history.t[history.ux < 0].iloc[0] == pytest.approx(138.5e-12, abs=3e-12)
    assert history[["ux", "uy", "uz"]].iloc[-1].tolist() == pytest.approx([-0.9845, 0.1274, 0.0432], abs=1.5e-2)


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 2])
def test_layers_across_a_gap_that_the_grid_does_not_resolve(degree):
    def plates(*layers):
        points, cells = [], []
        for (low, thickness), n in zip(layers, (7, 9)):
            x = fd.BoxMesh(n, n, 1, 40, 40, thickness).coordinates
            cells.append(x.function_space().cell_node_list + sum(map(len, points)))
            points.append(x.dat.data_ro + [0, 0, low])
        return llbloch.Space(mesh_of(np.concatenate(points), np.concatenate(cells)), degree)

    def prism(thickness):
        return thickness * factors(llbloch.Space(fd.RectangleMesh(20, 20, 40, 40), thickness=thickness))[0]

    space = plates((0, 2), (3, 2))
    u = np.outer(np.sign(space.nodes[:, 2] - 2.5), [1, 0, 0])
    # By inclusion and exclusion, from prisms that hold the gap and its neighbours.
    mutual = prism(5) - 2 * prism(3) + prism(1)
    assert np.vdot(u, Demag(space, 1.0, 1e-20)(u)) / mu_0 / 1600 == pytest.approx(2 * prism(2) - mutual, rel=0.03)
