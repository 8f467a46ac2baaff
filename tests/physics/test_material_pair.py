"""Two sublattices in SI units: their coefficients, demagnetising field, interfaces, grains and torques."""

import functools
import subprocess
import sys
from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from helpers import ENVIRONMENT, FIELDSPLIT, defect
from scipy.constants import mu_0

import llbloch
from llbloch.physics.demag.operator import Demag
from llbloch.physics.material_pair import MaterialPair
from llbloch.physics.mean_field import MeanField
from llbloch.problem.compiled.demag import compiled
from llbloch.problem.weak_form import WeakForm

HOT = dict(equation="llb", temperature=300, A=2e-12, K=1e5)
FECO = llbloch.Material(**HOT, Ms=4.075e5, atomic_moment=1.92, Tc=562.8, damping=0.01)
GD = llbloch.Material(**HOT, Ms=5.4e5, atomic_moment=7.63, Tc=97.8, damping=0.002, gamma=1.9e5)
COBALT = llbloch.Material(**HOT, Ms=1.4e6, atomic_moment=1.7, Tc=1390, damping=0.02)
J = -7.76e7
NM = 1e-9


def pair(first=FECO, second=GD, **changes):
    keys = dict(sublattices=dict(FeCo=first, Gd=second), sublattice_coupling=J, exchange_relaxation=0.03)
    return MaterialPair(**keys | changes)


def in_two(mesh, axis, at):
    """Returns the mesh with the subdomain 1 below a plane, and 2 above it."""
    above = fd.conditional(fd.SpatialCoordinate(mesh)[axis] > at, 1, 0)
    marks = [fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(each) for each in (1 - above, above)]
    return fd.RelabeledMesh(mesh, marks, [1, 2])


@functools.cache
def rod(cut=False):
    mesh = in_two(fd.IntervalMesh(4, 4 * NM), 0, 2 * NM)
    return llbloch.Space(llbloch.magnetic_part(mesh, cut=True) if cut else mesh, sublattices=2)


def is_right(space):
    """Returns whether each node lies in a cell of the rod's subdomain 2."""
    return np.isin(np.arange(space.owned), space.cells[space.vertices.mean(axis=1)[:, 0] > 2 * NM])


def by_side(value, space):
    """Returns a scalar in the first and in the last cell of the rod."""
    values = fd.Function(fd.FunctionSpace(space.mesh, "DG", 0)).interpolate(value).dat.data_ro
    return values[space.vertices.mean(axis=1)[:, 0].argsort()[[0, -1]]]


def test_it_reports_the_default_and_each_region_that_differs():
    richer = pair(second=replace(GD, Ms=6e5))
    model = pair().model(rod(), regions={1: pair(exchange_relaxation=0.1), 2: richer})
    assert model.orderings == {None: pair().ordering, 2: richer.ordering}
    assert str(pair().ordering) == (
        "The pair's Curie point is 602.6 K, and its compensation point 321.9 K. "
        "At 300 K its lengths are 0.8008 for FeCo and 0.6234 for Gd."
    )


@pytest.mark.slow
def test_the_rate_of_a_uniform_state_is_that_of_the_formulas():
    space = rod()
    problem = llbloch.Problem(pair().model(space), space)
    u = np.array([[0.3, 0.1, 0.6], [-0.2, 0.1, -0.4]])
    kappa, mu, theta, _ = np.array(MeanField(J, 562.8, 97.8, 4.075e5, 5.4e5, 1.92, 7.63)(np.array([300.0])))
    Ms, a, gamma = np.array([[each.Ms, each.damping, each.gamma] for each in (FECO, GD)]).T[..., None]
    square = (u**2).sum(axis=1, keepdims=True)
    H = kappa * (mu - square) * u + (J * u[::-1] - 2e5 * u * [1, 1, 0]) / (mu_0 * Ms)
    along = (H * u).sum(axis=1, keepdims=True) * u / square
    rate = gamma / (1 + a**2) * (a * (2 * theta / 3 * along + (1 - theta / 3) * (H - along)) - np.cross(u, H))
    s = Ms / gamma
    rate += 0.03 * 2 * s.prod() / s.sum() / s * (gamma * H - (gamma * H)[::-1])
    assert np.allclose(problem.rate(space.project(u.ravel().tolist())), rate.ravel(), rtol=1e-6)

    at_rest = problem.model.normalised(space.project([0, 0, 1, 0, 0, -1]))
    assert np.abs(problem.field(at_rest)).max() < 1e-8 * kappa.max()


