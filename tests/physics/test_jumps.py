"""A formula that jumps acts as regions do, and a shape that a formula cuts out keeps its symmetries."""

import dataclasses
import itertools
import shutil

import firedrake as fd
import numpy as np
import pandas as pd
import pytest
from helpers import STORED, case, cli, last, means, nodal, write_strip
from scipy.constants import mu_0

import llbloch
from llbloch.case.build import build_simulation
from llbloch.case.formulas import Formula
from llbloch.case.meshes import build_geometry, build_space
from llbloch.physics.jumps import Jumps

pytestmark = pytest.mark.filterwarnings("ignore:.*coarser")
PERMALLOY = dict(Ms=8e5, A=13e-12, damping=0.1, chi=1e-5)
TWISTED = ["cos(x/1e-8)", "0.8*sin(x/1e-8)", "0.6*sin(x/1e-8)"]
DISK = "(x^2 + y^2 < (20e-9)^2)"


def sample(mesh, material, u=TWISTED, end=1e-13, **tables):
    time = dict(scheme="adaptive", end=end)
    return case("macrospin", mesh=mesh, material=PERMALLOY | material, initial=dict(u=u), time=time, **tables)


def lattice(cells, dim=2, **keys):
    """A square or a cube of 40 nm around the origin."""
    shape = dict(shape="rectangle", thickness=3e-9) if dim == 2 else dict(shape="box")
    return shape | dict(size=[40e-9] * dim, origin=[-20e-9] * dim, cells=[cells] * dim) | keys


def first(case):
    return next(iter(case.simulation()))


def by_place(state, space):
    """u and H, in an order that does not depend on how the mesh is numbered."""
    order = np.argsort(space.labels)
    return state.u.dat.data_ro[order], state.H.dat.data_ro[order]


def assert_same_run(one, other, tolerance=1e-7):
    simulations = one.simulation(), other.simulation()
    states = [last(simulation) for simulation in simulations]
    assert states[0].integrals == pytest.approx(states[1].integrals, rel=tolerance, abs=1e-30)
    fields = [by_place(state, simulation.space) for state, simulation in zip(states, simulations)]
    for mine, theirs in zip(*fields):
        assert np.abs(mine - theirs).max() <= 100 * tolerance * np.abs(theirs).max()


def stepped(left, right, at):
    if isinstance(left, list):
        return [stepped(a, b, at) for a, b in zip(left, right)]
    return left if left == right else f"where(x < {at}, {left}, {right})"


@pytest.fixture
def strip(tmp_path):
    """Its two regions meet at x = 12 nm, and its cells are 2 nm wide."""
    return dict(file=str(write_strip(tmp_path / "strip.msh", (12, 2), (24.0, 4.0))), scale=1e-9, thickness=2e-9)


SOFT = dict(Ms=8e5, A=13e-12, damping=0.1, K=1e5, axis=[1, 0, 0], D_interfacial=1e-3, applied_field=[0, 1e5, 0])
HARD = dict(Ms=1.4e6, A=2e-11, damping=0.5, K=6e5, axis=[0, 0, 1], D_interfacial=-2e-3, applied_field=[0, -3e5, 0])


@pytest.mark.slow
@pytest.mark.parametrize("at", [12e-9, 12.7e-9, 13e-9, 11.2e-9])
def test_a_jump_in_every_coefficient_equals_the_same_regions(strip, at):
    formulas = {key: stepped(SOFT[key], HARD[key], at) for key in SOFT}
    regions = sample(strip, SOFT | dict(demag=True), regions=dict(hard=HARD))
    assert_same_run(sample(strip, formulas | dict(demag=True)), regions)


@pytest.mark.slow
def test_so_does_one_inside_a_cell_of_degree_two():
    line = dict(shape="interval", size=[8e-9], cells=[4], degree=2)
    material = dict(Ms="where(x < 4.7e-9, 8e5, 1.6e6)", applied_field=[1e5, 0, 0])
    run = sample(line, material, u=["(x/8e-9)^2", 0, 0]).replace({"time.scheme": "euler", "time.step": 1e-18})
    moment = 8e-9 * (8e5 / 24 + 1.6e6 * 7 / 24)
    assert first(run).integrals["energy_zeeman"] == pytest.approx(-mu_0 * 1e5 * moment, rel=1e-9)


