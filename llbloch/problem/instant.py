"""The pieces of the weak form at one time within a step, with the operators in them. Schemes are written from these."""

import warnings
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from ufl import Form, dot
from ufl.core.expr import Expr

from ..physics.terms import Exchange, Longitudinal, Operator, Term, is_convex
from ..support.errors import InputError
from .assembly import Assembly
from .marks import MASS, MOBILITY, NODE_SUM, STIFFNESS, mark, operator_kind
from .operators import Operators
from .problem import Problem

#: A part of the energy.
Part: TypeAlias = Term | Operator


class Motion(NamedTuple):
    """The arguments of one use of `right_hand_side`."""

    instant: "Instant"
    u: Expr
    H: Expr


class Instant:
    """The Problem at one time within a step. Its pieces are UFL forms, which a scheme adds up to its own.

    Unlike the Problem's own pieces, these include the operators, such as the demagnetising field. So only a scheme's
    `Step` can assemble them. ⟨v, w⟩ is the integral of v·w times the model's weight. Each argument may be any UFL
    vector like u, and `parts` may be any of `self.parts`. By default it is all of them.

    Attributes:
        fraction: The coefficients are taken at tⁿ + fraction · k.
        parts: The parts of the energy, which are the Problem's terms and then its operators.
    """

    def __init__(self, instants: "Instants", fraction: float, copies: dict[Expr, Expr]) -> None:
        self.fraction = fraction
        self.parts: list[Part] = [*instants.problem.terms, *instants.problem.operators]
        self._instants = instants
        self._problem = instants.problem
        self._copies = copies

    def inner(self, v: Expr, phi: Expr) -> Form:
        """Returns ⟨v, φ⟩."""
        return self.now(self._problem.inner(v, phi) + self._note(MASS, v, phi))

    # The field equation, ⟨H, φ⟩ + ⟨δE/δu, φ⟩ = 0.

    def energy(self, u: Expr, parts: Iterable[Part] | None = None) -> Form:
        """Returns the energy at u."""
        terms, operators = self._sorted(parts)
        of_terms = sum(self._problem.term_energy(term, u) for term in terms)
        return self.now(of_terms + self._of_operators(operators, u, u / 2))

    def variation(self, u: Expr, phi: Expr, parts: Iterable[Part] | None = None) -> Form:
        """Returns ⟨δE/δu, φ⟩ at u."""
        terms, operators = self._used(parts)
        of_terms = self._problem.variation(u, phi, terms) + self._note_exchange(terms, u, phi)
        return self.now(of_terms + self._of_operators(operators, u, phi))

    def secant(self, new: Expr, old: Expr, phi: Expr, parts: Iterable[Part] | None = None) -> Form:
        """Returns ⟨δE/δu, φ⟩ between two states, such that φ = new − old gives E(new) − E(old)."""
        terms, operators = self._used(parts)
        mean = (new + old) / 2
        of_terms = self._problem.secant(new, old, phi, terms) + self._note_exchange(terms, mean, phi)
        return self.now(of_terms + self._of_operators(operators, mean, phi))

    def backward(self, new: Expr, old: Expr, phi: Expr, parts: Iterable[Part] | None = None) -> Form:
        """Returns ⟨δE/δu, φ⟩ at the new state, with the secant for each part that is not convex."""
        terms, operators = self._used(parts)
        of_terms = self._problem.backward(new, old, phi, terms) + self._note_exchange(terms, new, phi)
        convex = [operator for operator in operators if is_convex(operator)]
        others = [operator for operator in operators if not is_convex(operator)]
        of_operators = self._of_operators(convex, new, phi) + self._of_operators(others, (new + old) / 2, phi)
        return self.now(of_terms + of_operators)

    def stabilisation(self, change: Expr, u: Expr, k: Expr, phi: Expr) -> Form:
        """Returns ⟨s change, φ⟩, which takes the concave part of the energy explicitly in a step k from u."""
        return self.now(self._problem.stabilisation(change, u, k, phi))

    def length_variation(self, square: Expr, u: Expr, phi: Expr, term: Longitudinal) -> Form:
        """Returns the longitudinal term's variation at u, with `square` in the place of |u|²."""
        self._used([term])
        return self.now(self._problem.integral(term, term.variation_with_square(square, u, phi)))

    # The equation of motion, ⟨∂t u, χ⟩ = right_hand_side(u, H, χ).

    def right_hand_side(self, u: Expr, H: Expr, chi: Expr) -> Form:
        """Returns ⟨λr H, χ⟩ + ⟨λe ∇H, ∇χ⟩ − ⟨γ u×H, χ⟩, plus the sources at u tested with χ."""
        self._instants.motions.append(Motion(self, u, H))
        form = self._problem.right_hand_side(u, H, chi) + self._note(MOBILITY, H, chi)
        jump = self._problem.jump
        if jump:
            of_u = self._instants.assembly.derived(jump.function.function_space(), u, self._lifted_jump)
            form = ufl.replace(form, {jump.function: of_u})
        return self.now(form)

    def relaxation(self, u: Expr, H: Expr, chi: Expr) -> Form:
        """Returns ⟨λr H, χ⟩ + ⟨λe ∇H, ∇χ⟩. With χ = H it is the rate of dissipation."""
        return self.now(self._problem.relaxation(u, H, chi) + self._note(MOBILITY, H, chi))

    def now(self, form: Form) -> Form:
        """Returns any form of the model's coefficients, with those taken at this instant."""
        return ufl.replace(form, self._copies) if self._copies and form else form

    def take_coefficients(self) -> None:
        """Copies the model's coefficients, once they have been brought to this instant."""
        for coefficient, copy in self._copies.items():
            copy.dat.data[...] = coefficient.dat.data_ro

    def _sorted(self, parts: Iterable[Part] | None) -> tuple[list[Term], list[Operator]]:
        """Returns the terms and the operators among some parts."""
        chosen = self.parts if parts is None else list(parts)
        for part in chosen:
            if not any(part is own for own in self.parts):
                raise InputError(f"parts: {part!r} is no part of this model's energy; pick them from `parts`")
        terms = [part for part in chosen if isinstance(part, Term)]
        return terms, [part for part in chosen if not isinstance(part, Term)]

    def _used(self, parts: Iterable[Part] | None) -> tuple[list[Term], list[Operator]]:
        """Does the same, and notes that the field equation has them."""
        terms, operators = self._sorted(parts)
        self._instants.note_field(self, [*terms, *operators])
        return terms, operators

    def _of_operators(self, operators: list[Operator], u: Expr, phi: Expr) -> Form | int:
        """Returns ⟨Au, φ⟩ for the sum A of some operators."""
        if not operators:
            return 0
        space = self._problem.space
        apply = self._instants.taken_at(self, Operators(operators).gradient)
        gradient = self._instants.assembly.derived(space.V, u, apply)
        form = mark(dot(gradient, phi), space.mesh, NODE_SUM)
        for number, operator in enumerate(self._problem.operators):
            if any(operator is chosen for chosen in operators):
                form += self._note(operator_kind(number), u, phi)
        return form

    def _lifted_jump(self, u: np.ndarray) -> np.ndarray:
        assert self._problem.jump
        self._problem.lift_jump(u)
        return self._problem.jump.function.dat.data_ro

    def _note(self, kind: str, v: Expr, test: Expr) -> Form:
        return mark(dot(v, test), self._problem.space.mesh, kind)

    def _note_exchange(self, terms: list[Term], u: Expr, phi: Expr) -> Form | int:
        return self._note(STIFFNESS, u, phi) if any(isinstance(term, Exchange) for term in terms) else 0


