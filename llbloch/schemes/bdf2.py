"""BDF2 with a scalar auxiliary variable: a linear scheme of order 2, whose modified energy falls for every step k.

The energy is split into a quadratic part Q ≥ 0, which is implicit, and the rest R, which is extrapolated and scaled by
r/√(R + C) (Shen, Xu and Yang, 2019). docs/method.md has the equations and the law.
"""

import math
import warnings

import firedrake as fd
import numpy as np
from ufl import Form, conditional
from ufl.core.expr import Expr

from ..physics.terms import Exchange, Term, is_convex
from ..problem.instant import Part
from ..space import COMPONENTS
from ..support.errors import AccuracyWarning
from .fixed import Scheme
from .step import Step

#: The run warns once r² − C is further from R than this fraction of the energy that has been turned over.
MAX_GAP = 0.02
#: A gap below this fraction of r² may be rounding.
ROUNDING = 1e-11
#: It warns too once the extrapolation has amplified a wave by this fraction, in steps that change u by more than that.
MAX_GROWTH = 0.1
LEAST_CHANGE = 1e-10
#: And it warns after this many first-order steps in a row.
MAX_RESTARTS = 3


class BDF2(Scheme):
    """A step is one linear system. The first is of order 1, and so is any whose length differs from the last one's.

    The history gets the column `modified_energy`. The run warns if the true energy parts from that, which it does when
    the step is too long for the explicit terms.

    Args:
        step: The step, or a function from the time to the step that starts then.
    """

    def form(self, step: Step) -> Form:
        u, H, phi, chi = step.stage()
        old, older = step.old, step.earlier("u", 2)
        problem = step.at(1)
        is_second_order = conditional(step.equal_steps > 0, 1.0, 0.0)

        def rate(new: Expr, old: Expr, older: Expr) -> Expr:
            return (new - old + is_second_order / 2 * ((new - old) - (old - older))) / step.k

        extrapolated = old + is_second_order * (old - older)
        r = AuxiliaryVariable(step, u, extrapolated)
        GapMonitor(step, r, u, H)

        motion = problem.right_hand_side(extrapolated, H, chi) - problem.inner(rate(u, old, older), chi)
        field = problem.inner(H, phi) + problem.variation(u, phi, r.quadratic)
        field += problem.variation(extrapolated, r.new / r.root * phi, r.rest)
        rate_of_root = problem.variation(extrapolated, rate(u, old, older) / (2 * r.root), r.rest)
        step.equate(rate(r.new, r.old, r.older), rate_of_root)
        return motion + field


def _is_quadratic_and_positive(part: Part) -> bool:
    return isinstance(part, Exchange) if isinstance(part, Term) else is_convex(part)


class AuxiliaryVariable:
    """The scalar r that follows √(R + C), and the modified energy that goes with it.

    Attributes:
        quadratic, rest: The parts of the energy in Q and in R.
        new, old, older: r at the levels n + 1, n and n − 1.
        root: √(R + C) at the extrapolated u.
    """

    def __init__(self, step: Step, u: Expr, extrapolated: Expr) -> None:
        self.memory = step.memory
        problem = step.at(1)
        self.quadratic = [part for part in problem.parts if _is_quadratic_and_positive(part)]
        self.rest = [part for part in problem.parts if not _is_quadratic_and_positive(part)]
        self.new = step.scalar("r", start=self._start)
        self.old = step.earlier("r", 1)
        self.older = step.earlier("r", 2)
        self.root = fd.Constant(1.0)

        # Each energy is compiled once, for a Function that is then given whichever u is meant.
        self._space = step.problem.space
        self._argument = fd.Function(self._space.V)
        self._Q = step.integral(problem.energy(self._argument, self.quadratic))
        self._R = step.integral(problem.energy(self._argument, self.rest))
        self._weighted_volume = step.integral(step.problem.weight * self._space.dx)
        self._u = step.values(u)
        self._old_u = step.values(step.old)
        self._older_u = step.values(step.earlier("u", 2))
        self._extrapolated = step.values(extrapolated)
        step.before(self._prepare)
        step.after(self._remember)
        step.column("modified_energy", self.modified_energy)

    @property
    def gap(self) -> float:
        """r² − C − R, which is 0 for the exact solution."""
        return float(self.new) ** 2 - self.memory["square"]

    def Q(self, u: np.ndarray) -> float:
        """Returns the quadratic part of the energy."""
        self._argument.dat.data_wo[:] = u
        return self._Q()

    def R(self, u: np.ndarray) -> float:
        """Returns the rest of it."""
        self._argument.dat.data_wo[:] = u
        return self._R()

    def modified_energy(self) -> float:
        """Returns ½[Q(uⁿ⁺¹) + Q(2uⁿ⁺¹ − uⁿ)] + ½[(rⁿ⁺¹)² + (2rⁿ⁺¹ − rⁿ)²] − C."""
        u = self._u()
        r = float(self.new)
        of_u = self.Q(u) + self.Q(2 * u - self._old_u())
        of_r = r**2 + (2 * r - float(self.old)) ** 2
        return (of_u + of_r) / 2 - self.memory["C"]

    def _start(self) -> float:
        """Chooses C, and returns the first r. C is above any change of R that is likely, even from a state of rest."""
        u = self._old_u()
        R = self.R(u)
        across_lengths = abs(self.R(np.ones_like(u) / math.sqrt(COMPONENTS)) - self.R(np.zeros_like(u)))
        C = self.Q(u) + 2 * abs(R) + across_lengths + self._weighted_volume()
        self.memory.update(C=C, square=R + C, older_square=R + C)
        return math.sqrt(R + C)

    def _prepare(self) -> None:
        """Brings the earlier r to the coefficients at tⁿ⁺¹ and to the present C, and so keeps their gaps as they are.

        If neither has changed they stay as they are. A larger C only lowers the modified energy.
        """
        memory = self.memory
        at_extrapolated = self.R(self._extrapolated())
        at_old = self.R(self._old_u())
        at_older = self.R(self._older_u())
        C = max(memory["C"], -2 * min(at_extrapolated, at_old, at_older))
        _add_to_square(self.old, at_old + C - memory["square"])
        _add_to_square(self.older, at_older + C - memory["older_square"])
        self.root.assign(math.sqrt(at_extrapolated + C))
        memory["C"] = C

    def _remember(self) -> None:
        """Notes the R + C that each r stands for, with the coefficients and the C of its own time."""
        memory = self.memory
        memory.update(square=self.R(self._u()) + memory["C"], older_square=memory["square"])