def test_so_do_jumps_between_formulas_in_space_and_time(strip):
    left = dict(Ms="8e5*(1 + y/2e-8)", K="1e5*(1 + x/1e-8)", applied_field=[0, "1e18*t", 0])
    right = dict(Ms="1e6*(1 + x/1e-7)", K=3e5, applied_field=[0, "2e5*sin(x/1e-8 - 1e13*t)", 0])
    formulas = {key: stepped(left[key], right[key], 12e-9) for key in left}
    assert_same_run(sample(strip, formulas), sample(strip, left, regions=dict(hard=right)), 1e-6)


def test_so_do_jumps_in_the_heat_the_torque_and_the_curie_point(strip):
    hot = dict(equation="llb", chi=None, atomic_moment=2, temperature=300)
    left = dict(material=dict(Tc=600), heat=dict(capacity=2e6, source=1e21), spin_torque=dict(current=1e12))
    right = dict(material=dict(Tc=900), heat=dict(capacity=3e6, source=0), spin_torque=dict(current=-3e12))
    both = {name: {key: stepped(left[name][key], right[name][key], 12e-9) for key in left[name]} for name in left}

    def run(tables, **more):
        torque = tables["spin_torque"] | dict(axis=[0, 0, 1], polarization=0.5)
        material = {key: value for key, value in (PERMALLOY | hot | tables["material"]).items() if value is not None}
        keys = dict(material=material, heat=tables["heat"], spin_torque=torque, **more)
        return sample(strip, {}).replace(keys)

    region = right["material"] | dict(heat=right["heat"], spin_torque=right["spin_torque"])
    assert_same_run(run(both), run(left, regions=dict(hard=region)), 1e-6)


@pytest.mark.slow
def test_a_bilayer_rings_as_its_two_layers_do():
    film = dict(shape="interval", size=[10e-9], cells=[10])
    material = dict(Ms="where(x < 5e-9, 8e5, 1.6e6)", A=15e-12, damping=0.005, demag=True)
    run = sample(film, material | dict(applied_field=[0, "100 mT", 0]), u=[0, 0.99995, 0.01], end=1e-9)
    peak = llbloch.spectrum(run.simulation().history()).attrs["peaks"][0]
    assert peak["frequency"] == pytest.approx(11.652e9, rel=3e-4)


def test_a_conditional_from_python_follows_its_constant():
    mesh = fd.IntervalMesh(10, 10e-9)
    space, (x,), edge = llbloch.Space(mesh, 1, "nodal"), fd.SpatialCoordinate(mesh), fd.Constant(5e-9)
    material = llbloch.Material(**PERMALLOY | dict(Ms=fd.conditional(x < edge, 8e5, 1.6e6)), applied_field=(0, 0, 1e5))
    model = material.model(space)
    for position, left in ((5e-9, 5e-9), (3e-9, 3e-9), (7.3e-9, 7e-9)):
        edge.assign(position)
        state = next(iter(llbloch.Simulation(model, space, [0, 0, 1], llbloch.Adaptive(), 1e-13)))
        moment = 8e5 * left + 1.6e6 * (10e-9 - left)
        assert state.integrals["energy_zeeman"] == pytest.approx(-mu_0 * moment * 1e5, rel=1e-9)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_model_takes_a_conditional_by_cell(dim):
    mesh = (fd.UnitIntervalMesh, fd.UnitSquareMesh, fd.UnitCubeMesh)[dim - 1](*[4] * dim)
    space, x = llbloch.Space(mesh, 1, "nodal"), mesh.coordinates[0]
    model = llbloch.Model(lambda_r=1, gamma=1, kappa=1, mu=1, beta=fd.conditional(x <= 0.5, 2 + x, 0))
    variant = dataclasses.replace(model, gamma=2)
    assert variant.beta is model.beta
    assert fd.assemble(model.beta * space.dx) == pytest.approx(1.125, rel=1e-6)


