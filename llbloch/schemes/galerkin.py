"""Galerkin's method in time, of order 2, 4 or 6, with Eⁿ⁺¹ − Eⁿ + k·dissipation = 0 for every step k.

On a step, u is a continuous polynomial of degree s = order/2, and H a discontinuous one of degree s − 1 (Egger, Habrich
and Shashkov, 2021; Andrews and Farrell, 2025). The unknowns are their values at the s Gauss points. The motion holds at
those points, and the field equation against every polynomial of degree s − 1. docs/method.md derives the identity.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial, legendre
from ufl import Form
from ufl.core.expr import Expr

from ..physics.terms import Longitudinal, Term
from ..problem.instant import Part
from ..solvers.presets import Options
from .fixed import Scheme
from .registry import DEFAULT_ORDER, require_order
from .step import Step, Unknowns

#: Newton's tolerance for each order. Its error must stay below that of the scheme.
NEWTON_TOLERANCES = {2: 1e-8, 4: 1e-10, 6: 1e-11}
#: A polynomial's value below this is a zero that rounding has hidden.
ROUNDING = 1e-13


@dataclass(frozen=True)
class Galerkin(Scheme):
    """The scheme of high order that keeps the energy identity. Like Crank–Nicolson, it is A-stable but not L-stable.

    Args:
        step: The step, or a function from the time to the step that starts then.
        order: 2, 4 or 6.
    """

    order: int = DEFAULT_ORDER
    # A step that is far too long may have no solution near uⁿ.
    max_halvings = 6

    def __post_init__(self) -> None:
        super().__post_init__()
        require_order(self.order)

    def form(self, step: Step) -> Form:
        path = Path(step, step.stages(self.order // 2))
        form = 0
        dissipation = 0
        for time, weight, (u, H, phi, chi) in zip(path.times, path.weights, path.stages):
            problem = step.at(time)
            form += problem.right_hand_side(u, H, chi) - problem.inner(path.slope(time) / step.k, chi)
            form += problem.inner(H, phi)
            dissipation += weight * problem.relaxation(u, H, H)

        parts = step.at(path.times[0]).parts
        lengths = [part for part in parts if isinstance(part, Longitudinal)]
        for term in lengths:
            form += _length_variation(step, path, term)
        others = [part for part in parts if not isinstance(part, Longitudinal)]
        for count in sorted({path.points_for(part) for part in others}):
            form += _mean_variation(step, path, [part for part in others if path.points_for(part) == count], count)

        step.ends_with(u=path.value(1), dissipation=dissipation)
        return form

    def solver_defaults(self) -> Options:
        tolerance = NEWTON_TOLERANCES[self.order]
        return {"snes_rtol": tolerance, "snes_stol": tolerance}


def _mean_variation(step: Step, path: "Path", parts: list[Part], count: int) -> Form:
    """Returns the mean over the step of ⟨δE/δu, φ⟩ for some parts, by the Gauss rule with so many points."""
    return sum(
        step.at(time).variation(path.value(time), weight * path.test(time), parts)
        for time, weight in zip(*gauss_rule(count))
    )


def _length_variation(step: Step, path: "Path", term: Longitudinal) -> Form:
    """Returns that mean for the longitudinal term, with a polynomial q of degree s in the place of |u|².

    No polynomial u keeps its length while it turns, so with the exact mean a stiff κ would hold u back. q starts as
    |u|² and has its slope at the Gauss points, so it also ends as |u|², and the identity stays exact. At order 2 this
    is the paper's ψ.
    """
    slopes = [2 * term.product(stage.u, path.slope(time)) for time, stage in zip(path.times, path.stages)]
    form = 0
    for time, stage in zip(path.times, path.stages):
        rise = _combination([shape.integ()(time) for shape in path.shapes], slopes)
        square = term.product(step.old, step.old) + rise
        form += step.at(time).length_variation(square, stage.u, stage.phi, term)
    return form


class Path:
    """u and the field equation's test function within a step, as polynomials in the fraction of it that has passed.

    Attributes:
        times, weights: The Gauss rule of the stages.
        shapes: The Lagrange polynomials of those times.
    """

    def __init__(self, step: Step, stages: list[Unknowns]) -> None:
        self.stages = stages
        self.times, self.weights = gauss_rule(len(stages))
        self.shapes = lagrange(self.times)
        self._old = step.old
        self._changes = [stage.u - step.old for stage in stages]
        _, *self._shapes_of_changes = lagrange([0.0, *self.times])

    def value(self, time: float) -> Expr:
        """Returns u."""
        if time in self.times:
            return self.stages[self.times.index(time)].u
        return self._old + _combination([shape(time) for shape in self._shapes_of_changes], self._changes)

    def slope(self, time: float) -> Expr:
        """Returns k ∂t u."""
        return _combination([shape.deriv()(time) for shape in self._shapes_of_changes], self._changes)

    def test(self, time: float) -> Expr:
        """Returns φ. Each stage's is divided by its weight, so that the mean of ⟨H, φ⟩ is the sum over the stages."""
        factors = [shape(time) / weight for shape, weight in zip(self.shapes, self.weights)]
        return _combination(factors, [stage.phi for stage in self.stages])

    def points_for(self, part: Part) -> int:
        """Returns how many Gauss points integrate a part's change exactly. That of degree p has the degree ps − 1."""
        degree = part.degree if isinstance(part, Term) else 2
        stages = len(self.stages)
        return max(stages, math.ceil(degree * stages / 2))


def gauss_rule(count: int) -> tuple[list[float], list[float]]:
    """Returns the points and the weights of Gauss's rule on [0, 1]."""
    points, weights = legendre.leggauss(count)
    return ((1 + points) / 2).tolist(), (weights / 2).tolist()


def lagrange(points: Sequence[float]) -> list[Polynomial]:
    """Returns the polynomial that is 1 at each point and 0 at the others."""
    return [Polynomial(coefficients) for coefficients in np.linalg.inv(np.vander(points, increasing=True)).T]


def _combination(factors: Sequence[float], expressions: Sequence[Expr]) -> Expr:
    products = [float(factor) * each for factor, each in zip(factors, expressions) if abs(factor) > ROUNDING]
    return sum(products[1:], products[0])
