"""Lets the terms and operators of one magnet act on one of two sublattices, so that none is stated twice.

With two sublattices, u has the three components of the first and then those of the second.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
import ufl
from firedrake import PETSc
from ufl.core.expr import Expr

from ..space import COMPONENTS
from ..support.sparse import from_own_rows, own_rows
from .terms import Exchange, Longitudinal, Operator, SparseOperator, Term, is_convex, is_sparse


@dataclass(frozen=True, eq=False)
class Place:
    """Where a sublattice stands in u, H or any vector like them.

    Attributes:
        number: Its place, from 0.
        count: The number of sublattices.
    """

    number: int
    count: int

    @property
    def columns(self) -> slice:
        """Its columns in an array that has a row for each node."""
        return slice(COMPONENTS * self.number, COMPONENTS * (self.number + 1))

    def of(self, v: Expr) -> Expr:
        """Returns its three entries of a UFL vector, or its three rows of a gradient."""
        if self.count == 1:
            return v
        rows = range(self.columns.start, self.columns.stop)
        if len(v.ufl_shape) == 1:
            return ufl.as_vector([v[i] for i in rows])
        return ufl.as_matrix([[v[i, j] for j in range(v.ufl_shape[1])] for i in rows])

    def alone(self, v: Expr) -> Expr:
        """Returns the whole vector that has v for this sublattice, and zeros for any other."""
        return joined([v if number == self.number else ufl.zero(COMPONENTS) for number in range(self.count)])


def joined(vectors: list[Expr]) -> Expr:
    """Returns the whole vector, from one with three components for each sublattice."""
    if len(vectors) == 1:
        return vectors[0]
    return ufl.as_vector([vector[i] for vector in vectors for i in range(COMPONENTS)])


class PlacedTerm(Term):
    """A term of one sublattice, as a term of the whole u.

    Args:
        term: The term, which knows only three components.
        place: That of its sublattice.
        share: The sublattice's weight over that of the whole, by which every density is multiplied.
    """

    def __init__(self, term: Term, place: Place, share: Expr) -> None:
        self.term = term
        self.place = place
        self.share = share
        self.degree = term.degree
        self.local = term.local
        self.convex = term.convex

    @property
    def name(self) -> str:
        return self.term.name

    def density(self, u: Expr, grad_u: Expr) -> Expr:
        return self.share * self.term.density(self.place.of(u), self.place.of(grad_u))

    def expressions(self, u: Expr) -> list[Expr]:
        return self.term.expressions(self.place.of(u))

    def stabilisation(self, change: Expr, inertia: Expr) -> Expr:
        # This is a field, and the product that tests it has the sublattice's own weight.
        return self.place.alone(self.term.stabilisation(self.place.of(change), inertia))

    def variation(self, u: Expr, phi: Expr) -> Expr:
        return self.share * self.term.variation(*map(self.place.of, (u, phi)))

    def secant(self, new: Expr, old: Expr, phi: Expr) -> Expr:
        return self.share * self.term.secant(*map(self.place.of, (new, old, phi)))

    def backward(self, new: Expr, old: Expr, phi: Expr) -> Expr:
        return self.share * self.term.backward(*map(self.place.of, (new, old, phi)))


class PlacedExchange(PlacedTerm, Exchange):
    """The same for exchange, which schemes know by its class."""


class PlacedLongitudinal(PlacedTerm, Longitudinal):
    """The same for the longitudinal term, which schemes know by its class too."""

    term: Longitudinal

    def product(self, v: Expr, w: Expr) -> Expr:
        return self.term.product(self.place.of(v), self.place.of(w))

    def variation_with_square(self, square: Expr, u: Expr, phi: Expr) -> Expr:
        return self.share * self.term.variation_with_square(square, self.place.of(u), self.place.of(phi))


def placed_term(term: Term, place: Place, share: Expr) -> Term:
    """Returns a sublattice's term as one of the whole u. `PlacedTerm` has the arguments."""
    if place.count == 1:
        return term
    if isinstance(term, Exchange):
        return PlacedExchange(term, place, share)
    if isinstance(term, Longitudinal):
        return PlacedLongitudinal(term, place, share)
    return PlacedTerm(term, place, share)


class PlacedOperator(Operator):
    """An operator of one sublattice, as an operator on the whole u."""

    def __init__(self, operator: Operator, place: Place) -> None:
        self.operator = operator
        self.place = place
        self.name = operator.name
        self.convex = is_convex(operator)

    def __call__(self, u: np.ndarray) -> np.ndarray:
        gradient = np.zeros(u.shape)
        gradient[:, self.place.columns] = self.operator(np.ascontiguousarray(u[:, self.place.columns]))
        return gradient


class PlacedSparseOperator(PlacedOperator):
    """The same for an operator that has a matrix."""

    operator: SparseOperator

    def matrix(self, components: int, fields: int = 1) -> PETSc.Mat:
        """Returns the matrix for so many components at a node, of which each sublattice has an equal part."""
        own = components // self.place.count
        scalar = self.operator.matrix(1, fields)
        block = np.diag(np.arange(components) // own == self.place.number).astype(float)
        # The zeros of each block are stored, as the matrices that this one is added to have them.
        rows = scipy.sparse.kron(own_rows(scalar), block, format="bsr").tocsr()
        return from_own_rows(scalar.comm, rows, components * scalar.getLocalSize()[1], block_size=components)


def placed_operator(operator: Operator, place: Place) -> Operator:
    """Returns a sublattice's operator as one on the whole u."""
    if place.count == 1:
        return operator
    return PlacedSparseOperator(operator, place) if is_sparse(operator) else PlacedOperator(operator, place)
