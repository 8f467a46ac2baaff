"""Judges from the equation of motion whether a disturbance of an equilibrium grows.

The energy's curvature cannot tell that alone. Without damping a maximum is as stable as a minimum, and under a torque
even a minimum can be unstable. Here u and its modes have a row for each node, and every function is collective.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .arrays import AXES, DIRECTION
from .chart import Chart

#: A damping or a growth below this fraction of the motion may be rounding.
LEAST_DAMPING = 1e-5
#: The step of a derivative along a straight line, which must be too short to stretch a stiff length.
DIFFERENCE = 1e-7
#: The error of such a derivative, as a fraction of the fastest motion.
DIFFERENCE_ROUNDING = 1e-8
#: A sublattice with less than this fraction of a mode's size takes no part in it.
LEAST_PART = 1e-6


class Pumping(NamedTuple):
    """What damping and torques together do to a mode, over one turn of it about u."""

    #: The rate at which the mode decays. It is None if the mode has no part across a polar spin, or does not oscillate.
    decay_rate: float | None
    #: Whether it grows by more than rounding could feign.
    grows: bool


def is_damped(chart: Chart, mode: np.ndarray) -> bool:
    """Returns whether u moves along the field that a mode sets up at the chart's origin, and not only around it."""
    problem = chart.landscape.problem
    inner = chart.landscape.inner
    field = _derivative(problem.field, chart, mode)
    motion = _derivative(problem.rate, chart, mode)
    # Exchange relaxation dissipates only in the sum over the sublattices, each with its weight.
    weighted = problem.mass(field)
    sizes = math.sqrt(inner(weighted, field)) * math.sqrt(inner(problem.mass(motion), motion))
    return inner(weighted, motion) > LEAST_DAMPING * sizes


def pumping(chart: Chart, mode: np.ndarray) -> Pumping:
    """Returns whether a torque outweighs the damping of a mode at the chart's origin, and by how much it does not."""
    problem = chart.landscape.problem
    unit = (chart.polar * chart.origin.x[DIRECTION]).T
    # The two phases of a turn, a quarter of it apart.
    phases = [_across(mode, unit), np.cross(unit, problem.spins(mode)).reshape(mode.shape)]
    if chart.landscape.exchange.bonds:
        return _pumping_of_pair(chart, phases, unit)

    growth = size_squared = motion_squared = 0.0
    for phase in phases:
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


def _pumping_of_pair(chart: Chart, phases: list[np.ndarray], unit: np.ndarray) -> Pumping:
    """Returns the same from the eigenvalues of the motion within the span of each sublattice's part of the phases.

    A mean over a turn would not do. A torque pumps one of two opposite spins as much as it damps the other, and what
    grows is an oscillation in which the first swings further.
    """
    problem = chart.landscape.problem
    inner = chart.landscape.inner
    sublattice = np.arange(problem.components) // AXES
    parts = [phase * (sublattice == number) for phase in phases for number in range(2)]
    sizes = [math.sqrt(inner(problem.mass(part), part)) for part in parts]
    basis = [part / size for part, size in zip(parts, sizes) if size > LEAST_PART * max(sizes)]
    if not basis:
        return Pumping(decay_rate=None, grows=False)

    weighted = [problem.mass(v) for v in basis]
    motions = [_across(_derivative(problem.rate, chart, v), unit) for v in basis]
    overlaps, projected = ([[inner(w, v) for v in vectors] for w in weighted] for vectors in (basis, motions))
    exponents = np.linalg.eigvals(np.linalg.pinv(overlaps) @ projected)
    rounding = DIFFERENCE_ROUNDING * np.abs(exponents).max()
    # What grows without oscillating shows in the energy's curvature.
    oscillating = exponents[exponents.imag > rounding]
    if not oscillating.size:
        return Pumping(decay_rate=None, grows=False)
    least_damped = oscillating[oscillating.real.argmax()]
    grows = least_damped.real > LEAST_DAMPING * abs(least_damped) + rounding
    return Pumping(decay_rate=-least_damped.real, grows=bool(grows))


def _across(v: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Returns the part of v at right angles to unit vectors, which have a row for each spin."""
    spins = v.reshape(unit.shape)
    return (spins - np.sum(spins * unit, axis=1, keepdims=True) * unit).reshape(v.shape)


def _derivative(function: Callable[[np.ndarray, float], np.ndarray], chart: Chart, v: np.ndarray) -> np.ndarray:
    """Returns the derivative along v of a function of u and t, at the chart's origin."""
    u = chart.origin.u
    h = DIFFERENCE / (chart.landscape.largest(v) or 1.0)
    ahead = function(u + h * v, chart.t)
    behind = function(u - h * v, chart.t)
    return (ahead - behind) / (2 * h)
