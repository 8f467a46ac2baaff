"""Equilibria, their stability and loops with two sublattices, against closed forms.

One Pair of Constants serves nearly all, since its forms take long to compile.
"""

import functools
import warnings

import firedrake as fd
import numpy as np
import pytest
from helpers import last

import llbloch
from llbloch.analysis import screening
from llbloch.analysis.descent import Descent

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*freezes applied_field")]
#: An antiferromagnet with H_K = 1 and H_E = 100. A pair of numbers has one for each sublattice.
USUAL = dict(J=-100, weight=(1, 1), alpha=(1, 1), beta=(-1, -1), kappa=(1e6, 1e6), mu=(1, 1), H=0, ramp=0)
COLLINEAR = [0, 0, 1, 0, 0, -1]


@functools.cache
def line(cells=2, length=1.0):
    return llbloch.Space(fd.IntervalMesh(cells, length), 1, "nodal", sublattices=2)


def pair(presence={}, pinned=(), **changes):
    keys = USUAL | changes
    t = fd.Constant(0.0)
    field = fd.as_vector([0, 0, fd.Constant(keys["H"]) + fd.Constant(keys["ramp"]) * t])
    sublattices = {}
    for number, name in enumerate("ab"):
        own = {key: fd.Constant(keys[key][number]) for key in ("weight", "alpha", "beta", "kappa", "mu")}
        sublattices[name] = llbloch.Model(lambda_r=0.05, gamma=1, applied_field=field, time=t, **own)
    coupling = fd.Constant(keys["J"])
    return llbloch.Pair(sublattices=sublattices, sublattice_coupling=coupling, presence=presence, pinned=pinned)


def uniform(space, values):
    u = fd.Function(space.V)
    u.dat.data[:] = values
    return u


def flop_field(H_E, H_K=1):
    return np.sqrt(H_K * (2 * H_E + H_K))


def minimum(model, space, u):
    """Returns the problem, the equilibrium, and the evaluations that it took."""
    descent = Descent(llbloch.Problem(model, space))
    start = descent.problem.without_absent(uniform(space, u)).dat.data_ro.copy()
    return descent.problem, descent.minimum(start), descent.evaluations


def wall(x, width, sign=-1):
    first = np.column_stack([1 / np.cosh(x / width), 0 * x, np.tanh(x / width)])
    return np.hstack([first, sign * first])


@pytest.mark.parametrize("H_E", [3, 100, 1e4])
def test_the_collinear_state_is_lost_at_the_field_of_the_spin_flop(H_E):
    for factor, is_collinear in [(0.999, True), (1.001, False)]:
        model = pair(J=-H_E, kappa=(1e5 * H_E,) * 2, H=factor * flop_field(H_E))
        _, u, _ = minimum(model, line(), COLLINEAR)
        canting = factor * flop_field(H_E) / (2 * H_E - 1)
        assert u[0, [2, 5]] == pytest.approx([1, -1] if is_collinear else [canting, canting], rel=1e-4)


@pytest.mark.parametrize("sign", [-1, 1])
def test_a_wall_has_the_width_and_the_energy_of_the_sums_at_a_cost_that_the_coupling_does_not_raise(sign):
    weight, alpha, beta = np.array([[1, 0.6], [1, 0.3], [-1, -2.5]])
    A, K = weight @ alpha / 2, -weight @ beta / 2
    space = line(400, 24.0)
    x = space.nodes[:, 0] - 12
    costs = []
    for J in (1e3, 1e5):
        model = pair(J=sign * J, weight=weight, alpha=alpha, beta=beta)
        problem, u, evaluations = minimum(model, space, wall(x, 1.5, sign))
        centre = -np.trapezoid(u[:, 2], x) / 2  # It is free to slide.
        assert np.abs(u - wall(x - centre, np.sqrt(A / K), sign)).max() < 2e-3
        ground = problem.energy(uniform(space, [0, 0, 1, 0, 0, sign]))
        assert problem.energy(u) - ground == pytest.approx(4 * np.sqrt(A * K), rel=1e-3)
        costs.append(evaluations)
    print(costs)
    assert costs[1] < 1.5 * costs[0] < 400


def test_a_loop_finds_the_spin_flop_and_no_coercivity():
    simulation = llbloch.Simulation(pair(), line(), uniform(line(), COLLINEAR), llbloch.Euler(1.0), 1.0)
    table = llbloch.loop(simulation, [0, 0, 20], 4)
    flop = flop_field(100)
    back = flop * 199 / 201
    assert table.attrs["jumps"] == pytest.approx([back, -flop, -back, flop], rel=2e-4)
    assert table.attrs["coercivity"] == table.attrs["remanence"] == table.attrs["moment_coercivity"] == 0
    assert table.loc[0, ["along", "moment", "a_uz", "b_uz"]].tolist() == pytest.approx([20 / 199] * 4, rel=1e-4)
    assert abs(table.neel_uz[1]) == pytest.approx(1, rel=1e-4)


def test_a_ferrimagnet_switches_where_its_net_moment_outweighs_both_anisotropies():
    model = pair(J=-1e5, weight=(1, 0.6), beta=(-1, -2.5))
    table = llbloch.loop(
        llbloch.Simulation(model, line(), uniform(line(), COLLINEAR), llbloch.Euler(1.0), 1.0), [0, 0, 9], 4
    )
    assert table.attrs["coercivity"] == pytest.approx(2.5 / 0.4, rel=1e-3)
    assert table.attrs["moment_remanence"] == pytest.approx(0.4 / 1.6, rel=1e-4)


def test_a_slow_ramp_finds_the_spin_flop_from_an_exactly_collinear_start():
    end = 1e5
    simulation = llbloch.Simulation(pair(ramp=20 / end), line(), uniform(line(), COLLINEAR), llbloch.Adaptive(), end)
    with pytest.warns(llbloch.AccuracyWarning, match="lost its stability") as caught:
        history = simulation.history()
    print(len(history), [str(w.message) for w in caught])
    assert len(caught) == 1
    assert history.Hz[history.neel_uz < 0.5].iloc[0] == pytest.approx(flop_field(100), rel=5e-3)
    assert history.uz.iloc[-1] == pytest.approx(20 / 199, rel=1e-3)
