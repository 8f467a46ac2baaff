"""Manufactured solutions, with the source derived by UFL from the model's own energy."""

import dataclasses

import firedrake as fd
import ufl
from ufl import cross, div, grad
from ufl.core.expr import Expr

from ..physics.model import Model
from ..problem.problem import Problem
from ..space import Space
from ..support.changes import Dependencies
from ..support.errors import InputError
from ..support.internals import interpolator


def exact_field(model: Model, space: Space, u: Expr) -> Expr:
    """H = −δE/δu of a UFL expression, in strong form."""
    problem = Problem(model, space)
    if problem.operators:
        raise InputError("a manufactured solution needs energies with a density, so leave out the demagnetising field")
    value, gradient = ufl.variable(u), ufl.variable(grad(u))
    density = problem.weight * sum(term.density(value, gradient) for term in problem.terms)
    return (div(ufl.diff(density, gradient)) - ufl.diff(density, value)) / problem.weight


def manufacture(model: Model, space: Space, u: Expr) -> Model:
    """The model with a source added, so that `u`, a UFL expression in x and `model.time`, solves it.

    u and its H must meet the boundary conditions, as sums of cosines do on a box.
    """
    problem, H = Problem(model, space), exact_field(model, space, u)
    rate = model.damping(u) * H - problem.gamma * cross(u, H)
    if problem.has_lambda_e:
        rate -= div(problem.weight * problem.lambda_e * grad(H)) / problem.weight
    rate = sum((source(u) for source in problem.sources), rate)
    time = ufl.variable(model.time)
    formula = ufl.diff(ufl.replace(u, {model.time: time}), time) - rate
    # The formula is long, so it is evaluated once for each time, in a space fine enough not to limit the order.
    source = fd.Function(fd.VectorFunctionSpace(space.mesh, "CG", space.full_degree + 2, dim=3))
    evaluate = interpolator(formula, source)
    dependencies = Dependencies([formula], space.comm)
    is_current = False

    def update(t: float) -> None:
        nonlocal is_current
        if dependencies.have_changed() or not is_current:
            evaluate()
            is_current = True

    return dataclasses.replace(model, sources=[*model.sources, lambda _: source], updates=[*model.updates, update])