def test_branches_that_join_are_left_as_they_are_and_none_is_read_outside_its_condition():
    mesh = fd.UnitIntervalMesh(7)
    (x,), dx, jumps = fd.SpatialCoordinate(mesh), fd.dx(degree=8), Jumps(fd.Constant(0))
    for smooth in (x + fd.conditional(x < 0.33, (x - 0.33) ** 3, 0), fd.conditional(x < 0.33, 0.33, x)):
        assert fd.assemble((jumps(smooth) - smooth) ** 2 * dx) ** 0.5 < 1e-7
    dome = jumps(fd.conditional(x < 0.4, 1 + fd.sqrt(0.4 - x), 0))
    values = fd.Function(fd.FunctionSpace(mesh, "DG", 1, variant="equispaced")).interpolate(dome).dat.data_ro
    assert np.count_nonzero(values >= 1) == 6 and np.count_nonzero(values == 0) == 8


def test_a_ramp_of_damping_keeps_its_range_and_a_part_thinner_than_a_cell_still_acts():
    line = dict(shape="interval", size=[20e-9], cells=[10])
    material = dict(damping="(x > 12.5e-9)*(x - 12.5e-9)/1e-8", applied_field=["1e5*(abs(x - 6e-9) < 1e-9)", 0, 0])
    assert first(sample(line, material)).integrals["Hx"] == pytest.approx(1e4)


def test_a_short_pulse_on_one_side_of_a_jump_is_planned_for():
    line = dict(shape="interval", size=[8e-9], cells=[4])
    pulse = "(x < 4e-9)*1e6*exp(-((t - 7e-10)/1e-12)^2)"
    material = dict(A=1e-30, damping=0, applied_field=[0, 0, pulse])
    state = last(sample(line, material, u=[1, 0, 0], end=1e-9).simulation())
    turn = np.exp(2.211e5j * 1e6 * np.sqrt(np.pi) * 1e-12)
    assert complex(*means(state)[:2]) == pytest.approx((1.5 * turn + turn**0.5 + 1.5) / 4, abs=1e-4)


def test_so_is_one_in_two_cells_of_thousands():
    line = dict(shape="interval", size=[4e-6], cells=[2000])
    pulse = "(abs(x - 2020e-9) < 2e-9)*1e6*exp(-((t - 7.07e-10)/1e-13)^2)"
    state = last(sample(line, dict(A=1e-30, damping=0, applied_field=[0, 0, pulse]), [1, 0, 0], 1e-9).simulation())
    angle = 2.211e5 * 1e6 * np.sqrt(np.pi) * 1e-13
    assert means(state)[1] == pytest.approx((np.sin(angle) + 2 * np.sin(angle / 2)) / 2000, rel=1e-3)


def test_initial_data_that_jump_along_a_cut_give_each_side_its_own(strip):
    interfaces = dict(cut=dict(between=["soft", "hard"], J=1e-3))
    row = first(sample(strip, {}, u=[0, 0, "where(x < 12e-9, 1, -1)"], interfaces=interfaces)).row()
    assert [row["soft_uz"], row["hard_uz"]] == pytest.approx([1, -1], abs=1e-12)


def images(points):
    """Each mirror image and rotation of points that keeps a cube in place."""
    dim = points.shape[-1]
    for order, signs in itertools.product(itertools.permutations(range(dim)), itertools.product((1, -1), repeat=dim)):
        yield points[..., order] * signs


@pytest.mark.slow
@pytest.mark.parametrize(
    "dim, shape, tiles",
    [
        (2, DISK, 52),
        (2, "(abs(x) + abs(y) < 20e-9)", 24),
        (2, "(abs(x) + abs(y) <= 20e-9)", 40),
        (3, "(x^2 + y^2 + z^2 < (20e-9)^2)", 280),
    ],
)
def test_a_shape_from_a_formula_has_the_symmetries_of_the_lattice(dim, shape, tiles):
    run = sample(lattice(8, dim), dict(Ms=f"8e5*{shape}"))
    vertices = np.round(build_space(run, build_geometry(run).mesh).vertices / 5e-9).astype(int)
    assert len(vertices) == tiles * (2, 6)[dim - 2]
    cells = [{frozenset(map(tuple, cell)) for cell in image.tolist()} for image in images(vertices)]
    assert all(image == cells[0] for image in cells)


