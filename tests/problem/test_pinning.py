"""Pinned regions. Most samples are a unit cube whose first and last quarters along x are the subdomains 1 and 2."""

import dataclasses
import functools
import subprocess
import sys

import firedrake as fd
import numpy as np
import pandas as pd
import pytest
from cut_meshes import bent, crossing, cut_space
from helpers import DIRECT, ENVIRONMENT, FIELDSPLIT, MODEL, case, defect, last, nodal, simulation, write_strip

import llbloch
from llbloch.meshing.cells import Cells, distribute, gather

pytestmark = pytest.mark.filterwarnings("ignore:.*coarser:llbloch.AccuracyWarning")
ENDS = [1, 2]
#: The lowest wave number of the free half.
Q = 2 * np.pi
EXPLICIT, IMPLICIT = (llbloch.Solver(options={"llbloch_path": path}) for path in ("explicit", "implicit"))


def marked(mesh, subdomain, scale=1.0):
    """The mesh with the subdomain numbers that a function gives for the x of each cell. 0 stands for none."""
    whole = gather(mesh)
    if whole is None:
        return distribute(None, fd.COMM_WORLD)
    numbers = subdomain(whole.points[whole.cells].mean(axis=1)[:, 0])
    groups = {int(number): np.flatnonzero(numbers == number) for number in np.unique(numbers) if number}
    return distribute(Cells(scale * whole.points, whole.cells, groups), fd.COMM_WORLD)


def ends(x):
    return 1 * (x < 0.25) + 2 * (x > 0.75)


@functools.cache
def rod(dim=1, cells=40, degree=1, quadrature="exact"):
    mesh = (fd.UnitIntervalMesh, fd.UnitSquareMesh)[dim - 1](*[cells] * dim)
    return llbloch.Space(marked(mesh, ends), degree, quadrature)


def is_held(space):
    return np.abs(space.nodes[: space.owned, 0] - 0.5) > 0.25 - 1e-9


def along(space):
    """The fraction of the way through the free half, at each own node."""
    low, high = space.bounds
    return np.clip(2 * (space.nodes[: space.owned, 0] - low[0]) / (high[0] - low[0]) - 0.5, 0, 1)


def function(space, *components):
    return fd.Function(space.V, val=np.column_stack(np.broadcast_arrays(*components)).astype(float))


def held_states(run, held=None):
    """All states, in each of which the pinned nodes have their first u and no H, and all others have moved."""
    held = is_held(run.space) if held is None else held
    states = list(run)
    start = run.initial.dat.data_ro
    for state in states[1:]:
        assert np.array_equal((state.u.dat.data_ro == start).all(axis=1), held)
        assert not state.H.dat.data_ro[held].any()
    return states


def held_history(run):
    return pd.DataFrame([state.row() for state in held_states(run)])


@pytest.mark.slow
@pytest.mark.parametrize("degree, quadrature, error", [(1, "nodal", 1e-3), (2, "nodal", 1e-5), (2, "exact", 1e-4)])
def test_a_rod_that_is_pinned_at_both_ends_has_its_twist_energy(degree, quadrature, error):
    A, area, length, angle = 13e-12, 25e-18, 40e-9, 2.0
    space = llbloch.Space(marked(fd.UnitIntervalMesh(80), ends, 2 * length), degree, quadrature, area=area)
    model = llbloch.Material(Ms=8e5, A=A, damping=0.1, chi=1e-5).model(space, pinned=ENDS)
    phase = angle * along(space) ** 3
    start = function(space, 0, np.cos(phase), np.sin(phase))
    u = llbloch.relax(model, space, start)
    assert llbloch.Problem(model, space).energy(u) == pytest.approx(A * angle**2 * area / length, rel=error, abs=0)
    assert np.arctan2(u.dat.data_ro[:, 2], u.dat.data_ro[:, 1]) == pytest.approx(angle * along(space), abs=1e-3)
    held = along(space) % 1 == 0
    assert np.array_equal(u.dat.data_ro[held], start.dat.data_ro[held])


@pytest.mark.slow
@pytest.mark.parametrize("solver", [FIELDSPLIT, DIRECT], ids=["fieldsplit", "direct"])
@pytest.mark.parametrize("name", ["Euler", "CrankNicolson", "Galerkin", "BDF2"])
def test_each_scheme_keeps_its_energy_law(name, solver):
    history = held_history(simulation(rod(cells=200), getattr(llbloch, name)(0.002), 0.012, solver, pinned=ENDS))
    assert history.energy.diff().max() < -1e-5 and history.retries.sum() == 0
    if name == "BDF2":
        assert history.modified_energy.diff().max() < -1e-5
    elif name == "Euler":
        assert defect(history).max() <= 1e-10
    else:
        assert defect(history).abs().max() < 1e-9


class Stretching(llbloch.Scheme):
    """A user's midpoint rule, which knows nothing of pinning, and whose last move would change every node."""

    def form(self, step):
        middle, H, phi, chi = step.stage()
        problem = step.at(0.5)
        step.ends_with(u=(1 + 1e-12) * (2 * middle - step.old))
        motion = problem.inner(2 * (middle - step.old), chi) - step.k * problem.right_hand_side(middle, H, chi)
        return motion + problem.inner(H, phi) + problem.variation(middle, phi)


