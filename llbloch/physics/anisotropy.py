"""The crystal's anisotropies: uniaxial, of second and of fourth order, and cubic. A Material's β are in A/m.

Each has a second form for Garanin's equation, in which the length of u is free to change. That form adds the power of
|u| that makes the energy zero along the easy axes at any length, so that the anisotropy leaves the Curie point alone.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import ufl
from ufl import dot, max_value, min_value
from ufl.core.expr import Expr

from ..support.coefficients import Coefficient, as_ufl, numbers, unit_vector
from .terms import Term


@dataclass(eq=False)
class Anisotropy(Term):
    """The energy β/2 (e·u)². A Material has β = −2K/(μ0 Ms).

    Attributes:
        beta: β, which is negative for an easy axis.
        axis: The unit vector e.
        kappa_mu: The longitudinal term's κμ, which only the stabilisation uses.
    """

    beta: Expr
    axis: Expr
    kappa_mu: Expr
    degree = 2

    def density(self, u: Expr, grad_u: Expr) -> Expr:
        return self.beta / 2 * dot(self.axis, u) ** 2

    def stabilisation(self, change: Expr, inertia: Expr) -> Expr:
        # An easy axis is concave. Only as much of it is taken at the old time as the longitudinal term cannot offset.
        offset_above_curie = max_value(-self.kappa_mu, 0)
        offset_below_curie = min_value(max_value(self.kappa_mu, 0), inertia)
        concavity = max_value(-self.beta - (offset_above_curie + offset_below_curie), 0)
        return concavity * dot(self.axis, change) * self.axis


@dataclass(eq=False)
class GaraninAnisotropy(Term):
    """The energy β/2 (e·u)² + max(−β, 0)/2 |u|². It is convex, and so needs no stabilisation."""

    beta: Expr
    axis: Expr
    name = "anisotropy"
    degree = 2

    def density(self, u: Expr, grad_u: Expr) -> Expr:
        return self.beta / 2 * dot(self.axis, u) ** 2 + max_value(-self.beta, 0) / 2 * dot(u, u)


@dataclass(eq=False)
class Anisotropy2(Term):
    """The energy β2/4 (e·u)⁴. A Material has β2 = −4 K2/(μ0 Ms).

    Attributes:
        beta2: β2, which is negative for an easy axis.
        axis: The unit vector e.
        convex: Whether β2 is known not to be negative.
    """

    beta2: Expr
    axis: Expr
    convex: bool = False
    name = "anisotropy2"

    def density(self, u: Expr, grad_u: Expr) -> Expr:
        return self.beta2 / 4 * dot(self.axis, u) ** 4

    def backward(self, new: Expr, old: Expr, phi: Expr) -> Expr:
        if self.convex:
            return self.variation(new, phi)
        # The sign of β2 may vary, and the secant is needed only where it is negative.
        hard = replace(self, beta2=max_value(self.beta2, 0))
        easy = replace(self, beta2=min_value(self.beta2, 0))
        return hard.variation(new, phi) + easy.secant(new, old, phi)


class GaraninAnisotropy2(Anisotropy2):
    """The energy β2/4 (e·u)⁴ + max(−β2, 0)/4 |u|⁴."""

    def density(self, u: Expr, grad_u: Expr) -> Expr:
        return super().density(u, grad_u) + max_value(-self.beta2, 0) / 4 * dot(u, u) ** 2


class CubicPart(NamedTuple):
    """One of the two parts of the cubic anisotropy, strength · invariant."""

    strength: Expr
    invariant: Expr
    #: The invariant's largest value at this length of u, which it has along ⟨111⟩. Its least is 0, along ⟨100⟩.
    largest: Expr


@dataclass(eq=False)
class CubicAnisotropy(Term):
    """The energy β (a₁²a₂² + a₂²a₃² + a₃²a₁²) + β2 a₁²a₂²a₃², with aᵢ = cᵢ·u.

    Attributes:
        beta: β, which for a Material is K_cubic/(μ0 Ms).
        beta2: β2, which is K_cubic2/(μ0 Ms). None leaves that part out, which lowers the degree.
        axes: The matrix whose rows are the crystal's unit vectors cᵢ.
    """

    beta: Expr
    beta2: Expr | None
    axes: Expr
    name = "anisotropy_cubic"
    convex = False

    def __post_init__(self) -> None:
        self.degree = 4 if self.beta2 is None else 6

    def density(self, u: Expr, grad_u: Expr) -> Expr:
        return sum(part.strength * part.invariant for part in self._parts(u))

    def _parts(self, u: Expr) -> list[CubicPart]:
        # The squares of a₁, a₂ and a₃.
        x, y, z = (dot(self.axes[i, :], u) ** 2 for i in range(3))
        parts = [CubicPart(self.beta, invariant=x * y + y * z + z * x, largest=(x + y + z) ** 2 / 3)]
        if self.beta2 is not None:
            parts.append(CubicPart(self.beta2, invariant=x * y * z, largest=(x + y + z) ** 3 / 27))
        return parts


class GaraninCubicAnisotropy(CubicAnisotropy):
    """The cubic energy, plus max(−β, 0) |u|⁴/3 + max(−β2, 0) |u|⁶/27."""

    def density(self, u: Expr, grad_u: Expr) -> Expr:
        parts = self._parts(u)
        return sum(part.strength * part.invariant + max_value(-part.strength, 0) * part.largest for part in parts)


def crystal_frame(axes: Coefficient) -> Expr:
    """Returns three orthonormal rows for two axes. The first is along the first axis, and the second in their plane.

    The rows' signs are arbitrary, since no cubic energy sees them.
    """
    array = numbers(axes)
    if array is not None:
        columns, _ = np.linalg.qr(array.T, mode="complete")
        return as_ufl(columns.T)
    rows = as_ufl(axes)
    first = unit_vector(rows[0, :])
    third = unit_vector(ufl.cross(rows[0, :], rows[1, :]))
    return ufl.as_tensor([first, ufl.cross(third, first), third])
