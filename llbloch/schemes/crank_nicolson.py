"""The Crank-Nicolson scheme, of order 2, with Eⁿ⁺¹ − Eⁿ + k·dissipation = 0."""

from ufl import Form, conditional

from .fixed import Scheme
from .step import Step


class CrankNicolson(Scheme):
    """H lives at the half step, and the u of u×H is extrapolated there (Soenjaya 2024).

    Args:
        step: The step, or a function from the time to the step that starts then.
    """

    def form(self, step: Step) -> Form:
        u, H, phi, chi = step.stage()
        old, older = step.old, step.earlier("u", 2)
        problem = step.at(0.5)

        # This is (3uⁿ − uⁿ⁻¹)/2 for equal steps, and (uⁿ⁺¹ + uⁿ)/2 in the first.
        is_first = conditional(step.ratio > 0, 0.0, 1.0)
        middle = old + step.ratio / 2 * (old - older) + is_first / 2 * (u - old)

        motion = problem.right_hand_side(middle, H, chi) - problem.inner((u - old) / step.k, chi)
        field = problem.inner(H, phi) + problem.secant(u, old, phi)
        return motion + field
