"""Runs stages one after another, each from the state that the last has left.

Each stage is a Simulation of its own, from t = 0. So its steps suit its own duration, and are the very steps that a run
on its own would take. Only what is recorded is put on the one clock.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias

import firedrake as fd

from .analysis.descent import Descent
from .onset import Onset, Until
from .physics.heat import Left
from .physics.pair import AnyModel
from .schemes.adaptive import Adaptive
from .schemes.level import AnyScheme, Level, require_positive
from .simulation import Simulation, State, as_history
from .solvers.presets import Solver
from .space import Space
from .support.coefficients import Coefficient
from .support.errors import AccuracyWarning, InputError, RunError

if TYPE_CHECKING:
    import pandas as pd

#: Maps a time within a stage to the next one on which the adaptive scheme must land.
Stop: TypeAlias = Callable[[float], float]


class Moment(NamedTuple):
    """A state of a stage's own Simulation, and whether the stage ends with it."""

    state: State
    is_last: bool


@dataclass(frozen=True, eq=False)
class StageRun:
    """A stage that is ready to run. Every method is collective.

    Attributes:
        simulation: Its own, whose t counts from the stage's start. One that ends at t = 0 takes no step.
        starts: The times at which the stages up to this one began. A run that has no stages has none.
        relaxes: Whether it brings u to an equilibrium.
        until: Ends it early.
        review: Is shown the equilibrium, if it relaxes.
    """

    simulation: Simulation
    starts: tuple[float, ...] = ()
    relaxes: bool = False
    until: Until | None = None
    review: Callable[[fd.Function], None] | None = None

    @property
    def number(self) -> int:
        """Its place among the stages, from 1, or 0 in a run that has none."""
        return len(self.starts)

    @property
    def start(self) -> float:
        """The time at which it began."""
        return self.starts[-1] if self.starts else 0.0

    def on_clock(self, state: State) -> State:
        """Returns a state of its Simulation with the time of the whole run, and with the stage's number."""
        if not self.starts:
            return state
        return replace(state, t=self.start + state.t, H_time=self.start + state.H_time, stage=self.number)

    def begin(self, last: State | None, stop: Stop | None = None) -> Iterator[Moment]:
        """Yields its states, after the `last` one of the stage before, if there was any.

        The state at its start is left out after another stage, unless it takes no step.
        """
        simulation = self.simulation
        u = simulation.initial.dat.data_ro.copy()
        if self.relaxes:
            u = Descent(simulation.problem).minimum(u)
            if self.review:
                self.review(simulation.problem.function(u))
        # The steps are counted through all stages, so that none repeats the random numbers of another.
        level = simulation.first_level(u, index=last.index if last else 0)
        moments = self.resume(level, stop)
        first = next(moments)
        if first.is_last and simulation.end:
            message = f"Stage {self.number} takes no step, since its `until` holds from its start."
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        if not last:
            yield first
        elif first.is_last:
            yield Moment(replace(first.state, index=last.index + 1), is_last=True)
        yield from moments

    def resume(self, level: Level, stop: Stop | None = None) -> Iterator[Moment]:
        """Yields the state of a level of its Simulation, and those after it."""
        onset = Onset(self.simulation, self.until, lambda state: self.on_clock(state).row()) if self.until else None
        try:
            for state in self.simulation.states(level, stop):
                if onset and (states := onset.reached(state)):
                    *approach, last = states
                    yield from (Moment(state, is_last=False) for state in approach)
                    yield Moment(last, is_last=True)
                    return
                yield Moment(state, is_last=state.t >= self.simulation.end)
        except RunError as error:
            if self.start:
                error.args = (f"In stage {self.number}, with t counted from its start at {self.start:g}: {error}",)
            raise


class Handover(NamedTuple):
    """What a stage starts from."""

    #: The times at which the stages up to it began.
    starts: tuple[float, ...]
    u: Coefficient
    #: What the heat equation of the stage before has left, if there was one.
    heat: Left | None = None

    def start_heat(self, model: AnyModel) -> None:
        """Starts the model's heat equation from the temperatures that are handed over."""
        if model.heat:
            model.heat.start_from(self.heat)


