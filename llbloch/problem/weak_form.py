"""The weak form of a model on a space, in the pieces from which the schemes are written.

Everything here is UFL, and evaluates nothing. ⟨v, w⟩ is the integral of v·w times the model's weight. With two
sublattices it is the sum of two such integrals, each with its own weight.
"""

import functools
from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import firedrake as fd
import numpy as np
import ufl
from ufl import Form, dot, grad
from ufl.core.expr import Expr

from ..physics.lookups import Lookup, Schedule
from ..physics.pair import AnyModel, Pair, SublatticeCoupling
from ..physics.placing import joined, placed_operator, placed_term
from ..physics.terms import Operator, Term
from ..physics.whole import Whole
from ..space import COMPONENTS, Space
from ..support.changes import Dependencies
from ..support.coefficients import as_matrix, as_ufl
from ..support.errors import InputError
from .means import Means
from .operators import Operators
from .pinning import PinnedNodes
from .sublattice import Sublattice, joined_jumps, share, sublattices_of, total, weighted_mean

#: Keep a quotient finite where its divisor is zero, and tell a finite number from one that is not.
SMALLEST, LARGEST = 1e-300, 1e300


class LengthPull(NamedTuple):
    """The stiff part of ∂t u, damping (linear − cubic |u|²) u, which pulls the length of u to its equilibrium."""

    linear: Expr
    cubic: Expr
    damping: Expr


Value = TypeVar("Value")


class Links(NamedTuple, Generic[Value]):
    """What ties a sublattice to the other one, as the noise needs to know it. Each is UFL, or its values at spins."""

    #: J over its own weight, and the factor of −u that the coupling adds to its own field if it keeps the lengths.
    coupling: Value
    restoring: Value
    #: kT times its row of the `exchange_dampings`: the factors of its own field and of the other's.
    own_relaxation: Value
    mutual_relaxation: Value


