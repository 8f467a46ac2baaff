"""The Crank-Nicolson scheme, of order 2, with Eⁿ⁺¹ − Eⁿ + k·dissipation = 0."""

from ufl import Form, conditional
from ufl.core.expr import Expr

from ..problem.problem import Problem
from .fixed import FixedStepScheme, Past


class CrankNicolson(FixedStepScheme):
    """H lives at the half step, and the u of u×H is extrapolated there (Soenjaya 2024).

    Args:
        step: The step, or a function from the time to the step that starts then.
    """

    theta = 0.5

    def carrier(self, u: Expr, past: Past) -> Expr:
        # (3uⁿ − uⁿ⁻¹)/2 for equal steps, and (uⁿ⁺¹ + uⁿ)/2 in the first.
        is_first = conditional(past.ratio > 0, 0.0, 1.0)
        return past.old + past.ratio / 2 * (past.old - past.older) + is_first / 2 * (u - past.old)

    def form(self, problem: Problem, u: Expr, H: Expr, phi: Expr, chi: Expr, past: Past) -> Form:
        old, k = past.old, past.k
        motion = problem.right_hand_side(self.carrier(u, past), H, chi) - problem.inner((u - old) / k, chi)
        field = problem.inner(H, phi) + problem.secant(u, old, phi)
        return motion + field
