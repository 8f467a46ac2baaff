"""The compiled backend against the reference, on every term, damping, torque and operator.

A new key of `Model` joins the comparison by itself. A new term or operator that has no key fails the first test, until
one of the models below has it.
"""

import dataclasses
import functools
import importlib
import inspect
import pkgutil

import firedrake as fd
import numpy as np
import pytest
from cut_meshes import cut_space
from helpers import last, nodal, unit_space

import llbloch
import llbloch.physics
from llbloch.physics.keys import ModelKeys
from llbloch.problem.compiled.cells.backend import CellBackend
from llbloch.problem.compiled.nodal.backend import NodalBackend
from llbloch.problem.reference import ReferenceBackend
from llbloch.support.keys import keys

pytestmark = pytest.mark.filterwarnings("ignore:.*coarser:llbloch.AccuracyWarning")
BACKENDS = "compiled", "reference"
PAIRS = "pinned pair without a", "pair without b", "hot pair"
PLAIN = dict(lambda_r=0.5, gamma=2, kappa=2, mu=1, alpha=0.1, beta=-0.4, applied_field=[0.1, 0, 0.2])


class Ripple(llbloch.Term):
    def density(self, u, grad_u):
        return 0.3 * fd.cos(u[0] * u[1]) + 0.1 * u[2] ** 3


class Lifshitz(llbloch.Term):
    """Couples the slope of one sublattice to the other, and has a linear and a constant part."""

    local = False

    def density(self, u, grad_u):
        return 0.1 * (grad_u[0, 0] + u[4] - 0.7) ** 2


class MeanField(llbloch.Operator):
    """The energy ½ strength |∫u|², as CONTRIBUTING.md has it."""

    name = "mean_field"

    def __init__(self, space, strength):
        self.comm = space.comm
        self.strength = strength
        self.volumes = fd.assemble(fd.TestFunction(space.scalar) * space.dx).dat.data_ro.copy()

    def __call__(self, u):
        return self.strength * np.outer(self.volumes, self.comm.allreduce(self.volumes @ u))


def every_key(space, time):
    """A value for each key of a Model, of the largest shape that the key takes, which varies in space and time."""
    random = np.random.default_rng(0)
    profile = 1 + fd.SpatialCoordinate(space.mesh)[0] / 2 + time
    values = {}
    for name, key in keys(ModelKeys).items():
        shape = (space.dim,) if name == "current" else key.shapes[-1]
        value = random.uniform(0.2, 0.9, shape)
        if shape == (3, 3):
            value = value @ value.T / 3 + np.eye(3) / 4
        values[name] = fd.Constant(value) * profile
    values["lambda_e"] *= 1e-3
    values["cubic_axes"] = [[1, 1, 0], [1, -1, 1]]
    return values


def in_symbols(space, **changes):
    time = fd.Constant(0.0)
    operators = [llbloch.Interfaces(space, 3.0, continuous=True), MeanField(space, 0.7)]
    sources = [lambda u: fd.cos(time) * fd.cross(u, fd.as_vector([0, 1, 2]))]
    settings = every_key(space, time) | changes
    return llbloch.Model(**settings, time=time, terms=[Ripple()], operators=operators, sources=sources)


def hot_material(space, **parts):
    material = llbloch.Material(
        equation="llb",
        Ms=8e5,
        A=13e-12,
        damping=0.3,
        Tc=700,
        atomic_moment=2,
        temperature=400,
        K=2e5,
        K2=-5e4,
        K_cubic=-4e4,
        K_cubic2=3e4,
        B1=9e6,
        B2=-4e6,
        strain=[[1e-2, 3e-3, 0], [3e-3, -4e-3, 0], [0, 0, 2e-3]],
        demag=True,
        applied_field=([0, 1e-12], [[0, 0, 0], [1e5, 0, 3e5]]),
    )
    torque = llbloch.SpinTorque(current=2e12, axis=[1, 0, 1], polarization=0.5, asymmetry=1.5, fieldlike=0.2)
    heat = llbloch.Heat(capacity=3e6, conductivity=10, source=1e21 * fd.SpatialCoordinate(space.mesh)[0] / 2e-8)
    return material.model(space, spin_torque=torque, heat=heat, **parts)