@pytest.mark.slow
@pytest.mark.parametrize("place", [0, 1])
def test_cells_with_one_sublattice_are_an_ordinary_magnet_with_its_tables(place):
    space = rod()
    cobalt = replace(COBALT, m_equilibrium=([0, 600, 1390], [1, 0.9, 0]), K_exponent=3)
    region = pair(None, cobalt) if place else cobalt
    model = pair(replace(FECO, Tc=0), replace(GD, Tc=500)).model(space, regions={2: region})
    alone = cobalt.model(space.single)
    for each in (model, alone):
        each.set_time(0.0)
    found = list(model.sublattices.values())[place]
    for get in (lambda m: m.kappa, lambda m: m.mu, lambda m: m.beta, lambda m: m.lambda_r.along):
        assert by_side(get(found), space)[1] == pytest.approx(by_side(get(alone), space)[1], rel=1e-12)

    # The other sublattice keeps its own length up to the boundary, and has none beyond it.
    absent = ["Gd", "FeCo"][place]
    u = model.normalised(space.project([0, 0, 1, 0, 0, 1])).dat.data_ro
    expected = np.where(space.nodes[:, 0] < 2.1 * NM, model.orderings[None].lengths[absent], 0)
    assert list(model.presence) == [absent]
    assert u[:, 5 - 3 * place] == pytest.approx(expected)


@pytest.mark.slow
def test_formulas_give_what_numbers_do_and_the_exponents_use_the_length():
    space = rod()
    x = fd.SpatialCoordinate(space.mesh)[0]
    steep = replace(GD, K_exponent=3)
    model = pair(second=steep, sublattice_coupling=fd.conditional(x < 2 * NM, J, 2 * J)).model(space)
    model.set_time(0.0)
    lengths = np.array([pair(sublattice_coupling=each).ordering.lengths["Gd"] for each in (J, 2 * J)])
    assert by_side(model.sublattices["Gd"].beta, space) == pytest.approx(-2e5 * lengths / (mu_0 * GD.Ms))
    assert model.orderings == {}


def cold(Ms):
    return Ms and llbloch.Material(Ms=Ms, A=1e-11, chi=1e-6, damping=0.1, demag=True)


@pytest.mark.slow
@pytest.mark.parametrize("top", [(3e5, 9e5), (1.4e6, None), (None, 1.4e6)])
def test_the_demagnetising_energy_of_endless_layers_is_that_of_their_net_moments(top):
    mesh = in_two(llbloch.Sample("box", [20 * NM, 20 * NM, 2 * NM], cells=[4, 4, 2], periodic=["x", "y"]).mesh(), 2, NM)
    space = llbloch.Space(mesh, sublattices=2)
    (demag,) = pair(cold(5e5), cold(4e5)).model(space, regions={2: pair(*map(cold, top))}).operators
    u = np.tile([0.6, 0, 0.8, 0, 0, -1], (space.owned, 1))
    net = np.array([[5e5, 4e5], [each or 0 for each in top]]) @ [0.8, -1]
    energy = space.comm.allreduce(np.vdot(u, demag(u))) / 2
    assert energy == pytest.approx(mu_0 / 2 * (net**2).sum() * 400 * NM**3, rel=1e-3, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 2])
def test_beside_an_antiferromagnet_a_magnet_has_the_demagnetising_energy_that_it_has_alone(degree):
    mesh = in_two(fd.RectangleMesh(8, 4, 40 * NM, 20 * NM), 0, 20 * NM)
    space = llbloch.Space(mesh, degree, thickness=2 * NM, sublattices=2)
    (demag,) = pair(cold(5e5), cold(5e5)).model(space, regions={2: cold(8e5)}).operators
    alone = llbloch.Space(fd.RectangleMesh(4, 4, 20 * NM, 20 * NM), degree, thickness=2 * NM)
    for direction in np.eye(3):
        u = np.tile([*direction, *-direction], (space.owned, 1))
        v = np.tile(direction, (alone.owned, 1))
        expected = np.vdot(v, Demag(alone, 8e5, 1e-11)(v))
        assert np.vdot(u, demag(u)) == pytest.approx(expected, rel=5e-3, abs=0)
    u, v = (space.random(seed).dat.data_ro for seed in (1, 2))
    assert np.vdot(v, demag(u)) == pytest.approx(np.vdot(u, demag(v)), rel=1e-9, abs=0)
    assert compiled(demag) is not demag
    assert np.allclose(compiled(demag)(u), demag(u), rtol=0, atol=1e-12 * np.abs(demag(u)).max())

    # With one ratio throughout, each sublattice has its share of the load on the net moment.
    (demag,) = pair(cold(6e5), cold(2e5)).model(space).operators
    load = Demag(space.single, 8e5, 2e-11)(0.75 * u[:, :3] + 0.25 * u[:, 3:])
    assert np.allclose(demag(u), np.hstack([0.75 * load, 0.25 * load]), rtol=0, atol=1e-12 * np.abs(load).max())


