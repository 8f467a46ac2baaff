import functools
import warnings

import firedrake as fd
import numpy as np
import pytest
from helpers import case, cli, defect, last
from scipy.stats import kstest

import llbloch
from llbloch.runs.results import plot_run
from llbloch.runs.sections import grain_boundaries
from llbloch.support.simplices import facet_keys, hat_slopes, twins, volumes

pytest.importorskip("gmsh")
SMALL = dict(mesh__size=[28e-9, 21e-9], mesh__cells=[8, 6])
QUIET = SMALL | dict(heat=None, noise=None, material__demag=False, material__applied_field=[0, 0, 0])
COLD = dict(Ms=1e6, A=2e-11, K=2e6, damping=0.1, chi=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "shape, size, cells, periodic",
    [
        ("rectangle", [9, 7], [25, 20], ""),
        ("rectangle", [9, 2], [18, 4], "xy"),
        ("disk", [8], [20], ""),
        ("box", [6, 5, 0.8], [12, 10, 3], "xz"),
        ("box", [2, 2, 2], [4, 4, 4], "y"),
    ],
)
def test_the_mesh_fills_its_shape_with_grains_of_the_size(shape, size, cells, periodic, seed):
    mesh = llbloch.Grains(size=1.0, seed=seed).mesh(shape, size, cells, periodic)
    space = llbloch.Space(mesh)
    sides, is_open = np.resize(size, space.dim), ~space.box.periodic
    assert [axis in periodic for axis in "xyz"[: space.dim]] == space.box.periodic.tolist()
    assert volumes(space.vertices).sum() == pytest.approx(
        *((16 * np.pi, 5e-3) if shape == "disk" else (sides.prod(), 1e-12))
    )
    # Cells meet in whole facets, so only the outline is left open.
    keys, areas = facet_keys(space.cells, len(space.nodes)), np.linalg.norm(hat_slopes(space.vertices), axis=2)
    outline = np.delete(space.dim * volumes(space.vertices)[:, None] * areas, twins(keys)).sum()
    assert outline == pytest.approx(
        8 * np.pi if shape == "disk" else 2 * (sides.prod() / sides)[is_open].sum(), rel=2e-3
    )
    assert 1 / areas.max() > 0.02 * min(np.divide(size, cells))
    table = llbloch.Grains(size=1.0).on(space).table(fd.Function(space.V))
    amounts = table["volume" if space.dim == 3 else "area"]
    diameters = np.cbrt(6 / np.pi * amounts) if size == [2, 2, 2] else np.sqrt(4 / np.pi * amounts / [*size, 1, 1][2])
    assert diameters.mean() == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_spreads_have_their_deviations():
    grains = llbloch.Grains(size=1.0, seed=4, spread={"K": 0.1, "Ms": 0.3, "axis": 5})
    space = llbloch.Space(llbloch.magnetic_part(grains.mesh("rectangle", [20, 20], [20, 20]), cut=True))
    model = llbloch.Material(**COLD, axis=[0, 3, 4]).model(space, grains=grains)
    table = model.grains.table(fd.Function(space.V))
    error = 4 / np.sqrt(len(table["K"]))
    for key, deviation in (("K", 0.1), ("Ms", 0.3)):
        assert table[key].mean() / COLD[key] == pytest.approx(1, abs=deviation * error)
        assert table[key].std() / COLD[key] == pytest.approx(deviation, rel=error)
    assert abs(np.corrcoef(table["K"], table["Ms"])[0, 1]) < error
    tilts = np.degrees(np.arccos((3 * table["axis_y"] + 4 * table["axis_z"]) / 25))
    assert np.sqrt(np.mean(tilts**2)) == pytest.approx(5, rel=error / 2)


@functools.cache
def many_grains():
    mesh = llbloch.Grains(size=1.0, seed=4).mesh("rectangle", [20, 20], [20, 20])
    return llbloch.Space(llbloch.magnetic_part(mesh, cut=True))


def drawn(key, value, spread, seed=0):
    """The value of a key in each grain."""
    by_grain = llbloch.Grains(size=1.0, seed=seed, spread={key: spread}).on(many_grains())
    _, first_cells = np.unique(by_grain.numbers, return_index=True)
    return by_grain(key, value).dat.data_ro[first_cells]


@pytest.mark.slow
def test_a_random_axis_is_uniform_on_the_sphere():
    axes = np.concatenate([drawn("axis", [0, 0, 1], "random", seed) for seed in range(20)])
    # By Archimedes' theorem, the height of such a point along any direction is uniform.
    for direction in (*np.eye(3), np.array([1, 2, 2]) / 3):
        assert kstest(axes @ direction, "uniform", (-1, 2)).pvalue > 1e-3