@pytest.mark.slow
@pytest.mark.parametrize(
    "scheme, solver, space",
    [
        (llbloch.Adaptive(), EXPLICIT, dict(quadrature="nodal")),
        (llbloch.Adaptive(), IMPLICIT, dict(quadrature="nodal")),
        (llbloch.Adaptive(), FIELDSPLIT, dict(cells=16, degree=2)),
        (llbloch.Adaptive(), llbloch.Solver("direct", {"ts_type": "bdf"}), {}),
        (Stretching(5e-4), None, {}),
    ],
    ids=["explicit", "implicit", "degree 2", "bdf", "own"],
)
def test_a_wave_decays_as_it_does_with_u_and_H_given_at_both_ends(scheme, solver, space):
    space = rod(**space)
    wave = np.sin(np.pi * along(space)) * ~is_held(space)
    u0 = function(space, 0.3, 0, wave)
    run = simulation(space, scheme, 0.03, solver, u0, pinned=ENDS, gamma=0, kappa=0, beta=1e-9)
    decay = np.exp(-0.03 * (MODEL.lambda_r + MODEL.lambda_e * Q**2) * Q**2)
    assert held_states(run)[-1].u.dat.data_ro[:, 2] == pytest.approx(decay * wave, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("blocks", ["scalar", "coupled"])
def test_the_fieldsplit_needs_no_more_iterations(blocks):
    solver = llbloch.Solver(options={"llbloch_blocks": blocks})
    free, pinned = (last(simulation(rod(2, 40), llbloch.Euler(0.01), 0.01, solver, pinned=each)) for each in ([], ENDS))
    assert pinned.retries == 0 and 0 < pinned.linear_iterations <= 1.5 * free.linear_iterations


@pytest.mark.slow
@pytest.mark.parametrize("solver", [FIELDSPLIT, DIRECT], ids=["fieldsplit", "direct"])
def test_on_a_cut_only_the_pinned_side_is_held(solver):
    space = cut_space(1, 2, "exact")
    run = llbloch.Simulation(crossing(space, pinned=[1]), space, bent(space), llbloch.CrankNicolson(0.01), 0.02, solver)
    first, second, _ = held_states(run, held=space.anchors().hints[:, 0] < 0.5)
    assert second.energy - first.energy == pytest.approx(-0.01 * second.dissipation, rel=1e-7)


def buckling(field, **keys):
    """A rod along z in a field against it, which only its pinned ends hold until that field is α Q²."""
    return llbloch.Model(lambda_r=1, gamma=1, kappa=1e6, mu=1, applied_field=[0, 0, -field], pinned=ENDS, **keys)


@pytest.mark.slow
@pytest.mark.parametrize("field, buckles", [(0.98 * Q**2, False), (1.02 * Q**2, True)])
def test_relaxing_judges_stability_by_the_free_nodes(field, buckles):
    space = rod(quadrature="nodal")
    u = llbloch.relax(buckling(field), space, [0, 0, 1]).dat.data_ro
    assert (np.abs(u[:, :2]).max() > 0.1) == buckles
    assert (u[is_held(space)] == [0, 0, 1]).all()


@pytest.mark.slow
def test_a_slow_sweep_finds_where_the_free_nodes_lose_their_stability():
    space, time = rod(quadrature="nodal"), fd.Constant(0.0)
    model = buckling(Q**2 * time / 1e4, time=time)
    u0 = function(space, *(1e-9 * np.sin(np.pi * along(space)) * ~is_held(space) * [[1], [1]]), 1)
    with pytest.warns(llbloch.AccuracyWarning, match="lost its stability") as caught:
        state = last(llbloch.Simulation(model, space, u0, llbloch.Adaptive(), 1.1e4, IMPLICIT))
    assert float(str(caught[0].message).split("t = ")[1].split(",")[0]) == pytest.approx(1e4, rel=5e-3)
    assert state.u.dat.data_ro[:, 2].min() < 0.7
    assert (state.u.dat.data_ro[is_held(space)] == [0, 0, 1]).all()


@pytest.mark.slow
@pytest.mark.parametrize("lambda_e", [0, 1.0])
def test_noise_between_pinned_regions_has_boltzmanns_variance(lambda_e):
    # Each of many pieces has four free cells of length 1, and so the variance kT x (4 − x)/4 of a Brownian bridge.
    kT = 1e-3
    space = llbloch.Space(marked(fd.IntervalMesh(1001, 1001), lambda x: 1 * (x % 5 < 1)), 1, "nodal")
    noise = llbloch.Noise(seed=1, kT=kT)
    model = llbloch.Model(lambda_r=1, lambda_e=lambda_e, gamma=0, kappa=0, mu=1, noise=noise, pinned=[1])
    x = (space.nodes[:, 0].round() - 1) % 5
    run = llbloch.Simulation(model, space, nodal(space, lambda x: (0.3, 0, 0.7)), llbloch.Adaptive(), 60)
    states = held_states(run, held=x % 4 == 0)
    squares = np.mean([(state.u.dat.data_ro - [0.3, 0, 0.7]) ** 2 for state in states if state.t > 6], axis=(0, 2))
    assert [squares[x == place].mean() for place in (1, 2, 3)] == pytest.approx([0.75 * kT, kT, 0.75 * kT], rel=0.04)


def spring(tmp_path, **overrides):
    """A soft half of 12 nm on a pinned one."""
    mesh = dict(file=str(write_strip(tmp_path / "strip.msh", cells=(24, 2))), scale=1e-9, thickness=2e-9)
    settings = dict(mesh=mesh, regions__hard__pinned=True, initial__u=[0, 0, 1], material__applied_field=None)
    return case("macrospin", **settings | overrides)


@pytest.mark.slow
def test_a_loop_finds_the_bending_field_of_an_exchange_spring(tmp_path):
    bending = 2 * 13e-12 / (4e-7 * np.pi * 8.6e5) * (np.pi / 24e-9) ** 2
    table = llbloch.loop(spring(tmp_path).simulation(), [0, 0, 1.02 * bending], points=52)
    assert table.hard_uz.to_numpy() == pytest.approx(1, abs=1e-13)
    assert (table.soft_uz < 0.999).tolist() == (table.field < -bending).tolist()
    assert table.soft_uz.min() < 0.99


def twisted(**overrides):
    """A case of a rod of 60 nm, whose ends are pinned at right angles over 10 nm each."""
    regions = dict(
        left=dict(where="x < 10e-9", u=[0, 1, 0], pinned=True), right=dict(where="x > 50e-9", u=[0, 0, 1], pinned=True)
    )
    mesh = dict(shape="interval", size=[60e-9], cells=[60], area=25e-18)
    settings = dict(mesh=mesh, regions=regions, material__applied_field=None, initial__u=[0, 0.6, 0.8])
    return case("macrospin", **settings | overrides)


TWIST_ENERGY = 13e-12 * (np.pi / 2) ** 2 * 25e-18 / 40e-9


@pytest.mark.slow
@pytest.mark.parametrize("way", [dict(time=None, relax={}), dict(time__end=2e-9, time__tolerance=None)], ids=str)
def test_a_case_comes_to_the_twist_energy(way):
    assert last(twisted(**way).simulation()).energy == pytest.approx(TWIST_ENERGY, rel=2e-4, abs=0)


@pytest.mark.slow
def test_the_demagnetising_field_is_that_of_the_whole_sample(tmp_path):
    settings = dict(material__demag=True, initial__u=[0.6, 0, 0.8], time__end=1e-12, time__tolerance=None)
    pinned, free = (spring(tmp_path, **settings, regions__hard__pinned=each).simulation() for each in (True, False))
    fields = [run.effective_field(run.initial, 0.0, "demag").dat.data_ro for run in (pinned, free)]
    assert np.abs(fields[0]).max(axis=1).min() > 1e4 and fields[0] == pytest.approx(fields[1])
    held_states(pinned, held=pinned.space.nodes[:, 0] > 11.9e-9)


@pytest.mark.parametrize(
    "pinned, message",
    [([3], "no cells in a subdomain 3"), ([1, 2], "nothing can move"), (1, "list of"), (["left"], "list of")],
)
def test_bad_regions_are_refused(pinned, message):
    with pytest.raises(llbloch.InputError, match=f"pinned: .*{message}"):
        llbloch.Problem(dataclasses.replace(MODEL, pinned=pinned), cut_space(1))


def energies():
    """Those after each way of solving. One of two ranks has no pinned node."""
    found = []
    for scheme, solver, quadrature in [
        (llbloch.CrankNicolson(0.01), FIELDSPLIT, "exact"),
        (llbloch.CrankNicolson(0.01), DIRECT, "exact"),
        (llbloch.Adaptive(1e-8), EXPLICIT, "nodal"),
    ]:
        space = rod(cells=200 if quadrature == "exact" else 40, quadrature=quadrature)
        held = is_held(space) & (space.nodes[: space.owned, 0] < 0.5)
        run = simulation(space, scheme, 0.02, solver, pinned=[1])
        found.append(held_states(run, held)[-1].energy)
    # The edge of this one lies between the ranks.
    halves = llbloch.Space(marked(fd.UnitIntervalMesh(40), lambda x: 1 + (x > 0.5)), 1, "nodal")
    for number in ENDS:
        run = simulation(halves, llbloch.Adaptive(), 0, pinned=[number])
        found.append(run.problem.energy(llbloch.relax(run.model, halves, run.initial)))
    return found


@pytest.mark.mpi
def test_two_ranks_agree_with_one():
    program = "import problem.test_pinning as t, firedrake; e = t.energies(); firedrake.COMM_WORLD.rank or print(*e)"
    command = ["mpiexec", "-n", "2", sys.executable, "-m", "mpi4py", "-c", program]
    result = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, timeout=400)
    assert result.returncode == 0, result.stderr
    assert list(map(float, result.stdout.split())) == pytest.approx(energies(), rel=1e-7)
