import firedrake as fd
import numpy as np
import pytest
from helpers import case, cli, last, means
from scipy.constants import mu_0

import llbloch
from llbloch.physics.demag import newell, periodic

pytestmark = pytest.mark.filterwarnings("ignore:.*coarser:llbloch.AccuracyWarning")
MS, A, L, D = 8e5, 1.3e-11, 100e-9, 4e-9
K, UNIT = 2 * np.pi / L, mu_0 * MS**2 / 2
FILM = dict(shape="rectangle", size=[L, 12e-9], cells=[48, 6], thickness=D, periodic=["x", "y"])
SLAB = dict(shape="box", size=[L, 8e-9, D], cells=[48, 4, 3], periodic=["x", "y"])
MATERIAL = dict(Ms=MS, A=A, damping=0.05, chi=1e-6, demag=True)


def sample(mesh, u, **overrides):
    return case("macrospin", **dict(mesh=mesh, material=dict(MATERIAL), initial__u=u, time__tolerance=None) | overrides)


def first(mesh, u, **overrides):
    return next(iter(sample(mesh, u, **overrides).simulation())).integrals


def test_the_tensor_is_the_sum_over_images():
    sides, offsets = np.array([1, 1.3, 0.6]), [np.arange(3), np.arange(5), np.arange(2)]
    assert periodic.tensor(offsets, sides, [0] * 3) == pytest.approx(newell.tensor(offsets, sides), abs=1e-8)
    images = offsets[0][:, None] + 5 * np.arange(-300, 301)
    table = newell.tensor([np.arange(images.max() + 1), *offsets[1:]], sides)
    is_odd_in_x = np.array([a == 0 and b != 0 for a, b in newell.PAIRS])
    signs = np.where(is_odd_in_x[:, None, None], np.sign(images), 1)
    summed = np.einsum("cxi,cxiyz->cxyz", signs, table[:, np.abs(images)])
    assert periodic.tensor(offsets, sides, [5, 0, 0]) == pytest.approx(summed, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("mesh", [FILM, SLAB, FILM | dict(cells=[16, 3], degree=2)], ids=["2D", "3D", "degree 2"])
def test_a_films_mode_has_its_exact_energy(mesh):
    volume, normal = L * mesh["size"][1] * D, (1 - np.exp(-K * D)) / (K * D)
    cos, sin = (f"{function}({K}*x + 0.4)" for function in ("cos", "sin"))
    coarse, fine = (first(mesh | dict(cells=[n * c for c in mesh["cells"]]), [cos, sin, 0]) for n in (1, 2))
    for name, exact in (("energy_exchange", A * K**2), ("energy_demag", UNIT * (1 - normal) / 2)):
        errors = [found[name] / volume / exact - 1 for found in (coarse, fine)]
        assert abs(errors[1]) < min(0.015, abs(errors[0]) / 3.3)
    assert first(mesh, [0, sin, cos])["energy_demag"] / volume == pytest.approx(UNIT * normal / 2, rel=5e-3)


def test_a_uniform_film_has_a_uniform_field():
    simulation = sample(FILM, [0.6, 0, 0.8]).simulation()
    H = simulation.effective_field(simulation.initial, 0, "demag").dat.data_ro
    assert np.abs(H / MS - [0, 0, -0.8]).max() < 1e-9


@pytest.mark.parametrize(
    "mesh",
    [
        FILM | dict(periodic="x", size=[8e-9, 12e-9], cells=[4, 6]),
        SLAB | dict(periodic="x", size=[8e-9, 12e-9, D], cells=[4, 6, 3]),
    ],
    ids=["2D", "3D"],
)
def test_an_infinite_strip_has_its_factors(mesh):
    p = D / 12e-9  # Brown's formula for a rectangular section.
    across = (2 * np.arctan(p) + p / 2 * np.log(1 + p**-2) - np.log(1 + p**2) / (2 * p)) / np.pi
    factors = [first(mesh, list(u))["energy_demag"] / (UNIT * 8e-9 * 12e-9 * D) for u in np.eye(3)]
    assert factors == pytest.approx([0, across, 1 - across], abs=1.5e-3)
    assert abs(factors[0]) < 1e-12


def field(simulation):
    return simulation.effective_field(simulation.initial, 0, "demag").dat.data_ro / MS


@pytest.mark.slow
def test_a_wide_strip_with_a_short_period_has_no_field_along_itself():
    width, thickness = 8e-6, 10e-9
    mesh = dict(shape="rectangle", size=[width, 8e-9], cells=[2500, 4], thickness=thickness, periodic=["y"])
    simulation = sample(mesh, [0, 1, 0]).simulation()
    unit = UNIT * width * 8e-9 * thickness
    assert abs(next(iter(simulation)).integrals["energy_demag"]) < 1e-12 * unit
    assert np.abs(field(simulation)).max() < 1e-12
    p = thickness / width
    across = (2 * np.arctan(p) + p / 2 * np.log(1 + p**-2) - np.log(1 + p**2) / (2 * p)) / np.pi
    assert first(mesh, [1, 0, 0])["energy_demag"] / unit == pytest.approx(across, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "Ms, filled", [(MS, 1), (f"{MS}*(x < 3e-9)", 3 / 8), (f"{MS}*(x < 3e-9 or 4e-9 < x < 6e-9)", 5 / 8)], ids=range(3)
)
def test_a_periodic_interval_agrees_with_a_box_that_repeats_along_all_axes(Ms, filled):
    interval = dict(shape="interval", size=[8e-9], cells=[8], area=12e-9 * 9e-9, periodic=["x"])
    box = dict(shape="box", size=[8e-9, 12e-9, 9e-9], cells=[8, 3, 3], periodic=["x", "y", "z"])
    for mesh in (interval, box):
        # The field is −M_x less its mean over the period.
        simulation = sample(mesh, [0.6, 0.8, 0], material__Ms=Ms).simulation()
        energy = next(iter(simulation)).integrals["energy_demag"] / (UNIT * 8e-9 * 12e-9 * 9e-9)
        assert energy == pytest.approx(0.36 * filled * (1 - filled), abs=1e-9)
        assert np.abs(field(simulation) - [-0.6 * (1 - filled), 0, 0]).max() < 1e-9


def test_a_wave_in_a_periodic_interval_has_the_energy_of_its_varying_part():
    interval = dict(shape="interval", size=[L], cells=[96], area=1e-18, periodic=["x"])
    energy = first(interval, [f"0.5 + 0.4*cos({K}*x)", 0, 0.5])["energy_demag"]
    assert energy / (UNIT * L * 1e-18) == pytest.approx(0.4**2 / 2, rel=2e-3)


def test_a_cubic_lattice_of_cubes_has_lorentzs_field():
    box = dict(shape="box", size=[12e-9] * 3, cells=[6] * 3, periodic=["x", "y", "z"])
    cube = f"{MS}*(x < 8e-9)*(y < 8e-9)*(z < 8e-9)"
    energy = first(box, [0.6, 0, 0.8], material__Ms=cube)["energy_demag"]
    assert energy / (UNIT * 8e-9**3) == pytest.approx((1 - (8 / 12) ** 3) / 3, rel=1e-3)


def test_infinite_layers_make_no_field_in_each_other():
    mesh = dict(shape="box", size=[30e-9, 30e-9, 5e-9], cells=[3, 3, 5], periodic=["x", "y"])
    u = ["where(z < 2.5e-9, 0.6, -0.6)", 0, "where(z < 2.5e-9, 0.8, -0.8)"]
    simulation = sample(mesh, u, material__Ms=f"{MS}*(z < 2e-9 or z > 3e-9)").simulation()
    assert np.abs(field(simulation) + simulation.initial.dat.data_ro * [0, 0, 1]).max() < 1e-9


def test_an_array_of_dots_does_not_depend_on_where_the_seam_is():
    mesh = FILM | dict(size=[32e-9, 32e-9], cells=[16, 16])
    dots = [
        f"{MS}*(cos(2*pi*(x - {shift})/32e-9) > -0.7)*(cos(2*pi*(y - {shift})/32e-9) > 0)" for shift in (16e-9, 2e-9)
    ]
    whole, split = (last(sample(mesh, [0.6, 0.8, 0], material__Ms=Ms, time__end=2e-11).simulation()) for Ms in dots)
    assert whole.energy == pytest.approx(split.energy, rel=1e-3, abs=0)
    assert means(whole) == pytest.approx(means(split), abs=1e-3)
    alone = first(mesh | dict(periodic=[]), [1, 0, 0], material__Ms=dots[0])["energy_demag"]
    assert first(mesh, [1, 0, 0], material__Ms=dots[0])["energy_demag"] < 0.95 * alone


@pytest.mark.parametrize(
    "scheme", [llbloch.Adaptive(), llbloch.CrankNicolson(2e-4)], ids=["adaptive", "crank-nicolson"]
)
def test_a_wave_travels_round_one_of_firedrakes_meshes(scheme):
    space = llbloch.Space(fd.PeriodicIntervalMesh(64, 1.0), quadrature="nodal")
    (x,), model = fd.SpatialCoordinate(space.mesh), llbloch.Model(lambda_r=1e-9, gamma=1, kappa=0, mu=1)
    u = space.project([1e-3 * fd.cos(2 * np.pi * x), 1e-3 * fd.sin(2 * np.pi * x), 1], "interpolate")
    found = last(llbloch.Simulation(model, space, u, scheme, 0.02)).u.dat.data_ro
    phase = 2 * np.pi * space.nodes[:, 0] + 0.02 * (128 * np.sin(np.pi / 64)) ** 2
    assert space.box.periodic.all() and found[:, 0] + 1j * found[:, 1] == pytest.approx(
        1e-3 * np.exp(1j * phase), abs=1e-6
    )


@pytest.mark.slow
@pytest.mark.mpi
def test_a_run_resumes_on_two_ranks_and_starts_others(tmp_path):
    (tmp_path / "case.toml").write_text("""
        mesh = { shape = "rectangle", size = [40e-9, 20e-9], cells = [20, 8], thickness = 3e-9, periodic = ["x"] }
        material = { Ms = 8e5, A = 1.3e-11, damping = 0.1, chi = 1e-6, demag = true }
        initial.u = ["cos(2*pi*x/40e-9 + 1)", "sin(2*pi*x/40e-9 + 1)", 0]
        time = { scheme = "adaptive", end = 1e-11 }
        output = { formats = ["ovf", "vtk"], fields_every = 5e-12 }
    """)
    whole = llbloch.run(llbloch.Case(tmp_path / "case.toml"), tmp_path / "whole")
    llbloch.run(llbloch.Case(tmp_path / "case.toml", {"time.end": 5e-12}), tmp_path / "parts")
    assert cli("run", tmp_path / "case.toml", "--out", tmp_path / "parts", "--resume", ranks=2).returncode == 0
    results = llbloch.load(tmp_path / "parts")
    assert results.history.energy.iloc[-1] == pytest.approx(whole.energy, rel=1e-5, abs=0)
    low, high = results.frame().evaluate([[0, 7e-9], [40e-9, 7e-9]])
    assert low == pytest.approx(high)
    ovf = min((tmp_path / "whole" / "frames").glob("*/u.ovf"))
    again = llbloch.Case(tmp_path / "case.toml", {"initial": {"file": str(ovf)}}).simulation()
    assert next(iter(again)).energy == pytest.approx(results.history.energy[0], rel=2e-4, abs=0)


@pytest.mark.parametrize(
    "changes, cause",
    [
        (dict(periodic=["x", "z"]), "the rectangle has no z axis"),
        (dict(periodic=["w"]), "'w' is unknown"),
        (dict(cells=[48, 2]), "at least 3 cells"),
        (dict(shape="disk", size=[L], cells=[8]), "not a disk"),
    ],
)
def test_bad_axes_are_refused_by_their_cause(changes, cause):
    with pytest.raises(llbloch.InputError, match=f"mesh.*{cause}"):
        sample(FILM | changes, [1, 0, 0])
