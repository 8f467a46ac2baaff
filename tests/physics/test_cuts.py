"""DMI, the current and the charge across cuts."""

import warnings

import firedrake as fd
import numpy as np
import pytest
from both_paths import EXPLICIT, IMPLICIT, assert_agree
from cut_meshes import LEFT, RIGHT, SOFT, bent, crossing, cut_space, step, strip
from helpers import DIRECT, FIELDSPLIT, case, cli, defect, last, means, write_strip

import llbloch
from llbloch.physics.regions import piecewise
from llbloch.runs.record import check_continues, describe

pytestmark = pytest.mark.filterwarnings("ignore:.*coarser:llbloch.AccuracyWarning")
SPACES = [(1, 1, "nodal"), (1, 3, "nodal"), (2, 1, "exact"), (2, 2, "nodal"), (3, 1, "nodal")]


def first(model, space, u):
    return next(iter(llbloch.Simulation(model, space, u, llbloch.Adaptive(), 0)))


@pytest.mark.slow
@pytest.mark.parametrize("dim, degree, quadrature", SPACES)
def test_the_energy_of_a_step_is_that_of_a_sharp_wall(dim, degree, quadrature):
    space = cut_space(dim, degree, quadrature)
    model = crossing(space, D_interfacial=0.3, D_bulk=0.7)
    integrals = first(model, space, step(space)).integrals
    assert integrals["energy_dmi_interfacial"] == pytest.approx(0.3 * (LEFT[2] * RIGHT[0] - RIGHT[2] * LEFT[0]))
    assert integrals["energy_dmi_bulk"] == pytest.approx(-0.7 * np.cross(LEFT, RIGHT)[0])


