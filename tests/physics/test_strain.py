"""Magnetoelastic anisotropy."""

import firedrake as fd
import numpy as np
import pytest
from helpers import DIRECT, case, defect, last, means, simulation, spin, unit_space, write_strip
from scipy.constants import mu_0

import llbloch
from llbloch.physics.magnetoelastic import smallest_eigenvalue
from llbloch.problem.pointwise.at_nodes import at_nodes

pytestmark = pytest.mark.filterwarnings("ignore:.*coarser:llbloch.AccuracyWarning")
B1, B2 = 9.4e6, -3e6
NICKEL = dict(Ms=4.8e5, A=9e-12, damping=0.1, chi=1e-8, B1=B1, B2=B2)
HOT = dict(equation="llb", chi=None, Tc=630, atomic_moment=0.6, temperature=620)
AXES = np.array([[2, 1, 2], [-2, 2, 1], [-1, -2, 2]]) / 3
STRAIN = 1e-3 * np.array([[1, 2, -0.5], [2, -3, 0.7], [-0.5, 0.7, 0.4]])
VOLUME = 1e-24


def relaxed(material, u=(0.6, 0.5, 0.62), **overrides):
    material = {name: value for name, value in material.items() if value is not None}
    settings = dict(material=material, initial=dict(u=list(u), normalise=True), time=None, relax={})
    return last(case("macrospin", **settings | overrides).simulation())


def stretch(size):
    return [[size, 0, 0], [0, 0, 0], [0, 0, 0]]


@pytest.mark.parametrize(
    "strain, axis, density",
    [(stretch("-0.2 %"), [1, 0, 0], -2e-3 * B1), ([[0, 1e-3, 0], [1e-3, 0, 0], [0, 0, 0]], [1, 1, 0], 1e-3 * B2)],
    ids=["stretch", "shear"],
)
def test_a_strained_particle_turns_to_its_easy_axis(strain, axis, density):
    state = relaxed(NICKEL | dict(strain=strain))
    assert means(state) == pytest.approx(axis / np.linalg.norm(axis), abs=1e-6)
    assert state.integrals["energy_magnetoelastic"] == pytest.approx(density * VOLUME, rel=1e-6, abs=0)


@pytest.mark.parametrize("equation", [{}, HOT], ids=["llbar", "llb"])
def test_the_constants_belong_to_the_crystals_axes(equation):
    densities, axes = np.linalg.eigh(np.where(np.eye(3), B1, B2) * (AXES @ STRAIN @ AXES.T))
    state = relaxed(NICKEL | equation | dict(strain=STRAIN.tolist(), cubic_axes=AXES[:2].tolist()))
    unstrained = relaxed(NICKEL | equation | dict(strain=stretch(0)))
    # With llb the easy axis costs nothing, and leaves the length alone.
    assert abs(means(state) @ AXES.T @ axes[:, 0]) == pytest.approx(unstrained.integrals["u_length"], rel=1e-7)
    expected = 0 if equation else densities[0]
    assert state.integrals["energy_magnetoelastic"] / VOLUME == pytest.approx(expected, rel=1e-6, abs=1e-9)


def test_the_smallest_eigenvalue_keeps_its_digits_where_eigenvalues_meet():
    random = np.random.default_rng(0)
    matrix = fd.Constant(np.eye(3))
    evaluate = at_nodes(fd.as_vector([smallest_eigenvalue(matrix)]), unit_space(1, 2))
    gaps = 0, 1e-15, 1e-12, 1e-8, 1e-4, 1
    spectra = [[0, 0, 0]] + [[low, low + a, low + a + b] for low in (-1, 0, 3) for a in gaps for b in gaps]
    for spectrum in spectra:
        for size in (1e-12, 1, 1e9):
            turn, _ = np.linalg.qr(random.normal(size=(3, 3)))
            matrix.assign(size * turn @ np.diag(spectrum) @ turn.T)
            assert evaluate()[0, 0] == pytest.approx(size * spectrum[0], abs=1e-14 * size * (1 + abs(spectrum[0])))


