"""The weak form of a model on a space, in the pieces from which the schemes are written."""

import firedrake as fd
import ufl
from ufl import Form, cross, dot, grad, inner
from ufl.core.expr import Expr

from ..space import Space
from ..support.changes import Dependencies
from ..support.coefficients import as_matrix, as_ufl, is_zero, scaled
from .cuts.crossing import Crossing
from .cuts.gradient import with_gradient
from .lookups import Lookup
from .model import Model
from .terms import Operator, Term


class Equation:
    def __init__(self, model: Model, space: Space) -> None:
        space.require_unmoved()
        self.model, self.space = model, space
        self.terms, self.sources = model.energy_terms(), model.source_terms(space.dim)
        weight = model.weight if space.section is None else scaled(model.weight, space.section)
        self.weight, self.gamma = as_ufl(weight), as_ufl(model.gamma)
        self.alpha, self.lambda_e = as_ufl(model.alpha), as_ufl(model.lambda_e)
        self.has_lambda_e = not is_zero(model.lambda_e)
        self.crossing = Crossing(model, space, self.terms, self.sources, self.weight)
        self.operators: list[Operator] = [*model.operators, *self.crossing.energies]
        self.energy_names = [f"energy_{part.name}" for parts in (self.terms, self.operators) for part in parts]

    def measure(self, term: Term) -> fd.Measure:
        """The energy laws hold because a term's energy and its field share one quadrature rule."""
        return self.space.dx if term.local else self.space.dx_gradient

    def inner(self, v: Expr, chi: Expr) -> Form:
        """⟨v, χ⟩"""
        return self.weight * dot(v, chi) * self.space.dx

    def variation(self, u: Expr, phi: Expr) -> Form:
        """⟨δE/δu, φ⟩"""
        return sum(self.weight * term.variation(u, phi) * self.measure(term) for term in self.terms)

    def secant(self, new: Expr, old: Expr, phi: Expr) -> Form:
        """⟨δE/δu, φ⟩ between two states, such that φ = new − old gives E(new) − E(old)."""
        return sum(self.weight * term.secant(new, old, phi) * self.measure(term) for term in self.terms)

    def backward(self, new: Expr, old: Expr, phi: Expr) -> Form:
        """⟨δE/δu, φ⟩ at the new state, or the secant for a term that is not convex."""
        return sum(self.weight * term.backward(new, old, phi) * self.measure(term) for term in self.terms)

    def stabilisation(self, change: Expr, u: Expr, k: Expr, phi: Expr) -> Form:
        """⟨s change, φ⟩, which takes the concave part of the energy explicitly in a step k from u."""
        damping = self.model.damping(u)
        if damping.ufl_shape:
            # The largest row sum bounds the norm, and equals it for a diagonal matrix.
            rows = [sum(abs(damping[i, j]) for j in range(3)) for i in range(3)]
            damping = ufl.max_value(rows[0], ufl.max_value(rows[1], rows[2]))
        inertia = 1 / ufl.max_value(2 * k * damping, 1e-300)
        return sum(self.inner(term.stabilisation(change, inertia), phi) for term in self.terms)

    def relaxation(self, u: Expr, H: Expr, chi: Expr) -> Form:
        """⟨λr H, χ⟩ + ⟨λe ∇H, ∇χ⟩. With χ = H it is the rate of dissipation."""
        form = self.inner(self.model.damping(u) * H, chi)
        if self.has_lambda_e:
            form += self.diffusion(H, chi) * self.space.dx_gradient
        return form

    def diffusion(self, H: Expr, chi: Expr) -> Expr:
        """The integrand of ⟨λe ∇H, ∇χ⟩"""
        return self.weight * inner(self.lambda_e * grad(H), grad(chi))

    def torque(self, u: Expr, H: Expr, across_cuts: bool = True) -> Expr:
        """−γ u×H and the sources. With `across_cuts` their ∇u includes `crossing.jump`, which a solver updates."""
        if across_cuts and self.crossing.jump:
            gradient = grad(u) + self.crossing.jump.function
            sources = [with_gradient(source, self.space, u, gradient) for source in self.sources]
        else:
            sources = [source(u) for source in self.sources]
        return sum(sources, -self.gamma * cross(u, H))

    def rate(self, u: Expr, H: Expr, chi: Expr) -> Form:
        """⟨∂t u, χ⟩ as the equation of motion gives it."""
        return self.relaxation(u, H, chi) + self.inner(self.torque(u, H), chi)

    def means(self, u: Expr) -> dict[str, Expr]:
        """The fields whose volume means the history records. The nameless one gives the volume."""
        means = {"ux": u[0], "uy": u[1], "uz": u[2], "u_length": fd.sqrt(dot(u, u)), **self.model.observables, "": 1}
        field = self.model.applied_field
        return means if is_zero(field) else means | dict(zip(("Hx", "Hy", "Hz"), as_ufl(field)))

    def pieces(self, u: Expr) -> list[Expr]:
        """Expressions that between them hold every coefficient."""
        densities = [term.density(u, grad(u)) for term in self.terms]
        noise = [as_ufl(self.model.noise.kT)] if self.model.noise else []
        return [
            *densities,
            *noise,
            self.model.damping(u),
            self.lambda_e,
            self.gamma,
            *(source(u) for source in self.sources),
        ]

    def inputs(self) -> Dependencies:
        """The Constants and Functions that a program may change, which are not those that follow the time."""
        model = self.model
        looked_up = [given for update in model.updates if isinstance(update, Lookup) for given in update.inputs]
        expressions = [*self.pieces(fd.Coefficient(self.space.V)), self.weight, *looked_up]
        return Dependencies(expressions, self.space.comm, ignoring=model.driven)

    def mobility(self, u: Expr) -> Expr:
        """The matrix λr − γ[u]×, which maps H to its local part of ∂t u."""
        cross_u = ufl.as_matrix([[0, -u[2], u[1]], [u[2], 0, -u[0]], [-u[1], u[0], 0]])
        return as_matrix(self.model.damping(u)) - self.gamma * cross_u
