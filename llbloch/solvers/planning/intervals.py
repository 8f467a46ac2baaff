"""Interval arithmetic: bounds on an operation's value, from bounds on its operands.

A bound is a number, or an array with an entry for each of many spans. NaN stands for no value, and a condition is 0
or 1.
"""

import functools
import itertools
from typing import NamedTuple, TypeAlias

import numpy as np

from ...problem.pointwise.graph import Node
from ...problem.pointwise.values import operation

Numbers: TypeAlias = float | np.ndarray

#: The operations that may turn where their first operand is zero.
TURNING_AT_ZERO = {"abs", "square", "cosh", "power"}
#: Outside these ranges of the operand there is no value, and the bounds of an operand may be too wide.
DOMAINS = {"sqrt": (0, np.inf), "log": (0, np.inf), "power": (0, np.inf), "arcsin": (-1, 1), "arccos": (-1, 1)}


class Bounds(NamedTuple):
    """The least and the greatest that a value can be."""

    low: Numbers
    high: Numbers

    @property
    def spans_zero(self) -> np.ndarray:
        """Whether the value may have either sign."""
        return np.logical_and(self.low < 0, self.high > 0)


def hull(*values: Numbers) -> Bounds:
    """Returns the narrowest bounds that hold all the values, leaving out any NaN."""
    return Bounds(functools.reduce(np.fmin, values), functools.reduce(np.fmax, values))


def enclose(node: Node, *operands: Bounds) -> Bounds:
    """Returns bounds on the value of a node, from those on each of its operands."""
    if node.op == "where":
        return _either_branch(*operands)
    if node.op == "equal":
        return _equality(*operands)
    if node.op == "not_equal":
        equality = _equality(*operands)
        return Bounds(1.0 - equality.high, 1.0 - equality.low)

    # All else is monotonic in each operand, but for its turning points and its poles.
    operands = (_within_domain(node, *operands), *operands[1:])
    function = operation(node)
    # The factor turns a condition into a number.
    at_corners = [1.0 * function(*corner) for corner in itertools.product(*operands)]
    return hull(*at_corners, *_inner_extremes(node, *operands))


def _either_branch(condition: Bounds, if_true: Bounds, if_false: Bounds) -> Bounds:
    candidates = [np.where(condition.high > 0, bound, np.nan) for bound in if_true]
    candidates += [np.where(condition.low < 1, bound, np.nan) for bound in if_false]
    return hull(*candidates)


def _equality(a: Bounds, b: Bounds) -> Bounds:
    must_hold = (a.low == b.high) & (b.low == a.high)
    may_hold = (a.low <= b.high) & (b.low <= a.high)
    return Bounds(1.0 * must_hold, 1.0 * may_hold)


def _within_domain(node: Node, first: Bounds, *others: Bounds) -> Bounds:
    """Returns the bounds on the first operand, cut down to where the operation has a value."""
    is_whole_power = node.op == "power" and np.all(others[0].low % 1 == 0)
    if node.op not in DOMAINS or is_whole_power:
        return first
    least, greatest = DOMAINS[node.op]
    return Bounds(np.clip(first.low, least, greatest), np.clip(first.high, least, greatest))


def _inner_extremes(node: Node, first: Bounds, *others: Bounds) -> list[np.ndarray]:
    """Returns the values at the operation's turning points, poles and jumps. Each is NaN where it is out of reach."""
    if node.op in TURNING_AT_ZERO:
        at_zero = operation(node)(0.0, *(other.low for other in others))
        return [np.where(first.spans_zero, at_zero, np.nan)]
    if node.op in ("sin", "cos"):
        crest = np.pi / 2 if node.op == "sin" else 0
        has_crest = _reaches(first, crest, period=2 * np.pi)
        has_trough = _reaches(first, crest + np.pi, period=2 * np.pi)
        return [np.where(has_crest, 1, np.nan), np.where(has_trough, -1, np.nan)]
    if node.op == "tan":
        return _both_signs(np.inf, where=_reaches(first, np.pi / 2, period=np.pi))
    if node.op == "divide":
        return _both_signs(np.inf, where=others[0].spans_zero)
    if node.op == "arctan2":  # It jumps across the negative x axis.
        return _both_signs(np.pi, where=first.spans_zero & (others[0].low < 0))
    return []


def _reaches(bounds: Bounds, point: float, period: float) -> np.ndarray:
    """Returns whether the bounds hold the point, or any other that is a whole number of periods away."""
    return np.floor((bounds.high - point) / period) > np.floor((bounds.low - point) / period)


def _both_signs(value: float, where: np.ndarray) -> list[np.ndarray]:
    return [np.where(where, value, np.nan), np.where(where, -value, np.nan)]
