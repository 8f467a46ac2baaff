"""Noise on two sublattices at the default steps, against Boltzmann's law. The seeds are fixed.

Most samples are rows of nodes with no exchange between them, so that each node is a sample of its own.
"""

import functools
import itertools
import subprocess
import sys

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from helpers import ENVIRONMENT, last
from scipy.constants import k as kB
from scipy.constants import physical_constants

import llbloch
from llbloch.physics.damping import AxialDamping

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*coarser")]

NODES = 1001
WEIGHTS, GAMMAS = np.array([1.0, 0.4]), np.array([1.0, 1.7])
MATRIX = [[0.6, 0.3, 0], [0.3, 0.4, 0.1], [0, 0.1, 0.8]]


@functools.cache
def row():
    """Nodes that have a volume of 1, but for the two at the ends."""
    return llbloch.Space(fd.IntervalMesh(NODES - 1, NODES - 1), 1, "nodal", sublattices=2)


def pair(kT, J, relaxation, dampings, kappas, mus=(1, 1), garanin=False, field=0.0, each=({}, {}), **keys):
    """Its numbers are Constants, so that even those that are zero leave the compiled code as it is."""
    C = fd.Constant
    models = {}
    for name, weight, gamma, damping, kappa, mu, more in zip("ab", WEIGHTS, GAMMAS, dampings, kappas, mus, each):
        if garanin:
            damping = AxialDamping(C(damping / 2), C(damping))
        elif np.isscalar(damping):
            damping = C(damping)
        own = dict(lambda_r=damping, gamma=gamma, kappa=C(kappa), mu=C(mu), alpha=1e-12, weight=weight) | more
        models[name] = llbloch.Model(**own, garanin=garanin, applied_field=[0, 0, C(field)])
    noise = llbloch.Noise(seed=1, kT=C(kT))
    return llbloch.Pair(
        sublattices=models, sublattice_coupling=C(J), exchange_relaxation=C(relaxation), noise=noise, **keys
    )


def samples(model, u, end, space=None):
    """Returns u [time, node, component] at the inner nodes in the last two thirds of a run."""
    space = space or row()
    run = llbloch.Simulation(model, space, u, llbloch.Adaptive(), end)
    inner = np.argsort(space.nodes[:, 0])[1:-1]
    states = [state.u.dat.data_ro[inner] for state in run if state.t > end / 3 and state.index % 4 == 0]
    return np.array(states)


def density(a, b, J, kappas, mus, garanin):
    """The energy of one node, from |u_a|² = a and |u_b|² = b, but for −J u_a·u_b and the applied field."""
    own = sum(w * kappa * (s - mu) ** 2 / 4 for s, w, kappa, mu in zip((a, b), WEIGHTS, kappas, mus))
    return own + (0 if garanin else abs(J) * (a + b) / 2)


def minimum_and_hessian(J, kappas, mus, garanin, field):
    """The state along z that the field favours, and the energy's second derivatives there."""

    def energy(z):
        return density(*z**2, J, kappas, mus, garanin) - J * z[0] * z[1] - field * WEIGHTS @ z

    z = scipy.optimize.minimize(energy, [1, np.sign(J)], method="Nelder-Mead", tol=1e-13).x
    blocks = [w * k * np.diag(np.array([1, 1, 3]) * m**2 - mu) for w, k, m, mu in zip(WEIGHTS, kappas, z, mus)]
    coupling = np.kron([[0, -J], [-J, 0]], np.eye(3)) + (0 if garanin else abs(J)) * np.eye(6)
    return [0, 0, z[0], 0, 0, z[1]], scipy.linalg.block_diag(*blocks) + coupling


def boltzmann_moments(kT, J, kappas, mus, garanin):
    """The `moments` in no field, by quadrature over the two lengths. The angle between them is integrated by hand."""
    a, b = np.meshgrid(*[np.linspace(1e-3, 2, 800)] * 2)
    x = abs(J) * a * b / kT + 1e-4
    exponent = x - density(a**2, b**2, J, kappas, mus, garanin) / kT
    weight = (a * b) ** 2 * np.exp(exponent - exponent.max()) * -np.expm1(-2 * x) / x
    cosine = np.sign(J) * (1 / np.tanh(x) - 1 / x)
    mean = functools.partial(np.average, weights=weight)
    return [mean(a**2), mean(b**2), mean(a * b * cosine), *(mean((r - mean(r)) ** 2) for r in (a, b))]


def moments(u):
    """The means of |u_a|², |u_b|² and u_a·u_b, and the variances of the two lengths."""
    a, b = u[..., :3], u[..., 3:]
    products = [(v * w).sum(axis=-1).mean() for v, w in ((a, a), (b, b), (a, b))]
    return [*products, *(np.linalg.norm(v, axis=-1).var() for v in (a, b))]