def pair_in_symbols(space, absent):
    """Two unlike sublattices, one of which some cells lack. Weights differ by region, and the cut stops b's current."""
    single, time = space.single, fd.Constant(0.0)
    x, y = fd.SpatialCoordinate(space.mesh)
    cells = fd.FunctionSpace(space.mesh, "DG", 0)
    upper = fd.Function(cells).interpolate(fd.conditional(y > 0.5, 1, 0))
    first = llbloch.Model(
        **PLAIN | dict(D_bulk=0.3, current=[0.4, 0.2], zhang_li=[0.5, 0.2], lambda_e=1e-3, weight=1 + upper / 2),
        time=time,
        operators=[llbloch.Interfaces(single, 3.0, continuous=True)],
    )
    second = llbloch.Model(
        **dict(
            lambda_r=0.2,
            gamma=3 + x,
            kappa=4,
            mu=0.8 - time,
            alpha=0.3,
            current=[0.3, 0],
            zhang_li=[0.3, 0.1],
            weight=0.6 - upper / 4,
        ),
        time=time,
        terms=[Ripple()],
        operators=[llbloch.Interfaces(single, -1.0, continuous=False), MeanField(single, 0.7)],
    )
    presence = {absent: fd.Function(cells).interpolate(fd.conditional(x > 0.25, 1, 0))}
    return llbloch.Pair(
        sublattices=dict(a=first, b=second),
        sublattice_coupling=-1.5 - upper + time,
        exchange_relaxation=0.2,
        presence=presence,
        terms=[Lifshitz()],
    )


def hot_pair(space):
    """A ferrimagnet that warms up, beside its second sublattice alone, to which a cut couples its first."""
    shared = dict(equation="llb", damping=0.1, demag=True, temperature=([0, 1e-12], [300, 400]))
    a = llbloch.Material(**shared, Ms=1e6, A=1e-11, Tc=550, atomic_moment=2, K=2e5)
    b = llbloch.Material(**shared, Ms=8e5, A=3e-12, Tc=450, atomic_moment=7, gamma=2e5)
    both = llbloch.MaterialPair(sublattices=dict(a=a, b=b), sublattice_coupling=-5e7, exchange_relaxation=0.05)
    alone = llbloch.MaterialPair(sublattices=dict(a=None, b=b))
    return both.model(space, regions={2: alone}, interfaces=llbloch.Interfaces(space.single, 1e-3, sublattice="a"))


@functools.cache
def sample(name):
    """A model, its space, and a time in which something happens."""
    if name == "hot":
        space = llbloch.Space(fd.RectangleMesh(6, 3, 2e-8, 1e-8), 1, "nodal", thickness=3e-9)
        return hot_material(space), space, 1e-13
    if name == "hot pair":
        mesh = cut_space(2).mesh
        mesh.coordinates.dat.data[:] *= 1e-8
        space = llbloch.Space(mesh, 1, "nodal", thickness=3e-9, sublattices=2)
        return hot_pair(space), space, 1e-14
    if name.startswith("pinned "):
        model, space, t = sample(name.removeprefix("pinned "))
        return dataclasses.replace(model, pinned=[2]), space, t
    if name.startswith("pair without "):
        space = llbloch.Space(cut_space(2).mesh, 1, "nodal", sublattices=2)
        return pair_in_symbols(space, absent=name.removeprefix("pair without ")), space, 0.004
    space = cut_space(1, 2, "exact") if name == "exact" else cut_space(2, 1, "nodal")
    return in_symbols(space), space, 0.004


def smooth(space, phase=0.0):
    (low, high), V = space.bounds, space.V
    x = ((space.nodes - low) / (high - low))[: space.owned]
    angle = 2 * x[:, 0] + x[:, -1] + phase
    values = np.column_stack([0.8 * np.cos(angle), np.sin(angle) * (x[:, 0] + 0.1), 0.3 - x[:, -1] / 2])
    values += 0.02 * space.scatter()
    return fd.Function(V, val=np.hstack([values, -0.9 * values[:, ::-1]][: space.sublattices]))


def assert_close(found, expected, error=1e-10):
    assert np.abs(expected).max() > 0
    assert np.abs(np.subtract(found, expected)).max() <= error * np.abs(expected).max()


def test_the_models_have_every_term_and_every_operator():
    modules = pkgutil.walk_packages(llbloch.physics.__path__, "llbloch.physics.")
    classes = {
        cls
        for module in modules
        for _, cls in inspect.getmembers(importlib.import_module(module.name), inspect.isclass)
        if cls.__module__ == module.name and not cls.__name__.startswith("_") and not getattr(cls, "_is_protocol", 0)
    }
    terms = {cls for cls in classes if issubclass(cls, llbloch.Term) and cls.density is not llbloch.Term.density}
    operators = {cls for cls in classes if llbloch.Operator in cls.__mro__}
    problems = [llbloch.Problem(*sample(name)[:2], "reference") for name in ("nodal", "hot", *PAIRS)]
    present = {type(part) for problem in problems for part in (*problem.terms, *problem.operators)}
    assert len(terms) >= 9 and len(operators) >= 3
    assert (terms | operators) - present == set()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nodal", "hot", "exact", "pinned nodal", "pinned exact", *PAIRS])
