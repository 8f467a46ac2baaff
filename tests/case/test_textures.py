"""Textures by name, against closed forms, their charges, and the states that they relax to."""

import json
import random
import subprocess
import sys
import warnings

import firedrake as fd
import numpy as np
import pytest
from helpers import ENVIRONMENT, case, last, write_strip
from scipy.constants import mu_0
from scipy.integrate import solve_bvp

import llbloch
from llbloch.case.schema.initial import read_start
from llbloch.case.textures.part import TexturedPart
from llbloch.case.values import Context

A, K, MS, D = 15e-12, 0.6e6, 5.8e5, 3e-3
FILM = dict(Ms=MS, A=A, K=K, damping=1, chi=1e-5)
SOFT = dict(Ms=8e5, A=13e-12, damping=1, chi=1e-5, demag=True)
WIDTH = np.sqrt(A / K)
LINE = dict(shape="interval", size=[100], cells=[200], scale=1e-9)
SQUARE = dict(shape="rectangle", size=[80, 80], cells=[40, 40], scale=1e-9, thickness=1e-9)
STRIP = dict(shape="rectangle", size=[20, 160], cells=[5, 40], scale=1e-9, thickness=4e-9)


def sample(mesh, material, u, **more):
    return case("macrospin", mesh=mesh, material=material, initial__u=u, **more)


def start(mesh, material, u, **more):
    """The nodes in nm, and the initial u at them."""
    simulation = sample(mesh, material, u, **more).simulation()
    return 1e9 * simulation.space.nodes, simulation.initial.dat.data_ro


def at(point, nodes, u):
    return u[np.linalg.norm(nodes - point, axis=1).argmin()]


def first_row(simulation):
    return next(iter(simulation)).row()


def relaxed(simulation):
    return llbloch.relax(simulation.model, simulation.space, simulation.initial).dat.data_ro


def radius_of(u, space):
    """That of the circle with the area in which u points down."""
    return np.sqrt(space.node_volumes() @ (u[:, 2] < 0) / space.section / np.pi)


def plain_wall(s, width, domain, middle):
    return np.outer(-np.tanh(s / width), domain) + np.outer(1 / np.cosh(s / width), middle)


# Walls.


@pytest.mark.slow
@pytest.mark.parametrize(
    "dmi, keys, gain",
    [
        ({}, {}, 0),
        ({"D_interfacial": D}, {}, D),
        ({"D_interfacial": -D}, {"domain": [0, 0, -1]}, D),
        ({"D_interfacial": D}, {"chirality": -1, "kind": "Néel", "normal": [-1]}, -D),
        ({"D_interfacial": D}, {"kind": "bloch"}, 0),
        ({"D_interfacial": D, "axis": [1, 0, 0]}, {}, D),
        ({"D_bulk": -D}, {}, D),
        ({"D_bulk": D, "axis": [0, 1, 1]}, {"chirality": 1}, D),
        ({"D_bulk": 0.6 * D, "D_interfacial": -0.8 * D}, {}, D),
    ],
)
def test_a_wall_has_the_energy_of_the_closed_form(dmi, keys, gain):
    simulation = sample(LINE, FILM | dmi, {"wall": keys}).simulation()
    problem, u = simulation.problem, simulation.initial.dat.data_ro
    uniform = np.tile(u[simulation.space.nodes.argmin()], (len(u), 1))
    assert problem.energy(u) - problem.energy(uniform) == pytest.approx(4 * np.sqrt(A * K) - np.pi * gain, abs=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "material",
    [
        FILM,
        FILM | dict(demag=True),
        dict(equation="llb", Ms=MS, A=A, K=K, damping=1, Tc=660, atomic_moment=3, temperature=500, K_exponent=3),
    ],
    ids=["plain", "demag", "hot"],
)
def test_relaxing_barely_changes_the_default_wall(material):
    # So far from the ends, nothing draws the wall out.
    simulation = sample(LINE | dict(size=[300], cells=[600]), material, "wall").simulation()
    assert np.abs(relaxed(simulation) - simulation.initial.dat.data_ro).max() < 5e-3


def test_a_wall_takes_the_material_at_its_centre_and_lengths_in_either_unit():
    material = FILM | dict(K=f"where(x < 50e-9, {K}, {K / 4})")
    for centre, width in ((20, 5), ("70 nm", 10)):
        nodes, u = start(LINE, material, {"wall": {"centre": centre}})
        position = 20 if centre == 20 else 70
        assert u == pytest.approx(plain_wall(nodes[:, 0] - position, width, [0, 0, 1], [0, -1, 0]), abs=1e-9)