@pytest.mark.parametrize(
    "garanin, J, relaxation, dampings, kappas, mus, end",
    [
        pytest.param(False, -1, 0, (0.1, 0.2), (500, 200), (1, 1), 150, id="stiff"),
        pytest.param(False, -1, 0, (0.5, 0.5), (4, 6), (1, 1), 40, id="barely stiff"),
        pytest.param(False, -3, 0, (0.3, 0.1), (1, 2), (1, 1), 80, id="strong coupling"),
        pytest.param(False, -1, 0.2, (0.03, 0.03), (3, 2), (1, 1), 150, id="mostly exchange relaxation"),
        pytest.param(False, 1, 0.1, (MATRIX, 0.2), (2, 5), (1, 1), 40, id="matrix and scalar"),
        pytest.param(True, -1, 0, (0.3, 0.3), (300, 4), (0.6, -2), 60, id="induced order"),
        pytest.param(True, -1, 0.2, (0.1, 0.05), (4, 3), (0.5, -1), 80, id="induced, with exchange relaxation"),
    ],
)
def test_small_fluctuations_have_the_inverse_hessian_for_their_covariance(
    garanin, J, relaxation, dampings, kappas, mus, end
):
    kT, field = 1e-6, 0.6
    rest, hessian = minimum_and_hessian(J, kappas, mus, garanin, field)
    u = samples(pair(kT, J, relaxation, dampings, kappas, mus, garanin, field), rest, end)
    # A turn lowers u along z by more than a stiff length fluctuates, so the length stands in for that component.
    u[..., 2::3] = np.sign(rest[2::3]) * np.linalg.norm(u.reshape(*u.shape[:2], 2, 3), axis=3)
    found = np.cov(u.reshape(-1, 6).T)
    # These are the ratios of found to true variance, in the combinations of components that are off the most.
    ratios = scipy.linalg.eigvalsh(found, kT * np.linalg.inv(hessian))
    assert ratios == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize(
    "garanin, relaxation, dampings, kappas, mus",
    [
        pytest.param(False, 0, (0.3, 0.2), (1e3, 3), (1, 1), id="stiff and soft"),
        pytest.param(True, 0, (0.4, 0.4), (3, 3), (0.5, -1), id="induced order"),
        pytest.param(True, 0.3, (0.25, 0.15), (2, 2), (-0.5, -1.25), id="at the Curie point"),
        pytest.param(True, 0.05, (0.3, 0.2), (2, 2), (-2, -3), id="above it"),
    ],
)
def test_hot_pairs_have_boltzmanns_averages(garanin, relaxation, dampings, kappas, mus):
    kT, J = 0.03, -1
    start = np.array([0, 0, 1, 0, 0, -1]) * np.sqrt(max(mus[0], 0))
    u = samples(pair(kT, J, relaxation, dampings, kappas, mus, garanin), start, 60)
    assert moments(u) == pytest.approx(boltzmann_moments(kT, J, kappas, mus, garanin), rel=0.03)


def test_exchange_relaxation_alone_samples_the_states_of_one_angular_momentum():
    kT, J, kappas, mus = 1e-6, -1, (3, 2), (1, 1)
    rest, hessian = minimum_and_hessian(J, kappas, mus, False, field=0)
    u = samples(pair(kT, J, 0.2, (0, 0), kappas), rest, 30)
    momentum = np.kron(WEIGHTS / GAMMAS, np.eye(3))
    assert np.abs((u - rest) @ momentum.T).max() < 1e-3 * u[..., 3].std()
    free = scipy.linalg.null_space(momentum)
    found = np.cov((u.reshape(-1, 6) @ free).T)
    ratios = scipy.linalg.eigvalsh(found, kT * np.linalg.inv(free.T @ hessian @ free))
    assert ratios == pytest.approx(1, abs=0.04)


