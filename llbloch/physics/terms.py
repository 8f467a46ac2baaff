"""Energy terms. Each states its density; the schemes get everything else from `Term`."""

from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeGuard

import numpy as np
import ufl
from firedrake import VectorFunctionSpace
from ufl import dot, grad, inner, max_value, min_value
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr


class Term:
    """A contribution to the energy. Subclass it, and define `density`.

    Crank-Nicolson's energy identity holds if the density is a polynomial in u of at most `degree`.
    Euler's inequality holds if the density is convex, if `stabilisation` makes up for it, or with `convex = False`.
    """

    degree = 4
    #: False if the density uses `grad_u`. Only local terms are lumped by nodal quadrature.
    local = True
    #: If False, Euler takes the secant, which keeps its inequality for any polynomial.
    convex = True

    @property
    def name(self) -> str:
        """Names the column `energy_NAME` of the history."""
        return type(self).__name__.lower()

    def density(self, u: Expr, grad_u: Expr) -> Expr:
        """The energy per volume, where grad_u[i, j] is the derivative of u[i] along x[j]."""
        raise NotImplementedError

    def stabilisation(self, change: Expr, inertia: Expr) -> Expr:
        """The field that Euler subtracts from H, linear in change = uⁿ⁺¹ − uⁿ. `inertia` is 1/(2k‖λr‖)."""
        return ufl.zero(3)

    def variation(self, u: Expr, phi: Expr) -> Expr:
        """The derivative of the density at u in the direction phi."""
        # UFL differentiates only with respect to a coefficient, and u may be any expression.
        (test,) = ufl.algorithms.extract_arguments(phi)
        mesh = test.ufl_function_space().mesh().unique()
        v = ufl.Coefficient(VectorFunctionSpace(mesh, "CG", 1, dim=3))
        return ufl.replace(expand_derivatives(ufl.derivative(self.density(v, grad(v)), v, phi)), {v: u})

    def secant(self, new: Expr, old: Expr, phi: Expr) -> Expr:
        """A variation that gives density(new) − density(old) for phi = new − old: its mean between the two."""
        points, weights = np.polynomial.legendre.leggauss((self.degree + 1) // 2)
        return sum(
            float(weight / 2) * self.variation(float((1 + s) / 2) * new + float((1 - s) / 2) * old, phi)
            for s, weight in zip(points, weights)
        )

    def backward(self, new: Expr, old: Expr, phi: Expr) -> Expr:
        """Euler's variation. With the stabilisation, it is at least density(new) − density(old) for phi = new − old."""
        return self.variation(new, phi) if self.convex else self.secant(new, old, phi)


class Operator(Protocol):
    """An energy ½⟨u, Au⟩ that has no density, where A is linear and symmetric.

    Euler's inequality needs A not to be negative, or else the attribute `convex = False`, as for a Term.
    """

    name: str

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """⟨Au, φ⟩ for the φ of each of this rank's own nodes, from u at those nodes. It is collective."""


class SparseOperator(Operator, Protocol):
    """One that the preconditioners take in."""

    def matrix(self, components: int, fields: int = 1) -> Any:
        """A PETSc matrix, for so many components at a node, which on each rank are the first of some `fields`."""


def is_convex(operator: Operator) -> bool:
    return getattr(operator, "convex", True)


def is_sparse(operator: Operator) -> TypeGuard[SparseOperator]:
    return hasattr(operator, "matrix")


@dataclass(eq=False)
class Exchange(Term):
    alpha: Expr
    degree = 2
    local = False

    def density(self, u: Expr, grad_u: Expr) -> Expr:
        return self.alpha / 2 * inner(grad_u, grad_u)


@dataclass(eq=False)
class Longitudinal(Term):
    """κ/4 (|u|⁴ − 2μ|u|² + max(μ, 0)²), which holds |u|² near μ."""

    kappa: Expr
    mu: Expr

    def density(self, u: Expr, grad_u: Expr) -> Expr:
        # As a sum of squares it does not cancel when κ is large.
        return self.kappa / 4 * ((dot(u, u) - max_value(self.mu, 0)) ** 2 + 2 * max_value(-self.mu, 0) * dot(u, u))

    def stabilisation(self, change: Expr, inertia: Expr) -> Expr:
        # Moves κμu to the old time where μ > 0.
        return self.kappa * max_value(self.mu, 0) * change

    def secant(self, new: Expr, old: Expr, phi: Expr) -> Expr:
        # The paper's ψ. Unlike the mean along the chord, it does not see a rotation as a change of length.
        return self.kappa * ((dot(new, new) + dot(old, old)) / 2 - self.mu) * dot((new + old) / 2, phi)


@dataclass(eq=False)
class Anisotropy(Term):
    """β/2 (e·u)². An easy axis (β < 0) is concave, and the longitudinal term's `kappa_mu` offsets part of that."""

    beta: Expr
    axis: Expr
    kappa_mu: Expr
    degree = 2

    def density(self, u: Expr, grad_u: Expr) -> Expr:
        return self.beta / 2 * dot(self.axis, u) ** 2

    def stabilisation(self, change: Expr, inertia: Expr) -> Expr:
        offset = max_value(-self.kappa_mu, 0) + min_value(max_value(self.kappa_mu, 0), inertia)
        return max_value(-self.beta - offset, 0) * dot(self.axis, change) * self.axis


@dataclass(eq=False)
class GaraninAnisotropy(Term):
    """β/2 (e·u)² + max(−β, 0)/2 |u|², which is convex. It leaves the length along an easy axis alone, and so Tc."""

    beta: Expr
    axis: Expr
    name = "anisotropy"
    degree = 2

    def density(self, u: Expr, grad_u: Expr) -> Expr:
        return self.beta / 2 * dot(self.axis, u) ** 2 + max_value(-self.beta, 0) / 2 * dot(u, u)


@dataclass(eq=False)
class Anisotropy2(Term):
    """β2/4 (e·u)⁴. With `garanin` it is zero along an easy axis, at any length."""

    beta2: Expr
    axis: Expr
    garanin: bool = False
    #: Whether β2 is known not to be negative.
    convex: bool = False

    def density(self, u: Expr, grad_u: Expr) -> Expr:
        shift = max_value(-self.beta2, 0) / 4 * dot(u, u) ** 2 if self.garanin else 0
        return self.beta2 / 4 * dot(self.axis, u) ** 4 + shift

    def backward(self, new: Expr, old: Expr, phi: Expr) -> Expr:
        if self.convex:
            return self.variation(new, phi)
        hard, easy = (replace(self, beta2=part(self.beta2, 0)) for part in (max_value, min_value))
        return hard.variation(new, phi) + easy.secant(new, old, phi)


@dataclass(eq=False)
class CubicAnisotropy(Term):
    """With aᵢ = cᵢ·u. With `garanin`, each of its two parts is zero along its easy axes, at any length."""

    beta: Expr
    beta2: Expr | None
    axes: Expr
    garanin: bool = False
    name = "anisotropy_cubic"
    convex = False

    def __post_init__(self) -> None:
        self.degree = 4 if self.beta2 is None else 6

    def density(self, u: Expr, grad_u: Expr) -> Expr:
        x, y, z = (dot(self.axes[i, :], u) ** 2 for i in range(3))
        parts = [(self.beta, x * y + y * z + z * x, (x + y + z) ** 2 / 3)]
        parts += [] if self.beta2 is None else [(self.beta2, x * y * z, (x + y + z) ** 3 / 27)]
        return sum(beta * shape + (max_value(-beta, 0) * most if self.garanin else 0) for beta, shape, most in parts)


@dataclass(eq=False)
class Zeeman(Term):
    field: Expr
    degree = 1

    def density(self, u: Expr, grad_u: Expr) -> Expr:
        return -dot(self.field, u)
