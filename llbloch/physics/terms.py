"""The parts of the energy: the base classes `Term` and `Operator`, and the terms that need no file of their own.

The energy is E(u) = ∫ weight · Σ density(u, ∇u) dx + Σ ½⟨u, Au⟩, with a density for each Term and an A for each
Operator. The effective field is H = −δE/δu. With a Material the weight is μ0 Ms, so a density is in A/m, like H.
The anisotropies are in anisotropy.py, and the Dzyaloshinskii–Moriya interaction is in dmi.py.
"""

from dataclasses import dataclass
from typing import Protocol, TypeGuard

import numpy as np
import ufl
from firedrake import PETSc, VectorFunctionSpace
from ufl import dot, grad, inner, max_value
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.domain import extract_domains


class Term:
    """A part of the energy that has a density. UFL derives the field and the Jacobian from it, for every scheme.

    A subclass must define `density`, and set those of the attributes below whose defaults do not hold for it:

        class Bias(llbloch.Term):
            degree = 2

            def density(self, u, grad_u):
                return 5 * (u[0] - 1) ** 2

        model = llbloch.Model(..., terms=[Bias()])

    The other methods have defaults that follow from the density.

    Attributes:
        degree: The density's degree as a polynomial in u. Crank–Nicolson's energy identity is exact up to it.
        local: False if the density uses ∇u. Only local terms are lumped by nodal quadrature.
        convex: Whether Euler may take the term at the new time. Its energy inequality then holds if the density is
            convex, or if `stabilisation` makes up for it. With False it takes the `secant`, which keeps the
            inequality for any polynomial.
    """

    degree = 4
    local = True
    convex = True

    @property
    def name(self) -> str:
        """The NAME of the history's column `energy_NAME`. By default it is that of the class, in lower case."""
        return type(self).__name__.lower()

    def density(self, u: Expr, grad_u: Expr) -> Expr:
        """Returns the energy per volume, divided by the model's weight, as a scalar UFL expression.

        With a Material that is an energy in J/m³ divided by μ0 Ms.

        Args:
            u: The magnetisation. It may be any UFL expression, and its length need not be 1.
            grad_u: Its gradient. grad_u[i, j] is the derivative of u[i] along x[j], for each axis j of the mesh.
        """
        raise NotImplementedError

    def stabilisation(self, change: Expr, inertia: Expr) -> Expr:
        """Returns the field that Euler subtracts from H, to take a concave part of the density at the old time.

        Args:
            change: uⁿ⁺¹ − uⁿ, in which the result must be linear.
            inertia: 1/(2k‖λr‖) for the step k. The step's own dissipation makes up for that much concavity.
        """
        return ufl.zero(change.ufl_shape)

    def expressions(self, u: Expr) -> list[Expr]:
        """Returns expressions that between them hold all its coefficients, from which the steps are planned."""
        return [self.density(u, grad(u))]

    def variation(self, u: Expr, phi: Expr) -> Expr:
        """Returns the derivative of the density at u in the direction phi."""
        mesh, *_ = extract_domains(phi)
        # UFL differentiates only with respect to a coefficient and along one, and u and phi may be any expressions.
        V = VectorFunctionSpace(mesh, "CG", 1, dim=len(u))
        v = ufl.Coefficient(V)
        direction = ufl.Coefficient(V)
        derivative = ufl.derivative(self.density(v, grad(v)), v, direction)
        return ufl.replace(expand_derivatives(derivative), {v: u, direction: phi})

    def secant(self, new: Expr, old: Expr, phi: Expr) -> Expr:
        """Returns Crank–Nicolson's variation, which is density(new) − density(old) for phi = new − old.

        It is the mean of the `variation` along the chord from old to new, by a Gauss rule that is exact for `degree`.
        """
        points, weights = np.polynomial.legendre.leggauss((self.degree + 1) // 2)
        mean = 0
        for point, weight in zip(points, weights):
            u = float((1 + point) / 2) * new + float((1 - point) / 2) * old
            mean += float(weight / 2) * self.variation(u, phi)
        return mean

    def backward(self, new: Expr, old: Expr, phi: Expr) -> Expr:
        """Returns Euler's variation.

        Together with the `stabilisation`, it is at least density(new) − density(old) for phi = new − old.
        """
        if self.convex:
            return self.variation(new, phi)
        return self.secant(new, old, phi)


class Operator(Protocol):
    """A part of the energy that has no density, such as the demagnetising field's. It must be ½⟨u, Au⟩.

    A is linear and symmetric, or else the energy laws fail. The model's weight is not applied to it, so with a
    Material the energy is in joules. A subclass must have a `name` and define `__call__`:

        class Spring(llbloch.Operator):
            name = "spring"

            def __call__(self, u):
                return 0.1 * u

        model = llbloch.Model(..., operators=[Spring()])

    If the energy can be negative, set `convex = False` too. Euler then takes it at the mean of its two levels, and so
    keeps its inequality. An operator that is stiff and sparse should also have the `matrix` of a `SparseOperator`.

    Attributes:
        name: The NAME of the history's column `energy_NAME`.
    """

    name: str

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """Returns ⟨Au, φ⟩ for each node's φ, which is the gradient of the energy with respect to the values of u.

        Every rank calls it together, so it may communicate.

        Args:
            u: A row for each of this rank's own nodes, with a column for each component. It must not be written to.
                The result has the same shape.
        """


class SparseOperator(Operator, Protocol):
    """An Operator that has a matrix, which the preconditioners take in."""

    def matrix(self, components: int, fields: int = 1) -> PETSc.Mat:
        """Returns A as a matrix.

        Args:
            components: The number of components at a node, on each of which A acts alike.
            fields: The number of fields in the vectors that the matrix acts on. It acts on each rank's first.
        """


def is_convex(operator: Operator) -> bool:
    """Returns whether an operator's energy is never negative, which is so unless it says otherwise."""
    return getattr(operator, "convex", True)


def is_sparse(operator: Operator) -> TypeGuard[SparseOperator]:
    """Returns whether an operator has a matrix."""
    return hasattr(operator, "matrix")


@dataclass(eq=False)
class Exchange(Term):
    """The exchange energy α/2 |∇u|², whose field is ∇·(α ∇u). A Material has α = 2A/(μ0 Ms), in A m."""

    alpha: Expr
    degree = 2
    local = False

    def density(self, u: Expr, grad_u: Expr) -> Expr:
        return self.alpha / 2 * inner(grad_u, grad_u)


@dataclass(eq=False)
class Longitudinal(Term):
    """The energy κ/4 (|u|⁴ − 2μ|u|² + max(μ, 0)²), whose field is κ (μ − |u|²) u.

    It holds |u|² near μ below the Curie point, and near 0 above it, where μ < 0. A Material's κ is in A/m.
    """

    kappa: Expr
    mu: Expr

    def density(self, u: Expr, grad_u: Expr) -> Expr:
        # As a sum of squares it does not cancel when κ is large.
        well = (dot(u, u) - max_value(self.mu, 0)) ** 2
        above_curie = 2 * max_value(-self.mu, 0) * dot(u, u)
        return self.kappa / 4 * (well + above_curie)

    def stabilisation(self, change: Expr, inertia: Expr) -> Expr:
        # Where μ > 0 the part −κμ|u|²/2 is concave, and this moves its field to the old time.
        return self.kappa * max_value(self.mu, 0) * change

    def secant(self, new: Expr, old: Expr, phi: Expr) -> Expr:
        # The paper's ψ. Unlike the mean along the chord, it does not see a rotation as a change of length.
        mean_square = (self.product(new, new) + self.product(old, old)) / 2
        return self.variation_with_square(mean_square, (new + old) / 2, phi)

    def product(self, v: Expr, w: Expr) -> Expr:
        """Returns v·w. The density depends on u only through this product of u with itself."""
        return dot(v, w)

    def variation_with_square(self, square: Expr, u: Expr, phi: Expr) -> Expr:
        """Returns the variation κ (|u|² − μ) u·φ, with `square` in the place of |u|²."""
        return self.kappa * (square - self.mu) * self.product(u, phi)


@dataclass(eq=False)
class Zeeman(Term):
    """The energy −B·u of the applied field B = `strength`. A Material's is in A/m."""

    strength: Expr
    degree = 1

    def density(self, u: Expr, grad_u: Expr) -> Expr:
        return -dot(self.strength, u)