def test_random_cubic_axes_are_uniform_over_rotations():
    pairs = np.concatenate([drawn("cubic_axes", np.eye(3)[:2], " Random", seed) for seed in range(20)])
    frames = np.concatenate([pairs, np.cross(pairs[:, :1], pairs[:, 1:])], axis=1)
    assert np.abs(frames @ frames.swapaxes(1, 2) - np.eye(3)).max() < 1e-12
    # The angle of a uniform rotation has the distribution (θ − sin θ)/π.
    angles = np.arccos((np.trace(frames, axis1=1, axis2=2) - 1) / 2)
    assert kstest(angles, lambda angle: (angle - np.sin(angle)) / np.pi).pvalue > 1e-3
    assert all(kstest(entry, "uniform", (-1, 2)).pvalue > 1e-4 for entry in frames.reshape(-1, 9).T)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*coarser")
def test_uncoupled_grains_with_random_axes_keep_half_of_their_magnetisation(tmp_path):
    mesh = dict(shape="rectangle", size=[100e-9] * 2, cells=[20, 20], thickness=5e-9)
    settings = dict(mesh=mesh, material=COLD | dict(K=1e5), initial__u=[0, 0, 1], relax={}, time=None)
    state = llbloch.run(case("macrospin", **settings, grains=dict(size=6e-9, spread={"axis": "random"})), tmp_path)
    grains = llbloch.load(tmp_path).grains
    assert state.integrals["uz"] == pytest.approx(np.average(grains.axis_z.abs(), weights=grains.volume), abs=1e-5)
    # Three standard errors of a number that is uniform between 0 and 1.
    assert state.integrals["uz"] == pytest.approx(0.5, abs=3 / np.sqrt(12 * len(grains)))


@pytest.mark.parametrize("key, value, largest", [("axis", [0, 0, 1], 45), ("cubic_axes", np.eye(3)[:2], 25)])
def test_a_spread_means_what_it_says_or_gets_a_warning(key, value, largest, recwarn):
    axes = np.concatenate([drawn(key, value, largest, seed) for seed in range(10)])
    # The tilt is that from the nearest axis which is as good as the given one.
    cosines = np.abs(axes[:, 2]) if key == "axis" else np.abs(axes[:, 0]).max(axis=1)
    assert np.degrees(np.sqrt(np.mean(np.arccos(cosines) ** 2))) == pytest.approx(largest, rel=0.05)
    assert not any("spread" in str(warning.message) for warning in recwarn)
    with pytest.warns(llbloch.AccuracyWarning, match=f'grains.spread.{key} is .*{key} = "random"'):
        drawn(key, value, largest + 1)


