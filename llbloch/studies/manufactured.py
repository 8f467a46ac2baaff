"""Manufactured solutions, with the source derived by UFL from the model's own energy."""

import dataclasses

import ufl
from ufl import div, grad
from ufl.core.expr import Expr

from ..physics.model import Model
from ..physics.pair import AnyModel
from ..physics.placing import Place, joined
from ..problem.problem import Problem
from ..space import Space
from ..support.changes import Dependencies
from ..support.errors import InputError
from ..support.internals import interpolator
from .norms import finer_function


def manufacture(model: AnyModel, space: Space, u: Expr) -> AnyModel:
    """Returns the model with a source f added to ∂t u, so that a formula of your choice is its exact solution.

    With H = −δE/δu, and with any torques and sources that the model already has,

        f = ∂t u − (λr H − ∇·(λe ∇H) − γ u×H + sources).

    Args:
        model: The physics. Each part of its energy must have a density, so the demagnetising field is refused.
        space: The space in which the returned model will be solved.
        u: The solution, as a UFL expression in the coordinates of the space's mesh and in `model.time`. It and its H
            must meet the boundary conditions, as sums of cosines do on a box. That of a Pair has six components.
    """
    problem = Problem(model, space)
    time = ufl.variable(model.time)
    time_derivative = ufl.diff(ufl.replace(u, {model.time: time}), time)
    formula = time_derivative - _exact_rate(problem, u)

    # The formula is long, so it is evaluated once for each time, and not in every residual.
    source = finer_function(problem)
    evaluate_source = interpolator(formula, source)
    dependencies = Dependencies([formula], space.comm)
    dependencies.forget()

    def update(t: float) -> None:
        if dependencies.have_changed():
            evaluate_source()

    def with_source(own: Model, place: Place) -> Model:
        return dataclasses.replace(own, sources=[*own.sources, lambda _: place.of(source)])

    driven = {each.name: with_source(each.model, each.place) for each in problem.sublattices}
    updates = [*model.updates, update]
    if isinstance(model, Model):
        return dataclasses.replace(driven[""], updates=updates)
    return dataclasses.replace(model, sublattices=driven, updates=updates)


def exact_field(problem: Problem, u: Expr) -> Expr:
    """Returns H = −δE/δu of a UFL expression, in strong form.

    For E = ∫ w e(u, ∇u), with the weight w, that is H = (∇·(w ∂e/∂∇u) − w ∂e/∂u) / w. Each of two
    sublattices is divided by its own weight.
    """
    if problem.operators:
        raise InputError("a manufactured solution needs energies with a density, so leave out the demagnetising field")
    value = ufl.variable(u)
    gradient = ufl.variable(grad(u))
    density = problem.weight * sum(term.density(value, gradient) for term in problem.terms)
    force = div(ufl.diff(density, gradient)) - ufl.diff(density, value)
    return joined([each.place.of(force) / each.weight for each in problem.sublattices])


def _exact_rate(problem: Problem, u: Expr) -> Expr:
    """Returns the problem's `right_hand_side` in strong form. Only the exchange damping differs from the weak one."""
    H = exact_field(problem, u)
    rate = problem.damped(u, H) + problem.torque(u, H)
    for each in problem.sublattices:
        if each.has_lambda_e:
            rate -= each.place.alone(div(each.weight * each.lambda_e * grad(each.place.of(H))) / each.weight)
    return rate
