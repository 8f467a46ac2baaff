"""Times a few steps of a simulation under several choices of solver."""

import itertools
import math
import statistics
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import pandas as pd
from firedrake import PETSc
from mpi4py import MPI

from ..simulation import Simulation, State
from ..solvers.presets import BLOCKS, REUSED_FACTORS, Solver, in_blocks
from ..support.backends import REFERENCE
from ..support.errors import InputError, RunError
from ..support.limits import can_factorise

#: A choice is given up once it has taken this many times as long as the best so far.
PATIENCE = 4
#: The choices within this factor of the best are timed in so many rounds.
CLOSE = 1.3
ROUNDS = 6
#: To win, a choice must lead the default by this factor in the median.
LEAD = 1.05
#: Where the explicit path may run, so many of its short steps count as one.
EXPLICIT_STEPS = 50
#: A choice may change u by this fraction, or by an adaptive scheme's tolerance in each step, counting at least so many.
MAX_DIFFERENCE = 1e-6
FEWEST_TOLERANCES = 10

PATHS = {f"{path} path": Solver(options={"llbloch_path": path}) for path in ("explicit", "implicit")}
CHOICES = {
    "fieldsplit": Solver("fieldsplit"),
    "scalar blocks": Solver("fieldsplit", {"llbloch_blocks": "scalar"}),
    "coupled blocks": Solver("fieldsplit", {"llbloch_blocks": "coupled"}),
    "tighter linear solves": Solver("fieldsplit", {"ksp_rtol": 1e-5}),
    "looser linear solves": Solver("fieldsplit", {"ksp_rtol": 3e-2}),
    "PETSc's own cycles": Solver("fieldsplit", {"fieldsplit_1_pc_mg_type": "kaskade"}),
    "V-cycles": Solver("fieldsplit", {"fieldsplit_1_pc_mg_type": "multiplicative"}),
    "two smoothing sweeps": Solver("fieldsplit", {"fieldsplit_1_mg_levels_ksp_max_it": 2}),
    "no coarse grids": Solver("fieldsplit", in_blocks({"pc_type": "sor"}, *BLOCKS)),
    "GAMG on the blocks": Solver("fieldsplit", in_blocks({"pc_type": "gamg"}, *BLOCKS)),
    "direct": Solver("direct"),
    "direct, factors reused": Solver("direct", REUSED_FACTORS),
}


class Trial(NamedTuple):
    """One timed run: the state that it came to, its costs per step, and all its retries."""

    state: State
    seconds: float
    linear_iterations: float
    retries: int


@dataclass
class Candidate:
    """A choice of solver, and what has been found of it."""

    name: str
    solver: Solver
    #: "ok", or why it is rejected.
    status: str
    #: The seconds per step in each round. It has none if it failed.
    times: list[float] = field(default_factory=list)
    linear_iterations: float = math.nan
    #: The distance of its u from the default's, relative to that.
    difference: float = math.nan

    @property
    def is_ok(self) -> bool:
        return self.status == "ok"

    @property
    def seconds(self) -> float:
        """The median of the times, which is infinite if there are none."""
        return statistics.median(self.times) if self.times else math.inf

    def row(self) -> dict[str, object]:
        """Returns its row of the table."""
        return {
            "choice": self.name,
            "status": self.status,
            "seconds_per_step": self.seconds if self.times else math.nan,
            "linear_iterations": self.linear_iterations,
            "difference": self.difference,
            "preset": self.solver.preset,
            "options": dict(self.solver.options),
            "spread": max(self.times) - min(self.times) if len(self.times) > 1 else math.nan,
            "runs": len(self.times) if self.is_ok else math.nan,
        }


def tune(simulation: Simulation, steps: int = 4, extra: Mapping[str, Solver] | None = None) -> pd.DataFrame:
    """Ranks the default, the built-in choices, the simulation's own solver and any extra ones by seconds per step.

    If the simulation has the reference backend, then so has every choice.

    Args:
        simulation: The run whose first steps are timed.
        steps: How many to time. The very first step compiles, and is not among them.
        extra: More solvers to try, by their names in the table.

    Returns:
        A row for each choice, of which the first is the one to take. `status` is "ok", or why the choice is rejected.
        `seconds_per_step` is the median of its `runs` timings, and `spread` is their range. `linear_iterations` are
        per step, and `difference` is the relative distance of its u from the default's. `preset` and `options` are
        the arguments of its Solver.
    """
    # The answer to keep is the default's, since the user's own options are on trial too.
    default = _variant(simulation, Solver())
    has_paths = default.petsc_options.get("llbloch_path") in ("auto", "explicit")
    timed_steps = steps * EXPLICIT_STEPS if has_paths else steps
    # The initial state and the untimed step come first.
    *_, reference = itertools.islice(default, timed_steps + 2)
    if reference.index < 2:
        raise InputError("time.end: tuning needs at least two steps; raise it")

    candidates = []
    best = math.inf
    for name, solver in _choices(simulation, has_paths, extra or {}).items():
        candidate = _judged(name, solver, simulation, reference, max_seconds=PATIENCE * best)
        candidates.append(candidate)
        if candidate.is_ok:
            best = min(best, candidate.seconds)

    passed = [candidate for candidate in candidates if candidate.is_ok]
    contenders = [each for each in passed if each.name == "default" or each.seconds < CLOSE * best]
    if len(contenders) > 1:
        _time_again(contenders, simulation, reference)
    first = winner({contender.name: contender.times for contender in contenders})
    candidates.sort(key=lambda each: (each.name != first, not each.is_ok, each.seconds))
    return pd.DataFrame([candidate.row() for candidate in candidates])