def test_a_seed_gives_the_values_of_release_0_2():
    assert drawn("K", 1.0, 0.1, seed=7)[:2] == pytest.approx([1.093255695289, 1.022807188782], rel=1e-9)
    released = [0.247888386429, 0.096595825512, 0.963960888401]
    assert drawn("axis", [0, 0, 1], 20, seed=7)[0] == pytest.approx(released, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("tables", [False, True], ids=["mean field", "tables"])
def test_each_grain_settles_on_its_own_axis_and_length(tmp_path, tables):
    T = np.linspace(0, 660, 67)
    np.savetxt(tmp_path / "m.csv", np.column_stack([T, np.sqrt(1 - T / 660)]), delimiter=",")
    measured = {"material__m_equilibrium": str(tmp_path / "m.csv")} if tables else {}
    settings = dict(grains__J=0, material__temperature=550, initial__u=[0, 0, 1], relax={}, time=None, output=None)
    llbloch.run(case("recording", **QUIET, **settings, **measured), tmp_path / "out")
    table = llbloch.load(tmp_path / "out").grains
    u, axes = table[["ux", "uy", "uz"]].to_numpy(), table[["axis_x", "axis_y", "axis_z"]].to_numpy()
    m, theta = np.linalg.norm(u, axis=1), 550 / table.Tc.to_numpy()
    assert table.Tc.std() > 5 and u / m[:, None] == pytest.approx(axes, abs=1e-4)
    assert m == pytest.approx(np.sqrt(1 - theta) if tables else 1 / np.tanh(3 * m / theta) - theta / (3 * m), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_cube_of_grains_has_a_cubes_factor_after_a_kernel_has_switched_denormals_off(seed):
    fd.assemble(fd.SpatialCoordinate(fd.UnitIntervalMesh(2))[0] * fd.dx)
    mesh, grains = dict(shape="box", size=[24e-9] * 3, cells=[4] * 3), dict(size=12e-9, seed=seed)
    run = case("macrospin", mesh=mesh, grains=grains, material=COLD | dict(K=0, A=1e-10, demag=True)).simulation()
    assert next(iter(run)).integrals["energy_demag"] / (2e-7 * np.pi * 1e12 * 24e-9**3) == pytest.approx(
        1 / 3, abs=3e-3
    )


def test_relax_may_switch_off_what_has_a_spread():
    run = case("recording", **QUIET, initial__u=[0, 0, 1], relax={"K": 0, "applied_field": [1e6, 0, 0]}).simulation()
    assert next(iter(run)).integrals["ux"] > 0.8


def test_the_number_of_grains_does_not_reach_the_compiler():
    def source(size):
        settings = QUIET | dict(grains__size=size, mesh__cells=[16, 12], material=COLD, grains__spread={"K": 0.1})
        return case("recording", **{k: v for k, v in settings.items() if not k.startswith("material__")}).simulation()

    few, many = (source(size).problem.backend.kernel.source.text for size in (40e-9, 3e-9))
    assert few == many


@pytest.mark.slow
def test_a_model_with_grains_meets_crank_nicolsons_identity():
    grains = dict(size=0.3, J=0.5, spread=dict(beta=0.2, axis=20))
    history = case(
        "llbar_2d", mesh__cells=[8, 8], grains=grains, time=dict(scheme="crank-nicolson", step=5e-3, end=0.02)
    )
    history = history.simulation().history()
    assert history.energy_interfaces.iloc[-1] > 1e-4 and defect(history).abs().max() < 1e-8


@pytest.mark.slow
@pytest.mark.mpi
def test_recording_resumes_on_two_ranks_and_draws_its_grains(tmp_path):
    settings = {"mesh.size": [28e-9, 21e-9], "mesh.cells": [8, 6], "mesh.periodic": ["y"], "output.fields_every": 1e-12}
    settings |= {"output.history_every": 1e-12}
    whole = case("recording").replace(settings | {"time.end": 2e-12, "time.max_step": 1e-14})
    state = llbloch.run(whole, tmp_path / "whole")
    llbloch.run(whole.replace({"time.end": 1e-12}), tmp_path / "parts")
    flags = [f"--set={key}={value}" for key, value in (settings | {"time.end": 2e-12, "time.max_step": 1e-14}).items()]
    assert cli("run", whole.path, "--out", tmp_path / "parts", "--resume", *flags, ranks=2).returncode == 0
    one, two = (llbloch.load(tmp_path / name) for name in ("whole", "parts"))
    assert two.history.energy.iloc[-1] == pytest.approx(state.energy, rel=1e-4, abs=0)
    assert two.grains.to_numpy() == pytest.approx(one.grains.to_numpy(), rel=1e-4, abs=1e-4)
    assert np.average(two.grains.uz, weights=two.grains.volume) == pytest.approx(two.history.uz.iloc[-1])
    lengths = [np.linalg.norm(np.diff(grain_boundaries(r.frame()), axis=1), axis=2).sum() for r in (one, two)]
    assert lengths[0] == pytest.approx(lengths[1]) and 100e-9 < lengths[0] < 200e-9
    assert all(path.exists() for path in plot_run(tmp_path / "parts"))


@pytest.mark.parametrize(
    "changes, cause",
    [
        (dict(grains__size="2 nm"), "grains.size: .*smaller than the cells"),
        (dict(grains__size=7), "give both in one unit"),
        (dict(grains__spread={"K": 5}), "grains.spread: K: .*not a percentage"),
        (dict(grains__spread={"K": "random"}), "grains.spread: K: must be a number"),
        (dict(grains__spread={"axis": "uniform"}), 'grains.spread: axis: .*or "random"'),
        (dict(grains__spread={"TC": 0.1}), "grains.spread.TC: .*Tc"),
        (dict(grains__spread={"K2": 0.1}), "grains.spread.K2: .*leaves it at 0"),
        (dict(grains__columns=True), "belongs to a box"),
        (dict(mesh=dict(shape="interval", size=[1e-7], cells=[50])), "not an interval"),
    ],
)
def test_bad_input_is_refused_by_its_cause(changes, cause):
    with pytest.raises(llbloch.InputError, match=cause):
        last(case("recording", **QUIET | changes, time__end=1e-15).simulation())


def test_a_coupling_that_has_no_effect_gets_a_warning():
    material = llbloch.Material(**COLD)
    grains = llbloch.Grains(size=1.0, J=1e-3)
    space = llbloch.Space(llbloch.magnetic_part(grains.mesh("rectangle", [3, 2], [6, 4]), cut=True))
    with pytest.warns(llbloch.AccuracyWarning, match="grains.J has no effect, since `interfaces`"):
        material.model(space, grains=grains, interfaces=llbloch.Interfaces(space, 2e-3))
    with warnings.catch_warnings():
        warnings.simplefilter("error", llbloch.AccuracyWarning)
        material.model(space, grains=grains, interfaces=llbloch.Interfaces(space, grains.J))

    one = llbloch.Grains(size=10.0, J=1e-3)
    space = llbloch.Space(llbloch.magnetic_part(one.mesh("rectangle", [3, 2], [6, 4]), cut=True))
    with pytest.warns(llbloch.AccuracyWarning, match="J has no effect, since the sample is a single grain"):
        material.model(space, grains=one)
