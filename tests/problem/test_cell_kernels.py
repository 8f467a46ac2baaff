"""The kernels that take several cells at once, against Firedrake's own."""

import firedrake as fd
import numpy as np
import pytest
from helpers import MODEL, last, simulation, unit_space

import llbloch
from llbloch.problem.compiled.cells.source import CellSource
from llbloch.problem.pointwise.graph import NotPointwise


def forms(space):
    random, V, x = np.random.default_rng(space.dim), space.V, fd.SpatialCoordinate(space.mesh)
    w, tensor = fd.Function(V * V), fd.Function(fd.TensorFunctionSpace(space.mesh, "DG", 0, shape=(3, 3)))
    for dat in (*w.dat, tensor.dat):
        dat.data[:] = random.standard_normal(dat.data.shape)
    (u, H), (phi, chi), c = fd.split(w), fd.TestFunctions(V * V), fd.Constant([0.3, -2, 1])
    local = fd.conditional(u[0] > c[0], fd.sin(x[0] * c[1]), fd.exp(c[2])) * fd.dot(fd.cross(u, H), chi)
    slopes = fd.inner(tensor * fd.grad(u), fd.grad(phi)) + fd.dot(H, chi.dx(0)) + fd.dot(u.dx(0), phi)
    return local * space.dx + slopes * space.dx_gradient, [u**2 * space.dx, H.dx(0) ** 2 * space.dx_gradient], c


@pytest.mark.slow
@pytest.mark.parametrize(
    "dim, degree, quadrature", [(1, 3, "exact"), (2, 1, "nodal"), (2, 2, "nodal"), (2, 2, "exact"), (3, 1, "exact")]
)
def test_they_agree(dim, degree, quadrature):
    space = llbloch.Space(unit_space(dim, 3).mesh, degree, quadrature)
    linear, scalars, constant = forms(space)
    assert CellSource([linear], space.mesh).text and CellSource(scalars, space.mesh).text
    backend = llbloch.Problem(MODEL, space).backend
    assemble = backend.linear_form(linear)
    constant.assign([-0.1, 5, 0.2])
    assert np.array(assemble()) == pytest.approx(np.array(fd.assemble(linear).dat.data_ro), abs=1e-11)
    assert backend.functionals(scalars)() == pytest.approx([fd.assemble(form) for form in scalars], rel=1e-12)


@pytest.mark.slow
def test_what_they_cannot_print_goes_to_firedrake():
    space = unit_space(1, 3)
    form = fd.CellVolume(space.mesh) * space.dx
    with pytest.raises(NotPointwise):
        CellSource([form], space.mesh)
    backend = llbloch.Problem(MODEL, space).backend
    assert backend.functionals([form, 2 * space.dx])() == pytest.approx([1 / 3, 2])
    (load,) = backend.linear_form(fd.CellVolume(space.mesh) * fd.TestFunction(space.V)[1] * space.dx)()
    assert load.sum() == pytest.approx(1 / 3)


@pytest.mark.slow
def test_a_run_is_the_same_with_firedrakes_kernels():
    ours = last(simulation(unit_space(1), llbloch.Euler(0.01), 0.02)).row()
    plain = llbloch.Solver("fieldsplit", backend="reference")
    assert last(simulation(unit_space(1), llbloch.Euler(0.01), 0.02, plain)).row() == pytest.approx(ours, rel=1e-10)