def winner(times: Mapping[str, list[float]]) -> str | None:
    """Returns the name of the choice to take, from each one's times by round, or None if there is no choice.

    It is "default", unless another is faster in every round, and clearly so in the median.
    """
    medians = {name: statistics.median(by_round) for name, by_round in times.items()}
    if "default" not in times:
        return min(medians, key=lambda name: medians[name], default=None)

    def beats_default(name: str) -> bool:
        in_every_round = all(own < default for own, default in zip(times[name], times["default"]))
        return in_every_round and LEAD * medians[name] < medians["default"]

    return min(filter(beats_default, times), key=lambda name: medians[name], default="default")


def _choices(simulation: Simulation, has_paths: bool, extra: Mapping[str, Solver]) -> dict[str, Solver]:
    """Returns the solvers to try, by name."""
    choices = {"default": Solver(), "own": simulation.solver, **extra}
    if simulation.model.noise:  # It has only one path, and no linear solver.
        return choices
    if has_paths:
        choices |= PATHS
    space = simulation.space
    factors_fit = can_factorise(space.dim, space.scalar.dim(), space.comm, space.sublattices)
    return choices | {name: solver for name, solver in CHOICES.items() if factors_fit or solver.preset != "direct"}


def _variant(simulation: Simulation, solver: Solver) -> Simulation:
    """Returns the simulation with this solver."""
    PETSc.garbage_cleanup(simulation.space.comm)
    # Someone who has switched the compiled backend off may be unable to run it.
    if simulation.solver.backend == REFERENCE:
        solver = replace(solver, backend=REFERENCE)
    return Simulation(simulation.model, simulation.space, simulation.initial, simulation.scheme, simulation.end, solver)


def _judged(name: str, solver: Solver, simulation: Simulation, reference: State, max_seconds: float) -> Candidate:
    """Returns a choice after its first trial, which may take up to `max_seconds` for each step."""
    try:
        trial = _trial(_variant(simulation, solver), reference, max_seconds)
    except (InputError, RunError) as error:
        return Candidate(name, solver, f"fails: {error}")
    if trial.state.t < reference.t:
        return Candidate(name, solver, "too slow", [trial.seconds], trial.linear_iterations)

    difference = (trial.state.u.dat - reference.u.dat).norm / (reference.u.dat.norm or 1)
    tolerance = getattr(simulation.scheme, "tolerance", 0.0)
    allowed = max(MAX_DIFFERENCE, max(FEWEST_TOLERANCES, reference.index) * tolerance)
    if not difference <= allowed:
        status = "changes the answer"
    elif trial.retries and not tolerance and not reference.retries:  # An adaptive scheme's retries are no failures.
        status = "needs the fallback"
    else:
        status = "ok"
    return Candidate(name, solver, status, [trial.seconds], trial.linear_iterations, difference)


def _time_again(contenders: list[Candidate], simulation: Simulation, reference: State) -> None:
    """Times them in the remaining rounds. They take turns, so that a drift in the machine's speed falls on all."""
    for _ in range(ROUNDS - 1):
        for contender in contenders:
            trial = _trial(_variant(simulation, contender.solver), reference, max_seconds=math.inf)
            contender.times.append(trial.seconds)


def _trial(simulation: Simulation, reference: State, max_seconds: float) -> Trial:
    """Times a run to the reference's time, but for no longer than `max_seconds` for each of that one's steps."""
    states = simulation.states(stop=lambda t: reference.t)
    _, state = itertools.islice(states, 2)  # The first step compiles.
    steps = reference.index - 1
    retries = state.retries
    iterations = 0
    seconds = 0.0
    start = time.perf_counter()
    while state.t < reference.t and seconds <= max_seconds * steps:
        state = next(states)
        iterations += state.linear_iterations
        retries += state.retries
        seconds = simulation.space.comm.allreduce(time.perf_counter() - start, op=MPI.MAX)

    # An adaptive run may get as far in more steps or in fewer, so its time is shared among the default's. One that was
    # given up counts only those that it took.
    if state.t < reference.t:
        steps = max(min(steps, state.index - 1), 1)
    return Trial(state, seconds / steps, iterations / steps, retries)
