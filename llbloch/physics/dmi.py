"""The Dzyaloshinskii-Moriya interaction. The weak form gives its boundary condition by itself."""

from dataclasses import dataclass

import ufl
from ufl.core.expr import Expr

from .terms import Term


def _in_3d(grad_u: Expr) -> Expr:
    """Nothing varies along the directions that the mesh lacks."""
    return ufl.as_matrix([[grad_u[i, j] if j < grad_u.ufl_shape[1] else 0 for j in range(3)] for i in range(3)])


@dataclass(eq=False)
class _Chiral(Term):
    strength: Expr
    alpha: Expr
    degree = 2
    local = False

    def stabilisation(self, change: Expr, inertia: Expr) -> Expr:
        # The density is indefinite. This and half of the exchange energy outweigh it.
        return 2 * self.strength**2 / self.alpha * change


class InterfacialDMI(_Chiral):
    """D (u_z ∇·u − u·∇u_z)"""

    name = "dmi_interfacial"

    def density(self, u: Expr, grad_u: Expr) -> Expr:
        g = _in_3d(grad_u)
        return self.strength * sum(u[2] * g[i, i] - u[i] * g[2, i] for i in range(2))


class BulkDMI(_Chiral):
    """D u·(∇×u)"""

    name = "dmi_bulk"

    def density(self, u: Expr, grad_u: Expr) -> Expr:
        g = _in_3d(grad_u)
        return self.strength * ufl.dot(u, ufl.as_vector([g[2, 1] - g[1, 2], g[0, 2] - g[2, 0], g[1, 0] - g[0, 1]]))
