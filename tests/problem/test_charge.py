"""The topological charge of a 3D film."""

import firedrake as fd
import numpy as np
import pytest
from helpers import MODEL, case, cli, nodal

import llbloch
from llbloch.problem.readings import Readings

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*coarser")]


def skyrmion(x, y):
    """One of the charge −1, which ends at the radius 0.4."""
    theta = np.pi * np.maximum(1 - np.hypot(x, y) / 0.4, 0)
    phi = np.arctan2(y, x)
    return np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)


def box(degree=1, quadrature="exact", shaken=False):
    mesh = fd.BoxMesh(10, 10, 4, 1, 1, 0.4)
    if shaken:
        points = mesh.coordinates.dat.data
        is_inner = (points > 1e-9) & (points < np.array([1, 1, 0.4]) - 1e-9)
        points += is_inner * np.random.default_rng(0).uniform(-0.025, 0.025, points.shape)
    return llbloch.Space(mesh, degree, quadrature)


def charge(space, function, backend="compiled"):
    return Readings(llbloch.Problem(MODEL, space, backend), {}, {})(nodal(space, function).dat.data_ro)["charge"]


@pytest.mark.parametrize("shaken", [False, True])
@pytest.mark.parametrize("degree, quadrature", [(1, "exact"), (2, "exact"), (2, "nodal"), (3, "exact")])
def test_a_leaning_tube_has_a_whole_charge(degree, quadrature, shaken):
    space = box(degree, quadrature, shaken)
    assert charge(space, lambda x, y, z: skyrmion(x - 0.45 - z / 4, y - 0.52)) == pytest.approx(-1, abs=1e-9)


@pytest.mark.parametrize("backend", ["compiled", "reference"])
@pytest.mark.parametrize("shaken, tolerance", [(False, 1e-9), (True, 0.05)])
def test_a_tube_that_ends_counts_by_its_length(backend, shaken, tolerance):
    def bobber(x, y, z):
        return np.where(z < 0.15, skyrmion(x - 0.47, y - 0.52), [[0], [0], [1]])

    assert charge(box(shaken=shaken), bobber, backend) == pytest.approx(-0.15 / 0.4, abs=tolerance)


@pytest.mark.parametrize("shaken", [False, True])
def test_a_patch_of_the_sphere_has_its_area(shaken):
    # The polar angle runs up to 1 + z, and the azimuth over 1.
    def patch(x, y, z):
        return np.sin(x * (1 + z)) * np.cos(y), np.sin(x * (1 + z)) * np.sin(y), np.cos(x * (1 + z))

    mean_area = 1 - (np.sin(1.4) - np.sin(1)) / 0.4
    assert charge(box(shaken=shaken), patch) == pytest.approx(mean_area / (4 * np.pi), rel=3e-3)


LAYERS = """
    mesh = {shape = "box", size = [20, 20, 4], origin = [-10, -10, 0], cells = [8, 8, 4], scale = 1e-9}
    material = {Ms = "8e5*(1 - (1e-9 < z < 2e-9))", A = 13e-12, damping = 0.1, chi = 1e-5}
    initial.u = ["x*max(0, 8e-9 - hypot(x, y))*1e17", "y*max(0, 8e-9 - hypot(x, y))*1e17", "hypot(x, y)/4e-9 - 1"]
    initial.normalise = true
    initial.projection = "interpolate"
    time = {scheme = "adaptive", end = 1e-14}
    output.probes = {core = [0, 0, 0]}
"""


@pytest.mark.mpi
def test_a_gap_between_layers_is_left_out_and_the_column_comes_last(tmp_path):
    (tmp_path / "case.toml").write_text(LAYERS)
    result = cli("run", tmp_path / "case.toml", "--out", tmp_path / "out", ranks=2)
    assert result.returncode == 0, result.stderr
    history = llbloch.load(tmp_path / "out").history
    assert list(history)[-4:] == ["core_ux", "core_uy", "core_uz", "charge"]
    assert history.charge[0] == pytest.approx(-1, abs=1e-9)


def test_a_history_without_the_column_resumes(tmp_path):
    mesh = dict(shape="box", size=[4e-9] * 3, cells=[2, 2, 2])
    llbloch.run(case("macrospin", mesh=mesh, time__end=1e-12), tmp_path)
    before = llbloch.load(tmp_path).history.drop(columns="charge")
    before.to_csv(tmp_path / "history.csv", index=False)
    llbloch.run(case("macrospin", mesh=mesh, time__end=2e-12), tmp_path, resume=True)
    after = llbloch.load(tmp_path).history
    assert list(after) == [*before, "charge"]
    assert after.charge.isna().sum() == len(before) < len(after)
