"""The time loop: an iterator over states, which writes and prints nothing."""

import math
import secrets
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np

from .physics.pair import AnyModel
from .problem.problem import Problem
from .problem.readings import Readings
from .schemes.level import AnyScheme, Level, NodalValues, require_positive
from .solvers.presets import Solver
from .space import Space
from .support.arrays import frozen
from .support.coefficients import Coefficient
from .support.errors import InputError, RunError
from .support.parallel import everywhere

if TYPE_CHECKING:
    import pandas as pd

#: The integrals that release 0.1 lacked. They follow its columns, which a script may find by their places.
LATER = ["energy_demag", "Hx", "Hy", "Hz", "lattice_temperature", "energy_anisotropy_cubic", "energy_interfaces"]
LATER += ["energy_magnetoelastic", "energy_sublattice_coupling"]
#: Under MPI, PETSc frees its objects only when all ranks ask it to, which they do after this many steps.
CLEAN_UP_EVERY = 50


@dataclass(frozen=True, eq=False)
class State(Level):
    """The solution at one time. Its Functions are its own, so it may be kept while the run goes on."""

    #: The energy, each term's share of it, and the volume means.
    integrals: dict[str, float] = field(default_factory=dict)
    #: The topological charge, and u at each probe and in each region.
    readings: dict[str, float] = field(default_factory=dict)
    #: With heat, the mean temperature of each region, and the light's energy so far.
    thermal: dict[str, float] = field(default_factory=dict)
    #: The number of its stage, from 1, or 0 in a run that has no stages.
    stage: int = 0
    #: With two sublattices, the names of the `integrals` and the `readings` that one sublattice does not have.
    of_sublattices: Collection[str] = ()

    @property
    def energy(self) -> float:
        """E(u)"""
        return self.integrals["energy"]

    def row(self) -> dict[str, float]:
        """Returns its row of the history."""
        row = {"t": self.t, "energy": self.energy, "dissipation": self.dissipation}
        elsewhere = {*LATER, *self.of_sublattices}
        row |= {name: value for name, value in self.integrals.items() if name not in elsewhere}
        row["step"] = self.step
        row["nonlinear_iterations"] = self.nonlinear_iterations
        row["linear_iterations"] = self.linear_iterations
        row["retries"] = self.retries
        row |= {name: self.integrals[name] for name in LATER if name in self.integrals}
        row |= {name: value for name, value in self.readings.items() if name not in elsewhere}
        last: dict[str, float] = {"stage": self.stage} if self.stage else {}
        last |= {name: value for name, value in (self.integrals | self.readings).items() if name in self.of_sublattices}
        last |= self.thermal
        if taken := (row | last).keys() & self.columns.keys():
            raise InputError(f"scheme: the history already has the column {taken.pop()!r}; rename the one or the other")
        return row | dict(self.columns) | last


