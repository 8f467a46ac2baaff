"""The stages of one explicit step, in NumPy. The compiled backend has the same in C, fused with the equation.

The rate is split into G, the stiff pull on the length of u, and F, the rest. G is implicit, and needs only the root of
a cubic for each spin, which is each sublattice at each node. In Cartesian components its stiff direction would turn
within a step, which costs order. So a spin that is well away from u = 0 is *polar* for that step, and steps a direction
and a length. Any other steps u itself.

Exchange relaxation passes the pull on one sublattice's length to the other's. Where both are polar, that is part of G
too, and the two cubics are solved together. The other sublattice at a spin's node is its *partner*.

Arrays of the stepped variables have a row for each spin: the vector's components, and then the polar length.
"""

from typing import NamedTuple

import numpy as np

from ...problem.problem import Problem
from ...problem.reference import NodeCoefficients, Stages
from ...space import COMPONENTS
from ...support.arrays import dots, largest_components
from ..control import EPSILON
from .tableau import TABLEAU

#: A spin is polar if its equilibrium |u|² exceeds ORDERED, and its |u|² is at least the fraction LONG of that.
ORDERED, LONG = 0.01, 0.25
#: A spin with no damping is polar if its |u|² exceeds this. It then keeps its length exactly, whatever that is.
NOT_ZERO = 1e-12
#: Newton's method converges quadratically, so after a change of this relative size it has reached rounding.
NEWTON_TOLERANCE, MAX_ITERATIONS = 1e-8, 50
#: A stiff length forgets its error, which the embedded method does not know. So its estimate is divided by
#: 1 + (its decay in the implicit part of a stage)/FORGETTING.
FORGETTING = 16
#: A short u that only follows a field, as a paramagnet's does, may have an error of up to this fraction of its length.
#: That error stays a few percent of its motion at any step, and never adds up.
FOLLOWING = 0.01
#: Keeps a quotient finite where its divisor is zero.
SMALLEST = 1e-300


def stages_for(problem: Problem) -> Stages:
    """Returns the backend's own stages if it has any, and else the plain ones."""
    return problem.backend.fused_stages(*TABLEAU) or PlainStages(problem)


class NodeMatrix(NamedTuple):
    """A matrix at each node, on one number for each of its spins. Each spin holds its own row."""

    own: np.ndarray
    #: The factor of the partner's number, which is zero if there is only one sublattice.
    mutual: np.ndarray
    #: The number of each spin's partner, or its own if it has none.
    partner: np.ndarray

    def times(self, x: np.ndarray) -> np.ndarray:
        return self.own * x + self.mutual * x[self.partner]

    def times_diagonal(self, x: np.ndarray) -> "NodeMatrix":
        return self._replace(own=self.own * x, mutual=self.mutual * x[self.partner])

    def squared(self) -> "NodeMatrix":
        own, mutual, partner = self
        return self._replace(own=own**2 + mutual * mutual[partner], mutual=mutual * (own + own[partner]))

    def solve_shifted(self, factor: float, load: np.ndarray) -> np.ndarray:
        """Returns the x for which x + factor · times(x) is the load."""
        own, mutual, partner = 1 + factor * self.own, factor * self.mutual, self.partner
        eliminated = mutual / own[partner]
        return (load - eliminated * load[partner]) / (own - eliminated * mutual[partner])


