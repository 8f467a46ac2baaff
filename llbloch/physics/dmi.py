"""The Dzyaloshinskii–Moriya interaction (DMI). The weak form gives its boundary condition by itself."""

from dataclasses import dataclass

import ufl
from ufl.core.expr import Expr

from .terms import Term


@dataclass(eq=False)
class DMI(Term):
    """What the two kinds of DMI share.

    Attributes:
        strength: D. For a Material it is the constant in J/m² divided by μ0 Ms, and so in A.
        alpha: The exchange term's α, which only the stabilisation uses.
    """

    strength: Expr
    alpha: Expr
    degree = 2
    local = False

    def stabilisation(self, change: Expr, inertia: Expr) -> Expr:
        # The density is indefinite. By Young's inequality, this and half of the exchange energy outweigh it.
        return 2 * self.strength**2 / self.alpha * change


class InterfacialDMI(DMI):
    """The energy D (u_z ∇·u − u·∇u_z) of a film whose normal is z. It favours Néel walls of one handedness."""

    name = "dmi_interfacial"

    def density(self, u: Expr, grad_u: Expr) -> Expr:
        g = _in_3d(grad_u)
        # The derivatives along z cancel, which leaves those along x and y.
        return self.strength * sum(u[2] * g[i, i] - u[i] * g[2, i] for i in range(2))


class BulkDMI(DMI):
    """The energy D u·(∇×u). It favours helices, which are right-handed for D > 0."""

    name = "dmi_bulk"

    def density(self, u: Expr, grad_u: Expr) -> Expr:
        g = _in_3d(grad_u)
        curl = ufl.as_vector([g[2, 1] - g[1, 2], g[0, 2] - g[2, 0], g[1, 0] - g[0, 1]])
        return self.strength * ufl.dot(u, curl)


def _in_3d(grad_u: Expr) -> Expr:
    """Returns the gradient with a column for each of x, y and z. Nothing varies along an axis that the mesh lacks."""
    components, dim = grad_u.ufl_shape
    zeros = [0] * (3 - dim)
    return ufl.as_matrix([[grad_u[i, j] for j in range(dim)] + zeros for i in range(components)])