@pytest.mark.slow
def test_a_soft_strip_gets_a_head_to_head_wall_in_its_plane():
    simulation = sample(STRIP, SOFT, "wall", time=dict(scheme="adaptive", end=5e-11)).simulation()
    nodes, u = 1e9 * simulation.space.nodes, simulation.initial.dat.data_ro
    assert at([8, 0], nodes, u) == pytest.approx([0, 1, 0], abs=0.02)
    assert np.abs(at([8, 80], nodes, u)) == pytest.approx([1, 0, 0], abs=1e-9)
    assert np.abs(last(simulation).u.dat.data_ro[:, 0]).mean() == pytest.approx(np.abs(u[:, 0]).mean(), rel=0.25)


@pytest.mark.slow
def test_a_wall_that_relaxing_draws_out_of_a_short_line_is_reported():
    with pytest.warns(llbloch.AccuracyWarning, match="Relaxing has removed the wall of initial.u"):
        sample(LINE, FILM, {"wall": {"centre": 20}}, relax={}).simulation()


@pytest.mark.slow
def test_tilted_grains_leave_a_wall_of_blochs_kind():
    nodes, u = start(SQUARE, FILM, "wall", grains=dict(size=10, J=1e-2, spread=dict(K=0.1, axis=3)))
    assert u == pytest.approx(plain_wall(nodes[:, 0] - 40, 5, [0, 0, 1], [0, -1, 0]), abs=0.03)


@pytest.mark.slow
def test_the_demagnetising_field_of_a_film_widens_a_wall():
    nodes, u = start(SQUARE | dict(thickness=2e-10), FILM | dict(demag=True), "wall")
    width = 1e9 * np.sqrt(A / (K - mu_0 * MS**2 / 2))
    assert u == pytest.approx(plain_wall(nodes[:, 0] - 40, width, [0, 0, 1], [0, -1, 0]), abs=2e-3)


def test_strain_alone_sizes_a_wall():
    strain = [[0, 0, 0], [0, 0.01, 0], [0, 0, 0]]
    nodes, u = start(LINE, FILM | dict(K=0, B1=-100 * K, strain=strain), "wall")
    assert u == pytest.approx(plain_wall(nodes[:, 0] - 50, 5, [0, 1, 0], [0, 0, 1]), abs=1e-9)


def test_a_periodic_line_gets_two_walls_of_one_chirality():
    nodes, u = start(LINE | dict(periodic=["x"]), FILM | dict(D_interfacial=D), {"wall": {"centre": 90}})
    along = u[np.argsort(nodes[:, 0])]
    turns = np.cross(along, np.roll(along, -1, axis=0))[:, 1]
    assert np.arcsin(turns).sum() == pytest.approx(-2 * np.pi) and -0.101 < turns.min() < turns.max() < 0
    assert at([90], nodes, u) == pytest.approx([-1, 0, 0]) and at([40], nodes, u) == pytest.approx([1, 0, 0])


def test_a_model_sizes_a_wall_from_python_with_any_term():
    class EasyDiagonal(llbloch.Term):
        def density(self, u, grad_u):
            return -50 * (0.6 * u[0] + 0.8 * u[1]) ** 2

    space = llbloch.Space(fd.UnitIntervalMesh(50))
    model = llbloch.Model(lambda_r=1, gamma=1, kappa=1e4, mu=0.25, alpha=0.25, terms=[EasyDiagonal()])
    u = llbloch.Wall(middle=[0, 0, 2]).on(model, space).dat.data_ro
    assert u == pytest.approx(0.5 * plain_wall(space.nodes[:, 0] - 0.5, 0.05, [0.6, 0.8, 0], [0, 0, 1]), abs=1e-6)


@pytest.mark.slow
def test_a_coefficient_that_only_firedrake_can_evaluate_sizes_a_wall():
    space = llbloch.Space(fd.UnitIntervalMesh(50))
    model = llbloch.Model(lambda_r=1, gamma=1, kappa=1, mu=1, beta=-5000 * fd.CellVolume(space.mesh))
    u = llbloch.Wall().on(model, space).dat.data_ro
    assert u[:, 2] == pytest.approx(-np.tanh((space.nodes[:, 0] - 0.5) / 0.1))


