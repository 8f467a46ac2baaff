"""A Constant or a Function that a program changes is seen by every later call.

The reference is always a new model, made with the new value, which has nothing to remember.
"""

import dataclasses

import firedrake as fd
import numpy as np
import pytest
from both_paths import EXPLICIT, IMPLICIT
from cut_meshes import bent, crossing, cut_space
from helpers import MODEL, last, means, nodal, unit_space

import llbloch

HOT = dict(equation="llb", Ms=8e5, A=13e-12, damping=0.1, Tc=630.0, atomic_moment=2.0, temperature=300.0)
VALUES = HOT | dict(K=1e5, applied_field=[1e4, 0, 2e4], D_bulk=1e-3, current=[1e12], polarization=0.5, gamma=2.2e5)
VARIED = [name for name in VALUES if name != "equation"]
STEPPERS = {
    "explicit": (llbloch.Adaptive(), EXPLICIT),
    "implicit": (llbloch.Adaptive(), IMPLICIT),
    "fixed": (llbloch.CrankNicolson(5e-14), None),
}


def chain(quadrature="nodal"):
    return llbloch.Space(fd.IntervalMesh(4, 2e-8), 1, quadrature, area=1e-16)


def twist(space):
    return nodal(space, lambda x: (0.7 * np.cos(1e8 * x), 0.7 * np.sin(1e8 * x), 0.3))