@pytest.mark.parametrize(
    "left, right, name, coupled",
    [
        ("ab", "ab", None, ["aa", "bb"]),
        ("ab", "ab", "Gd", ["bb"]),
        ("ab", "a", None, ["aa"]),
        ("b", "ab", None, ["bb"]),
        ("ab", "a", "Gd", ["ba"]),
        ("b", "ab", {(2, 1): "FeCo"}, ["ba"]),
        ("a", "b", None, ["ab"]),
    ],
)
def test_an_interface_couples_the_sublattices_that_it_should(left, right, name, coupled):
    space = rod(cut=True)
    sides = [pair(FECO if "a" in has else None, GD if "b" in has else None) for has in (left, right)]
    interfaces = llbloch.Interfaces(space, -2e-3, sublattice=name)
    operators = WeakForm(sides[0].model(space, regions={2: sides[1]}, interfaces=interfaces), space).operators
    u = space.random(1).dat.data_ro
    at_cut = np.isclose(space.nodes[:, 0] / NM, 2)
    first, second = (dict(zip("ab", u[at_cut & (is_right(space) == side)].reshape(2, 3))) for side in (False, True))
    gradient = operators.gradient(u)
    assert np.vdot(u, gradient) == pytest.approx(sum(2e-3 * ((first[i] + second[j]) ** 2).sum() for i, j in coupled))
    assert np.allclose(operators.matrix(6)[:, :] @ u.ravel(), gradient.ravel(), atol=1e-15)
    assert np.allclose(operators.matrix(2)[:, :] @ u.reshape(-1, 3), gradient.reshape(-1, 3), atol=1e-15)


@pytest.mark.slow
def test_the_energy_law_holds_where_gadolinium_is_coupled_to_cobalt():
    space = rod(cut=True)
    model = pair().model(space, regions={2: COBALT}, interfaces=llbloch.Interfaces(space, -2e-3, sublattice="Gd"))
    u = model.normalised(space.project([0.3, 0, 1, 0, 0.1, -1]))
    history = llbloch.Simulation(model, space, u, llbloch.CrankNicolson(2e-15), 1e-14, FIELDSPLIT).history()
    assert history.energy_interfaces[0] > 1e-4 and defect(history).abs().max() < 1e-8


def test_only_a_sublattice_that_is_coupled_to_itself_is_continuous():
    space = rod(cut=True)
    for regions, name, expected in [({}, None, [2, 2]), ({}, "Gd", [0, 2]), ({2: COBALT}, None, [2, 0])]:
        interfaces = llbloch.Interfaces(space, 1e-3, continuous=True, sublattice=name)
        models = pair().model(space, regions=regions, interfaces=interfaces).sublattices.values()
        assert [len(model.operators[0].continuous_facets) for model in models] == expected


@pytest.mark.slow
def test_grains_spread_both_sublattices_alike_and_list_each():
    grains = llbloch.Grains(size=8 * NM, J=1e-3, spread=dict(Tc=0.05, sublattice_coupling=0.1, exchange_relaxation=0.1))
    mesh = llbloch.magnetic_part(grains.mesh("rectangle", [20 * NM, 20 * NM], [6, 6]), cut=True)
    space = llbloch.Space(mesh, thickness=NM, sublattices=2)
    model = pair().model(space, grains=grains)
    table = model.grains.table(model.normalised(space.project([0, 0, 1, 0, 0, -1])))
    assert table["FeCo_Tc"] / 562.8 == pytest.approx(table["Gd_Tc"] / 97.8)
    assert np.ptp(table["FeCo_Tc"]) > 10 and np.ptp(table["exchange_relaxation"]) > 1e-3
    of_grains = MeanField(table["sublattice_coupling"], table["FeCo_Tc"], table["Gd_Tc"], FECO.Ms, GD.Ms, 1.92, 7.63)
    first, second = of_grains.lengths(300.0)
    assert [*table["FeCo_uz"], *table["Gd_uz"]] == pytest.approx([*first, *-second])
    assert table["uz"] == pytest.approx((FECO.Ms * first - GD.Ms * second) / (FECO.Ms + GD.Ms))