# Skyrmions and vortices.


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes, charge",
    [
        (dict(D_interfacial=D), -1),
        (dict(D_bulk=-D, K=0, applied_field=[0, 0, "-0.4 T"]), 1),
    ],
)
def test_the_default_skyrmion_is_nearly_relaxed(changes, charge):
    mesh = SQUARE | dict(periodic=["x", "y"], cells=[64, 64])
    simulation = sample(mesh, FILM | changes, {"skyrmion": {"centre": [5, 75]}}).simulation()
    assert first_row(simulation)["charge"] == pytest.approx(charge, abs=1e-9)
    before, after = -charge * simulation.initial.dat.data_ro, -charge * relaxed(simulation)
    assert radius_of(before, simulation.space) == pytest.approx(radius_of(after, simulation.space), rel=0.1)
    assert np.abs(after - before).max() < 0.2


def test_a_large_skyrmion_has_the_radius_of_the_radial_equation():
    strong = 3.7e-3

    def slopes(r, y):  # In units of the wall's width.
        angle, slope = y
        chiral = strong / np.sqrt(A * K) * np.sin(angle) ** 2 / r
        return [slope, -slope / r + np.sin(2 * angle) / 2 * (1 / r**2 + 1) - chiral]

    r = np.linspace(1e-3, 20, 400)
    guess = 2 * np.arctan(np.sinh(4) / np.sinh(r))
    solution = solve_bvp(slopes, lambda a, b: [a[0] - np.pi, b[0]], r, [guess, np.gradient(guess, r)], tol=1e-5)
    expected = WIDTH * np.interp(0, np.cos(solution.y[0]), solution.x)
    nodes, u = start(SQUARE | dict(size=[100, 100]), FILM | dict(D_interfacial=strong), "skyrmion")
    on_ray = np.flatnonzero((np.abs(nodes[:, 1] - 50) < 1e-6) & (nodes[:, 0] > 49))
    on_ray = on_ray[np.argsort(nodes[on_ray, 0])]
    assert np.interp(0, u[on_ray, 2], nodes[on_ray, 0] - 50) == pytest.approx(1e9 * expected, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("key", ["D_interfacial", "D_bulk"])
@pytest.mark.parametrize("polarity", [1, -1])
def test_a_skyrmion_turns_as_its_dmi_favours(key, polarity):
    def dmi_energy(strength, **keys):
        u = {"skyrmion": dict(polarity=polarity, radius=15, **keys)}
        row = first_row(sample(SQUARE, FILM | {key: strength}, u).simulation())
        assert row["charge"] == pytest.approx(polarity, abs=1e-3)
        return 1e19 * row[f"energy_dmi_{key[2:]}"]

    favoured = dmi_energy(D)
    assert favoured < -1
    assert [dmi_energy(-D), dmi_energy(D, chirality=1), -dmi_energy(D, chirality=-1)] == pytest.approx(3 * [favoured])


@pytest.mark.slow
@pytest.mark.parametrize("polarity, circulation", [(1, -1), (-1, 1)])
def test_the_default_vortex_has_half_a_charge_and_is_nearly_relaxed(polarity, circulation):
    mesh = dict(shape="disk", size=["100 nm"], cells=[32], thickness="10 nm")
    simulation = sample(mesh, SOFT, {"vortex": dict(polarity=polarity, circulation=circulation)}).simulation()
    u = simulation.initial.dat.data_ro
    assert first_row(simulation)["charge"] == pytest.approx(polarity / 2, abs=1e-6)
    assert at([50e-9, 0], simulation.space.nodes, u) == pytest.approx([0, circulation, 0], abs=1e-6)
    assert np.abs(relaxed(simulation) - u).max() < 0.15


def test_a_vortex_in_a_box_runs_along_its_axis_with_the_exchange_length():
    mesh = dict(shape="box", size=[5, 40, 40], cells=[1, 8, 8], scale=1e-9)
    nodes, u = start(mesh, SOFT | dict(demag=False), {"vortex": {"axis": [1, 0, 0]}})
    length = 1e9 * np.sqrt(2 * SOFT["A"] / (mu_0 * SOFT["Ms"] ** 2))
    assert u[:, 0] == pytest.approx(np.exp(-((nodes[:, 1:] - 20) ** 2).sum(axis=1) / (2 * length**2)), abs=1e-6)
    assert at([0, 40, 20], nodes, u)[2] == pytest.approx(1, abs=1e-4)


def test_the_core_of_a_vortex_in_a_ring_needs_no_cells():
    ring = SOFT | dict(demag=False, Ms="where(hypot(x - 40e-9, y - 40e-9) > 25e-9, 8e5, 0)")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        _, u = start(SQUARE, ring, {"vortex": {"radius": 1}})
    assert not [warning for warning in caught if "vortex" in str(warning.message)]
    assert np.abs(u[:, 2]).max() < 1e-12


def test_a_model_sizes_a_vortex_by_its_easy_plane_or_asks():
    space = llbloch.Space(fd.UnitSquareMesh(14, 14))
    keys = dict(lambda_r=1, gamma=1, kappa=1, mu=1)
    u = llbloch.Vortex().on(llbloch.Model(**keys, beta=100), space).dat.data_ro
    assert u[:, 2] == pytest.approx(np.exp(-50 * ((space.nodes - 0.5) ** 2).sum(axis=1)))
    with pytest.raises(llbloch.InputError, match="radius: is missing"):
        llbloch.Vortex().on(llbloch.Model(**keys), space)


def test_a_region_across_a_seam_has_its_centre_on_the_seam():
    space = llbloch.Space(fd.PeriodicUnitIntervalMesh(50))
    cells = np.flatnonzero(np.abs(space.vertices.mean(axis=1)[:, 0] - 0.5) > 0.2)
    model = llbloch.Model(lambda_r=1, gamma=1, kappa=1, mu=1, beta=-400)
    u = llbloch.Wall().at_nodes(model, TexturedPart(space, cells, cells))
    inside = np.unique(space.cells[cells])
    assert u[inside, 2] == pytest.approx(-np.tanh(20 * ((space.nodes[inside, 0] + 0.5) % 1 - 0.5)), abs=1e-9)


# Regions, ranks, projections and records.


def two_regions(folder):
    file = folder / "strip.msh"
    if not file.exists():
        write_strip(file, cells=(48, 12), size=(160.0, 40.0))
    mesh = dict(file=str(file), scale=1e-9)
    regions = dict(soft=dict(K=0, u={"vortex": {"polarity": -1}}), hard=dict(u={"wall": {"width": "8 nm"}}))
    return sample(mesh, FILM, None, regions=regions)


def test_each_region_centres_its_own_texture_and_the_record_reads_back(tmp_path):
    original = two_regions(tmp_path)
    simulation = original.simulation()
    nodes, u = 1e9 * simulation.space.nodes, simulation.initial.dat.data_ro
    assert at([40, 20], nodes, u) == pytest.approx([0, 0, -1])
    is_hard = nodes[:, 0] > 81
    assert u[is_hard] == pytest.approx(plain_wall(nodes[is_hard, 0] - 120, 8, [0, 0, 1], [0, -1, 0]), abs=1e-9)

    recorded = json.loads(json.dumps(original.resolved()))
    again = original.replace({"regions": recorded["regions"]})
    assert again.resolved() == original.resolved()
    assert again.simulation().initial.dat.data_ro == pytest.approx(u)


@pytest.mark.mpi
@pytest.mark.slow
def test_two_ranks_give_the_same_textures(tmp_path):
    script = (
        "import pathlib, sys, test_textures as t\n"
        "simulation = t.two_regions(pathlib.Path(sys.argv[1])).simulation()\n"
        "total = simulation.space.comm.allreduce(t.fingerprint(simulation))\n"
        "if simulation.space.comm.rank == 0: print(total)"
    )
    environment = ENVIRONMENT | {"PYTHONPATH": f"{__file__.rpartition('/')[0]}:{ENVIRONMENT['PYTHONPATH']}"}
    expected = fingerprint(two_regions(tmp_path).simulation())
    command = ["mpiexec", "-n", "2", sys.executable, "-c", script, str(tmp_path)]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=200, check=True)
    assert float(result.stdout.split()[-1]) == pytest.approx(expected, rel=1e-9)


