"""Two sublattices on the explicit path, against the implicit one, SciPy and closed forms."""

import functools
import subprocess
import sys

import firedrake as fd
import numpy as np
import pytest
from both_paths import EXPLICIT
from helpers import DIRECT, ENVIRONMENT, last
from scipy.integrate import solve_ivp

import llbloch
from llbloch.solvers.control import ErrorControl
from llbloch.solvers.explicit.stepper import METHOD

pytestmark = pytest.mark.slow
Z = np.array([0, 0, 1])


@functools.cache
def line():
    return llbloch.Space(fd.UnitIntervalMesh(40), 1, "nodal", sublattices=2)


def pair(first, second, J, exchange_relaxation, **others):
    """All numbers are Constants, so that the tests share their kernels."""
    a, b = (llbloch.Model(**{key: fd.Constant(value) for key, value in keys.items()}) for keys in (first, second))
    coupling = dict(sublattice_coupling=fd.Constant(J), exchange_relaxation=fd.Constant(exchange_relaxation))
    return llbloch.Pair(sublattices=dict(a=a, b=b), **coupling, **others)


def sublattice(**changes):
    keys = dict(lambda_r=0.01, gamma=1, kappa=1e5, mu=1, alpha=1e-6, beta=-0.02, weight=1, applied_field=0.01 * Z)
    return keys | changes


def uniform_run(model, u, end):
    start = fd.Function(line().V, val=np.tile(u, (line().owned, 1)))
    return llbloch.Simulation(model, line(), start, llbloch.Adaptive(1e-4, max_step=end), end, EXPLICIT)


@pytest.mark.parametrize("sense", [1, -1])
def test_an_antiferromagnet_rings_at_its_two_resonances(sense):
    H_E, H_K, H = 1.0, 0.02, 0.01
    root = np.sqrt(H_K * (2 * H_E + H_K))
    # The mode's amplitudes on the two sublattices, whose stiff lengths hold against the field.
    a = 1e-4
    b = a * (sense * root - H_E - H_K) / H_E
    keys = sublattice(lambda_r=1e-7, kappa=1e9)
    end = 100
    u = last(uniform_run(pair(keys, keys, -H_E, 0), [a, 0, np.sqrt(1 - a**2), b, 0, -np.sqrt(1 - b**2)], end)).u
    x, y = u.dat.data_ro[0, :2]
    assert x + 1j * y == pytest.approx(a * np.exp(1j * (sense * root + H) * end), rel=5e-3)


@pytest.mark.parametrize("damping", [0.01, 1e-5])
@pytest.mark.parametrize("length", [1, 0.9])
def test_stiff_lengths_that_exchange_relaxation_couples_cost_neither_steps_nor_accuracy(damping, length):
    first, second = sublattice(lambda_r=damping), sublattice(lambda_r=damping, gamma=1.1, kappa=2e5, weight=0.6)
    spins = np.array([[1], [0.6 / 1.1]])

    def rate(t, u):
        u = u.reshape(2, 3)
        gamma, kappa, weight = (np.array([[first[key]], [second[key]]]) for key in ("gamma", "kappa", "weight"))
        H = kappa * (1 - (u**2).sum(axis=1, keepdims=True)) * u + (0.02 * u + 0.01) * Z - u.sum(axis=0) / weight
        flow = 0.1 * 2 * spins.prod() / spins.sum() * (gamma * H - (gamma * H)[::-1])
        return (damping * H - gamma * np.cross(u, H) + flow / spins).ravel()

    u = [0.6 * length, 0, 0.8 * length, -0.28, 0, -0.96]
    expected = solve_ivp(rate, (0, 10), u, "LSODA", rtol=1e-8, atol=1e-10).y[:, -1]
    found = last(uniform_run(pair(first, second, -1, 0.1), u, 10))
    assert np.abs(found.u.dat.data_ro - expected).max() < 3e-4
    # With only each length's own pull implicit, it takes from hundreds to many thousands.
    assert found.index < 150


def partly_covered(solver):
    """The last state of a ferrimagnet, of which the right half lacks the second sublattice."""
    space = line()
    (x,) = fd.SpatialCoordinate(space.mesh)
    left = fd.Function(fd.FunctionSpace(space.mesh, "DG", 0)).interpolate(fd.conditional(x < 0.5, 1, 0))
    first = sublattice(lambda_r=0.1, kappa=50, alpha=0.02)
    second = sublattice(lambda_r=0.05, kappa=80, alpha=0.01, gamma=1.5, weight=0.6)
    model = pair(first, second, -2, 0.1, presence=dict(b=left))
    wave = fd.cos(fd.pi * x)
    u = space.project([fd.sin(wave), 0, fd.cos(wave), -0.6, 0, -0.8], "interpolate")
    return last(llbloch.Simulation(model, space, u, llbloch.Adaptive(1e-6), 0.5, solver))


def test_it_agrees_with_the_direct_solver_where_a_sublattice_is_absent():
    found, expected = (partly_covered(solver) for solver in (EXPLICIT, DIRECT))
    assert found.nonlinear_iterations == 0 < expected.nonlinear_iterations
    assert np.abs(found.u.dat.data_ro - expected.u.dat.data_ro).max() < 2e-5
    assert not found.u.dat.data_ro[line().nodes[:, 0] > 0.51, 3:].any()


def test_absent_spins_are_not_faint_and_a_faint_sublattice_has_bounds_of_its_own():
    space = line()
    left = fd.Function(fd.FunctionSpace(space.mesh, "DG", 0))
    left.dat.data[:20] = 1
    problem = llbloch.Problem(pair(sublattice(), sublattice(), 0, 0, presence=dict(b=left)), space)
    control = ErrorControl(space, 1e-4, METHOD, problem.pinned)
    is_free = problem.pinned.is_free

    def judged(length):
        old = problem.pinned.cleared(np.tile([0, 0, 1.0, 0, 0, length], (space.owned, 1)))
        sizes = control.measure(old, 0.5 * old)
        return sizes, control.bounds(1.0, old, 0.5 * old, sizes)[0]

    sizes, bounds = judged(1.0)
    assert not control.is_faint(sizes) and bounds.min() > 0
    sizes, bounds = judged(1e-30)
    assert control.is_faint(sizes) and bounds[1::2][is_free[1::2]] == pytest.approx(2e-34, rel=1e-6, abs=0)


def integrals():
    return list(partly_covered(EXPLICIT).integrals.values())


@pytest.mark.mpi
def test_two_ranks_agree_with_one():
    program = "import solvers.test_explicit_pair as t; values = t.integrals(); t.fd.COMM_WORLD.rank or print(*values)"
    command = ["mpiexec", "-n", "2", sys.executable, "-m", "mpi4py", "-c", program]
    result = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, timeout=400)
    assert result.returncode == 0, result.stderr
    assert list(map(float, result.stdout.split())) == pytest.approx(integrals(), rel=1e-7)
