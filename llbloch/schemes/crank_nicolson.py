"""The Crank-Nicolson scheme, of order 2, with Eⁿ⁺¹ − Eⁿ + k·dissipation = 0."""

from ufl import Form, conditional
from ufl.core.expr import Expr

from ..physics.equation import Equation
from .fixed import FixedStepScheme, Past


class CrankNicolson(FixedStepScheme):
    """CrankNicolson(step): H lives at the half step, and the u of u×H is extrapolated there."""

    theta = 0.5

    def carrier(self, u: Expr, past: Past) -> Expr:
        # (3uⁿ − uⁿ⁻¹)/2 for equal steps, and (uⁿ⁺¹ + uⁿ)/2 in the first.
        first = conditional(past.ratio > 0, 0.0, 1.0)
        return past.old + past.ratio / 2 * (past.old - past.older) + first / 2 * (u - past.old)

    def form(self, equation: Equation, u: Expr, H: Expr, phi: Expr, chi: Expr, past: Past) -> Form:
        old, k = past.old, past.k
        motion = equation.rate(self.carrier(u, past), H, chi) - equation.inner((u - old) / k, chi)
        field = equation.inner(H, phi) + equation.secant(u, old, phi)
        return motion + field
