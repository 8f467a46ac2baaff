"""The weak form of a model on a space, in the pieces from which the schemes are written.

Everything here is UFL, and evaluates nothing. ⟨v, w⟩ is the integral of v·w times the model's weight.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl import Form, cross, dot, grad, inner
from ufl.core.expr import Expr

from ..physics.cuts.crossing import Crossing
from ..physics.cuts.gradient import with_gradient
from ..physics.lookups import Lookup, Schedule
from ..physics.model import Model
from ..physics.terms import Longitudinal, Term
from ..space import Space
from ..support.changes import Dependencies
from ..support.coefficients import as_matrix, as_ufl, is_zero, scaled
from .operators import Operators
from .pinning import PinnedNodes

#: Keep a quotient finite where its divisor is zero, and tell a finite number from one that is not.
SMALLEST, LARGEST = 1e-300, 1e300


class LengthPull(NamedTuple):
    """The stiff part of ∂t u, damping (linear − cubic |u|²) u, which pulls the length of u to its equilibrium."""

    linear: Expr
    cubic: Expr
    damping: Expr


class WeakForm:
    """The pieces of the weak form. A `Problem` has all of them, and evaluates them too.

    Attributes:
        model: The physics.
        space: The finite element space of u and H.
        components: The number of components of u at a node.
        pinned: The nodes at which u is held. The forms do not know them, so whatever solves one leaves them out.
        terms: The parts of the energy that have a density.
        operators: The parts of the energy that have none. They are in none of the forms.
        sources: The functions of u that add to ∂t u, among them the torques of a current.
        weight: The factor of every integral. It is μ0 Ms in SI units, times the thickness or the area if one is given.
    """

    def __init__(self, model: Model, space: Space) -> None:
        space.require_unmoved()
        self.model = model
        self.space = space
        self.components: int = space.V.value_size
        self.pinned = PinnedNodes(space, model.pinned)
        self.terms = model.energy_terms()
        self.sources = model.source_terms(space.dim)

        weight = model.weight if space.section is None else scaled(model.weight, space.section)
        self.weight = as_ufl(weight)
        self.alpha = as_ufl(model.alpha)
        self.gamma = as_ufl(model.gamma)
        self.lambda_e = as_ufl(model.lambda_e)
        self.has_lambda_e = not is_zero(model.lambda_e)

        crossing = Crossing(model, space, self.terms, self.sources, self.weight)
        self.operators = Operators([*model.operators, *crossing.energies])
        self.operators.of_user.check(space)
        #: The part of ∇u that lies on the cuts in the mesh, if any source sees it. `lift_jump` brings it up to date.
        self.jump = crossing.jump
        self._cut_energies = crossing.energies

    # The field equation, ⟨H, φ⟩ + ⟨δE/δu, φ⟩ = 0.

    def inner(self, v: Expr, phi: Expr) -> Form:
        """Returns ⟨v, φ⟩."""
        return self.weight * dot(v, phi) * self.space.dx

    def measure(self, term: Term) -> fd.Measure:
        """Returns a term's quadrature rule. The energy laws hold because its energy and its field share it."""
        return self.space.dx if term.local else self.space.dx_gradient

    def integral(self, term: Term, integrand: Expr) -> Form:
        """Returns the weighted integral of a term's density, or of a derivative of that."""
        return self.weight * integrand * self.measure(term)

    def term_energy(self, term: Term, u: Expr) -> Form:
        """Returns the energy of one term at u."""
        return self.integral(term, term.density(u, grad(u)))

    def variation(self, u: Expr, phi: Expr, terms: Sequence[Term] | None = None) -> Form:
        """Returns ⟨δE/δu, φ⟩ at u, for these terms or for all."""
        return sum(self.integral(term, term.variation(u, phi)) for term in self._chosen(terms))

    def secant(self, new: Expr, old: Expr, phi: Expr, terms: Sequence[Term] | None = None) -> Form:
        """Returns ⟨δE/δu, φ⟩ between two states, such that φ = new − old gives E(new) − E(old)."""
        return sum(self.integral(term, term.secant(new, old, phi)) for term in self._chosen(terms))

    def backward(self, new: Expr, old: Expr, phi: Expr, terms: Sequence[Term] | None = None) -> Form:
        """Returns ⟨δE/δu, φ⟩ at the new state, with the secant for each term that is not convex."""
        return sum(self.integral(term, term.backward(new, old, phi)) for term in self._chosen(terms))

    def _chosen(self, terms: Sequence[Term] | None) -> Sequence[Term]:
        return self.terms if terms is None else terms

    def stabilisation(self, change: Expr, u: Expr, k: Expr, phi: Expr) -> Form:
        """Returns ⟨s change, φ⟩, which takes the concave part of the energy explicitly in a step k from u."""
        damping = self.model.damping(u)
        if damping.ufl_shape:
            # The largest row sum bounds the norm, and equals it for a diagonal matrix.
            indices = range(self.components)
            row_sums = [sum(abs(damping[i, j]) for j in indices) for i in indices]
            damping = functools.reduce(ufl.max_value, row_sums)
        inertia = 1 / ufl.max_value(2 * k * damping, SMALLEST)
        return sum(self.inner(term.stabilisation(change, inertia), phi) for term in self.terms)

    # The equation of motion, ⟨∂t u, χ⟩ = right_hand_side(u, H, χ).

    def right_hand_side(self, u: Expr, H: Expr, chi: Expr) -> Form:
        """Returns ⟨λr H, χ⟩ + ⟨λe ∇H, ∇χ⟩ − ⟨γ u×H, χ⟩, plus the sources tested with χ."""
        return self.relaxation(u, H, chi) + self.inner(self.torque(u, H), chi)

    def relaxation(self, u: Expr, H: Expr, chi: Expr) -> Form:
        """Returns ⟨λr H, χ⟩ + ⟨λe ∇H, ∇χ⟩. With χ = H it is the rate of dissipation."""
        form = self.inner(self.model.damping(u) * H, chi)
        if self.has_lambda_e:
            form += self.diffusion(H, chi) * self.space.dx_gradient
        return form

    def diffusion(self, H: Expr, chi: Expr) -> Expr:
        """Returns the integrand of ⟨λe ∇H, ∇χ⟩."""
        return self.weight * inner(self.lambda_e * grad(H), grad(chi))

    def torque(self, u: Expr, H: Expr, across_cuts: bool = True) -> Expr:
        """Returns −γ u×H plus the sources. With `across_cuts`, the ∇u of the sources includes the `jump`."""
        if across_cuts and self.jump:
            gradient = grad(u) + self.jump.function
            sources = [with_gradient(source, self.space, u, gradient) for source in self.sources]
        else:
            sources = [source(u) for source in self.sources]
        return sum(sources, -self.gamma * cross(u, H))

    def mobility(self, u: Expr) -> Expr:
        """Returns the matrix λr − γ[u]×, which maps H to its local part of ∂t u."""
        cross_u = ufl.as_matrix([[0, -u[2], u[1]], [u[2], 0, -u[0]], [-u[1], u[0], 0]])
        return as_matrix(self.model.damping(u)) - self.gamma * cross_u

    def lift_jump(self, u: np.ndarray) -> None:
        """Computes the `jump`, if there is one, from u at this rank's own nodes. It is collective."""
        if self.jump:
            self.jump.update(u)

    # What the history and the explicit path need besides.

    def means(self, u: Expr) -> dict[str, Expr]:
        """Returns the scalar fields whose volume means the history records, by the names of their columns."""
        means = dict(zip(("ux", "uy", "uz"), u))
        means["u_length"] = fd.sqrt(dot(u, u))
        means |= self.model.observables
        if not is_zero(self.model.applied_field):
            means |= zip(("Hx", "Hy", "Hz"), as_ufl(self.model.applied_field))
        return means

    def length_pull(self) -> LengthPull:
        """Returns the stiff part of ∂t u, which the explicit path takes implicitly.

        The path subtracts it from the whole rate, so the result does not depend on it. Where the damping depends on u,
        its value at any one u will therefore do.
        """
        (longitudinal,) = (term for term in self.terms if isinstance(term, Longitudinal))
        axis = ufl.unit_vector(0, self.components)
        damping = dot(axis, self.model.damping(axis) * axis)
        finite_damping = fd.conditional(abs(damping) < LARGEST, damping, 0)
        return LengthPull(longitudinal.kappa * longitudinal.mu, longitudinal.kappa, finite_damping)

    def node_coefficients(self) -> list[Expr]:
        """Returns the length's pull, and with noise its strengths. The explicit path needs their means at each node."""
        coefficients = list(self.length_pull())
        if self.model.noise:
            coefficients += self.model.noise_strengths(self.space)
        return coefficients

    # The coefficients.

    def set_time(self, t: float) -> None:
        """Brings every coefficient to the time t. It is collective."""
        self.model.set_time(t)

    def set_time_without_tables(self, t: float) -> bool:
        """Does the same for a caller that evaluates the model's tables itself, and spares their cost where it can.

        Returns:
            Whether any coefficient but the time may have been written to.
        """
        if self._tables_have_readers:
            self.set_time(t)
            return True
        self.model.time.dat.data[:] = t
        if self.model.heat:
            self.model.heat(t)
        return self.model.heat is not None

    @functools.cached_property
    def _tables_have_readers(self) -> bool:
        """Whether an update of the user's own, or an energy on a cut, may read what the tables write."""
        if self._has_other_updates():
            return True
        return any(energy.dependencies.involve(self.model.driven) for energy in self._cut_energies)

    def _has_other_updates(self) -> bool:
        """Returns whether `set_time` calls more than the tables and the heat equation, and so may write to anything."""
        model = self.model
        return any(not isinstance(update, Schedule | Lookup) and update is not model.heat for update in model.updates)

    def changing_coefficients(self) -> list[Expr]:
        """Returns the Constants and Functions that `set_time` may write to."""
        changing = list(self.model.driven)
        if self._has_other_updates():
            inputs = self.inputs()
            changing += [*inputs.constants, *inputs.functions]
        return changing

    def expressions(self, u: Expr) -> list[Expr]:
        """Returns expressions in u that between them hold every coefficient."""
        expressions = [expression for term in self.terms for expression in term.expressions(u)]
        if self.model.noise:
            expressions.append(as_ufl(self.model.noise.kT))
        expressions += [self.model.damping(u), self.lambda_e, self.gamma]
        expressions += [source(u) for source in self.sources]
        expressions += [held for held in self.operators.of_user.attributes() if isinstance(held, Expr)]
        return expressions

    def hides_pulses(self) -> bool:
        """Returns whether an operator holds the time itself, and so may vary with it in ways that no formula shows."""
        times = [held.time if isinstance(held, Model) else held for held in self.operators.of_user.attributes()]
        return any(time is self.model.time for time in times)

    def inputs(self) -> Dependencies:
        """Returns the Constants and Functions that a program may change, which leaves out those that follow t."""
        expressions = [*self.expressions(fd.Coefficient(self.space.V)), self.weight]
        for update in self.model.updates:
            if isinstance(update, Lookup):
                expressions += update.inputs
        return Dependencies(expressions, self.space.comm, ignoring=self.model.driven)