@pytest.mark.slow
@pytest.mark.parametrize("name", [None, "Gd"])
def test_each_sublattice_has_the_torques_that_it_has_alone(name):
    space = rod()
    x = fd.SpatialCoordinate(space.mesh)[0] / NM
    u = fd.as_vector([fd.cos(x), fd.sin(x), 0.5])
    torque = llbloch.SpinTorque(current=1e11, axis=[0, 1, 0], polarization=0.3, thickness=NM)
    first = replace(FECO, current=[1e12], polarization=0.6, xi=0.1)
    second = replace(GD, current=[1e12], polarization=-0.2)
    model = pair(first, second).model(space, spin_torque=replace(torque, sublattice=name))

    def total(model):
        return by_side(sum(source(u)[1] for source in model.source_terms(1)), space)

    for (own, found), material in zip(model.sublattices.items(), (first, second)):
        alone = material.model(space.single, spin_torque=torque if name in (None, own) else None)
        assert total(found) == pytest.approx(total(alone))


def test_bad_input_is_refused():
    space = rod(cut=True)

    def torque(name):
        return llbloch.SpinTorque(current=1e11, axis=[0, 1, 0], polarization=0.3, thickness=NM, sublattice=name)

    def cut(name, **more):
        return llbloch.Interfaces(space, 1e-3, sublattice=name, **more)

    no_tc = replace(GD, Tc=0)
    on_cobalt = replace(torque(None), current=0, regions={2: torque("Gd")})
    for make, message in [
        (lambda: pair(sublattices=dict(a=FECO)), "two names"),
        (lambda: pair(None, None), "both are None"),
        (lambda: pair(second=replace(GD, temperature=301)), "temperature: belongs to the pair"),
        (lambda: pair(second=replace(GD, demag=True)), "demag: belongs to the pair"),
        (lambda: pair(second=cold(1e5)), "equation: belongs to the pair"),
        (lambda: pair(second=replace(GD, chi=([1, 200], [1e-4, 1e-3]))), "sublattices.Gd.chi"),
        (lambda: pair(no_tc, no_tc, sublattice_coupling=0), "nothing orders them"),
        (lambda: pair(None, no_tc), "Tc: must be above 0"),
        (lambda: no_tc.model(space.single), "Tc: must be above 0"),
        (lambda: pair().model(space.single), "sublattices=2"),
        (lambda: pair().model(space, regions={1: COBALT, 2: COBALT}), "Gd: is absent from the whole"),
        (lambda: pair().model(space, regions={1: pair(sublattices=dict(a=FECO, b=GD))}), "of FeCo and Gd"),
        (lambda: FECO.model(space.single, regions={1: pair()}), "MaterialPair too"),
        (lambda: pair().model(space, spin_torque=torque("Tb")), "'Tb' is not one of the sublattices"),
        (lambda: FECO.model(space.single, spin_torque=torque("Gd")), "only one sublattice"),
        (lambda: pair().model(space, regions={2: COBALT}, spin_torque=on_cobalt), "Gd is absent wherever"),
        (lambda: pair().model(space, interfaces=cut("Tb")), "'Tb' is not one of the sublattices"),
        (lambda: FECO.model(space.single, interfaces=cut("Gd")), "only one sublattice"),
        (lambda: pair().model(space, regions={2: COBALT}, interfaces=cut("Gd", continuous=True)), "continuous"),
    ]:
        with pytest.raises(llbloch.InputError, match=message):
            make()


def energies(comm):
    """Returns those of the operators of a ferrimagnet beside cobalt, first joined to it and then cut from it."""
    mesh = in_two(fd.RectangleMesh(16, 8, 40 * NM, 20 * NM, comm=comm), 0, 20 * NM)
    found = []
    for cut in (False, True):
        space = llbloch.Space(llbloch.magnetic_part(mesh, cut=cut), thickness=2 * NM, sublattices=2)
        interfaces = llbloch.Interfaces(space, -1e-3, sublattice="Gd") if cut else None
        model = pair(cold(5e5), cold(4e5)).model(space, regions={2: cold(8e5)}, interfaces=interfaces)
        u = np.cos(space.nodes[: space.owned] @ [[0.2 / NM], [0.13 / NM]] + np.arange(6))
        found += [comm.allreduce(np.vdot(u, operator(u))) for operator in model.operators]
    return found


@pytest.mark.mpi
def test_two_ranks_give_the_energies_of_one():
    command = ["mpiexec", "-n", "2", sys.executable, "-m", "mpi4py", __file__]
    result = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, timeout=400)
    assert result.returncode == 0, result.stderr
    on_two = [float(word) for word in result.stdout.split()[-3:]]
    assert on_two == pytest.approx(energies(fd.COMM_WORLD), rel=1e-6, abs=0)


if __name__ == "__main__":
    fd.PETSc.Sys.Print(*energies(fd.COMM_WORLD))
