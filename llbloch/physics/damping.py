"""A damping λr that depends on the direction of u."""

from dataclasses import dataclass

import ufl
from ufl.core.expr import Expr

#: Added to |u|², so that the direction is finite at u = 0. Any more would let a seed grow at the rate across u.
SMOOTHING = 1e-270


@dataclass(frozen=True, eq=False)
class AxialDamping:
    """λr = along û ûᵀ + across (I − û ûᵀ), with û = u/|u|. Garanin's equation has it, and noise can balance it."""

    along: Expr
    across: Expr

    def __call__(self, u: Expr) -> Expr:
        excess = ufl.outer((self.along - self.across) * u, u / (ufl.dot(u, u) + SMOOTHING))
        return self.across * ufl.Identity(len(u)) + excess
