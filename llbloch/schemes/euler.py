"""The semi-implicit Euler scheme, of order 1, with Eⁿ⁺¹ − Eⁿ + k·dissipation ≤ 0 for every step k."""

from ufl import Form
from ufl.core.expr import Expr

from ..physics.equation import Equation
from .fixed import FixedStepScheme, Past


class Euler(FixedStepScheme):
    """Euler(step): everything is implicit, except the u of u×H and the concave part of the energy."""

    theta = 1.0

    def carrier(self, u: Expr, past: Past) -> Expr:
        return past.old

    def form(self, equation: Equation, u: Expr, H: Expr, phi: Expr, chi: Expr, past: Past) -> Form:
        old, k = past.old, past.k
        motion = equation.rate(old, H, chi) - equation.inner((u - old) / k, chi)
        field = equation.inner(H, phi) + equation.backward(u, old, phi) + equation.stabilisation(u - old, old, k, phi)
        return motion + field
