"""K2 and cubic anisotropy."""

import numpy as np
import pytest
from helpers import DIRECT, case, defect, last, means, simulation, spin, unit_space
from scipy.constants import mu_0

import llbloch

pytestmark = pytest.mark.filterwarnings("ignore:.*coarser:llbloch.AccuracyWarning")
IRON = dict(Ms=1.7e6, A=2e-11, damping=0, chi=1e-7)
AXES = np.array([[2, 1, 2], [-2, 2, 1], [-1, -2, 2]]) / 3
H, K1, K2 = 2e5, 4.8e4, -3e4


def frequency(material, axis):
    """That of a small tilt from an axis, along which the field lies."""
    axis = axis / np.linalg.norm(axis)
    tilt = np.cross(axis, [0.3, 0.5, 0.7])
    history = spin(material | dict(applied_field=list(H * axis)), list(axis + 1e-4 * tilt), 6e-10).history()
    t, y = history.t.to_numpy(), history[["ux", "uy", "uz"]].to_numpy() @ tilt
    i = np.flatnonzero(y[:-1] * y[1:] < 0)
    zeros = t[i] - y[i] * (t[i + 1] - t[i]) / (y[i + 1] - y[i])
    return np.pi / np.polyfit(range(len(zeros)), zeros, 1)[0] / 2.211e5


@pytest.mark.parametrize(
    "direction, stiffness",
    [([1, 0, 0], [2 * K1] * 2), ([1, 1, 0], [-2 * K1, K1 + K2 / 2]), ([1, 1, 1], [-4 * K1 / 3 - 4 * K2 / 9] * 2)],
    ids=["100", "110", "111"],
)
def test_a_cubic_crystal_resonates_along_each_kind_of_axis(direction, stiffness):
    crystal = dict(K_cubic=K1, K_cubic2=K2, cubic_axes=(AXES[:2] * [[3], [0.5]]).tolist())
    expected = np.sqrt(np.prod(H + np.array(stiffness) / (mu_0 * IRON["Ms"])))
    assert frequency(IRON | crystal, direction @ AXES) == pytest.approx(expected, rel=2e-4)


def test_axes_may_be_formulas():
    axes = [[f"{entry}*(1 + 1e8*x)" for entry in row] for row in AXES[:2]]
    found = frequency(IRON | dict(K_cubic=K1, cubic_axes=axes), AXES[2])
    assert found == pytest.approx(H + 2 * K1 / (mu_0 * IRON["Ms"]), rel=2e-4)


def test_k2_makes_an_easy_cone():
    material = IRON | dict(damping=0.1, K=4e5, K2=-5e5)
    u = means(last(case("macrospin", material=material, initial__u=[1, 0, 0.1], time=None, relax={}).simulation()))
    assert u[2] ** 2 == pytest.approx(4e5 / (2 * 5e5), rel=1e-5)


@pytest.mark.parametrize("keys, u", [(dict(K2=3e6), [0, 0, 1]), (dict(K_cubic=-3e6, K_cubic2=-4e6), [1, 1, 1])])
def test_with_llb_an_easy_axis_leaves_the_length_alone(keys, u):
    hot = dict(equation="llb", Ms=6e5, A=1e-11, damping=0.2, Tc=700, atomic_moment=1.2, temperature=690)
    history = spin(hot | keys, u, 1e-10, initial__normalise=True).history()
    assert history.u_length.to_numpy() == pytest.approx(history.u_length[0], rel=1e-7)


CRYSTAL = dict(beta2=-1.5, beta_cubic=3.0, beta_cubic2=-2.0, cubic_axes=AXES[:2])


@pytest.mark.slow
@pytest.mark.parametrize("step", [1e-3, 0.1, 10])
def test_euler_dissipates(step):
    history = simulation(unit_space(1), llbloch.Euler(step), 4 * step, **CRYSTAL).history()
    assert defect(history).max() <= 1e-10
    assert history.energy.diff().max() < 0


@pytest.mark.slow
def test_crank_nicolson_meets_its_identity():
    history = simulation(unit_space(1), llbloch.CrankNicolson(0.01), 0.05, **CRYSTAL).history()
    assert defect(history).abs().max() < 1e-8


@pytest.mark.slow
def test_all_schemes_agree():
    space, implicit = unit_space(1, 16, quadrature="nodal"), DIRECT
    runs = [(llbloch.Adaptive(), None), (llbloch.Adaptive(), implicit), (llbloch.CrankNicolson(2e-3), implicit)]
    first, *others = (means(last(simulation(space, scheme, 0.2, solver, **CRYSTAL))) for scheme, solver in runs)
    assert np.abs(others - first).max() < 2e-4
    assert means(last(simulation(space, llbloch.Euler(5e-4), 0.2, DIRECT, **CRYSTAL))) == pytest.approx(first, abs=2e-3)


@pytest.mark.parametrize(
    "axes, cause",
    [
        ([[1, 1, 0], [-2, -2, 0]], "are parallel"),
        ([[1, 0, 0], [1, 1, 0]], "45° apart"),
        ([[1, 0, 0], [0, 0, 0]], "length zero"),
        ([1, 0, 0], "2 rows of 3"),
    ],
)
def test_bad_axes_are_refused_by_their_cause(axes, cause):
    with pytest.raises(llbloch.InputError, match=f"material.cubic_axes: .*{cause}"):
        spin(IRON | dict(K_cubic=K1, cubic_axes=axes), [1, 0, 0], 1e-12)
