"""The scalar fields whose volume means the history records."""

import functools
import math

import firedrake as fd
import ufl
from ufl import dot
from ufl.core.expr import Expr

from ..physics.grains import U_COLUMNS
from ..physics.pair import AnyModel
from ..physics.pair_keys import NEEL
from ..space import Space
from ..support.coefficients import as_ufl, is_zero
from .sublattice import Sublattice, weighted_mean


class Means:
    """States those fields in UFL, by the names of their columns."""

    def __init__(self, model: AnyModel, space: Space, sublattices: list[Sublattice]) -> None:
        self._model = model
        self._space = space
        self._sublattices = sublattices

    def of_whole(self, u: Expr) -> dict[str, Expr]:
        """Returns those that every magnet has.

        With two sublattices, u is the net moment over the sum of the two Ms, and its length the like mean of theirs.
        """
        mean = functools.partial(weighted_mean, self._sublattices)
        vectors = [each.place.of(u) for each in self._sublattices]
        means = dict(zip(U_COLUMNS, mean(vectors)))
        means["u_length"] = mean([fd.sqrt(dot(vector, vector)) for vector in vectors])
        means |= self._model.observables
        applied_fields = [each.model.applied_field for each in self._sublattices]
        if not is_zero(applied_fields):
            means |= zip(("Hx", "Hy", "Hz"), mean(list(map(as_ufl, applied_fields))))
        return means

    def of_sublattices(self, u: Expr) -> dict[str, Expr]:
        """Returns those that only a Pair has. Each is taken over the cells that have its sublattices."""
        if len(self._sublattices) == 1:
            return {}
        *of_each, of_both = self._weights
        first, second = vectors = [each.place.of(u) for each in self._sublattices]
        means: dict[str, Expr] = {}
        for each, vector, weight in zip(self._sublattices, vectors, of_each):
            means |= {f"{each.name}_{column}": weight * entry for column, entry in zip(U_COLUMNS, vector)}
            means[f"{each.name}_u_length"] = weight * fd.sqrt(dot(vector, vector))
        return means | {f"{NEEL}_{column}": of_both * entry for column, entry in zip(U_COLUMNS, (first - second) / 2)}

    @functools.cached_property
    def _weights(self) -> list[Expr]:
        """The factors that turn a mean over the magnet into one over the cells of each sublattice, and of both."""
        present = [ufl.as_ufl(1) if each.presence is None else each.presence for each in self._sublattices]
        if all(each.presence is None for each in self._sublattices):
            return [*present, ufl.as_ufl(1)]
        dx = self._space.dx
        volume = fd.assemble(1 * dx)
        indicators = [*present, math.prod(present)]
        return [each * fd.Constant(volume / (fd.assemble(each * dx) or math.inf)) for each in indicators]