def test_a_mixed_sample_shares_the_energy_equally_among_the_spins_that_it_has():
    """Each third of a chain has other sublattices, and the weights, the exchange and its damping all differ."""
    space, kT = row(), 1e-6
    (x,) = fd.SpatialCoordinate(space.mesh)
    cells = fd.FunctionSpace(space.mesh, "DG", 0)
    # Stripes of four cells put many nodes on the borders.
    stripe = np.floor(fd.Function(cells).interpolate(x).dat.data_ro / 4) % 3
    presence = {name: fd.Function(cells, val=1.0 * (stripe != lacking)) for name, lacking in (("a", 0), ("b", 2))}
    heavier = fd.Function(cells, val=np.where(stripe == 1, 0.4, 1.5))
    each = dict(alpha=0.5, lambda_e=0.05), dict(alpha=0.2, lambda_e=np.diag([0.1, 0, 0.2]), weight=heavier)
    model = pair(kT, -1, 0.1, (0.05, 0.05), (2, 1), (-1, -2), each=each, presence=presence)
    problem = llbloch.Problem(model, space)
    is_free = problem.pinned.is_free.reshape(-1, 2)

    # Equipartition holds for each spin by itself: the mean of u·∂E/∂u is 3 kT.
    virials = []
    for state in llbloch.Simulation(model, space, [0] * 6, llbloch.Adaptive(), 60):
        if state.t > 15 and state.index % 4 == 0:
            virials.append((state.u.dat.data_ro * problem.gradient(state.u)).reshape(-1, 2, 3).sum(axis=2) / (3 * kT))
    virial = np.mean(virials, axis=0)
    assert not problem.spins(state.u.dat.data_ro)[~is_free.ravel()].any()
    place = np.round(space.nodes[:, 0]) % 12
    for sublattice, nodes in itertools.product(range(2), (place % 4 != 0, place == 0, place == 4, place == 8)):
        assert virial[nodes & is_free[:, sublattice], sublattice].mean() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("T", [300, 590, 700])
def test_grains_of_gdfeco_have_boltzmanns_averages(T):
    side, J = 2e-9, -7.76e7
    Ms, moment, Tc = np.array([[4.075e5, 5.4e5], [1.92, 7.63], [562.8, 97.8]])
    shared = dict(equation="llb", temperature=T, A=1e-22, damping=0.3)
    materials = [llbloch.Material(Ms=Ms[i], atomic_moment=moment[i], Tc=Tc[i], **shared) for i in range(2)]
    ferrimagnet = llbloch.MaterialPair(
        sublattices=dict(zip(("FeCo", "Gd"), materials)), sublattice_coupling=J, exchange_relaxation=0.03
    )
    space = llbloch.Space(fd.IntervalMesh(NODES - 1, (NODES - 1) * side), 1, "nodal", sublattices=2, area=side**2)
    model = ferrimagnet.model(space, noise=llbloch.Noise(seed=1))
    u = samples(model, model.normalised(space.project([0, 0, 1, 0, 0, -1])), 3e-12, space)

    # The density is n (p |u|²/2 + q |u|⁴/4) for each, by mean-field theory.
    n = Ms / (moment * physical_constants["Bohr magneton"][0])
    exchange = np.diag(3 * kB * Tc) + abs(J) / n[:, None] * (1 - np.eye(2))
    curie = np.linalg.eigvals(exchange).max() / (3 * kB)
    p, q = 3 * kB * (T - Tc), 9 / 5 * kB * curie
    if curie > T:
        m = np.ones(2)
        for _ in range(3000):
            xi = exchange @ m / (kB * T)
            m = 1 / np.tanh(xi) - 1 / xi
        across, along = kB * T * xi / m, kB * T / (1 / xi**2 - 1 / np.sinh(xi) ** 2)
        p, q = (3 * across - along) / 2 - 3 * kB * Tc, (along - across) / (2 * m**2)
    # In the terms of `density`, with |J| for the unit of energy.
    exact = boltzmann_moments(kB * T / side**3 / abs(J), -1, n * q / WEIGHTS / abs(J), -p / q, garanin=True)
    assert moments(u) == pytest.approx(exact, rel=0.03)


def short_history():
    """The last means of a run in which every kind of kick acts, and one sublattice is absent from a part."""
    space = llbloch.Space(fd.IntervalMesh(5000, 5000), 1, "nodal", sublattices=2)
    (x,) = fd.SpatialCoordinate(space.mesh)
    presence = dict(a=fd.Function(fd.FunctionSpace(space.mesh, "DG", 0)).interpolate(fd.conditional(x < 3000, 1, 0)))
    each = dict(alpha=0.5), dict(alpha=0.2, lambda_e=0.05)
    model = pair(1e-3, -1, 0.1, (0.1, 0.2), (4, 3), (0.5, -1), garanin=True, each=each, presence=presence)
    state = last(llbloch.Simulation(model, space, [0, 0, 0.8, 0, 0, -0.5], llbloch.Adaptive(), 1))
    return [state.index, state.energy, *(state.integrals[name] for name in ("a_ux", "b_ux", "b_u_length"))]


@pytest.mark.mpi
def test_one_seed_gives_one_history_on_two_ranks():
    program = "import solvers.test_pair_noise as t; h = t.short_history(); t.fd.COMM_WORLD.rank or print(*h)"
    command = ["mpiexec", "-n", "2", sys.executable, "-m", "mpi4py", "-c", program]
    result = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, timeout=400)
    assert result.returncode == 0, result.stderr
    assert list(map(float, result.stdout.split())) == pytest.approx(short_history(), rel=1e-8)
