"""The semi-implicit Euler scheme, of order 1, with Eⁿ⁺¹ − Eⁿ + k·dissipation ≤ 0 for every step k."""

from ufl import Form

from .fixed import Scheme
from .step import Step


class Euler(Scheme):
    """Everything is implicit, except the u of u×H and the concave part of the energy (Soenjaya 2024).

    Args:
        step: The step, or a function from the time to the step that starts then.
    """

    def form(self, step: Step) -> Form:
        u, H, phi, chi = step.stage()
        old, k = step.old, step.k
        problem = step.at(1)
        motion = problem.right_hand_side(old, H, chi) - problem.inner((u - old) / k, chi)
        field = problem.inner(H, phi) + problem.backward(u, old, phi) + problem.stabilisation(u - old, old, k, phi)
        return motion + field