class Simulation:
    """A run from t = 0. Iterating over it gives the State at the start and after each step, on every rank.

    Args:
        model: The physics.
        space: The finite element space of u and H.
        initial: u at t = 0, as a Function in `space.V` or as anything that `space.project` takes.
        scheme: `Adaptive`, or a `Scheme` such as `Euler`.
        end: The time at which the run ends.
        solver: The PETSc preset and options, and the backend.
        probes: Points at which the history records u, by their names in it.
        regions: Subdomain numbers over which it records the mean of u, likewise.
        stray_probes: Points outside the magnet at which it records the stray field, likewise.
        solver_parameters: PETSc options as Firedrake takes them, in place of `solver`. No preset lies under them.

    Attributes:
        problem: The Problem that it solves.
        readings: Maps u at this rank's own nodes to the charge, and to u at each probe and in each region.
    """

    def __init__(
        self,
        model: AnyModel,
        space: Space,
        initial: Coefficient,
        scheme: AnyScheme,
        end: float,
        solver: Solver | None = None,
        *,
        probes: Mapping[str, Sequence[float]] | None = None,
        regions: Mapping[str, int] | None = None,
        stray_probes: Mapping[str, Sequence[float]] | None = None,
        solver_parameters: Mapping[str, object] | None = None,
    ) -> None:
        if solver_parameters is not None:
            if solver is not None:
                raise InputError('solver_parameters: give them or a solver; they stand for Solver("none", options)')
            solver = Solver("none", solver_parameters)
        if end != 0:
            require_positive("end", end)
        if model.noise and model.noise.seed is None:
            seed = space.comm.bcast(secrets.randbits(32))
            model = replace(model, noise=replace(model.noise, seed=seed))
        if model.heat:
            model.heat.plan(end)
        self.model = model
        self.space = space
        self.scheme = scheme
        self.end = end
        self.solver = solver or Solver()
        self.problem = Problem(model, space, self.solver.backend)
        self.initial = self.problem.without_absent(model.initial(space, initial))
        self.readings = Readings(self.problem, probes or {}, regions or {}, stray_probes)
        self._of_sublattices = {*self.problem.means_of_sublattices(self.initial), *self.readings.of_sublattices}
        self._regions = regions or {}
        self._stepper = scheme.stepper(self.problem, self.solver, end)

    @property
    def petsc_options(self) -> dict[str, object]:
        """The PETSc options in force."""
        return dict(self._stepper.options)

    def effective_field(self, u: fd.Function, t: float, part: str | None = None) -> fd.Function:
        """Returns H(u) from the field equation alone, which is what frames hold.

        Args:
            u: The magnetisation.
            t: The time at which the coefficients are taken.
            part: The name of an operator, such as "demag", for its field alone.
        """
        if not self.space.holds(u):
            u = fd.Function(self.space.V).assign(u)
        if part is None:
            return self.problem.function(self.problem.field(u, t), "H")
        return self.problem.function(self.problem.operator_field(part, u), f"H_{part}")

    def __iter__(self) -> Iterator[State]:
        return self.states()

    def states(self, start: Level | None = None, stop: Callable[[float], float] | None = None) -> Iterator[State]:
        """Yields a state and those after it.

        Args:
            start: The first, by default the initial state.
            stop: Maps a time to the next one after it on which the adaptive scheme must land.
        """
        level = self._stepper.with_columns(start or self.first_level())
        while True:
            yield self._state(level)
            if level.t >= self.end:
                return
            if level.index % CLEAN_UP_EVERY == 0:
                fd.PETSc.garbage_cleanup(self.space.comm)
            level = self._stepper.advance(level, self.end, stop(level.t) if stop else math.inf)

    def history(self) -> "pd.DataFrame":
        """Runs to the end, and returns the columns of history.csv."""
        return as_history(self)

    def _state(self, level: Level) -> State:
        """Returns the level with what the history records of it."""
        self.model.time.dat.data[:] = level.t  # A script may read it in its loop.
        u = level.fields["u"].values
        integrals = self.problem.integrals(u, level.t)
        if not math.isfinite(integrals["energy"]):
            raise RunError(f"The energy is not finite at t = {level.t:g}. Check the coefficients at that time.")
        attributes = vars(level).copy()
        attributes.update(integrals=integrals, readings=self.readings(u), of_sublattices=self._of_sublattices)
        if self.model.heat:
            attributes["thermal"] = self.model.heat.columns(level.t, self._regions)
        return State(**attributes)

    def first_level(self, u: np.ndarray | None = None, index: int = 0) -> Level:
        """Returns the level at t = 0, of the initial state or of u at this rank's own nodes, after `index` steps."""
        u = frozen(self.initial.dat.data_ro.copy() if u is None else u)
        try:
            H = self.problem.field(u)
        except RunError:  # The solve with the mass matrix fails on a load that is not finite.
            H = u * math.nan
        if not everywhere(self.space.comm, np.isfinite(H).all()):
            raise InputError("initial: the effective field of u is not finite; check u and the coefficients")
        first = NodalValues(self.space.V, "u", u)
        fields = {"u": first, "H": NodalValues(self.space.V, "H", H), "previous": first}
        return Level(index, t=0.0, fields=fields, H_time=0.0, step=0.0, dissipation=self.problem.dissipation(u))


def as_history(states: Iterable[State]) -> "pd.DataFrame":
    """Returns the columns of history.csv for some states."""
    import pandas as pd  # Here, since `llbloch run` does not need it.

    return pd.DataFrame([state.row() for state in states])