def test_each_side_brings_half_of_its_own_strength():
    space = cut_space(2)
    D = piecewise(space.mesh, 1.0, {2: 5.0})
    energy = first(crossing(space, D_bulk=D), space, step(space)).integrals["energy_dmi_bulk"]
    assert energy == pytest.approx(-3 * np.cross(LEFT, RIGHT)[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "dim, degree, quadrature, solver",
    [*((*space, IMPLICIT) for space in SPACES), *((dim, 1, "nodal", EXPLICIT) for dim in (1, 2, 3))],
)
def test_a_current_carries_the_jump(dim, degree, quadrature, solver):
    """With the source (j·∇)u alone, the mean of u changes by what flows in less what flows out."""
    space, k = cut_space(dim, degree, quadrature), 1e-7
    keys = dict(lambda_r=1e-12, lambda_e=0, gamma=1e-12, sources=[lambda u: 2 * u.dx(0)])
    start, *_, end = llbloch.Simulation(crossing(space, **keys), space, step(space), llbloch.Adaptive(), k, solver)
    assert (means(end) - means(start)) / k == pytest.approx(2 * (RIGHT - LEFT), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [DIRECT, FIELDSPLIT], ids=["direct", "fieldsplit"])
def test_both_energy_laws_hold(solver):
    space = cut_space(2, quadrature="exact", cells=14)
    model, u = crossing(space, J=0.1, D_interfacial=1.5, D_bulk=-1.0), bent(space)
    for k in (1e-3, 10):
        history = llbloch.Simulation(model, space, u, llbloch.Euler(k), 3 * k, solver).history()
        assert defect(history).max() <= 1e-10
    history = llbloch.Simulation(model, space, u, llbloch.CrankNicolson(0.01), 0.04, solver).history()
    assert defect(history).abs().max() < 1e-8


@pytest.mark.slow
def test_both_paths_agree_while_the_strengths_vary():
    space, t = cut_space(2), fd.Constant(0.0)
    x, _ = fd.SpatialCoordinate(space.mesh)
    keys = dict(D_interfacial=1 + x + 30 * t, current=([0, 1], [[1, 2], [90, 0]]), zhang_li=[1.0, 0.4], lambda_e=0)
    model = crossing(space, time=t, **keys)
    scheme = llbloch.Adaptive(1e-6)
    assert_agree([llbloch.Simulation(model, space, bent(space), scheme, 0.02, s) for s in (EXPLICIT, IMPLICIT)], 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("scheme, order", [(llbloch.Euler, 1), (llbloch.CrankNicolson, 2)])
def test_the_fixed_steps_converge_to_the_adaptive_scheme(scheme, order):
    space = cut_space(1)
    model = crossing(space, D_bulk=1.0, current=[3.0], zhang_li=[1.0, 0.4], lambda_e=0)
    expected, *found = (
        last(llbloch.Simulation(model, space, bent(space), stepping, 0.02)).u.dat.data_ro
        for stepping in (llbloch.Adaptive(1e-9), scheme(2e-4), scheme(1e-4))
    )
    coarse, fine = (np.abs(u - expected).max() for u in found)
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.1)


def granular(size, cells, grain, J, material, u, continuous, **tables):
    mesh = dict(shape="rectangle", size=size, cells=cells, thickness=1e-9, periodic=["x", "y"])
    grains = dict(size=grain, J=J) | ({} if continuous is None else dict(continuous=continuous))
    settings = dict(mesh=mesh, grains=grains, material=material, initial=dict(u=u, normalise=True))
    return case("macrospin", **settings | tables).simulation()


CHIRAL = dict(Ms=580e3, A=15e-12, K=5.9e5, D_interfacial=3e-3, damping=0.1, chi=1e-5)
RELAXED = dict(relax={}, time=None)


def test_a_uniform_granular_film_with_dmi_stays_uniform():
    film = [30e-9, 30e-9], [15, 15], 10e-9, 15e-3, CHIRAL, [0, 0, 1]
    assert np.abs(last(granular(*film, True, **RELAXED)).u.dat.data_ro[:, :2]).max() < 1e-6
    with pytest.warns(llbloch.AccuracyWarning, match="stop DMI.*continuous = true"):
        assert np.abs(last(granular(*film, None, **RELAXED)).u.dat.data_ro[:, :2]).max() > 0.05


@pytest.mark.slow
def test_a_spiral_in_a_granular_film_drifts_with_the_current():
    """With damping = xi it moves at the drift velocity, 100 m/s, and so by a fifth of its period."""
    material = dict(Ms=8e5, A=13e-12, K=-5e5, damping=0.1, xi=0.1, chi=1e-5, polarization=1, current=[-1.3959e12, 0])
    u = ["cos(2*pi*x/200e-9)", "sin(2*pi*x/200e-9)", 0]
    film, time = ([200e-9, 60e-9], [50, 15], 20e-9, 6.5e-3, material, u), dict(scheme="adaptive", end=4e-10)
    simulation = granular(*film, True, time=time)
    phase = np.exp(-2j * np.pi * simulation.space.nodes[:, 0] / 200e-9)
    ux, uy, _ = last(simulation).u.dat.data_ro.T
    assert abs(np.angle(np.sum((ux + 1j * uy) * phase), deg=True)) == pytest.approx(72, abs=1.5)
    with pytest.warns(llbloch.AccuracyWarning, match="stop the torque of the current.*continuous = true"):
        granular(*film, None, time=time)


@pytest.mark.slow
@pytest.mark.parametrize("continuous", [False, True])
def test_a_skyrmion_in_a_granular_film_has_a_whole_charge(continuous):
    x, y = "(x-24e-9)/8e-9", "(y-24e-9)/8e-9"
    square = f"(({x})^2+({y})^2)"
    u = [f"{x}*exp(-{square}/3)", f"{y}*exp(-{square}/3)", f"1-2*exp(-{square}/1.5)"]
    film = [48e-9, 48e-9], [32, 32], 10e-9, 15e-3, CHIRAL | dict(D_interfacial=3.4e-3), u
    state = last(granular(*film, continuous, time=dict(scheme="adaptive", end=2e-12)))
    assert state.integrals["energy_interfaces"] > 0.01 * state.integrals["energy_exchange"]
    assert state.readings["charge"] == pytest.approx(-1, abs=1e-9)


@pytest.mark.parametrize(
    "keys, continuous, warns",
    [
        (dict(D_bulk=1.0), None, True),
        (dict(D_bulk=1.0), False, False),
        (dict(D_bulk=1.0), {(1, 2): None}, True),
        (dict(current=[1.0, 0], zhang_li=[1.0, 0]), None, True),
        (dict(current=([0, 1], [[0, 0], [1, 0]]), zhang_li=[1.0, 0]), None, True),
        (dict(current=[0, 1.0], zhang_li=[1.0, 0]), None, False),
        (dict(sources=[lambda u: 2 * u]), None, False),
    ],
)
def test_there_is_a_warning_only_where_the_key_would_matter(keys, continuous, warns):
    space = cut_space(2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        first(crossing(space, continuous=continuous, **keys), space, step(space))
    assert any("continuous = true" in str(warning.message) for warning in caught) == warns


class Cubic(llbloch.Term):
    local = False

    def density(self, u, grad_u):
        return fd.dot(u, u) * grad_u[0, 0]


def test_bad_input_is_refused():
    space = cut_space(1)
    with pytest.raises(llbloch.InputError, match="'cubic' cannot act across a cut"):
        first(crossing(space, terms=[Cubic()]), space, step(space))
    with pytest.raises(llbloch.InputError, match="continuous: must be True, False or None"):
        llbloch.Interfaces(space, 1.0, "yes")
    with pytest.raises(llbloch.InputError, match="continuous: the mesh has no subdomain 3"):
        llbloch.Interfaces(space, 1.0, {(1, 3): True})
    grains = llbloch.Grains(size=0.5, continuous=True)
    with pytest.raises(llbloch.InputError, match="continuous: `interfaces` take the place"):
        llbloch.Material(**SOFT).model(space, interfaces=llbloch.Interfaces(space, 1.0), grains=grains)


@pytest.mark.parametrize("continuous", [False, True])
def test_an_interface_of_a_case_takes_the_key(tmp_path, continuous):
    settings = dict(
        material=SOFT | dict(D_interfacial=2e-3), regions={"soft": {"u": [0, 0, 1]}, "hard": {"u": [1, 0, 0]}}
    )
    state = next(iter(strip(tmp_path, 1e-3, interfaces__spacer__continuous=continuous, **settings).simulation()))
    area = 8e-9 * 2e-9
    assert state.integrals["energy_dmi_interfacial"] / (2e-3 * area) == pytest.approx(float(continuous), abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("path", ["explicit", "implicit"])
@pytest.mark.mpi
def test_two_ranks_agree_with_one(tmp_path, path):
    write_strip(tmp_path / "strip.msh")
    (tmp_path / "case.toml").write_text(f"""
        mesh = {{file = "strip.msh", scale = 1e-9, thickness = 2e-9}}
        interfaces.wall = {{between = ["soft", "hard"], J = 1e-3, continuous = true}}
        material = {{Ms=8e5, A=1.3e-11, damping=0.1, chi=1e-6, D_bulk=2e-3, current=[3e12, 0], polarization=1}}
        initial = {{u = ["cos(x/1e-8)", "sin(x/1e-8)", "y/1e-8"], normalise = true}}
        time = {{scheme = "adaptive", end = 2e-12}}
        solver.options.llbloch_path = "{path}"
    """)
    rows = []
    for ranks in (1, 2):
        result = cli("run", "case.toml", "--out", f"ranks{ranks}", ranks=ranks, cwd=tmp_path)
        assert result.returncode == 0, result.stderr
        rows.append(llbloch.load(tmp_path / f"ranks{ranks}").history.iloc[-1])
    for name in ("energy_dmi_bulk", "energy_interfaces", "uy", "charge"):
        assert rows[1][name] == pytest.approx(rows[0][name], rel=1e-3, abs=0), name


def test_a_resumed_run_may_gain_false_but_not_true(tmp_path):
    record = describe(strip(tmp_path, 1e-3))
    check_continues(strip(tmp_path, 1e-3, interfaces__spacer__continuous=False), record)
    with pytest.raises(llbloch.InputError, match="continuous: was .* and is now True"):
        check_continues(strip(tmp_path, 1e-3, interfaces__spacer__continuous=True), record)
