"""Times a few steps of a simulation under several choices of solver."""

import itertools
import math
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
#: The steps that are timed are those of the adaptive scheme's implicit path.
IMPLICIT = {"llbloch_path": "implicit"}


def _in_blocks(options: Mapping[str, Any]) -> dict[str, Any]:
    return {f"fieldsplit_{i}_{name}": value for i in (0, 1) for name, value in options.items()}


CHOICES = {
    "fieldsplit": Solver("fieldsplit"),
    "scalar blocks": Solver("fieldsplit", {"llbloch_blocks": "scalar"}),
    "coupled blocks": Solver("fieldsplit", {"llbloch_blocks": "coupled"}),
    "tighter linear solves": Solver("fieldsplit", {"ksp_rtol": 1e-5}),
    "looser linear solves": Solver("fieldsplit", {"ksp_rtol": 3e-2}),
    "two smoothing sweeps": Solver("fieldsplit", {"fieldsplit_1_mg_levels_ksp_max_it": 2}),
    "no coarse grids": Solver("fieldsplit", _in_blocks({"pc_type": "sor"})),
    "GAMG on the blocks": Solver("fieldsplit", _in_blocks({"pc_type": "gamg"})),
    "direct": Solver("direct"),
    "direct, factors reused": Solver("direct", REUSED_FACTORS),
}


def tune(simulation: Simulation, steps: int = 4, extra: Mapping[str, Solver] | None = None) -> pd.DataFrame:
    """Ranks the built-in choices, the simulation's own solver and any `extra` ones by seconds per step.

    `status` is "ok", or why the choice is rejected. The first step compiles, and is not timed.
    """
    space = simulation.space
    tolerance = getattr(simulation.scheme, "tolerance", 0.0)

    def variant(solver: Solver, end: float) -> Simulation:
        return Simulation(simulation.model, space, simulation.initial, simulation.scheme, end, solver)

    # The answer to keep is the preset's, since the user's own options are on trial too.
    *_, reference = itertools.islice(variant(Solver(options=IMPLICIT if tolerance else {}), simulation.end), steps + 2)
    if reference.index < 2:
        raise InputError("time.end: tuning needs at least two steps; raise it")
    choices = {"own": simulation.solver, **(extra or {}), **CHOICES}
    if not can_factorise(space.dim, space.scalar.dim(), space.comm):
        choices = {name: solver for name, solver in choices.items() if name not in CHOICES or solver.preset != "direct"}
    rows, best = [], math.inf
    for name, solver in choices.items():
        row: dict[str, Any] = {"choice": name, "status": "ok", "preset": solver.preset, "options": dict(solver.options)}
        try:
            state, timing = _trial(variant(solver, simulation.end), reference, PATIENCE * best)
            row |= timing
            if state.t < reference.t:
                row["status"] = "too slow"
            else:
                row["difference"] = (state.u.dat - reference.u.dat).norm / (reference.u.dat.norm or 1)
                if not row["difference"] <= max(1e-6, 10 * tolerance):
                    row["status"] = "changes the answer"
                elif timing["retries"] and not tolerance and not reference.retries:
                    row["status"] = "needs the fallback"
                else:
                    best = min(best, timing["seconds_per_step"])
        except (InputError, RunError) as error:
            row["status"] = f"fails: {error}"
        rows.append(row)
        PETSc.garbage_cleanup(space.comm)
    columns = ["choice", "status", "seconds_per_step", "linear_iterations", "difference", "preset", "options"]
    table = pd.DataFrame(rows, columns=columns).sort_values("seconds_per_step", kind="stable")
    return table.sort_values("status", key=lambda status: status != "ok", kind="stable").reset_index(drop=True)


def _trial(simulation: Simulation, reference: State, patience: float) -> tuple[State, dict[str, float]]:
    states = simulation.states(stop=lambda t: reference.t)
    _, state = itertools.islice(states, 2)
    start, seconds, iterations, retries, steps = time.perf_counter(), 0.0, 0, state.retries, reference.index - 1
    while state.t < reference.t and seconds <= patience * steps:
        state = next(states)
        iterations, retries = iterations + state.linear_iterations, retries + state.retries
        seconds = simulation.space.comm.allreduce(time.perf_counter() - start, op=MPI.MAX)
    # An adaptive run may need more steps to get as far, and is charged for them.
    steps = max(min(steps, state.index - 1), 1)
    return state, {"seconds_per_step": seconds / steps, "linear_iterations": iterations / steps, "retries": retries}