def test_every_evaluation_agrees(name):
    model, space, t = sample(name)
    backend = NodalBackend if space.is_nodal_ode else CellBackend
    compiled, reference = (llbloch.Problem(model, space, backend) for backend in BACKENDS)
    assert (type(compiled.backend), type(reference.backend)) == (backend, ReferenceBackend)
    u, v = compiled.without_absent(smooth(space)), smooth(space, 1.0)

    found, expected = compiled.integrals(u, t), reference.integrals(u, t)
    assert found == pytest.approx(expected, rel=1e-10, abs=0) and list(found) == list(expected)
    for method in ("gradient", "field", "rate", "dissipation"):
        assert_close(getattr(compiled, method)(u, t), getattr(reference, method)(u, t))
    for method in ("hessian", "linearised_rate"):
        assert_close(getattr(compiled, method)(u, v, t), getattr(reference, method)(u, v, t))
    assert_close(compiled.mass(v), reference.mass(v))
    free = reference.pinned.cleared(v.dat.data_ro)
    assert_close(compiled.solve_mass(reference.mass(free)), free)
    if space.is_nodal_ode:
        for found, expected in zip(compiled.backend.node_coefficients(t), reference.backend.node_coefficients(t)):
            assert found == pytest.approx(expected, rel=1e-10, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nodal", "hot", "exact", "pinned exact"])
def test_each_derivative_is_that_of_the_evaluation_before_it(name):
    model, space, t = sample(name)
    problem = llbloch.Problem(model, space)
    u, v = smooth(space).dat.data_ro, smooth(space, 1.0).dat.data_ro

    def slope(method):
        change = 1e-5 * problem.pinned.cleared(v)
        return (method(u + change, t) - method(u - change, t)) / 2e-5

    assert_close(np.vdot(problem.gradient(u, t), v), slope(problem.energy), 1e-8)
    assert_close(problem.hessian(u, v, t), slope(problem.gradient), 1e-8)
    assert_close(problem.linearised_rate(u, v, t), slope(problem.rate), 1e-8)


def assert_same_runs(model, space, u, end):
    scheme = llbloch.Adaptive(max_step=end)
    runs = [llbloch.Simulation(model, space, u, scheme, end, llbloch.Solver(backend=name)) for name in BACKENDS]
    compiled, reference = (list(run) for run in runs)
    assert [state.t for state in compiled] == pytest.approx([state.t for state in reference], rel=1e-5, abs=0)
    assert compiled[-1].nonlinear_iterations == reference[-1].nonlinear_iterations == 0
    assert_close(compiled[-1].u.dat.data_ro - u.dat.data_ro, reference[-1].u.dat.data_ro - u.dat.data_ro, 1e-8)
    assert_close(compiled[-1].dissipation, reference[-1].dissipation, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nodal", "hot", *PAIRS])
def test_the_explicit_path_takes_the_same_steps(name):
    model, space, end = sample(name)
    assert_same_runs(model, space, smooth(space), end)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nodal", "hot", "pinned nodal"])
def test_one_seed_gives_the_same_noise(name):
    model, space, end = sample(name)
    if name == "hot":
        noisy = hot_material(space, noise=llbloch.Noise(seed=1))
    else:
        noisy = dataclasses.replace(model, noise=llbloch.Noise(seed=1, kT=1e-4))
    assert_same_runs(noisy, space, smooth(space), end)


@pytest.mark.slow
@pytest.mark.parametrize("backend", BACKENDS)
def test_a_result_is_never_stale(backend):
    space, field = unit_space(1, 6, 1, "nodal"), fd.Constant(1.0)
    operator = MeanField(space, 0.0)
    model = llbloch.Model(lambda_r=1, gamma=1, kappa=0, mu=1, applied_field=[0, 0, field], operators=[operator])
    problem = llbloch.Problem(model, space, backend)
    u = nodal(space, lambda x: (0, 0, 1))
    for state in (u, u.dat.data):
        first = problem.field(state)
        energies = [problem.energy(state)]
        u.dat.data[:] *= 2
        energies.append(problem.energy(state))
        field.assign(3)
        energies.append(problem.energy(state))
        operator.strength = 5.0
        energies.append(problem.energy(state))
        assert energies == pytest.approx([-1, -2, -6, 4]) and first[:, 2] == pytest.approx(1)
        u.dat.data[:] /= 2
        field.assign(1)
        operator.strength = 0.0


def test_bad_arguments_are_refused():
    space = unit_space(1, 6, 1, "nodal")
    model = llbloch.Model(lambda_r=1, gamma=1, kappa=0, mu=1, applied_field=[0, 0, 1])
    for make in (lambda: llbloch.Problem(model, space, "fast"), lambda: llbloch.Solver(backend="fast")):
        with pytest.raises(llbloch.InputError, match="choose from compiled, reference"):
            make()
    for u in ([0, 0, 1], np.zeros((2, 3)), fd.Function(space.scalar)):
        with pytest.raises(llbloch.InputError, match="must be a Function in space.V"):
            llbloch.Problem(model, space).energy(u)

    class Flat(MeanField):
        def __call__(self, u):
            return super().__call__(u).ravel()

    with pytest.raises(llbloch.InputError, match="'mean_field' must return an array of the shape of u"):
        flat = dataclasses.replace(model, operators=[Flat(space, 1.0)])
        last(llbloch.Simulation(flat, space, [0, 0, 1], llbloch.Adaptive(), 1))
