"""Times a few steps of a simulation under several choices of solver."""

import itertools
import math
import operator
import statistics
import time
from collections.abc import Mapping
from typing import Any

import pandas as pd
from firedrake import PETSc
from mpi4py import MPI

from ..simulation import Simulation, State
from ..solvers.presets import REUSED_FACTORS, Solver
from ..support.errors import InputError, RunError
from ..support.limits import can_factorise

#: A choice is given up once it has taken this many times as long as the best so far.
PATIENCE = 4
#: Choices within this factor of the best are timed in so many rounds. One must lead the default by this factor.
CLOSE, ROUNDS, LEAD = 1.3, 6, 1.05
#: Where the explicit path may run, so many of its short steps count as one.
EXPLICIT_STEPS = 50
COLUMNS = [
    "choice",
    "status",
    "seconds_per_step",
    "linear_iterations",
    "difference",
    "preset",
    "options",
    "spread",
    "runs",
]


def _in_blocks(options: Mapping[str, Any]) -> dict[str, Any]:
    return {f"fieldsplit_{i}_{name}": value for i in (0, 1) for name, value in options.items()}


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
    "no coarse grids": Solver("fieldsplit", _in_blocks({"pc_type": "sor"})),
    "GAMG on the blocks": Solver("fieldsplit", _in_blocks({"pc_type": "gamg"})),
    "direct": Solver("direct"),
    "direct, factors reused": Solver("direct", REUSED_FACTORS),
}


def tune(simulation: Simulation, steps: int = 4, extra: Mapping[str, Solver] | None = None) -> pd.DataFrame:
    """Ranks the default, the built-in choices, the simulation's own solver and any `extra` ones by seconds per step.

    The first row is the one to take. `status` is "ok", or why the choice is rejected. `spread` is the range of the
    `runs` timings. The first step compiles, and is not timed.
    """
    # The answer to keep is the default's, since the user's own options are on trial too.
    default = _variant(simulation, Solver())
    has_paths = default.petsc_options.get("llbloch_path") in ("auto", "explicit")
    *_, reference = itertools.islice(default, steps * (EXPLICIT_STEPS if has_paths else 1) + 2)
    if reference.index < 2:
        raise InputError("time.end: tuning needs at least two steps; raise it")
    choices, rows, best = _choices(simulation, has_paths, extra or {}), dict[str, dict[str, Any]](), math.inf
    for name, solver in choices.items():
        rows[name] = {"choice": name, "preset": solver.preset, "options": dict(solver.options)}
        rows[name] |= _judged(simulation, solver, reference, PATIENCE * best)
        best = min(best, rows[name]["seconds_per_step"]) if rows[name]["status"] == "ok" else best
    times = {name: [row["seconds_per_step"]] for name, row in rows.items() if row["status"] == "ok"}
    contenders = [name for name in times if name == "default" or times[name][0] < CLOSE * best]
    # In turn, so that a drift in the machine's speed falls on all alike.
    for name in contenders * (ROUNDS - 1) if len(contenders) > 1 else ():
        times[name].append(_trial(_variant(simulation, choices[name]), reference, math.inf)[1]["seconds_per_step"])
    for name, found in times.items():
        spread = max(found) - min(found) if len(found) > 1 else math.nan
        rows[name] |= {"seconds_per_step": statistics.median(found), "spread": spread, "runs": len(found)}
    first = winner({name: times[name] for name in contenders})
    order = sorted(rows, key=lambda n: (n != first, n not in times, rows[n].get("seconds_per_step", math.inf)))
    return pd.DataFrame([rows[name] for name in order], columns=COLUMNS)


def winner(times: Mapping[str, list[float]]) -> str | None:
    """The default, unless another is faster in every round, and clearly so in the median."""
    medians, default = {name: statistics.median(found) for name, found in times.items()}, times.get("default")
    if default:
        ahead = [name for name, found in times.items() if all(map(operator.lt, found, default))]
        medians = {name: medians[name] for name in ahead if LEAD * medians[name] < medians["default"]}
    return min(medians, key=medians.__getitem__, default="default" if default else None)


def _choices(simulation: Simulation, has_paths: bool, extra: Mapping[str, Solver]) -> dict[str, Solver]:
    space, built_in = simulation.space, {} if simulation.model.noise else CHOICES
    if not can_factorise(space.dim, space.scalar.dim(), space.comm):
        built_in = {name: solver for name, solver in built_in.items() if solver.preset != "direct"}
    return {
        "default": Solver(),
        "own": simulation.solver,
        **extra,
        **(PATHS if has_paths and built_in else {}),
        **built_in,
    }


def _variant(simulation: Simulation, solver: Solver) -> Simulation:
    PETSc.garbage_cleanup(simulation.space.comm)
    return Simulation(simulation.model, simulation.space, simulation.initial, simulation.scheme, simulation.end, solver)


def _judged(simulation: Simulation, solver: Solver, reference: State, patience: float) -> dict[str, Any]:
    try:
        state, timing = _trial(_variant(simulation, solver), reference, patience)
    except (InputError, RunError) as error:
        return {"status": f"fails: {error}"}
    if state.t < reference.t:
        return timing | {"status": "too slow"}
    tolerance, status = getattr(simulation.scheme, "tolerance", 0.0), "ok"
    difference = (state.u.dat - reference.u.dat).norm / (reference.u.dat.norm or 1)
    if not difference <= max(1e-6, max(10, reference.index) * tolerance):
        status = "changes the answer"
    elif timing["retries"] and not tolerance and not reference.retries:
        status = "needs the fallback"
    return timing | {"difference": difference, "status": status}


def _trial(simulation: Simulation, reference: State, patience: float) -> tuple[State, dict[str, float]]:
    states = simulation.states(stop=lambda t: reference.t)
    _, state = itertools.islice(states, 2)
    start, seconds, iterations, retries, steps = time.perf_counter(), 0.0, 0, state.retries, reference.index - 1
    while state.t < reference.t and seconds <= patience * steps:
        state = next(states)
        iterations, retries = iterations + state.linear_iterations, retries + state.retries
        seconds = simulation.space.comm.allreduce(time.perf_counter() - start, op=MPI.MAX)
    # An adaptive run may get as far in more steps or in fewer, so its time is shared among the default's.
    steps = steps if state.t >= reference.t else max(min(steps, state.index - 1), 1)
    return state, {"seconds_per_step": seconds / steps, "linear_iterations": iterations / steps, "retries": retries}