class PlainStages:
    """The stages for any Problem with a diagonal mass matrix. `Stages` documents the methods."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        spins = problem.space.owned * problem.space.sublattices
        self.errors = np.zeros((spins, 2))
        self._partner = np.arange(spins).reshape(-1, problem.space.sublattices)[:, ::-1].ravel()
        #: [F or G, stage, spin, variable]
        self._rates = np.zeros((2, len(TABLEAU.stages), spins, COMPONENTS + 1))

    def begin(self, u: np.ndarray, t: float) -> float:
        self._pull = pull = self.problem.backend.node_coefficients(t)
        u = self.problem.spins(u)
        square = dots(u, u)
        is_ordered = pull.linear > ORDERED * pull.cubic
        is_long = pull.cubic * square > LONG * pull.linear
        is_undamped = (pull.damping == 0) & (square > NOT_ZERO)
        self._polar = (is_ordered & is_long) | is_undamped

        self._start = np.column_stack([u, np.sqrt(square)])
        #: u at the latest stage, its length, and the length of the stepped vector.
        self._u = u
        self._length = self._size = np.sqrt(square)
        self._rates[:] = 0
        direction = u / np.maximum(self._size, SMALLEST)[:, None]
        self._damping = self._damping_of_lengths(direction)
        self._store_implicit_part(0, self._damping.times(_field_of_length(pull, self._length)), direction)
        return self._evaluate(0, t)

    def stage(self, number: int, t: float, k: float) -> float:
        self._pull = pull = self.problem.backend.node_coefficients(t)
        weights = TABLEAU.stages[number]
        h = k * weights[1, number]
        y = self._start + self._combination(weights, k)
        vector = y[:, :-1]

        # The pull is along u, so the stage has the direction of the stepped vector, and only its length is unknown.
        self._size = np.sqrt(dots(vector, vector))
        known = np.where(self._polar, y[:, -1], self._size)
        guess = np.where(self._polar, self._length, self._size)
        direction = vector / np.maximum(self._size, SMALLEST)[:, None]
        self._damping = self._damping_of_lengths(direction)
        self._length = _solve_cubics(known, h, self._damping, pull, guess)

        self._u = self._length[:, None] * direction
        self._store_implicit_part(number, (self._length - known) / h, direction)
        return self._evaluate(number, t)

    def finish(self, k: float, slack: float) -> tuple[np.ndarray, dict[str, float]]:
        pull, polar, r = self._pull, self._polar, self._length
        h = k * TABLEAU.stages[-1][1, -1]
        slope = pull.linear - np.where(polar, 3, 1) * pull.cubic * r**2
        decay = self._damping.times_diagonal(np.minimum(h * slope, 0))
        u = self._new_state(self._combination(TABLEAU.remainder, k), decay)

        estimate = self._combination(TABLEAU.error, k)
        follows_field = _follows_field(pull, self._u, r, last_F=self._rates[0, -1, :, :-1])
        of_vector = largest_components(estimate[:, :-1]) - follows_field * np.minimum(slack, FOLLOWING * r)
        of_length = np.abs(decay.solve_shifted(-1 / FORGETTING, estimate[:, -1])) - (slack + 4 * EPSILON) * r
        self.errors[:, 0] = np.maximum(np.maximum(of_vector, 0), of_length)
        self.errors[:, 1] = polar * of_vector
        # As a copy it is no view, and can be frozen.
        return self._by_node(u).copy(), self._extremes(u)

    def _evaluate(self, stage: int, t: float) -> float:
        """Stores F at the latest stage, and returns this rank's share of the dissipation."""
        u, polar = self._u, self._polar
        rest = self.problem.spins(self.problem.rate(self._by_node(u), t)) - self._pull.pull(u)
        per_length = polar / np.where(polar, self._length, 1)
        radial = per_length * dots(u, rest)
        from_partner = self._damping.mutual * _field_of_length(self._pull, self._length)[self._partner]
        # The stepped vector of a polar spin drifts from the length of u, and must turn as fast all the same.
        stretch = np.where(polar, self._size * per_length, 1)
        F = self._rates[0, stage]
        F[:, :-1] = stretch[:, None] * (rest - (radial * per_length)[:, None] * u)
        F[:, -1] = radial - from_partner
        return self.problem.dissipation(self._by_node(u), t) / self.problem.space.comm.size

    def _by_node(self, spins: np.ndarray) -> np.ndarray:
        return spins.reshape(-1, self.problem.components)

    def _damping_of_lengths(self, direction: np.ndarray) -> NodeMatrix:
        """Returns the matrix that maps each `_field_of_length` to the rate of each length under G."""
        pull, partner = self._pull, self._partner
        # A spin with no damping is pinned, and has no field.
        may_link = self._polar & (pull.damping > 0)
        are_linked = may_link & may_link[partner]
        return NodeMatrix(pull.damping, are_linked * pull.mutual * dots(direction, direction[partner]), partner)

    def _store_implicit_part(self, stage: int, pulling: np.ndarray, direction: np.ndarray) -> None:
        """Stores G, which acts on the length of a polar spin and on the vector of any other."""
        G = self._rates[1, stage]
        G[:, :-1] = (~self._polar * pulling)[:, None] * direction
        G[:, -1] = self._polar * pulling

    def _combination(self, weights: np.ndarray, k: float) -> np.ndarray:
        """Returns k times the weighted sum of the rates. Those of the stages to come are still zero."""
        return k * np.tensordot(weights, self._rates, axes=2)

    def _new_state(self, remainder: np.ndarray, decay: NodeMatrix) -> np.ndarray:
        """Returns the last stage plus the remainder, but for the part that would throw a stiff length off its path."""
        polar = self._polar
        kept = 1 / (1 + decay.own**2)
        kept_of_length = decay.squared().solve_shifted(1, remainder[:, -1])
        u = self._u + kept[:, None] * remainder[:, :-1]
        stretch = self._size[polar] / self._length[polar]
        direction = stretch[:, None] * self._u[polar] + remainder[polar, :-1]
        length = self._length[polar] + kept_of_length[polar]
        u[polar] = (length / np.sqrt(dots(direction, direction)))[:, None] * direction
        return u

    def _extremes(self, u: np.ndarray) -> dict[str, float]:
        old = self._start[:, :-1]
        length = np.maximum(largest_components(u), largest_components(old))
        change = u - old
        outward = dots(change, u) / np.maximum(dots(u, u), SMALLEST)
        error, turning_error = self.errors.T
        extremes = {
            "longest": length.max(initial=0),
            "minus_shortest": -length.min(initial=np.inf, where=self.problem.pinned.is_free),
            "motion": np.abs(change).max(initial=0),
            "turn": np.abs(change - outward[:, None] * u).max(initial=0),
            "error": error.max(initial=0),
            "turning_error": turning_error.max(initial=0),
            "relative_error": (error / np.maximum(length, SMALLEST)).max(initial=0),
            "checksum": np.abs(u).sum() + error.sum(),
        }
        return {name: float(value) for name, value in extremes.items()}


