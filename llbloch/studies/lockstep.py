"""Advances several runs side by side, so that a study keeps no more than two states of each."""

import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from ..simulation import Simulation, State
from ..support.coefficients import is_zero
from ..support.errors import AccuracyWarning, InputError
from ..support.multiples import next_stop

#: Two runs are at the same time if their times differ by no more than this fraction, which can only be rounding.
SAME_TIME = 1e-12


@dataclass
class Work:
    """What a run has cost so far. The names are columns of the table of `converge_time`."""

    steps: int = 0
    nonlinear_iterations: int = 0
    linear_iterations: int = 0
    #: The wall time of all steps but the first, which compiles.
    seconds: float = 0.0


class Run:
    """A simulation in progress, which takes a step when it is told to.

    Args:
        simulation: What to run.
        samples: The number of equal intervals on whose ends an adaptive scheme must land.

    Attributes:
        state: The latest state.
        before: The one before it, or the same at the start.
        work: What the steps have cost.
    """

    def __init__(self, simulation: Simulation, samples: int) -> None:
        def next_sample(t: float) -> float:
            return next_stop(t, [simulation.end / samples], simulation.end)

        self.simulation = simulation
        self._states = simulation.states(stop=next_sample)
        self.state: State = next(self._states)
        self.before = self.state
        self.work = Work()

    def advance(self) -> None:
        """Takes one step."""
        started = time.perf_counter()
        self.before = self.state
        self.state = next(self._states)
        self.work.steps += 1
        self.work.nonlinear_iterations += self.state.nonlinear_iterations
        self.work.linear_iterations += self.state.linear_iterations
        if self.work.steps > 1:
            self.work.seconds += time.perf_counter() - started


def start_together(simulations: Sequence[Simulation], samples: int) -> list[Run]:
    """Returns a Run at t = 0 for each simulation. Adaptive ones will meet at the ends of `samples` equal intervals."""
    if len({simulation.end for simulation in simulations}) != 1:
        raise InputError("the simulations of a study must share one end time")
    return [Run(simulation, samples) for simulation in simulations]


def lockstep(runs: Sequence[Run]) -> Iterator[float]:
    """Advances the runs to their end, and yields each time after the start at which all of them have a state."""
    first = runs[0]
    while first.state.t < first.simulation.end:
        behind = runs
        while behind:
            for run in behind:
                run.advance()
            latest = max(run.state.t for run in runs)
            behind = [run for run in runs if run.state.t < latest * (1 - SAME_TIME)]
        yield first.state.t


def warn_of_noise(simulations: Iterable[Simulation], study: str) -> None:
    """Warns the caller of the function named `study` if any of its simulations has noise."""
    noises = [simulation.model.noise for simulation in simulations]
    if any(noise and not is_zero(noise.kT) for noise in noises):
        warnings.warn(
            f"{study} compares runs that have noise. Each sees random numbers of its own, so the errors do not tend "
            "to zero and the rates mean nothing. Leave out the noise, or compare means over many seeds with a sweep.",
            AccuracyWarning,
            stacklevel=3,
        )
