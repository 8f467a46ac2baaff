"""The problems that several experiments solve: the paper's simulations, and a smooth test problem."""

import dataclasses

import firedrake as fd
from firedrake import cos, pi, sin
from ufl.core.expr import Expr

import llbloch

FIELDSPLIT = llbloch.Solver("fieldsplit")

#: The coefficients of the paper's simulations 1 and 2, and their time step and final time.
PAPER_MODELS = {
    1: llbloch.Model(lambda_e=1, lambda_r=4, gamma=10, kappa=2, mu=1, beta=-0.1, axis=(0, 0, 1)),
    2: llbloch.Model(lambda_e=1e-3, lambda_r=4, gamma=5, kappa=3, mu=-1, beta=0.2, axis=(0, 1, 0)),
}
PAPER_STEP = 2.5e-3
PAPER_END = 0.5

#: The coefficients that go with `smooth_data`.
SMOOTH_MODEL = llbloch.Model(lambda_e=0.01, lambda_r=0.5, gamma=1, kappa=1, mu=1, beta=-0.4)


def unit_space(dim: int, cells: int, degree: int = 1, quadrature: str = "exact") -> llbloch.Space:
    """Returns a space on the unit interval, square or cube, with so many cells along each side."""
    if dim == 1:
        mesh = fd.UnitIntervalMesh(cells)
    elif dim == 2:
        mesh = fd.UnitSquareMesh(cells, cells, diagonal="right")
    else:
        mesh = fd.UnitCubeMesh(cells, cells, cells)
    return llbloch.Space(mesh, degree, quadrature)


def paper_simulation(
    number: int, space: llbloch.Space, step: float = PAPER_STEP, end: float = PAPER_END, **changes: float
) -> llbloch.Simulation:
    """Returns one of the paper's simulations, with the Euler scheme.

    Args:
        number: 1 or 2.
        space: A space on the unit square.
        step: The time step k.
        end: The final time.
        changes: Coefficients that replace the paper's, such as `mu=20`.
    """
    x, y = fd.SpatialCoordinate(space.mesh)
    cosine = cos(2 * pi * x)
    sine = sin(2 * pi * y)
    initial_data = {
        1: [cosine, sine, 2 * cosine * sine],
        2: [-2 * y * cosine, 4 * x**2 * sine, 2 * cosine * sine],
    }
    u0 = space.project(initial_data[number], "interpolate")
    model = dataclasses.replace(PAPER_MODELS[number], **changes)
    return llbloch.Simulation(model, space, u0, llbloch.Euler(step), end, FIELDSPLIT)


def smooth_data(space: llbloch.Space, t: float | Expr = 0.0) -> Expr:
    """Returns a smooth u at the time t, in any dimension. It is of cosines, so u and H meet the boundary conditions."""
    cosines = [cos(pi * coordinate) for coordinate in fd.SpatialCoordinate(space.mesh)]
    # u is constant along an axis that the mesh lacks.
    cos_x, cos_y, cos_z = cosines + [1] * (3 - len(cosines))
    ux = 0.6 + 0.2 * cos_x * cos(3 * t)
    uy = 0.2 * cos_y * cos_z + 0.3 * sin(2 * t)
    uz = 0.4 + 0.1 * cos_x * cos_y * cos(t)
    return fd.as_vector([ux, uy, uz])
