"""The implicit solvers with two sublattices, in SI magnitudes."""

import functools
import subprocess
import sys
import warnings

import firedrake as fd
import numpy as np
import pytest
from helpers import DIRECT, ENVIRONMENT, FIELDSPLIT, case, defect, last

import llbloch
from llbloch import Adaptive, CrankNicolson, Euler, Galerkin, Material, MaterialPair, Simulation

pytestmark = pytest.mark.slow

SIDE = 4e-8
MS = np.array([9e5, 3e5])
GAMMAS = np.array([2.2e5, 1.8e5])
SCALAR = llbloch.Solver("fieldsplit", {"llbloch_blocks": "scalar"})


def ferrimagnet(J=-2e7, relaxation=0.03, **keys):
    """Its sublattices differ in all of their constants."""
    keys = dict(damping=0.02, chi=1e-4) | keys
    first = Material(Ms=MS[0], gamma=GAMMAS[0], A=8e-12, **dict(K=1e5) | keys)
    second = Material(Ms=MS[1], gamma=GAMMAS[1], A=5e-13, **dict(K=2e4) | keys)
    return MaterialPair(sublattices=dict(a=first, b=second), sublattice_coupling=J, exchange_relaxation=relaxation)


@functools.cache
def film(cells):
    """A square in three stripes, with a cut between the second and the third."""
    mesh = fd.SquareMesh(cells, cells, SIDE)
    x, _ = fd.SpatialCoordinate(mesh)
    stripes = [fd.Function(fd.FunctionSpace(mesh, "DG", 0)) for _ in range(3)]
    for stripe, (left, right) in zip(stripes, [(0, 0.2), (0.2, 0.6), (0.6, 1)]):
        stripe.interpolate(fd.conditional(fd.And(x > left * SIDE, x < right * SIDE), 1, 0))
    mesh = llbloch.magnetic_part(fd.RelabeledMesh(mesh, stripes, [1, 2, 3]), cut=[(2, 3)])
    return llbloch.Space(mesh, 1, "nodal", thickness=2e-9, sublattices=2)


def sample(space, demag=False, pinned=(), **keys):
    """A ferrimagnet beside a ferromagnet."""
    cobalt = Material(
        Ms=1.4e6, A=3e-11, K=4e5, damping=keys.get("damping", 0.05), chi=keys.get("chi", 1e-4), demag=demag
    )
    interfaces = llbloch.Interfaces(space, 5e-3)
    return ferrimagnet(demag=demag, **keys).model(space, regions={3: cobalt}, interfaces=interfaces, pinned=pinned)


@functools.cache
def line(quadrature="nodal"):
    return llbloch.Space(fd.IntervalMesh(16, SIDE), 1, quadrature, sublattices=2)


def twisted(space, lengths=(1, -1), twist=1.0):
    angle = twist * (0.6 + 0.5 * np.cos(np.pi * space.nodes[: space.owned] / SIDE).prod(axis=1))
    direction = np.column_stack([np.sin(angle), 0 * angle, np.cos(angle)])
    u = fd.Function(space.V)
    u.dat.data[:] = np.hstack([length * direction for length in lengths])
    return u


def difference(a, b):
    return np.abs(a.u.dat.data_ro - b.u.dat.data_ro).max()


def compare_presets_on_a_whole_sample():
    space = film(15)
    model = sample(space, demag=True, pinned=[1])
    for scheme, allowed in [(CrankNicolson(1e-13), 1e-8), (Adaptive(1e-4, 1e-13), 1e-6)]:
        runs = [Simulation(model, space, twisted(space), scheme, 2e-13, solver) for solver in (FIELDSPLIT, DIRECT)]
        iterative, direct = map(last, runs)
        assert difference(iterative, direct) < allowed
        assert iterative.linear_iterations < 8 * iterative.nonlinear_iterations
        is_free = runs[0].problem.pinned.is_free
        change = (iterative.u.dat.data_ro - runs[0].initial.dat.data_ro).reshape(-1, 3)
        assert not change[~is_free].any() and np.abs(change).max() > 1e-3


def test_the_presets_agree_with_an_interface_demag_pinning_and_an_absent_sublattice():
    compare_presets_on_a_whole_sample()


@pytest.mark.mpi
def test_they_do_so_on_two_ranks():
    command = ["mpiexec", "-n", "2", sys.executable, "-m", "mpi4py", __file__]
    result = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, timeout=400)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("keys", [{}, dict(J=-2e8, chi=1e-7)], ids=["usual", "stiff"])
def test_iterations_do_not_grow_with_the_mesh(keys):
    per_solve = []
    for space in (film(15), film(45)):
        history = Simulation(
            sample(space, **keys), space, twisted(space), CrankNicolson(1e-13), 2e-13, FIELDSPLIT
        ).history()
        assert history.retries.sum() == 0
        assert np.abs(defect(history)).max() < 1e-8
        per_solve.append(history.linear_iterations.sum() / history.nonlinear_iterations.sum())
    coarse, fine = per_solve
    assert fine < 1.5 * coarse < 9