def fingerprint(simulation):
    x, y = 1e8 * simulation.space.nodes[: simulation.space.owned].T
    return float(np.exp(np.sin(x + 2 * y)) @ simulation.initial.dat.data_ro @ [1, 2, 3])


@pytest.mark.slow
def test_a_texture_can_be_projected():
    def error(projection):
        simulation = sample(LINE | dict(cells=[25]), FILM, "wall", initial__projection=projection).simulation()
        (x,) = fd.SpatialCoordinate(simulation.space.mesh)
        return fd.assemble((simulation.initial[2] + fd.tanh((x - 50e-9) / WIDTH)) ** 2 * simulation.space.dx_fine)

    assert error("l2") < 0.5 * error("interpolate")


# Mistakes.


@pytest.mark.parametrize(
    "mesh, changes, u, message",
    [
        (LINE, {}, "vortx", "did you mean 'vortex'"),
        (LINE, {}, {"skirmion": {}}, "did you mean 'skyrmion'"),
        (LINE, {}, {"wall": {"center": 3}}, "wall.center: unknown key; did you mean 'centre'"),
        (LINE, {}, {"wall": {}, "width": 3}, "must name one texture"),
        (LINE, {}, {"wall": True}, "must be a table"),
        (LINE, {}, {"wall": {"chirality": 0}}, "must be 1 or -1"),
        (LINE, {}, {"wall": {"middle": [0, 0, 1]}}, "middle: lies along the domains"),
        (LINE, {}, {"wall": {"middle": [0, 1, 0], "kind": "neel"}}, "kind does not go with middle"),
        (LINE, {}, {"wall": {"normal": [0, 1]}}, "normal: has 2 entries"),
        (LINE, {}, {"wall": {"centre": 50e-9}}, "centre: is at x = 5e-17.*units of the mesh"),
        (LINE, {}, {"wall": {"centre": "50 m"}}, "centre: is at x = 50"),
        (LINE, {}, {"wall": {"width": 5e-9}}, "width: is 5e-18"),
        (LINE, {}, {"wall": {"domain": [1, 0, 0]}}, "width: is missing"),
        (LINE, {"K": 0}, "wall", "initial: u: wall: width: is missing"),
        (LINE, {"K": -K}, "wall", "width: is missing"),
        (LINE, {"axis": [1, 0, 0]}, {"wall": {"kind": "bloch"}}, "of neither kind"),
        (LINE, dict(equation="llb", chi=None, Tc=600, atomic_moment=2, temperature=700), "wall", "Curie point"),
        (LINE, {}, "vortex", "needs a 2D or a 3D mesh"),
        (SQUARE, {"K": 0}, "skyrmion", "radius: is missing"),
        (SQUARE, {}, {"vortex": {"axis": [1, 0, 0]}}, "along z on a 2D mesh"),
        (SQUARE, {}, {"vortex": {"centre": [3]}}, "no entry for y"),
        (SQUARE | dict(periodic=["x"]), {}, {"wall": {"normal": [1, 1]}}, "slanted wall"),
    ],
)
def test_mistakes_are_refused_by_name(mesh, changes, u, message):
    material = {key: value for key, value in (FILM | changes).items() if value is not None}
    with pytest.raises(llbloch.InputError, match=message):
        sample(mesh, material, u).simulation()