@pytest.mark.slow
@pytest.mark.parametrize("garanin", [False, True])
def test_the_energy_laws_hold(garanin):
    space = unit_space(1, 30)
    (x,) = fd.SpatialCoordinate(space.mesh)
    keys = dict(B1=4e3, B2=-3e3, strain=fd.Constant(STRAIN) * (2 * x - 1), cubic_axes=AXES[:2], garanin=garanin)
    for step in (1e-3, 1):
        assert defect(simulation(space, llbloch.Euler(step), 4 * step, DIRECT, **keys).history()).max() <= 1e-10
    history = simulation(space, llbloch.CrankNicolson(0.005), 0.02, DIRECT, **keys).history()
    assert defect(history).abs().max() < 1e-9 and np.ptp(history.energy_magnetoelastic) > 1e-3


@pytest.mark.parametrize("equation", [{}, HOT | dict(temperature=1)], ids=["llbar", "llb"])
def test_a_short_pulse_is_found(equation):
    # With no damping, u turns about x by the integral of its field, 2 B1 ε ux/(μ0 Ms), times gamma.
    material = NICKEL | equation | dict(damping=0, strain=stretch("1e-2*exp(-((t - 0.61e-6)/1e-12)^2)"))
    material = {name: value for name, value in material.items() if value is not None}
    u = means(last(spin(material, [0.6, 0.8, 0], 1e-6)))
    angle = -2.211e5 * 2 * B1 * 0.6 / (mu_0 * NICKEL["Ms"]) * 1e-2 * 1e-12 * np.sqrt(np.pi)
    assert u == pytest.approx([0.6, 0.8 * np.cos(angle), 0.8 * np.sin(angle)], abs=1e-4)


@pytest.mark.slow
def test_regions_and_relax_have_their_own(tmp_path):
    mesh = dict(file=str(write_strip(tmp_path / "strip.msh")), scale=1e-9, thickness=1e-9)
    regions = dict(soft=dict(B1=2 * B1), hard=dict(strain=stretch("-1e-3*x/24e-9")))
    state = relaxed(NICKEL | dict(strain=stretch(-1e-3)), mesh=mesh, regions=regions)
    assert state.energy == pytest.approx(-1e-3 * B1 * (2 + 0.75) * 96e-27, rel=1e-6, abs=0)
    state = relaxed(NICKEL | dict(strain=stretch(1e-3)), relax=dict(strain=stretch(-1e-3)))
    assert means(state) == pytest.approx([1, 0, 0], abs=1e-6)
    assert state.integrals["energy_magnetoelastic"] == pytest.approx(1e-3 * B1 * VOLUME, rel=1e-6, abs=0)


@pytest.mark.slow
def test_each_grain_has_its_own_constant():
    mesh = dict(shape="rectangle", size=[30e-9, 30e-9], cells=[8, 8], thickness=1e-9)
    settings = dict(
        mesh=mesh, grains=dict(size=10e-9, spread=dict(B1=0.2)), material=NICKEL | dict(strain=stretch(1e-3))
    )
    run = case("macrospin", **settings).simulation()
    grains = run.model.grains.table(run.initial)
    assert np.std(grains["B1"]) > 0.1 * B1
    assert run.problem.energy(run.initial) == pytest.approx(1e-3 * grains["B1"] @ grains["volume"], rel=1e-9, abs=0)


@pytest.mark.parametrize("shear", [1e-3, "1e-3*x/1e-8", "1e-3*exp(-((t - 3.1e-11)/1e-16)^2)"])
def test_a_strain_that_is_not_symmetric_is_refused(shear):
    strain = [[0, shear, 0], [0, 0, 0], [0, 0, 0]]
    with pytest.raises(llbloch.InputError, match="material.strain: must be symmetric"):
        case("macrospin", material=NICKEL | dict(strain=strain)).simulation()


def test_python_is_checked_too():
    for shear in (1e-3, fd.Constant(1e-3)):
        with pytest.raises(llbloch.InputError, match="strain: must be symmetric"):
            llbloch.Model(lambda_r=1, gamma=1, kappa=1, mu=1, B2=1, strain=[[0, shear, 0], [0, 0, 0], [0, 0, 0]])
    with pytest.warns(llbloch.AccuracyWarning, match="1% as 0.01"):
        llbloch.Material(**NICKEL, strain=stretch(0.2))


def test_a_strain_in_percent_is_named_once():
    with pytest.warns(llbloch.AccuracyWarning) as caught:
        case("macrospin", material=NICKEL | dict(strain=stretch(0.2))).simulation()
    (message,) = (str(warning.message) for warning in caught if "strain" in str(warning.message))
    assert message.startswith("material.strain has a size of 0.2")