def test_scalar_blocks_serve_sublattices_of_unlike_weights_and_exchange():
    space = film(15)
    model = sample(space, J=-1e5, chi=1, damping=2)
    runs = [Simulation(model, space, twisted(space), CrankNicolson(1e-13), 2e-13, each) for each in (SCALAR, DIRECT)]
    iterative, direct = map(last, runs)
    assert difference(iterative, direct) < 1e-8
    assert iterative.linear_iterations < 4 * iterative.nonlinear_iterations


@pytest.mark.parametrize("scheme", [Euler(2e-14), CrankNicolson(2e-14), Galerkin(2e-14, order=2), Adaptive()], ids=str)
def test_exchange_relaxation_keeps_the_angular_momentum_of_a_collinear_pair(scheme):
    space = line()
    model = ferrimagnet(damping=0, chi=1e-3).model(space)
    start = twisted(space, (0.9, -0.5), twist=0)
    history = Simulation(model, space, start, scheme, 1e-13, DIRECT).history()
    momentum = history[["a_uz", "b_uz"]].to_numpy() @ (MS / GAMMAS)
    assert np.ptp(history.b_uz) > 0.02
    assert np.ptp(momentum) < 1e-13 * momentum[0]


def test_a_canted_pair_keeps_it_to_the_error_of_the_scheme():
    space = line()
    model = ferrimagnet(damping=0, chi=1e-3, K=0).model(space)
    start = space.project([0.6, 0, 0.8, 0, 0.6, -0.8])
    history = Simulation(model, space, start, Adaptive(1e-6), 1e-13, FIELDSPLIT).history()
    assert np.ptp(history.b_uy) > 0.1
    for axis in "xyz":
        momentum = history[[f"a_u{axis}", f"b_u{axis}"]].to_numpy() @ (MS / GAMMAS)
        assert np.ptp(momentum) < 1e-6 * (MS / GAMMAS).sum()


@pytest.mark.parametrize("relaxation", [0, 0.03])
def test_lengths_are_kept_only_if_nothing_relaxes(relaxation):
    space = line()
    model = ferrimagnet(relaxation=relaxation, damping=0, chi=1e-2).model(space)
    start = space.project([0.6, 0, 0.8, 0, 0.6, -0.8])
    implicit, explicit = (
        last(Simulation(model, space, start, Adaptive(), 2e-13, llbloch.Solver(options={"llbloch_path": path})))
        for path in ("implicit", "explicit")
    )
    assert difference(implicit, explicit) < 2e-4
    stretch = np.abs(np.linalg.norm(implicit.u.dat.data_ro.reshape(-1, 3), axis=1) - 1).max()
    assert stretch > 1e-3 if relaxation else stretch < 1e-13


@pytest.mark.parametrize("scheme", [Euler(1e-12), CrankNicolson(2e-13), Galerkin(1e-12, order=2)], ids=str)
def test_garanins_variant_keeps_the_energy_laws_in_long_steps(scheme):
    space = line("exact")
    shared = dict(equation="llb", temperature=300, A=2e-12, K=1e5)
    first = Material(Ms=4.075e5, atomic_moment=1.92, Tc=562.8, damping=0.01, **shared)
    second = Material(Ms=5.4e5, atomic_moment=7.63, Tc=97.8, damping=0.002, **shared)
    pair = MaterialPair(sublattices=dict(a=first, b=second), sublattice_coupling=-7.76e7, exchange_relaxation=0.03)
    start = twisted(space, (0.9, -0.4))
    history = Simulation(pair.model(space), space, start, scheme, 4 * scheme.step, FIELDSPLIT).history()
    assert (history.energy.diff()[1:] < 0).all()
    assert defect(history).max() < 1e-8
    if not isinstance(scheme, Euler):
        assert defect(history).min() > -1e-8


def test_a_slow_relaxation_of_a_stiff_pair_ends_in_long_implicit_steps():
    space = line()
    model = ferrimagnet(chi=1e-7, damping=0.5).model(space)
    history = Simulation(model, space, twisted(space), Adaptive(), 1e-7).history()
    # Stability would hold the explicit path to about a million steps.
    assert len(history) < 20000
    assert history.nonlinear_iterations.sum() > 0
    assert history.neel_uz.iloc[-1] == pytest.approx(1, abs=1e-6)


def warnings_of(**overrides):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", llbloch.AccuracyWarning)
        case("antiferromagnet", **overrides).simulation()
    return " ".join(str(each.message) for each in caught)


def test_a_case_warns_of_a_step_that_cannot_follow_the_resonance():
    # It lies near 7e11 rad/s, far below the 7e12 at which each sublattice precesses about the other.
    assert not warnings_of(time__scheme="galerkin", time__step=1e-12)
    assert "coupling of the sublattices" in warnings_of(time__scheme="galerkin", time__step=5e-12)


def test_a_case_warns_of_a_mesh_that_is_coarse_for_the_pair_or_for_a_free_sublattice():
    soft = dict(sublattices__down__A=1e-13, mesh__size=[8e-9])
    assert not warnings_of(**soft)
    assert "wall width of 4.58e-09" in warnings_of(**soft | dict(mesh__size=[1e-8]))
    assert "exchange length of 7.98e-10" in warnings_of(**soft, material__sublattice_coupling=-1e3)


if __name__ == "__main__":
    compare_presets_on_a_whole_sample()
