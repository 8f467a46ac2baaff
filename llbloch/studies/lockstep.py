"""Advances several runs side by side, so that a study keeps no more than two states of each."""

import time
from collections.abc import Iterator, Sequence

from ..simulation import Simulation, State
from ..support.errors import InputError
from ..support.multiples import next_stop


class Run:
    def __init__(self, simulation: Simulation, samples: int) -> None:
        def stop(t: float) -> float:
            return next_stop(t, [simulation.end / samples], simulation.end)

        self.simulation, self._states = simulation, simulation.states(stop=stop)
        self.state: State = next(self._states)
        self.before = self.state
        self.work = {"steps": 0, "nonlinear_iterations": 0, "linear_iterations": 0, "seconds": 0.0}

    def advance(self) -> None:
        start = time.perf_counter()
        self.before, self.state = self.state, next(self._states)
        self.work["steps"] += 1
        self.work["nonlinear_iterations"] += self.state.nonlinear_iterations
        self.work["linear_iterations"] += self.state.linear_iterations
        if self.state.index > 1:  # The first step compiles.
            self.work["seconds"] += time.perf_counter() - start


def lockstep(simulations: Sequence[Simulation], samples: int) -> Iterator[list[Run]]:
    """Yields the runs at each time that all of them reach. Adaptive ones meet at `samples` equal intervals."""
    if len({simulation.end for simulation in simulations}) != 1:
        raise InputError("the simulations of a study must share one end time")
    runs = [Run(simulation, samples) for simulation in simulations]
    yield runs
    while runs[0].state.t < simulations[0].end:
        for run in runs:
            run.advance()
        while behind := [run for run in runs if run.state.t < max(r.state.t for r in runs) * (1 - 1e-12)]:
            for run in behind:
                run.advance()
        yield runs
