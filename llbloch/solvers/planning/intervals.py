"""Interval arithmetic: bounds on an operation's value, from bounds on its operands. NaN stands for no value."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ...problem.pointwise.graph import Node
from ...problem.pointwise.values import operation

#: The low and the high bound. A condition is 0 or 1.
Bounds = tuple[Any, Any]
EVEN = {"abs", "square", "cosh"}
#: Outside these ranges of the operand there is no value, and the bounds of an operand may be too wide.
DOMAINS = {"sqrt": (0, np.inf), "log": (0, np.inf), "power": (0, np.inf), "arcsin": (-1, 1), "arccos": (-1, 1)}


def hull(*values: Any) -> Bounds:
    return functools.reduce(np.fmin, values), functools.reduce(np.fmax, values)


def enclose(node: Node, *operands: Bounds) -> Bounds:
    op, function, (low, high) = node.op, operation(node), operands[0]
    if op == "where":
        (a_low, a_high), (b_low, b_high) = operands[1:]
        a, b = high > 0, low < 1  # Whether each branch may be taken.
        return hull(*(np.where(may, end, np.nan) for may, end in ((a, a_low), (a, a_high), (b, b_low), (b, b_high))))
    if op in ("equal", "not_equal"):
        other_low, other_high = operands[1]
        may, must = (low <= other_high) & (other_low <= high), (low == other_high) & (other_low == high)
        return (1.0 * must, 1.0 * may) if op == "equal" else (1.0 - may, 1.0 - must)
    if op in DOMAINS and not (op == "power" and np.all(operands[1][0] % 1 == 0)):
        low, high = np.clip(low, *DOMAINS[op]), np.clip(high, *DOMAINS[op])
    # All else is monotonic in each operand, but for the turning points and the poles below.
    ends = [1.0 * function(a, *b) for a in (low, high) for b in (zip(operands[1]) if len(operands) > 1 else [()])]
    spans_zero = (low < 0) & (high > 0)
    if op in EVEN or op == "power":
        ends.append(np.where(spans_zero, function(0.0, *(bound[0] for bound in operands[1:])), np.nan))
    elif op in ("sin", "cos"):
        top = np.pi / 2 if op == "sin" else 0
        ends += [_where_reached(low, high, top, 2 * np.pi, 1), _where_reached(low, high, top + np.pi, 2 * np.pi, -1)]
    elif op == "tan":
        ends += _both_signs(lambda sign: _where_reached(low, high, np.pi / 2, np.pi, sign * np.inf))
    elif op == "divide":
        ends += _both_signs(lambda sign: np.where((operands[1][0] < 0) & (operands[1][1] > 0), sign * np.inf, np.nan))
    elif op == "arctan2":
        ends += _both_signs(lambda sign: np.where(spans_zero & (operands[1][0] < 0), sign * np.pi, np.nan))
    return hull(*ends)


def _where_reached(low: Any, high: Any, point: float, period: float, value: float) -> np.ndarray:
    return np.where(np.floor((high - point) / period) > np.floor((low - point) / period), value, np.nan)


def _both_signs(function: Callable[[int], np.ndarray]) -> list[np.ndarray]:
    return [function(1), function(-1)]
