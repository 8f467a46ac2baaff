"""Two sublattices in the Problem and under the schemes with given steps, against one sublattice and closed forms."""

import dataclasses
import functools

import firedrake as fd
import numpy as np
import pytest
from helpers import DIRECT, MODEL, defect, last

import llbloch

OTHER = llbloch.Model(
    lambda_r=0.2, gamma=3, kappa=4, mu=0.8, alpha=0.3, beta=0.3, weight=0.6, applied_field=[0.1, 0, 0.2]
)
SCHEMES = [llbloch.Euler(0.02), llbloch.CrankNicolson(0.02), llbloch.Galerkin(0.02), llbloch.BDF2(0.002)]


@functools.cache
def line(quadrature="exact"):
    return llbloch.Space(fd.UnitIntervalMesh(8), 1, quadrature, sublattices=2)


def start(space):
    (x,) = fd.SpatialCoordinate(space.mesh)
    wave = fd.cos(fd.pi * x)
    return space.project([0.5 + 0.3 * wave, 0.4, 0.6 * wave, -0.3, 0.2 * wave, -0.7], "interpolate")


def ferrimagnet(**changes):
    keys = dict(sublattices=dict(a=MODEL, b=OTHER), sublattice_coupling=-1.5, exchange_relaxation=0.2)
    return llbloch.Pair(**keys | changes)


@pytest.mark.slow
@pytest.mark.parametrize("quadrature", ["exact", "nodal"])
@pytest.mark.parametrize("backend", ["reference", "compiled"])
def test_the_rate_of_a_uniform_state_is_that_of_the_formulas(quadrature, backend):
    space = line(quadrature)
    a, b = np.array([0.5, 0.4, 0.6]), np.array([-0.3, 0.2, -0.7])
    problem = llbloch.Problem(ferrimagnet(), space, backend)
    u = space.project([*a, *b])
    z = np.array([0, 0, 1])
    H_a = 2 * (1 - a @ a) * a + 0.4 * a[2] * z - 1.5 * (a + b)
    H_b = 4 * (0.8 - b @ b) * b - 0.3 * b[2] * z + [0.1, 0, 0.2] - 1.5 * (a + b) / 0.6
    s_a, s_b = 1 / 2, 0.6 / 3
    flow = 0.2 * 2 * s_a * s_b / (s_a + s_b) * (2 * H_a - 3 * H_b)
    rate_a = 0.5 * H_a - 2 * np.cross(a, H_a) + flow / s_a
    rate_b = 0.2 * H_b - 3 * np.cross(b, H_b) - flow / s_b
    assert np.allclose(problem.field(u), [*H_a, *H_b])
    assert np.allclose(problem.rate(u), [*rate_a, *rate_b])
    assert problem.dissipation(u) == pytest.approx(H_a @ rate_a + 0.6 * H_b @ rate_b)
    integrals = problem.integrals(u)
    assert integrals["energy_sublattice_coupling"] == pytest.approx(0.75 * (a + b) @ (a + b))
    found = [integrals[name] for name in ("uz", "a_uz", "b_uz", "neel_uz")]
    assert found == pytest.approx([(a[2] + 0.6 * b[2]) / 1.6, a[2], b[2], (a[2] - b[2]) / 2])


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES, ids=lambda scheme: type(scheme).__name__)
def test_each_scheme_keeps_its_energy_law(scheme):
    history = llbloch.Simulation(ferrimagnet(), line(), start(line()), scheme, 5 * scheme.step, DIRECT).history()
    if isinstance(scheme, llbloch.BDF2):
        assert (history.modified_energy.diff()[2:] < 0).all()
    elif isinstance(scheme, llbloch.Euler):
        assert ((history.energy.diff() + history.step * history.dissipation)[1:] < 0).all()
    else:
        assert np.abs(defect(history)).max() < 1e-8


@pytest.mark.slow
def test_two_equal_sublattices_with_no_coupling_repeat_the_run_of_one():
    space = line()
    (x,) = fd.SpatialCoordinate(space.mesh)
    u = space.single.project([0.5 + 0.3 * fd.cos(fd.pi * x), 0.4, 0.1])
    scheme = llbloch.CrankNicolson(0.02)
    one = last(llbloch.Simulation(MODEL, space.single, u, scheme, 0.1, DIRECT))
    two = last(llbloch.Simulation(llbloch.Pair(sublattices=dict(a=MODEL, b=MODEL)), space, u, scheme, 0.1, DIRECT))
    assert np.allclose(two.u.dat.data_ro, np.tile(one.u.dat.data_ro, 2), atol=1e-9)
    assert two.energy == pytest.approx(2 * one.energy)


@pytest.mark.slow
def test_a_sublattice_that_half_of_the_cells_lack_runs_as_on_the_other_half_alone():
    space = line()
    (x,) = fd.SpatialCoordinate(space.mesh)
    left = fd.Function(fd.FunctionSpace(space.mesh, "DG", 0)).interpolate(fd.conditional(x < 0.5, 1, 0))
    pair = llbloch.Pair(sublattices=dict(a=MODEL, b=OTHER), presence=dict(b=left))
    scheme = llbloch.CrankNicolson(0.02)
    found = last(llbloch.Simulation(pair, space, start(space), scheme, 0.1, DIRECT))

    half = llbloch.Space(fd.IntervalMesh(4, 0.5))
    (x,) = fd.SpatialCoordinate(half.mesh)
    u = half.project([-0.3, 0.2 * fd.cos(fd.pi * x), -0.7], "interpolate")
    expected = last(llbloch.Simulation(OTHER, half, u, scheme, 0.1, DIRECT))
    assert [found.integrals[f"b_u{axis}"] for axis in "xyz"] == pytest.approx(
        [expected.integrals[f"u{axis}"] for axis in "xyz"]
    )
    assert not found.u.dat.data_ro[space.nodes[:, 0] > 0.51, 3:].any()


def test_bad_pairs_are_refused():
    for changes, message in [
        (dict(sublattices=dict(a=MODEL)), "two names"),
        (dict(sublattices=dict(a=MODEL, neel=OTHER)), "names columns"),
        (dict(sublattices=dict(a=MODEL, b=dataclasses.replace(OTHER, pinned=[1]))), "give it to the Pair"),
        (dict(sublattices=dict(a=MODEL, b=dataclasses.replace(OTHER, gamma=0))), "gamma above 0"),
        (dict(exchange_relaxation=-1), "exchange_relaxation"),
    ]:
        with pytest.raises(llbloch.InputError, match=message):
            ferrimagnet(**changes)
    with pytest.raises(llbloch.InputError, match="a Pair needs sublattices=2"):
        llbloch.Problem(ferrimagnet(), line().single)
    t = fd.Constant(0.0)
    driven = dataclasses.replace(OTHER, time=t, applied_field=[t, 0, 0])
    with pytest.raises(llbloch.InputError, match="the same Constant"):
        llbloch.Problem(ferrimagnet(sublattices=dict(a=MODEL, b=driven)), line())
