"""The magnetoelastic anisotropy of a cubic crystal under a given strain (Kittel 1949)."""

import math
from dataclasses import dataclass

import numpy as np
import ufl
from ufl import dot, inner
from ufl.core.expr import Expr

from ..support.coefficients import Coefficient, is_zero, numbers
from ..support.errors import InputError
from .terms import Term

#: Eigenvalues that are this close together count as equal. Its powers up to the tenth do not underflow.
LEAST_SPREAD = 1e-30


@dataclass(eq=False)
class Magnetoelastic(Term):
    """The energy B1 Σᵢ εᵢᵢ aᵢ² + B2 Σᵢ≠ⱼ εᵢⱼ aᵢ aⱼ, with aᵢ = cᵢ·u and εᵢⱼ = cᵢ·ε cⱼ.

    Attributes:
        B1, B2: The two constants, which for a Material are divided by μ0 Ms.
        strain: The symmetric matrix ε, along the axes of the mesh.
        axes: The matrix whose rows are the crystal's unit vectors cᵢ.
    """

    B1: Expr
    B2: Expr
    strain: Expr
    axes: Expr
    name = "magnetoelastic"
    degree = 2
    convex = False

    def density(self, u: Expr, grad_u: Expr) -> Expr:
        return dot(u, dot(self.matrix(), u))

    def expressions(self, u: Expr) -> list[Expr]:
        # Entries of the strain may cancel in the density, which interval arithmetic cannot see.
        return [self.B1, self.B2, self.strain, self.axes]

    def matrix(self) -> Expr:
        """Returns the symmetric Q for which the energy is u·Qu."""
        strain = ufl.sym(self.strain)
        Q = self.B2 * strain
        for i in range(3):
            axis = self.axes[i, :]
            stretch = dot(axis, dot(strain, axis))
            Q += (self.B1 - self.B2) * stretch * ufl.outer(axis, axis)
        return Q


class GaraninMagnetoelastic(Magnetoelastic):
    """The energy u·Qu, less |u|² times the smallest eigenvalue of Q. It is zero along the easy axis, and convex."""

    convex = True

    def matrix(self) -> Expr:
        Q = super().matrix()
        return Q - smallest_eigenvalue(Q) * ufl.Identity(3)


def smallest_eigenvalue(matrix: Expr) -> Expr:
    """Returns that of a symmetric 3×3 matrix, by Viète's solution of the cubic.

    The matrix is mean·I + spread·N, where N has the eigenvalues 2 cos(θ + 2πn/3). The usual θ = arccos(det N/2)/3 loses
    half of the digits where two eigenvalues meet, as they do under any uniaxial strain. So the sine of 3θ is found
    too, from the part of N² − 2I that is orthogonal to N.
    """
    mean = ufl.tr(matrix) / 3
    deviator = matrix - mean * ufl.Identity(3)
    spread = _size(deviator)
    N = deviator / ufl.max_value(spread, LEAST_SPREAD)
    square = dot(N, N) - 2 * ufl.Identity(3)
    cosine = inner(square, N) / 6
    sine = _size(square - cosine * N)
    theta = ufl.atan2(sine, cosine) / 3
    return mean + 2 * spread * ufl.cos(theta + 2 * math.pi / 3)


def _size(matrix: Expr) -> Expr:
    """Returns the norm in which N has the size 1."""
    return ufl.sqrt(inner(matrix, matrix) / 6)


def check_strain(strain: Coefficient) -> None:
    """Refuses a strain in UFL that has a shear on only one side of its diagonal. Its key's range judges numbers."""
    if numbers(strain) is not None:
        return
    for i, j in np.ndindex(3, 3):
        if _has_entry(strain, i, j) and not _has_entry(strain, j, i):
            raise InputError(f"strain: must be symmetric, but has its entry {'xyz'[i]}{'xyz'[j]} with 0 opposite it")


def _has_entry(matrix: Coefficient, i: int, j: int) -> bool:
    entry = matrix[i, j] if isinstance(matrix, Expr) else matrix[i][j]
    return not is_zero(entry) and not isinstance(entry, ufl.classes.Zero)
