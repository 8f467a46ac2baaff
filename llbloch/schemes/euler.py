"""The semi-implicit Euler scheme, of order 1, with Eⁿ⁺¹ − Eⁿ + k·dissipation ≤ 0 for every step k."""

from ufl import Form
from ufl.core.expr import Expr

from ..problem.problem import Problem
from .fixed import FixedStepScheme, Past


class Euler(FixedStepScheme):
    """Everything is implicit, except the u of u×H and the concave part of the energy (Soenjaya 2024).

    Args:
        step: The step, or a function from the time to the step that starts then.
    """

    theta = 1.0

    def carrier(self, u: Expr, past: Past) -> Expr:
        return past.old

    def form(self, problem: Problem, u: Expr, H: Expr, phi: Expr, chi: Expr, past: Past) -> Form:
        old, k = past.old, past.k
        motion = problem.right_hand_side(old, H, chi) - problem.inner((u - old) / k, chi)
        field = problem.inner(H, phi) + problem.backward(u, old, phi) + problem.stabilisation(u - old, old, k, phi)
        return motion + field
