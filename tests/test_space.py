import firedrake as fd
import numpy as np
import pytest
from helpers import MODEL, nodal, simulation, unit_space, write_strip

import llbloch


def test_ritz_keeps_the_mean_of_each_piece_and_is_orthogonal(tmp_path):
    space = llbloch.Space(fd.Mesh(str(write_strip(tmp_path / "grains.msh", gap=3.0))))
    x, y = fd.SpatialCoordinate(space.mesh)
    exact = fd.as_vector([x**3 / 1e3, x * y**2 / 1e3, 1])
    error = space.project(exact, "ritz") - exact
    phi = fd.TestFunction(space.V)
    assert np.abs(fd.assemble(fd.inner(fd.grad(error), fd.grad(phi)) * fd.dx).dat.data_ro).max() < 1e-9
    means = fd.assemble(fd.dot(error, phi) * fd.dx).dat.data_ro
    for piece in (space.nodes[:, 0] < 13, space.nodes[:, 0] > 13):
        assert np.abs(means[piece].sum(axis=0)).max() < 1e-8


def test_l2_projection_is_orthogonal_and_a_jump_is_kept_by_default():
    space = unit_space(1)
    (x,) = fd.SpatialCoordinate(space.mesh)
    jump = fd.as_vector([fd.conditional(x < 0.5, 1, -1), 0, x**2])
    error = space.project(jump, "l2") - jump
    assert np.abs(fd.assemble(fd.dot(error, fd.TestFunction(space.V)) * fd.dx).dat.data_ro).max() < 1e-13
    assert np.ptp(space.project(jump).dat.data_ro[:, 0]) == 2


def test_the_laplacian_has_the_known_eigenvalue():
    space, h = unit_space(1), 1 / 200
    u = nodal(space, lambda x: (np.cos(np.pi * x), 1, 0))
    eigenvalue = 6 / h**2 * (1 - np.cos(np.pi * h)) / (2 + np.cos(np.pi * h))
    assert np.allclose(space.laplacian(u).dat.data_ro, -eigenvalue * u.dat.data_ro * [1, 0, 0], atol=1e-8)


def test_energy_field_and_dissipation_of_a_uniform_state():
    space = unit_space(1)
    state = next(iter(simulation(space, llbloch.Euler(1), 1, initial=nodal(space, lambda x: (0, 0, 2)))))
    H = 2 * 2 - 2 * 8 + 0.4 * 2
    assert state.energy == pytest.approx(2 / 4 * 9 - 0.4 / 2 * 4)
    assert np.allclose(state.H.dat.data_ro, [0, 0, H])
    assert state.dissipation == pytest.approx(0.5 * H**2)


@pytest.mark.parametrize("dim, degree", [(1, 1), (1, 3), (2, 1), (2, 2), (3, 1)])
@pytest.mark.parametrize("quadrature", ["exact", "nodal"])
def test_quadrature_weights_are_positive(dim, degree, quadrature):
    # Euler's inequality needs that.
    from finat.quadrature import make_quadrature

    space = unit_space(dim, 2, degree, quadrature)
    for metadata in (space.dx.metadata(), space.dx_gradient.metadata()):
        cell = space.scalar.finat_element.cell
        assert (
            min(
                make_quadrature(cell, metadata["quadrature_degree"], metadata.get("quadrature_rule", "default")).weights
            )
            > 0
        )


@pytest.mark.parametrize(
    "make",
    [
        lambda: llbloch.Model(lambda_r=0, gamma=1, kappa=1, mu=1),
        lambda: llbloch.Model(lambda_r=[[1, 1, 0], [0, 1, 0], [0, 0, 1]], gamma=1, kappa=1, mu=1),
        lambda: llbloch.Model(lambda_r=1, gamma=float("nan"), kappa=1, mu=1),
        lambda: llbloch.Model(lambda_r=1, gamma="x", kappa=1, mu=1),
        lambda: llbloch.Model(lambda_r=1, gamma=1, kappa=1, mu=1, axis=(0, 0, 0)),
        lambda: llbloch.Material(Ms=0, A=1e-11, damping=0.1, chi=1e-4),
        lambda: llbloch.Material(Ms=1e6, A=1e-11, damping=0.1),
        lambda: llbloch.Euler(-1),
        lambda: llbloch.Solver("fast"),
        lambda: llbloch.Space(fd.UnitSquareMesh(2, 2, quadrilateral=True)),
        lambda: llbloch.Simulation(MODEL, unit_space(1), [1, 0], llbloch.Euler(1), 1),
    ],
)
def test_the_api_refuses_bad_input(make):
    with pytest.raises(llbloch.InputError):
        make()
