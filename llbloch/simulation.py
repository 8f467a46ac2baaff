"""The time loop: an iterator over states, which writes and prints nothing."""

import math
import secrets
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from .physics.cuts.crossing import interfaces_of
from .physics.equation import Equation
from .physics.model import Model
from .physics.readings import Readings
from .schemes.base import Level, Nodal, Scheme, require_positive
from .solvers.presets import Solver
from .space import Space
from .support.coefficients import from_values
from .support.errors import InputError, RunError

if TYPE_CHECKING:
    import pandas as pd

LATER = "energy_demag", "Hx", "Hy", "Hz", "lattice_temperature", "energy_anisotropy_cubic", "energy_interfaces"


@dataclass(frozen=True, eq=False)
class State(Level):
    """The solution at one time. Its Functions are its own, so it may be kept while the run goes on."""

    #: The energy, each term's share of it, and the volume means.
    integrals: dict[str, float] = field(default_factory=dict)
    #: The topological charge, and u at each probe and in each region.
    readings: dict[str, float] = field(default_factory=dict)

    @property
    def energy(self) -> float:
        return self.integrals["energy"]

    def row(self) -> dict[str, float]:
        """Its row of the history."""
        work = {name: getattr(self, name) for name in ("nonlinear_iterations", "linear_iterations", "retries")}
        first = {"t": self.t, "energy": self.energy, "dissipation": self.dissipation}
        # A script may find the columns of release 0.1 by their places, so later ones follow them.
        early = {name: value for name, value in self.integrals.items() if name not in LATER}
        late = {name: self.integrals[name] for name in LATER if name in self.integrals}
        return first | early | {"step": self.step} | work | late | self.readings


class Simulation:
    """Iterating over it gives the State at t = 0 and after each step. Under MPI every rank must iterate.

    `initial` is a Function in `space.V`, or anything that `space.project` takes. `probes` are points, and
    `regions` are subdomain numbers, by the names under which the history has their u.
    """

    def __init__(
        self,
        model: Model,
        space: Space,
        initial: Any,
        scheme: Scheme,
        end: float,
        solver: Solver | None = None,
        *,
        probes: Mapping[str, Sequence[float]] | None = None,
        regions: Mapping[str, int] | None = None,
    ) -> None:
        if end != 0:
            require_positive("end", end)
        if model.noise and model.noise.seed is None:
            model = replace(model, noise=replace(model.noise, seed=space.comm.bcast(secrets.randbits(32))))
        if model.heat:
            model.heat.plan(end)
        self.model, self.space, self.scheme, self.end, self.solver = model, space, scheme, end, solver or Solver()
        equation = Equation(model, space)
        self.initial = model.initial(space, initial)
        #: Maps u at this rank's nodes to the charge, and to u at each probe and in each region.
        self.readings = Readings(space, probes or {}, regions or {}, interfaces_of(model))
        self._stepper = scheme.stepper(equation, self.solver, end)
        self._diagnostics = self._stepper.diagnostics

    @property
    def petsc_options(self) -> dict[str, Any]:
        """The PETSc options in force."""
        return self._stepper.options

    def effective_field(self, u: fd.Function, t: float, part: str | None = None) -> fd.Function:
        """H(u) from the field equation alone, which is what frames hold. The `part` "demag" is that field alone."""
        values = (u if self.space.holds(u) else fd.Function(self.space.V).assign(u)).dat.data_ro.copy()
        if part is None:
            return from_values(self.space.V, self._diagnostics.field(t, values), "H")
        if not (operator := next((operator for operator in self.model.operators if operator.name == part), None)):
            raise InputError(f"part: the model has no {part!r}")
        return from_values(self.space.V, self._diagnostics.solve_mass(-operator(values)), f"H_{part}")

    def __iter__(self) -> Iterator[State]:
        return self.states()

    def states(self, start: Level | None = None, stop: Callable[[float], float] | None = None) -> Iterator[State]:
        """Yields `start`, by default the initial state, and the states after it.

        `stop(t)` is the next time after t on which the adaptive scheme must land.
        """
        level = start or self._first_level()
        while True:
            self.model.time.dat.data[:] = level.t
            u = level.fields["u"].values
            found: dict[str, Any] = {
                "integrals": self._diagnostics.integrals(level.t, u),
                "readings": self.readings(u),
            }
            state = State(**vars(level) | found)
            if not math.isfinite(state.energy):
                raise RunError(f"The energy is not finite at t = {level.t:g}. Check the coefficients at that time.")
            yield state
            if level.t >= self.end:
                return
            if level.index % 50 == 0:  # Under MPI, PETSc frees objects only when all ranks ask it to.
                fd.PETSc.garbage_cleanup(self.space.comm)
            level = self._stepper.advance(level, self.end, stop(level.t) if stop else math.inf)

    def history(self) -> "pd.DataFrame":
        """Runs to the end, and returns the columns of history.csv."""
        import pandas as pd  # Here, since `llbloch run` does not need it.

        return pd.DataFrame([state.row() for state in self])

    def _first_level(self) -> Level:
        V, u = self.space.V, self.initial.dat.data_ro.copy()
        try:
            H = self._diagnostics.field(0.0, u)
        except RunError:
            H = u * math.nan
        if not self.space.comm.allreduce(np.isfinite(H).all(), op=MPI.LAND):
            raise InputError("initial: the effective field of u is not finite; check u and the coefficients")
        first = Nodal(V, "u", u)
        fields = {"u": first, "H": Nodal(V, "H", H), "previous": first}
        return Level(0, 0.0, fields, 0.0, 0.0, self._diagnostics.dissipation(0.0, u, H))