@pytest.mark.parametrize(
    "mesh, u, message",
    [
        (SQUARE, {"vortex": {"radius": 1}}, "radius is 1e-09, but the nodes there are 2e-09 apart"),
        (SQUARE, {"skyrmion": {"radius": 60}}, "does not fit"),
        (SQUARE, {"skyrmion": {"centre": [-10, 40]}}, "centre is at x = -1e-08"),
        (SQUARE | dict(periodic=["x"]), "vortex", "not periodic"),
    ],
)
def test_doubtful_textures_get_a_warning(mesh, u, message):
    with pytest.warns(llbloch.AccuracyWarning, match=message):
        sample(mesh, FILM, u).simulation()


def test_any_texture_is_refused_or_reads_back_the_same(tmp_path):
    draw = random.Random(0)
    context = Context(tmp_path, is_si=True)
    names = ["centre", "radius", "width", "polarity", "kind", "axis", "normal", "middle", "chirality"]
    values = [1, -1, 0, 2.5, "5 nm", "1e-3 µm", "x", "NEEL", True, {}, [], [1, "2 nm"], [0, 0, 1], [[1]], float("nan")]
    accepted = 0
    for _ in range(1000):
        keys = {draw.choice(names): draw.choice(values) for _ in range(draw.randrange(3))}
        try:
            texture = read_start({draw.choice(["wall", "Vortex", "skyrmion"]): keys}, context)
        except llbloch.InputError:
            continue
        accepted += bool(keys)
        assert read_start(json.loads(json.dumps(texture)), context) == texture
    assert accepted > 30