@pytest.mark.parametrize(
    "cells, Ms, tolerance",
    [(8, f"8e5*{DISK}", 1e-9), (9, f"8e5*{DISK}", 1e-5), (8, "8e5*sqrt(max(1 - (x^2 + y^2)/4e-16, 0))", 1e-6)],
)
def test_the_diagonals_of_a_dot_agree(cells, Ms, tolerance):
    runs = [sample(lattice(cells), dict(Ms=Ms, demag=True), u=[0.7, sign * 0.7, 0]) for sign in (1, -1)]
    states = [first(run) for run in runs]
    assert states[0].energy == pytest.approx(states[1].energy, rel=tolerance, abs=0)
    assert states[0].dissipation == pytest.approx(states[1].dissipation, rel=100 * tolerance, abs=0)


def test_a_round_inclusion_prefers_no_diagonal():
    material = dict(Ms="where(x^2 + y^2 < (15e-9)^2, 1.6e6, 1e5)", demag=True)
    energies = [first(sample(lattice(8), material, u=[0.7, sign * 0.7, 0])).energy for sign in (1, -1)]
    assert energies[0] == pytest.approx(energies[1], rel=1e-4, abs=0)


def test_other_coefficients_may_end_with_the_shape():
    plain = dict(Ms=f"8e5*{DISK}", K=1e5)
    ending = dict(Ms=f"8e5*{DISK}", K=f"1e5*{DISK}", A=f"13e-12*{DISK}")
    assert_same_run(sample(lattice(8), ending), sample(lattice(8), plain))


def test_a_shape_keeps_its_volume_and_its_moment_when_it_is_refined():
    run = sample(lattice(8), dict(Ms=f"8e5*{DISK}", applied_field=[1e5, 0, 0]), u=[1, 0, 0])
    finer = build_space(run, fd.MeshHierarchy(build_geometry(run).mesh, 1)[1])
    energy = next(iter(build_simulation(run, finer))).integrals["energy_zeeman"]
    assert energy == pytest.approx(-mu_0 * 8e5 * 1e5 * 52 * 25e-18 * 3e-9, rel=1e-9, abs=0)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*as llbloch 0.2")
def test_a_shape_of_release_0_2_resumes_as_it_was_cut_and_starts_new_runs(tmp_path):
    stored = shutil.copytree(STORED / "shape_0_2", tmp_path / "stored")
    run = llbloch.Case(stored / "case.toml")
    before = llbloch.load(stored / "run").history.iloc[-1]
    follower = first(run.replace({"initial": {"file": str(stored / "run")}}))
    assert means(follower) == pytest.approx(before[["ux", "uy", "uz"]].tolist(), abs=2e-3)
    for end in ("3 ps", "4 ps"):
        with pytest.warns(llbloch.AccuracyWarning, match="as llbloch 0.2 cut it out"):
            state = llbloch.run(run.replace({"time.end": end}), stored / "run", resume=True)
    # Release 0.2 reaches this by itself.
    assert means(state) == pytest.approx([0.5903327, -0.1852600, 0.7851354], abs=2e-5)
    llbloch.run(run, tmp_path / "new")
    resumed = llbloch.run(run.replace({"time.end": "4 ps"}), tmp_path / "new", resume=True)
    assert means(resumed) == pytest.approx(means(last(run.replace({"time.end": "4 ps"}).simulation())), abs=2e-5)


@pytest.mark.slow
@pytest.mark.mpi
def test_two_ranks_see_the_same_shape_and_the_same_jumps(tmp_path):
    (tmp_path / "dot.toml").write_text(f"""
        mesh = {{shape = "rectangle", size = [40e-9, 40e-9], origin = [-20e-9, -20e-9], cells = [8, 8]}}
        initial.u = [0.6, 0, 0.8]
        time = {{scheme = "adaptive", end = 1e-12}}
        [material]
        Ms = "{DISK}*where(x < 0, 8e5, 1e6)"
        K = "where(x + 2*y < 13e-9, 1e5*(2 + x/2e-8), 0)"
        axis = ["x", "y", 0]
        A = 13e-12
        damping = 0.1
        chi = 1e-5
    """)
    one = llbloch.run(llbloch.Case(tmp_path / "dot.toml"), tmp_path / "one")
    result = cli("run", tmp_path / "dot.toml", "--out", tmp_path / "two", ranks=2)
    assert result.returncode == 0, result.stderr
    assert llbloch.load(tmp_path / "two").history.energy.iloc[-1] == pytest.approx(one.energy, rel=1e-7, abs=0)