class AnyStage(Protocol):
    """A `Stage`, or a stage of a case."""

    def prepare(self, experiment: "Experiment", given: Handover) -> StageRun:
        """Returns the stage, ready to run."""


@dataclass(frozen=True, eq=False)
class Stage:
    """One stage of an `Experiment`. It has a `duration`, or else it relaxes.

    Args:
        model: The physics. Its `time` counts from the start of the stage. To use the time of the whole run, give a
            function that takes the time of that start, and returns the Model.
        duration: How long it lasts at most.
        scheme: `Adaptive`, or a `Scheme` such as `Euler`.
        relax: Whether it brings u to a minimum of the energy, which takes no time.
        until: A function of a row of the history, as in `lambda row: row["uz"] < 0`. The stage ends where it holds.
        solver: The PETSc preset and options, and the backend.
    """

    model: AnyModel | Callable[[float], AnyModel]
    duration: float | None = None
    scheme: AnyScheme = field(default_factory=Adaptive)
    _: KW_ONLY
    relax: bool = False
    until: Until | None = None
    solver: Solver | None = None

    def __post_init__(self) -> None:
        if not self.relax:
            require_positive("duration", self.duration)
        elif self.duration is not None or self.until:
            raise InputError("relax: takes no time, so it has no duration and no until; make them another stage")

    def prepare(self, experiment: "Experiment", given: Handover) -> StageRun:
        """Returns the stage, ready to run."""
        model = self.model(given.starts[-1]) if callable(self.model) else self.model
        given.start_heat(model)
        end = self.duration or 0.0
        simulation = Simulation(model, experiment.space, given.u, self.scheme, end, self.solver, **experiment.readings)
        return StageRun(simulation, given.starts, self.relax, self.until)


class Experiment:
    """Stages in a row. Iterating over it gives each State, with the time of the whole run, on every rank.

    u and any temperatures pass from each stage to the next, and the history gets the column `stage`.

    Args:
        stages: The stages, in order.
        space: The finite element space of u and H.
        initial: u at t = 0, as a Function in `space.V` or as anything that `space.project` takes.
        probes: Points at which the history records u, by their names in it.
        regions: Subdomain numbers over which it records the mean of u, likewise.
        stray_probes: Points outside the magnet at which it records the stray field, likewise.
    """

    def __init__(
        self,
        stages: Sequence[AnyStage],
        space: Space,
        initial: Coefficient,
        *,
        probes: Mapping[str, Sequence[float]] | None = None,
        regions: Mapping[str, int] | None = None,
        stray_probes: Mapping[str, Sequence[float]] | None = None,
    ) -> None:
        if not stages:
            raise InputError("stages: there must be at least one")
        self.stages = list(stages)
        self.space = space
        self.initial = initial
        self.readings: dict[str, Any] = {"probes": probes, "regions": regions, "stray_probes": stray_probes}

    def __iter__(self) -> Iterator[State]:
        stage: StageRun | None = self.prepare(Handover((0.0,), self.initial))
        last = None
        while stage:
            for state, _ in stage.begin(last):
                yield stage.on_clock(state)
            last = state
            stage = self.after(stage, last)

    def history(self) -> "pd.DataFrame":
        """Runs to the end, and returns the columns of history.csv."""
        return as_history(self)

    def prepare(self, given: Handover) -> StageRun:
        """Returns the stage that begins at the last of the given starts, ready to run."""
        return self.stages[len(given.starts) - 1].prepare(self, given)

    def after(self, before: StageRun, last: State) -> StageRun | None:
        """Returns the stage that goes on from the `last` state of the one before, or None if there is no other."""
        if before.number == len(self.stages):
            return None
        heat = before.simulation.model.heat
        starts = (*before.starts, before.start + last.t)
        stage = self.prepare(Handover(starts, last.u, heat.left_at(last.t) if heat else None))
        if (heat is None) != (stage.simulation.model.heat is None):
            raise InputError(f"stages.{stage.number}: the temperatures pass through all stages, so give each a heat")
        return stage
