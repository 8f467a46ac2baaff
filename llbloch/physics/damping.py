"""A damping λr that depends on the direction of u."""

from dataclasses import dataclass

import ufl
from ufl.core.expr import Expr

#: Added to |u|², so that the direction is finite at u = 0. Any more would let a seed grow at the rate across u.
SMOOTHING = 1e-270


@dataclass(frozen=True, eq=False)
class AxialDamping:
    """The damping λr(u) = along û ûᵀ + across (I − û ûᵀ), with û = u/|u|. Noise can balance it.

    Attributes:
        along: The damping of the length of u. A Material's is in m/(A s), like γ.
        across: The damping of its direction.
    """

    along: Expr
    across: Expr

    def __call__(self, u: Expr) -> Expr:
        excess = ufl.outer((self.along - self.across) * u, u / (ufl.dot(u, u) + SMOOTHING))
        return self.across * ufl.Identity(len(u)) + excess


def garanin_damping(strength: Expr, theta: Expr) -> AxialDamping:
    """Returns the damping of Garanin's equation (Phys. Rev. B 55, 3050, 1997):

        along = strength · 2θ/3,    across = strength · max(1 − θ/3, 2θ/3).

    The two are equal from the Curie point up, where u has no direction to tell them apart.

    Args:
        strength: The damping across u at 0 K, which is gamma a/(1 + a²) for the Gilbert constant a.
        theta: θ = T/Tc.
    """
    along = strength * 2 * theta / 3
    across = strength * ufl.max_value(1 - theta / 3, 2 * theta / 3)
    return AxialDamping(along, across)