class WeakForm:
    """The pieces of the weak form. A `Problem` has all of them, and evaluates them too.

    Attributes:
        model: The physics.
        space: The finite element space of u and H.
        sublattices: The pieces of the one sublattice of a Model, or of the two of a Pair.
        components: The number of components of u at a node, three for each sublattice.
        pinned: The nodes at which u is held. The forms do not know them, so whatever solves one leaves them out.
        terms: The parts of the energy that have a density.
        operators: The parts of the energy that have none. They are in none of the forms.
        sources: The functions that add to ∂t u, among them the torques of a current. Each is one sublattice's.
        weight: The factor of every density. It is μ0 Ms in SI units, times the thickness or the area if one is given.
            With two sublattices it is the sum of theirs.
        exchange_dampings: The `Pair.exchange_dampings`, or None if there is no exchange relaxation.
        jump: The part of ∇u that lies on the cuts in the mesh, if any source sees it. `lift_jump` brings it up to date.
    """

    def __init__(self, model: AnyModel, space: Space) -> None:
        space.require_unmoved()
        self.model = model
        self.space = space
        self.sublattices = sublattices_of(model, space)
        self.components: int = space.V.value_size
        self.pinned = PinnedNodes(space, model.pinned, [each.presence for each in self.sublattices])
        self.weight = total([each.weight for each in self.sublattices])
        self.sources = [source for each in self.sublattices for source in each.sources]
        self.has_lambda_e = any(each.has_lambda_e for each in self.sublattices)
        self.jump = joined_jumps(self.sublattices)
        self._means = Means(model, space, self.sublattices)

        self.terms: list[Term] = []
        operators: list[Operator] = []
        for each in self.sublattices:
            self.terms += [placed_term(term, each.place, self.share(each)) for term in each.terms]
            operators += [placed_operator(operator, each.place) for operator in each.operators]
        self.exchange_dampings: Expr | None = None
        if isinstance(model, Pair):
            self.terms += model.energy_terms()
            operators += model.operators
            Operators(model.operators).of_user.check(space)
            self.exchange_dampings = model.exchange_dampings()
            self._check_one_time()
        self.operators = Operators(operators)

    def share(self, sublattice: Sublattice) -> Expr:
        """Returns a sublattice's weight over the whole `weight`."""
        return share(sublattice, self.sublattices)

    def spins(self, v: np.ndarray) -> np.ndarray:
        """Returns an array that has a row for each node as one with a row of three for each node and sublattice.

        What works on one vector at a time, such as a turn or a length, takes these rows. It is a view if it can be.
        """
        return v.reshape(-1, COMPONENTS)

    # Typical coefficients, for estimates and preconditioners. With two sublattices they are the weighted means.

    @functools.cached_property
    def alpha(self) -> Expr:
        return weighted_mean(self.sublattices, [each.alpha for each in self.sublattices])

    @functools.cached_property
    def gamma(self) -> Expr:
        return weighted_mean(self.sublattices, [each.gamma for each in self.sublattices])

    @functools.cached_property
    def lambda_e(self) -> Expr:
        dampings = [each.lambda_e for each in self.sublattices]
        has_matrix = any(damping.ufl_shape for damping in dampings)
        return weighted_mean(self.sublattices, list(map(as_matrix, dampings)) if has_matrix else dampings)

    # The field equation, ⟨H, φ⟩ + ⟨δE/δu, φ⟩ = 0.

    def inner(self, v: Expr, phi: Expr) -> Form:
        """Returns ⟨v, φ⟩."""
        products = [each.weight * dot(each.place.of(v), each.place.of(phi)) for each in self.sublattices]
        return total(products) * self.space.dx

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
        damping = self.damping(u)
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
        form = self.inner(self.damped(u, H), chi)
        if self.has_lambda_e:
            form += self.diffusion(H, chi) * self.space.dx_gradient
        return form

    def damped(self, u: Expr, H: Expr) -> Expr:
        """Returns λr H, which includes any exchange relaxation."""
        fields = [each.place.of(H) for each in self.sublattices]
        rates = [each.model.damping(each.place.of(u)) * field for each, field in zip(self.sublattices, fields)]
        if self.exchange_dampings is not None:
            for row in range(len(rates)):
                rates[row] += total([self.exchange_dampings[row, column] * H for column, H in enumerate(fields)])
        return joined(rates)

    def damping(self, u: Expr) -> Expr:
        """Returns λr as a scalar or a matrix. That of two sublattices is 6×6, and includes any exchange relaxation."""
        if len(self.sublattices) == 1:
            return self.sublattices[0].model.damping(u)
        damping = _block_diagonal([each.damping_matrix(each.place.of(u)) for each in self.sublattices])
        if self.exchange_dampings is None:
            return damping
        indices = [divmod(index, COMPONENTS) for index in range(self.components)]
        between = [[self.exchange_dampings[a, b] if i == j else 0 for b, j in indices] for a, i in indices]
        return damping + ufl.as_matrix(between)

    def diffusion(self, H: Expr, chi: Expr) -> Expr:
        """Returns the integrand of ⟨λe ∇H, ∇χ⟩."""
        diffusing = [each for each in self.sublattices if each.has_lambda_e] or self.sublattices
        return total([each.diffusion(each.place.of(H), each.place.of(chi)) for each in diffusing])

    def torque(self, u: Expr, H: Expr, across_cuts: bool = True) -> Expr:
        """Returns −γ u×H plus the sources. With `across_cuts`, the ∇u of the sources includes the `jump`."""
        torques = []
        for each in self.sublattices:
            jump = each.place.of(self.jump.function) if across_cuts and self.jump and each.jump else None
            torques.append(each.torque(each.place.of(u), each.place.of(H), jump))
        return joined(torques)

    def precession(self, u: Expr) -> Expr:
        """Returns the matrix −γ[u]×, which has a block for each sublattice."""
        return _block_diagonal([each.precession(each.place.of(u)) for each in self.sublattices])

    def mobility(self, u: Expr) -> Expr:
        """Returns the matrix λr − γ[u]×, which maps H to its local part of ∂t u."""
        return as_matrix(self.damping(u)) + self.precession(u)

    def turning(self, u: Expr, H: Expr, change: Expr) -> Form:
        """Returns the weighted integral of |u×H| |change|, the torque times the angle, over each sublattice."""
        densities = []
        for each in self.sublattices:
            torque = ufl.cross(each.place.of(u), each.place.of(H))
            own_change = each.place.of(change)
            densities.append(each.weight * ufl.sqrt(dot(torque, torque) * dot(own_change, own_change)))
        return total(densities) * self.space.dx

    def lift_jump(self, u: np.ndarray) -> None:
        """Computes the `jump`, if there is one, from u at this rank's own nodes. It is collective."""
        if self.jump:
            self.jump.update(u)

    # What the history and the explicit path need besides.

    def means(self, u: Expr) -> dict[str, Expr]:
        """Returns the scalar fields whose volume means the history records, by the names of their columns."""
        return self._means.of_whole(u) | self._means.of_sublattices(u)

    def means_of_sublattices(self, u: Expr) -> dict[str, Expr]:
        """Returns those of the `means` that only a Pair has."""
        return self._means.of_sublattices(u)

    def length_pull(self, sublattice: Sublattice) -> LengthPull:
        """Returns the stiff part of a sublattice's ∂t u, which the explicit path takes implicitly.

        The path subtracts it from the whole rate, so the result does not depend on it. Where the damping depends on u,
        its value at any one u will therefore do.
        """
        longitudinal = sublattice.longitudinal
        damping = sublattice.damping_of_length()
        if self.exchange_dampings is not None:
            damping += self.exchange_dampings[sublattice.place.number, sublattice.place.number]
        finite_damping = fd.conditional(abs(damping) < LARGEST, damping, 0)
        return LengthPull(longitudinal.kappa * longitudinal.mu, longitudinal.kappa, finite_damping)

    def node_coefficients(self, sublattice: Sublattice) -> list[Expr]:
        """Returns what the explicit path needs the nodal means of. Both sublattices have equally many.

        They are a sublattice's pull, then with noise its `Model.noise_strengths`, and last a Pair's `Links`.
        """
        coefficients = list(self.length_pull(sublattice))
        noise = self.model.noise
        if not noise:
            return coefficients
        strengths = [each.model.noise_strengths(self.space.single, noise) for each in self.sublattices]
        own = strengths[sublattice.place.number]
        coefficients += own + [ufl.zero()] * (max(map(len, strengths)) - len(own))
        if len(self.sublattices) > 1:
            coefficients += self._links(sublattice, as_ufl(noise.kT))
        return coefficients

    def _links(self, sublattice: Sublattice, kT: Expr) -> Links[Expr]:
        coupling = restoring = own = mutual = ufl.zero()
        for term in self.terms:
            if isinstance(term, SublatticeCoupling):
                coupling = term.strength / self.share(sublattice)
                if term.keeps_lengths:
                    restoring = abs(coupling)
        if self.exchange_dampings is not None:
            number = sublattice.place.number
            own = kT * self.exchange_dampings[number, number]
            mutual = kT * self.exchange_dampings[number, 1 - number]
        return Links(coupling, restoring, own, mutual)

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
        energies = [energy for each in self.sublattices for energy in each.cut_energies]
        return any(energy.dependencies.involve(self.model.driven) for energy in energies)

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
        for each in self.sublattices:
            own = each.place.of(u)
            expressions += [each.model.damping(own), each.lambda_e, each.gamma]
            expressions += [source(own) for source in each.sources]
        if self.exchange_dampings is not None:
            expressions.append(self.exchange_dampings)
        expressions += [held for held in self._held_by_users_operators() if isinstance(held, Expr)]
        return expressions

    def _held_by_users_operators(self) -> list[object]:
        of_sublattices = [operator for each in self.sublattices for operator in each.operators]
        return Operators([*of_sublattices, *self.model.operators]).of_user.attributes()

    def _check_one_time(self) -> None:
        """Refuses a sublattice whose coefficients use a time of their own, which nothing would advance."""
        used = Dependencies(self.expressions(fd.Coefficient(self.space.V)), self.space.comm)
        for each in self.sublattices:
            if each.model.time is not self.model.time and used.involve([each.model.time]):
                raise InputError(f"sublattices.{each.name}.time: is not the Pair's; give both Models the same Constant")

    def hides_pulses(self) -> bool:
        """Returns whether an operator holds the time itself, and so may vary with it in ways that no formula shows."""
        times = [held.time if isinstance(held, Whole) else held for held in self._held_by_users_operators()]
        return any(time is self.model.time for time in times)

    def inputs(self) -> Dependencies:
        """Returns the Constants and Functions that a program may change, which leaves out those that follow t."""
        expressions = [*self.expressions(fd.Coefficient(self.space.V)), self.weight]
        for update in self.model.updates:
            if isinstance(update, Lookup):
                expressions += update.inputs
        return Dependencies(expressions, self.space.comm, ignoring=self.model.driven)


def _block_diagonal(blocks: list[Expr]) -> Expr:
    """Returns the matrix that has one 3×3 block for each sublattice."""
    if len(blocks) == 1:
        return blocks[0]
    indices = [divmod(index, COMPONENTS) for index in range(COMPONENTS * len(blocks))]
    return ufl.as_matrix([[blocks[a][i, j] if a == b else 0 for b, j in indices] for a, i in indices])