def _add_to_square(r: fd.Constant, change: float) -> None:
    if change:
        r.assign(math.copysign(math.sqrt(max(float(r) ** 2 + change, 0)), float(r)))


class GapMonitor:
    """Warns once each if the true energy parts from the modified one, a wave grows, or the steps keep changing.

    The gap is judged against the energy that has been turned over: what damping has taken, and the torque times the
    angle, so that an undamped motion and a tiny one each have a scale of their own.
    """

    def __init__(self, step: Step, r: AuxiliaryVariable, u: Expr, H: Expr) -> None:
        self.step = step
        self.r = r
        problem = step.at(1)
        change = u - step.old
        self._turnover = step.integral(step.k * problem.relaxation(u, H, H) + step.problem.turning(u, H, change))
        self._change = step.values(change)
        self._last_change = step.values(step.old - step.earlier("u", 2))
        self._warned: set[str] = set()
        step.after(self._check)

    def _check(self) -> None:
        memory = self.step.memory
        memory["turnover"] = memory.get("turnover", 0.0) + self._turnover()
        memory["restarts"] = 0 if float(self.step.equal_steps) else memory.get("restarts", 0) + 1
        allowed = MAX_GAP * memory["turnover"] + ROUNDING * float(self.r.new) ** 2
        if not abs(self.r.gap) <= allowed:
            self._warn(
                "bdf2's true energy has parted from its modified energy, so the result is not to be trusted. The step "
                'is too long for its explicit terms; take a shorter one, or scheme = "galerkin" or "adaptive".'
            )
        memory["growth"] = memory.get("growth", 0.0) + self._growth()
        if memory["growth"] > MAX_GROWTH:
            self._warn(
                "bdf2's steps are too long for the precession, which its extrapolation then amplifies. Take shorter "
                'ones, or scheme = "galerkin" or "adaptive".'
            )
        if memory["restarts"] > MAX_RESTARTS:
            self._warn("bdf2 has order 1 while its step keeps changing. Keep the step constant over many steps.")

    def _growth(self) -> float:
        """Returns the fraction ¾θ⁴ by which this step has amplified a wave that turns by θ in it.

        A tiny wave has too little energy to show in the gap. A motion counts for less once it has died down.
        """
        change = self._change()
        last = self._last_change()
        pairs = (change, change), (last, last), (change, last)
        on_rank = np.array([np.vdot(first, second) for first, second in pairs])
        square, last_square, product = self.step.problem.space.comm.allreduce(on_rank).tolist()
        memory = self.step.memory
        memory["largest_square"] = max(memory.get("largest_square", 0.0), square)
        if min(square, last_square) <= (LEAST_CHANGE * self.step.old.dat.norm) ** 2 or not float(self.step.equal_steps):
            return 0.0
        sine_squared = 1 - product / square * product / last_square
        return 0.75 * sine_squared**2 * square / memory["largest_square"]

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, AccuracyWarning, stacklevel=2)
