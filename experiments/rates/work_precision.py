"""Measures the error of every scheme against its seconds, on the paper's simulations 1 and 2 and on a stiff film.

This writes paper_figures/work_precision_{problem}.csv, from which draw_work_precision.py makes work_precision.png and
a table of docs/schemes.md. Each scheme's steps are halved until its error is below --target, or a run would take more
than --seconds. Crank–Nicolson on simulation 1 always goes on to 1e-8, since the others are measured against it there.

    python -m experiments.rates.work_precision --problem stiff_film --seconds 1 --out runs/small
"""

import contextlib
import math
import time
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import firedrake as fd
import numpy as np
import pandas as pd

import llbloch
from experiments.common import options, save
from experiments.paths import EXAMPLES
from experiments.simulations import paper_simulation, unit_space

#: The error is the largest in L² at these fractions of the end time. The first is about the paper's first step.
SAMPLES = [2.0**-halvings for halvings in range(8, -1, -1)]
#: Each doubling of t has at least so many steps.
FEWEST_STEPS = 2
#: The error at which the schemes are compared on simulation 1.
CONTEST = 1e-8
#: Once Crank–Nicolson's error is below this, Newton's default tolerance would limit it, and it gets a tighter one.
TIGHTEN_BELOW = 1e-6
TIGHT = llbloch.Solver(options={"snes_rtol": 1e-10, "snes_stol": 1e-10})

Scheme: TypeAlias = llbloch.Scheme | llbloch.Adaptive


class Study(NamedTuple):
    """A run whose scheme is yet to be chosen."""

    simulation: llbloch.Simulation
    #: How often t doubles between the fastest transient and the end.
    doublings: int
    #: How many of the last doublings have equally many steps.
    even: int
    #: Each earlier one has this fraction of the steps of the next.
    thinning: float


def study_of(problem: str, cells: int) -> Study:
    """Returns one of the three problems, with so many cells along each side."""
    if problem == "stiff_film":
        case = llbloch.Case(EXAMPLES / "stiff_film.toml", {"mesh.cells": [cells, cells], "time.step": 1e-5})
        return Study(case.simulation(), doublings=11, even=0, thinning=0.5)
    number = {"simulation_1": 1, "simulation_2": 2}[problem]
    simulation = paper_simulation(number, unit_space(2, cells))
    return Study(simulation, doublings={1: 24, 2: 15}[number], even=len(SAMPLES), thinning=2**-0.5)


def graded(study: Study, count: int) -> Callable[[float], float]:
    """Returns steps that resolve the initial transient, of which `count` fill the second half of the run.

    Neither Crank–Nicolson nor Galerkin would damp a transient that its first steps jump over. The step is constant
    while t doubles, which BDF2 needs.
    """
    end = study.simulation.end

    def step(t: float) -> float:
        # A time that rounding has left just short of a doubling belongs to the next one.
        halvings = math.floor(-math.log2(t / end) - 1e-9) if t else study.doublings
        halvings = min(halvings, study.doublings)
        length = end / 2 ** min(halvings + 1, study.doublings)
        return length / max(FEWEST_STEPS, round(count * study.thinning ** max(halvings - study.even, 0)))

    return step


def families(study: Study) -> dict[str, Callable[[int], Scheme]]:
    """Returns each scheme at any level of refinement. Each level about halves the steps."""
    return {
        "euler": lambda level: llbloch.Euler(graded(study, 2 * 2**level)),
        "crank-nicolson": lambda level: llbloch.CrankNicolson(graded(study, 2 * 2**level)),
        "adaptive": lambda level: llbloch.Adaptive(1e-3 / 10**level),
        "bdf2": lambda level: llbloch.BDF2(graded(study, 4 * 2**level)),
        "galerkin 4": lambda level: llbloch.Galerkin(graded(study, 2 * 2**level), order=4),
        "galerkin 6": lambda level: llbloch.Galerkin(graded(study, 2 * 2**level), order=6),
    }


class Run(NamedTuple):
    """u at the sample times, and its cost. The first step, which includes the set-up, counts as an average one."""

    samples: list[fd.Function]
    steps: int
    linear_iterations: int
    seconds: float


def run(study: Study, scheme: Scheme, solver: llbloch.Solver | None = None) -> Run:
    """Runs a study with a scheme."""
    given = study.simulation
    times = [fraction * given.end for fraction in SAMPLES]
    simulation = llbloch.Simulation(given.model, given.space, given.initial, scheme, given.end, solver)
    samples = []
    iterations = 0
    for state in simulation.states(stop=lambda t: next(sample for sample in times if sample > t)):
        if state.index == 1:
            start = time.process_time()
        iterations += state.linear_iterations
        if np.isclose(state.t, times, rtol=1e-9, atol=0).any():
            samples.append(state.u)
    seconds = (time.process_time() - start) * state.index / (state.index - 1)
    return Run(samples, state.index, iterations, seconds)


def distance(first: Run, second: Run) -> float:
    """Returns the largest distance in L² between two runs."""
    return max(fd.errornorm(u, v) for u, v in zip(first.samples, second.samples, strict=True))


def refined(study: Study, family: Callable[[int], Scheme], exact: Run, target: float, seconds: float) -> Iterator[dict]:
    """Yields a row for each level of a scheme, until it has met the target or the next would take too long."""
    error = math.inf
    with contextlib.suppress(llbloch.RunError), warnings.catch_warnings(action="ignore"):
        run(study, family(0))  # This compiles all that the others need.
    for level in range(16):
        scheme = family(level)
        needs_tight = isinstance(scheme, llbloch.CrankNicolson) and error < TIGHTEN_BELOW
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", llbloch.AccuracyWarning)
            try:
                found = run(study, scheme, TIGHT if needs_tight else None)
            except llbloch.RunError:  # The steps are too long for this problem.
                continue
        error = distance(found, exact)
        warned = any(issubclass(warning.category, llbloch.AccuracyWarning) for warning in caught)
        cost = {"steps": found.steps, "linear_iterations": found.linear_iterations, "seconds": found.seconds}
        yield cost | {"error": error, "warned": warned}
        # All ranks must take the same decision.
        if error < target or fd.COMM_WORLD.bcast(2 * found.seconds > seconds):
            return


def main() -> None:
    arguments = options(__doc__, problem="simulation_1", cells=16, target=1e-9, seconds=8.0)
    study = study_of(arguments.problem, arguments.cells)
    # The film's fastest waves need so many steps that only the explicit path can afford its exact solution.
    is_film = arguments.problem == "stiff_film"
    exact = run(study, llbloch.Adaptive(1e-12) if is_film else llbloch.Galerkin(graded(study, 64), order=6))

    rows = []
    for name, family in families(study).items():
        is_contest = (arguments.problem, name) == ("simulation_1", "crank-nicolson")
        limits = (CONTEST, math.inf) if is_contest else (arguments.target, arguments.seconds)
        for row in refined(study, family, exact, *limits):
            rows.append({"scheme": name} | row)
            fd.PETSc.Sys.Print(rows[-1])
    save(pd.DataFrame(rows), arguments.out, f"work_precision_{arguments.problem}", digits=4)


if __name__ == "__main__":
    main()