def assert_same(first, second, error=1e-7):
    assert first.u.dat.data_ro == pytest.approx(second.u.dat.data_ro, abs=error)
    assert first.energy == pytest.approx(second.energy, rel=100 * error, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("quadrature", ["exact", "nodal"])
def test_relaxing_again_sees_a_new_temperature(quadrature):
    space, T = llbloch.Space(fd.IntervalMesh(2, 2e-9), 1, quadrature), fd.Constant(300.0)
    model, u = llbloch.Material(**HOT | dict(temperature=T)).model(space), [0, 0, 1]
    for kelvin, length in ((300.0, 0.8022), (600.0, 0.2779)):
        T.assign(kelvin)
        u = llbloch.relax(model, space, u)
        assert u.dat.data_ro[0] == pytest.approx([0, 0, length], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("stepper", STEPPERS)
def test_a_simulation_that_is_run_again_sees_every_key(stepper):
    space, (scheme, solver) = chain(), STEPPERS[stepper]

    def simulation(constants):
        model = llbloch.Material(**VALUES | constants).model(space)
        return llbloch.Simulation(model, space, twist(space), scheme, 1e-13, solver)

    constants = {name: fd.Constant(VALUES[name]) for name in VARIED}
    used = simulation(constants)
    before = last(used)
    for name in VARIED:
        constants[name].assign(1.2 * constants[name].values().reshape(constants[name].ufl_shape))
        used.effective_field(used.initial, 0.0)
        after = last(used)
        assert np.abs(after.u.dat.data_ro - before.u.dat.data_ro).max() > 1e-5, name
        if name in ("Ms", "temperature", VARIED[-1]):  # A new simulation takes a second to set up.
            assert_same(
                after,
                last(
                    simulation({key: fd.Constant(c.dat.data_ro.reshape(c.ufl_shape)) for key, c in constants.items()})
                ),
                1e-6,
            )
        before = after


@pytest.mark.slow
@pytest.mark.parametrize("stepper", STEPPERS)
def test_the_field_at_one_time_sees_a_function(stepper):
    space, (scheme, solver) = chain(), STEPPERS[stepper]
    T, Ms = (fd.Function(space.scalar).assign(value) for value in (300.0, 8e5))

    def simulation():
        model = llbloch.Material(**HOT | dict(temperature=T, Ms=Ms, demag=True)).model(space)
        return llbloch.Simulation(model, space, twist(space), scheme, 1e-13, solver)

    used = simulation()
    for function, value in ((T, 300.0), (T, 500.0), (Ms, 4e5)):
        function.assign(value)
        for part in ("demag", None):
            found, expected = (run.effective_field(run.initial, 0.0, part).dat.data_ro for run in (used, simulation()))
            assert found == pytest.approx(expected, rel=1e-8, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [EXPLICIT, IMPLICIT], ids=["explicit", "implicit"])
def test_a_pulse_that_is_moved_in_a_run_is_not_missed(solver):
    """With next to no damping, the pulse turns u about z by gamma times its area."""
    space, t, centre = unit_space(1, 2, 1, "nodal"), fd.Constant(0.0), fd.Constant(5.0)
    pulse = 1e4 * fd.exp(-(((t - centre) / 2e-5) ** 2))
    model = llbloch.Model(lambda_r=1e-12, gamma=2, kappa=1, mu=1, time=t, applied_field=[0, 0, pulse])
    for state in llbloch.Simulation(model, space, [1, 0, 0], llbloch.Adaptive(), 1.0, solver):
        if state.t > 0.1:
            centre.assign(0.777)
    assert means(state)[1] == pytest.approx(np.sin(2 * 0.2 * np.pi**0.5), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("stepper", STEPPERS)
def test_heat_follows_its_source_and_its_initial_temperature(stepper):
    space, (scheme, solver) = chain(), STEPPERS[stepper]
    source, start, end = fd.Constant(1e20), fd.Constant(300.0), 5e-13
    heat = llbloch.Heat(capacity=1e6, source=source)
    model = llbloch.Material(**HOT | dict(temperature=start)).model(space, heat=heat)
    simulation = llbloch.Simulation(model, space, twist(space), scheme, end, solver)

    switched = None
    for state in simulation:
        if switched is None and state.t > end / 3:
            source.assign(3e20)
            switched = state.t
    assert state.integrals["temperature"] == pytest.approx(300 + 1e14 * switched + 3e14 * (end - switched))
    assert last(simulation).integrals["temperature"] == pytest.approx(300 + 3e14 * end)
    next(iter(simulation))
    start.assign(100.0)
    assert simulation.history().temperature.iloc[[0, -1]].tolist() == pytest.approx([100, 100 + 3e14 * end])


@pytest.mark.slow
def test_the_noise_of_exchange_damping_sees_a_new_temperature():
    space = unit_space(1, 5, 1, "nodal")

    def simulation(kT):
        model = dataclasses.replace(MODEL, noise=llbloch.Noise(seed=1, kT=kT))
        return llbloch.Simulation(model, space, [1, 0, 0], llbloch.Adaptive(), 0.01)

    kT = fd.Constant(1e-2)
    last(used := simulation(kT))
    kT.assign(1e-4)
    assert_same(last(used), last(simulation(1e-4)))


@pytest.mark.slow
@pytest.mark.parametrize("solver", [EXPLICIT, IMPLICIT], ids=["explicit", "implicit"])
def test_the_energy_on_a_cut_sees_a_new_strength(solver):
    space, D = cut_space(1), fd.Constant(1.0)
    simulation = llbloch.Simulation(crossing(space, D_bulk=D), space, bent(space), llbloch.Adaptive(), 0, solver)
    before = last(simulation).integrals["energy_dmi_bulk"]
    D.assign(-2.0)
    assert last(simulation).integrals["energy_dmi_bulk"] == pytest.approx(-2 * before)


def test_a_mesh_that_has_moved_since_its_space_was_used_is_refused():
    mesh = fd.UnitIntervalMesh(3)
    space = llbloch.Space(mesh, 1, "nodal")
    mesh.coordinates.dat.data[:] *= 2
    llbloch.relax(MODEL, space, [1, 0, 0])
    mesh.coordinates.dat.data[:] *= 2
    with pytest.raises(llbloch.InputError, match="make a new Space"):
        llbloch.relax(MODEL, space, [1, 0, 0])