@pytest.mark.parametrize("seed", range(5))
def test_a_sum_of_random_steps_has_the_integral_of_its_cells(seed):
    random = np.random.default_rng(seed)
    # They lie on nodes, on centres and between them, and far enough apart that each piece holds a centre.
    places, heights = (random.integers(0, 6, 3) * 0.5 + [2, 8, 14]) * 1e-9, random.uniform(1e4, 1e5, 3).tolist()
    text = " + ".join(
        f"{height}*(x {random.choice(['<', '>', '<=', '>='])} {place:.3g})" for place, height in zip(places, heights)
    )
    centres = np.array([[float(f"{n}e-9")] for n in range(1, 20, 2)])
    line = dict(shape="interval", size=[20e-9], cells=[10])
    state = first(sample(line, dict(applied_field=[text, 0, 0])))
    assert state.integrals["Hx"] == pytest.approx(Formula(text)(centres, 0).mean())


def test_a_radial_axis_runs_and_one_that_is_missing_in_a_cell_is_located():
    disk = dict(shape="disk", size=[60e-9], cells=[8], thickness=2e-9)
    run = sample(disk, dict(K=5e5, axis=["x", "y", 0]), u=[1, 0, 0])
    simulation = run.simulation()
    area = fd.assemble(1 * simulation.space.dx)
    # The mean of cos² is a half, but for the one node at the centre.
    assert last(simulation).integrals["energy_anisotropy"] == pytest.approx(-5e5 * area * 2e-9 / 2, rel=0.03, abs=0)
    with pytest.raises(llbloch.InputError, match=r"material.axis: has length zero.*at x = -"):
        run.replace({"material.axis": [0, 0, "x > 0"]}).simulation()
    with pytest.raises(llbloch.InputError, match=r"material.axis: is not finite.*at x = 0, y = 0"):
        run.replace({"material.axis": ["x/hypot(x, y)", "y/hypot(x, y)", 0]}).simulation()


def test_the_same_from_python():
    space = llbloch.Space(fd.UnitIntervalMesh(4), 1, "nodal")
    (x,), keys = fd.SpatialCoordinate(space.mesh), dict(lambda_r=1, gamma=1, kappa=1, mu=1, beta=2)
    model = llbloch.Model(**keys, axis=[x, 0, 0])
    state = next(iter(llbloch.Simulation(model, space, nodal(space, lambda x: (1, 0, 0)), llbloch.Adaptive(), 1)))
    assert state.energy == pytest.approx(7 / 8)
    for axis in ([fd.conditional(x < 0.5, 1, 0), 0, 0], fd.Constant([0, 0, 0]), [fd.Constant(0), 0, 0]):
        with pytest.raises(llbloch.InputError, match="axis: has length zero"):
            llbloch.Model(**keys, axis=axis)


@pytest.mark.parametrize("size", ["4 mm", "0.4 mm", 4e-3])
def test_a_film_of_millimetres_runs_and_its_rest_has_no_peak(size):
    film = dict(shape="rectangle", size=[size] * 2, cells=[10, 10], thickness="30 nm")
    material = dict(Ms=1.6e6, damping=0.02, demag=True, applied_field=[0, 1.5e5, 0])
    with pytest.warns(llbloch.AccuracyWarning, match="coarser"):
        simulation = sample(film, material, u=[0, 1, 0], end=2e-9, relax={}).simulation()
    assert llbloch.spectrum(simulation.history()).attrs["peaks"] == []


def test_a_faint_oscillation_is_still_a_peak():
    t = np.linspace(0, 10, 500)
    for length, amplitude in ((1, 1e-9), (1e-8, 1e-13)):
        history = pd.DataFrame({"t": t, "ux": amplitude * np.sin(6 * np.pi * t), "uy": 0.0, "uz": length})
        assert [peak["frequency"] for peak in llbloch.spectrum(history).attrs["peaks"]] == pytest.approx([3], abs=1e-3)


