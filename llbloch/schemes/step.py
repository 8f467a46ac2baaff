"""What a scheme's `form` is written with: the unknowns of a step, its earlier levels, and the Problem at its times."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import firedrake as fd
import numpy as np
from ufl import Form
from ufl.core.expr import Expr

from ..problem.instant import Instant, Instants
from ..problem.pointwise.at_nodes import at_nodes
from ..problem.problem import Problem
from ..support.errors import InputError

#: What a level has besides any scalars: two fields, and the step that led to it.
FIELDS = "u", "H"
STEP = "k"


class Unknowns(NamedTuple):
    """u and H of one stage, and the test functions of its field equation and of its motion."""

    u: Expr
    H: Expr
    phi: Expr
    chi: Expr


class Scalar(NamedTuple):
    """A scalar unknown, and what gives its value at the start of a run."""

    function: fd.Function
    start: Callable[[], float]


class Ending(NamedTuple):
    """The arguments of `Step.ends_with`."""

    u: Expr | None = None
    H: Expr | None = None
    H_at: float | None = None
    dissipation: Form | None = None


@dataclass
class Declarations:
    """All that a scheme has asked of its Step, which the stepper then provides."""

    instants: Instants
    w: fd.Function | None = None
    #: By their names, and by how many levels they lie back.
    earlier: dict[tuple[str, int], fd.Function | fd.Constant] = field(default_factory=dict)
    scalars: dict[str, Scalar] = field(default_factory=dict)
    equations: list[Form] = field(default_factory=list)
    ending: Ending = field(default_factory=Ending)
    before: list[Callable[[], None]] = field(default_factory=list)
    after: list[Callable[[], None]] = field(default_factory=list)
    columns: dict[str, Callable[[], float]] = field(default_factory=dict)


class Step:
    """A step from tⁿ to tⁿ⁺¹ = tⁿ + k, in symbols. A scheme states its form with it once, for all of its steps.

    Attributes:
        problem: The Problem, for its space and its coefficients. The pieces of its form come from `at`.
        k: The length of the step, as a Constant.
        ratio: That over the length of the last step, or 0 in the first.
        equal_steps: How many steps of this same length lie right before it. A multistep scheme starts up by that.
        old: uⁿ.
        memory: Numbers by name, for the scheme's own use. They go from level to level, and into checkpoints.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.declared = Declarations(Instants(problem))
        self.k = fd.Constant(1.0)
        self.ratio = fd.Constant(0.0)
        self.equal_steps = fd.Constant(0.0)
        self.old = self.earlier("u")
        self.memory: dict[str, float] = {}

    def at(self, fraction: float) -> Instant:
        """Returns the pieces of the weak form, with the coefficients at tⁿ + fraction · k."""
        return self.declared.instants.at(float(fraction))

    def stage(self) -> Unknowns:
        """Returns u, H, phi and chi of a scheme that has one stage."""
        (unknowns,) = self.stages(1)
        return unknowns

    def stages(self, count: int) -> list[Unknowns]:
        """Returns the unknowns of so many stages, which are solved for together, from a guess of uⁿ and Hⁿ."""
        if self.declared.w is not None:
            raise InputError("stages: a scheme asks for its unknowns once; use step.stages(count) for several")
        if not isinstance(count, int) or count < 1:
            raise InputError(f"stages: must be a whole number above 0, but is {count!r}")
        W = fd.MixedFunctionSpace([self.problem.space.V] * (2 * count))
        self.declared.w = fd.Function(W)
        fields = fd.split(self.declared.w)
        tests = fd.TestFunctions(W)
        return [Unknowns(*fields[first : first + 2], *tests[first : first + 2]) for first in range(0, len(W), 2)]

    def earlier(self, name: str, back: int = 1) -> fd.Function | fd.Constant:
        """Returns a value at the level n + 1 − back. Before the start of a run, all are as at its start.

        Args:
            name: "u", "H", the name of a scalar, or "k" for the step that led to that level, which is 0 at the start.
            back: 1 for the level n, 2 for the level n − 1, and so on.
        """
        names = [*FIELDS, STEP, *self.declared.scalars]
        if name not in names:
            raise InputError(f"earlier: {name!r} is unknown; choose from {', '.join(names)}")
        if not isinstance(back, int) or back < 1:
            raise InputError(f"earlier: back must be a whole number above 0, but is {back!r}")
        if (name, back) not in self.declared.earlier:
            value = fd.Function(self.problem.space.V) if name in FIELDS else fd.Constant(0.0)
            self.declared.earlier[name, back] = value
        return self.declared.earlier[name, back]

    def scalar(self, name: str, start: float | Callable[[], float] = 0.0) -> fd.Function:
        """Returns a new scalar unknown at the level n + 1. Each needs one call of `equate`.

        Args:
            name: What `earlier` knows it by.
            start: Its value at the start of a run, or a function that returns that once `old` holds the initial u.
        """
        if name in (*FIELDS, STEP, *self.declared.scalars):
            raise InputError(f"scalar: the name {name!r} is taken; choose another")
        function = fd.Function(fd.FunctionSpace(self.problem.space.mesh, "R", 0), name=name)
        self.declared.scalars[name] = Scalar(function, start if callable(start) else lambda: start)
        return function

    def equate(self, left: Form | Expr | float, right: Form | Expr | float) -> None:
        """Adds a scalar equation. Each side is a form with no test function, or a formula in scalars and Constants."""
        self.declared.equations.append(self._as_form(left) - self._as_form(right))

    def integral(self, form: Form) -> Callable[[], float]:
        """Returns a function that assembles a form with no test function, such as an `energy`. It is collective."""
        return self.declared.instants.assembly.functional(form)

    def values(self, vector: Expr) -> Callable[[], np.ndarray]:
        """Returns a function that evaluates a UFL vector, with a row for each of this rank's own nodes."""
        return at_nodes(vector, self.problem.space)

    def ends_with(
        self, u: Expr | None = None, H: Expr | None = None, H_at: float | None = None, dissipation: Form | None = None
    ) -> None:
        """Says what the next level is, where the defaults do not hold. A scheme with several stages must give u.

        Args:
            u: uⁿ⁺¹. By default it is the only stage's u.
            H: The level's field. By default it is the only stage's H, or H(uⁿ⁺¹) if u is given.
            H_at: The fraction of the step that H belongs to. By default that is the field equation's, or else 1.
            dissipation: The rate in the scheme's energy law. By default it is the `relaxation` that goes with the only
                `right_hand_side`, or else the Problem's dissipation at uⁿ⁺¹.
        """
        self.declared.ending = Ending(u, H, H_at, dissipation)

    def before(self, hook: Callable[[], None]) -> None:
        """Has a function called before each step, once the earlier levels and the coefficients are in place."""
        self.declared.before.append(hook)

    def after(self, hook: Callable[[], None]) -> None:
        """Has a function called after each step, while the unknowns hold its solution."""
        self.declared.after.append(hook)

    def column(self, name: str, value: Callable[[], float]) -> None:
        """Adds a column to the history. For its first row, the unknowns and the levels hold the initial state."""
        self.declared.columns[name] = value

    def _as_form(self, side: Form | Expr | float) -> Form:
        return side if isinstance(side, Form) else side / self._volume * self.problem.space.dx

    @functools.cached_property
    def _volume(self) -> fd.Constant:
        return fd.Constant(self.integral(1 * self.problem.space.dx)())