def _field_of_length(pull: NodeCoefficients, r: np.ndarray) -> np.ndarray:
    """Returns the field by which the longitudinal term pulls on a length r."""
    return (pull.linear - pull.cubic * r**2) * r


def _solve_cubics(
    known: np.ndarray, h: float, damping: NodeMatrix, pull: NodeCoefficients, guess: np.ndarray
) -> np.ndarray:
    """Solves r = known + h damping field(r) by Newton's method. Where that fails r is NaN, which rejects the step.

    The residual of one length is convex, so the method converges from any r that lies well beyond its minimum.
    """
    linear, cubic = h * pull.damping * pull.linear, h * pull.damping * pull.cubic
    r = guess.copy()
    is_too_short = (linear - 2 * cubic * r**2 > 0.5) & (r != 0)
    r[is_too_short] = np.sqrt(linear[is_too_short] / cubic[is_too_short])
    for _ in range(MAX_ITERATIONS):
        residual = r - known - h * damping.times(_field_of_length(pull, r))
        change = damping.times_diagonal(pull.linear - 3 * pull.cubic * r**2).solve_shifted(-h, residual)
        r -= change
        is_moving = np.abs(change) > NEWTON_TOLERANCE * np.abs(r)
        if not is_moving.any():
            break
    return np.where(is_moving, np.nan, r)


def _follows_field(pull: NodeCoefficients, u: np.ndarray, length: np.ndarray, last_F: np.ndarray) -> np.ndarray:
    """Returns whether the pull would take each spin to zero, and F makes up for more than half of it."""
    restoring = -pull.damping * pull.linear * length**2
    return (restoring > 0) & (dots(last_F, u) > restoring / 2)