def test_cubic_axes_are_no_table():
    space = llbloch.Space(fd.IntervalMesh(2, 4e-9), 1, "nodal")
    axes = [[-1, 0, 1], [1, 0, 1]]
    model = llbloch.Material(**PERMALLOY, K_cubic=4e4, cubic_axes=axes).model(space)
    line = dict(shape="interval", size=[4e-9], cells=[2])
    from_case = sample(line, dict(K_cubic=4e4, cubic_axes=axes), u=[1, 0, 0]).simulation()
    for simulation in (llbloch.Simulation(model, space, [1, 0, 0], llbloch.Adaptive(), 1e-13), from_case):
        assert next(iter(simulation)).energy == pytest.approx(4e4 / 4 * 4e-9)


def test_numbers_and_expressions_are_normalised_too():
    space = llbloch.Space(fd.IntervalMesh(2, 2e-9))
    (x,) = fd.SpatialCoordinate(space.mesh)
    stiff = llbloch.Material(**PERMALLOY).model(space)
    keys = dict(equation="llb", Ms=8e5, A=13e-12, damping=0.1, Tc=630, atomic_moment=2, temperature=300)
    hot = llbloch.Material(**keys).model(space)
    for model, length in ((stiff, 1), (hot, 0.8022)):
        u = model.initial(space, model.normalised([3, 0, 4])).dat.data_ro
        assert u == pytest.approx(np.tile([0.6 * length, 0, 0.8 * length], (3, 1)), abs=1e-4)
    u = stiff.initial(space, stiff.normalised([x, 0, 0])).dat.data_ro
    assert np.sort(u[:, 0]) == pytest.approx([0, 1, 1])
    for bad in ("up", [1, 0], None, fd.Function(space.scalar)):
        with pytest.raises(llbloch.InputError, match="^u: "):
            stiff.normalised(bad)


STACK = dict(shape="interval", size=[10e-9], cells=[10])


@pytest.mark.parametrize(
    "mesh, material, share",
    [
        (STACK, dict(Ms="8e5*(abs(x-5e-9) > 0.4e-9)"), "0%"),
        (STACK, dict(K="1e6*(abs(x-5.25e-9) < 0.2e-9)"), "0%"),
        (STACK, dict(K="1e6*(x < 1.4e-9)"), "71%"),
        (STACK, dict(K="1e6*(1 + x/1e-8)*(x < 1.4e-9)"), "71%"),
        (lattice(4, 3), dict(Ms="8e5*(abs(z) > 2e-9)"), "0%"),
    ],
)
def test_a_part_that_the_cells_miss_gets_a_warning(mesh, material, share):
    with pytest.warns(llbloch.AccuracyWarning, match=f"too thin for the cells: .* {share} of its volume"):
        sample(mesh, material).simulation()


@pytest.mark.filterwarnings("error:.*too thin")
@pytest.mark.parametrize(
    "mesh, material",
    [
        (STACK, dict(K="1e6*(x < 1e-9)", A="where(x < 5.3e-9, 1e-11, 2e-11)")),
        (STACK, dict(K="where(x < 1.4e-9, 1e15*(1.4e-9 - x), 0)")),
        (lattice(8), dict(Ms=f"8e5*{DISK}", K=f"1e5*{DISK}")),
        (dict(shape="disk", size=[40e-9], cells=[16], thickness=3e-9), dict(K="1e5*(x > 3e-9)")),
    ],
)
def test_parts_that_the_cells_resolve_get_none(mesh, material):
    assert np.isfinite(first(sample(mesh, material)).energy)


def test_a_jump_that_an_update_moves_is_always_in_its_place():
    space, border = llbloch.Space(fd.UnitIntervalMesh(20)), fd.Constant(0.25)
    field = fd.conditional(fd.SpatialCoordinate(space.mesh)[0] < border, 1.0, 0.0)
    plain = llbloch.Model(lambda_r=1, gamma=1, kappa=1, mu=1, applied_field=[0, 0, field])
    moving = dataclasses.replace(plain, updates=[lambda t: border.assign(0.25 + 0.5 * t)])
    for t in (0, 1, 0, 1):
        moving.set_time(t)
        assert fd.assemble(moving.applied_field[2] * space.dx) == pytest.approx(0.25 + 0.5 * t)
    with pytest.warns(llbloch.AccuracyWarning, match="A conditional .* too thin"):
        border.assign(0.07)
        llbloch.Model(lambda_r=1, gamma=1, kappa=1, mu=1, applied_field=[0, 0, field])