class Instants:
    """The instants of one step, and what has been written with them.

    A form is assembled all at once, but the model's coefficients hold one time. So the first instant reads those, and
    each of the others has copies of the ones that change.

    Attributes:
        assembly: What assembles the forms.
        motions: The uses of `right_hand_side` so far.
        of_field: The first instant that was used in the field equation.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.assembly = Assembly(problem)
        self.motions: list[Motion] = []
        self.of_field: Instant | None = None
        self._instants: dict[float, Instant] = {}
        self._used: list[Part] = []
        self._times: dict[Instant, float] = {}

    def at(self, fraction: float) -> Instant:
        """Returns the instant tⁿ + fraction · k."""
        if fraction not in self._instants:
            changing = self.problem.changing_coefficients() if self._instants else []
            self._instants[fraction] = Instant(self, fraction, {original: _copy(original) for original in changing})
        return self._instants[fraction]

    def set_times(self, t: float, k: float) -> None:
        """Brings the coefficients of every instant to its time in the step k from t. It is collective."""
        self._times = {instant: t + instant.fraction * k for instant in self._instants.values()}
        # The first instant comes last, since it reads the model's own coefficients.
        for instant, time in reversed(self._times.items()):
            self.problem.set_time(time)
            instant.take_coefficients()

    def taken_at(self, instant: Instant, apply: Callable[[np.ndarray], np.ndarray]) -> Callable:
        """Returns a function that applies some operators with the model at that instant, since they may read it."""
        first = next(iter(self._instants.values()))
        if instant is first:
            return apply

        def apply_then(u: np.ndarray) -> np.ndarray:
            self.problem.set_time(self._times[instant])
            gradient = apply(u)
            self.problem.set_time(self._times[first])
            return gradient

        return apply_then

    def note_field(self, instant: Instant, parts: Iterable[Part]) -> None:
        """Notes that the field equation has these parts of the energy."""
        self.of_field = self.of_field or instant
        self._used += parts

    def check_complete(self, scheme: str) -> None:
        """Refuses a scheme that leaves out an operator, and warns of other physics that it has not taken from here."""

        def unused(parts: Iterable[Part]) -> list[str]:
            return [part.name for part in parts if not any(part is used for used in self._used)]

        if operators := unused(self.problem.operators):
            raise InputError(
                f"scheme: the form of {scheme} leaves out {', '.join(operators)}; take the field from the "
                "`variation`, `secant` or `backward` of `step.at(...)`, which include the operators"
            )
        missing = unused(self.problem.terms)
        if self.problem.sources and not self.motions:
            missing.append("the sources")
        if missing:
            warnings.warn(
                f"The form of {scheme} does not take these from `step.at(...)`: {', '.join(missing)}. Unless it states "
                "them itself, they are left out.",
                stacklevel=2,
            )


def _copy(coefficient: fd.Constant | fd.Function) -> fd.Constant | fd.Function:
    if isinstance(coefficient, fd.Constant):
        return fd.Constant(np.reshape(coefficient.values(), coefficient.ufl_shape))
    return fd.Function(coefficient.function_space())
