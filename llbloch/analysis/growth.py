"""Judges from the equation of motion whether a disturbance of an equilibrium grows.

The energy's curvature cannot tell that alone. Without damping a maximum is as stable as a minimum, and under a torque
even a minimum can be unstable. Here u and its modes have a row for each node, and every function is collective.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .arrays import DIRECTION, by_node
from .chart import Chart

#: A damping or a growth below this fraction of the motion may be rounding.
LEAST_DAMPING = 1e-5
#: The step of a derivative along a straight line, which must be too short to stretch a stiff length.
DIFFERENCE = 1e-7


class Pumping(NamedTuple):
    """What damping and torques together do to a mode, over one turn of it about u."""

    #: The rate at which the mode decays. It is None if the mode has no part across a polar node's u.
    decay_rate: float | None
    #: Whether it grows by more than rounding could feign.
    grows: bool


def is_damped(chart: Chart, mode: np.ndarray) -> bool:
    """Returns whether u moves along the field that a mode sets up at the chart's origin, and not only around it."""
    problem = chart.landscape.problem
    inner = chart.landscape.inner
    field = _derivative(problem.field, chart, mode)
    motion = _derivative(problem.rate, chart, mode)
    return inner(field, motion) > LEAST_DAMPING * math.sqrt(inner(field, field) * inner(motion, motion))


def pumping(chart: Chart, mode: np.ndarray) -> Pumping:
    """Returns whether a torque outweighs the damping of a mode at the chart's origin, and by how much it does not."""
    problem = chart.landscape.problem
    unit = by_node(chart.polar * chart.origin.x[DIRECTION])
    growth = size_squared = motion_squared = 0.0
    # The mean over a turn is that of two phases, a quarter of a turn apart.
    for phase in (_across(mode, unit), np.cross(unit, mode)):
        motion = _across(_derivative(problem.rate, chart, phase), unit)
        weighted = problem.mass(phase)
        growth += np.vdot(weighted, motion)
        size_squared += np.vdot(weighted, phase)
        motion_squared += np.vdot(problem.mass(motion), motion)

    own_sums = np.array([growth, size_squared, motion_squared])
    growth, size_squared, motion_squared = chart.landscape.comm.allreduce(own_sums)
    return Pumping(
        decay_rate=-growth / size_squared if size_squared > 0 else None,
        grows=bool(growth > LEAST_DAMPING * math.sqrt(size_squared * motion_squared)),
    )


def _across(v: np.ndarray, unit: np.ndarray) -> np.ndarray:
    return v - np.sum(v * unit, axis=1, keepdims=True) * unit


def _derivative(function: Callable[[np.ndarray, float], np.ndarray], chart: Chart, v: np.ndarray) -> np.ndarray:
    """Returns the derivative along v of a function of u and t, at the chart's origin."""
    u = chart.origin.u
    h = DIFFERENCE / (chart.landscape.largest(v) or 1.0)
    ahead = function(u + h * v, chart.t)
    behind = function(u - h * v, chart.t)
    return (ahead - behind) / (2 * h)
