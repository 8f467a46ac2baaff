"""The studies on a case file, as `llbloch converge`, `limit` and `tune` run them."""

import json
import math
import os
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import firedrake as fd
import pandas as pd
from mpi4py import MPI

from ..case.build import build_simulation
from ..case.case import Case
from ..case.fields import has_formula_for_ms
from ..case.meshes import Geometry, build_geometry, build_space
from ..case.options import for_petsc
from ..case.shapes import is_lattice, plain_counts
from ..case.toml import Data
from ..case.unused import TASKS, warn_of_unused
from ..solvers.paths import IMPLICIT_OPTIONS
from ..solvers.presets import Solver
from ..space import Space
from ..storage.files import write_atomically
from ..support.backends import COMPILED
from ..support.errors import InputError
from ..support.internals import owned_cells
from ..support.limits import check_size
from ..support.parallel import on_root
from .convergence import converge_space, converge_time
from .limit import limit
from .plots import plot_study
from .tuning import tune

MAX_LEVELS = 12
#: Each level divides the tolerance by this, which about halves the steps of a method of order 3.
TOLERANCE_FACTOR = 8
#: The key of the exchange damping, and the largest of its default values, by the kind of case.
DAMPING_KEYS = {"model": "lambda_e", "material": "exchange_damping"}
LARGEST_DAMPING = {"model": 1e-2, "material": 1e-18}
#: The number of default values, each a tenth of the one before.
DAMPING_VALUES = 5


def study(case: Case, out: Path, arguments: Namespace) -> str:
    """Runs a study, writes its table and its figure, and returns what to print. It is collective.

    Args:
        case: What to study.
        out: The folder to write into.
        arguments: The parsed command line. It has `command` and `overwrite`, and besides `variable` and `levels` for
            converge, `values` for limit, and `steps` for tune.
    """
    command = arguments.command
    if not case.tables.time.end:
        raise InputError(f"{case.path}: time: is missing; `llbloch {command}` compares runs in time")
    name = f"converge_{arguments.variable}" if command == "converge" else command
    csv = out / f"{name}.csv"
    png = out / f"{name}.png"
    on_root(MPI.COMM_WORLD, lambda: _check_output(csv, png, arguments.overwrite))
    warn_of_unused(case, TASKS[command])

    with case.blame():
        if command == "converge":
            table = _converge(case, arguments.variable, arguments.levels)
        elif command == "limit":
            table = _limit(case, arguments.values)
        else:
            table = _tune(case, arguments.steps)
    on_root(MPI.COMM_WORLD, lambda: _write(table, csv, png))

    shown = table.drop(columns=["preset", "options"], errors="ignore")
    paragraphs = [
        shown.to_string(index=False, na_rep="", float_format="{:.4g}".format, max_colwidth=60),
        f"Wrote {csv} and {png}",
    ]
    if command == "tune":
        paragraphs.append(_advice(table.iloc[0], case.tables.solver.backend))
    return "\n\n".join(paragraphs)


def _check_output(csv: Path, png: Path, overwrite: bool) -> None:
    """Refuses, before a study that may be long, files that could not be written after it."""
    if (csv.exists() or png.exists()) and not overwrite:
        raise InputError(f"{csv}: holds earlier results; add --overwrite, or choose another --out")
    nearest_existing = next(path for path in csv.parents if path.exists())
    if not nearest_existing.is_dir() or not os.access(nearest_existing, os.W_OK):
        raise InputError(f"{csv.parent}: cannot be written; choose another --out")


def _write(table: pd.DataFrame, csv: Path, png: Path) -> None:
    csv.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(csv, table.to_csv(index=False))
    plot_study(table).savefig(png)


def _converge(case: Case, variable: str, levels: int) -> pd.DataFrame:
    """Compares the case with itself, refined `levels` times in "space" or in "time"."""
    if not 1 <= levels <= MAX_LEVELS:
        raise InputError(f"--levels: must lie between 1 and {MAX_LEVELS}")
    if variable == "time":
        finer_cases = _finer_in_time(case, levels)
        coarsest = build_simulation(case)
        finer = [build_simulation(finer_case, coarsest.space) for finer_case in finer_cases]
        return converge_time([coarsest, *finer])
    coarsest = build_simulation(case)
    finer = []
    for geometry in _finer_geometries(case, coarsest.space, levels):
        space = build_space(case, geometry.mesh)
        space.shared["geometry"] = geometry
        finer.append(build_simulation(case, space))
    return converge_space([coarsest, *finer])


def _finer_in_time(case: Case, levels: int) -> list[Case]:
    """Returns variants of the case, each with half the step of the one before, or with a tolerance to that effect."""
    time = case.tables.time
    if time.scheme == "adaptive":
        tolerances = [time.tolerance / TOLERANCE_FACTOR**level for level in range(1, levels + 1)]
        return [case.replace({"time.tolerance": tolerance}) for tolerance in tolerances]
    assert time.step
    if time.step > time.end:
        raise InputError("time.step: is longer than time.end, so halving it changes nothing; shorten it")
    return [case.replace({"time.step": time.step / 2**level}) for level in range(1, levels + 1)]


def _finer_geometries(case: Case, space: Space, levels: int) -> list[Geometry]:
    """Returns meshes that are nested in that of the space, each with cells half as long as the one before."""
    mesh = case.tables.mesh
    coarse_cells = space.comm.allreduce(owned_cells(space.mesh))
    # All levels are in memory at once.
    all_cells = sum(coarse_cells * 2 ** (space.dim * level) for level in range(levels + 1))
    with case.blame("--levels"):
        check_size(space.dim, all_cells, mesh.degree, space.comm, space.sublattices)

    # A formula for Ms may cut a shape out of the box, and would cut another one out of a finer box.
    has_one_Ms = not has_formula_for_ms(case)
    counts = plain_counts(case)
    if counts and is_lattice(case) and has_one_Ms:
        finer_counts = [[count * 2**level for count in counts] for level in range(1, levels + 1)]
        return [build_geometry(case.replace({"mesh.cells": cells, "mesh.spacing": None})) for cells in finer_counts]
    return [build_geometry(case, refinements=level) for level in range(1, levels + 1)]


def _limit(case: Case, values: Sequence[float] | None) -> pd.DataFrame:
    """Compares the case at these values of the exchange damping, in all regions alike, with the case at zero."""
    if getattr(case.physics, "equation", None) == "llb":
        raise InputError('material.equation: "llb" has no exchange damping to take to zero; use "llbar" or [model]')
    values = values or [LARGEST_DAMPING[case.kind] / 10**n for n in range(DAMPING_VALUES)]
    if not all(0 < value < math.inf for value in values):
        raise InputError("--values: each must be a finite number above 0")

    key = DAMPING_KEYS[case.kind]
    # Regions and sublattices lose their own values.
    tables = {"regions": case.tables.regions, "sublattices": case.tables.sublattices}
    without = {name: _without(key, table) for name, table in tables.items() if table}

    def with_damping(value: float) -> Case:
        return case.replace(without | {f"{case.kind}.{key}": value})

    cases = {value: with_damping(value) for value in sorted(set(values), reverse=True)}
    # A coefficient that is 0 has nothing to spread.
    reference = build_simulation(with_damping(0.0).replace({f"grains.spread.{key}": None}))
    simulations = {value: build_simulation(damped, reference.space) for value, damped in cases.items()}
    return limit(reference, simulations)


def _without(key: str, tables: Data) -> Data:
    """Returns some tables by name, with a key taken out of each and out of those of its sublattices."""
    result = {name: {other: table[other] for other in table if other != key} for name, table in tables.items()}
    for table in result.values():
        if isinstance(table.get("sublattices"), dict):
            table["sublattices"] = _without(key, table["sublattices"])
    return result


def _tune(case: Case, steps: int) -> pd.DataFrame:
    """Times the built-in choices of solver, the case's own, and that with any options of the command line."""
    if steps < 1:
        raise InputError("--steps: must be at least 1")
    # Options from the command line would override every choice, so they become one of the choices instead.
    from_command_line = _take_solver_options()
    extra = {}
    if from_command_line:
        own = case.tables.solver
        options = for_petsc(own.options, None) | from_command_line
        extra["own, with the command line"] = Solver(own.preset, options, own.backend)
    return tune(build_simulation(case), steps, extra)


def _take_solver_options() -> dict[str, str | bool]:
    """Removes the solvers' options from PETSc's global database, and returns them. A flag's value is True."""
    database = fd.PETSc.Options()
    taken = {}
    for name, value in database.getAll().items():
        if name.startswith((*IMPLICIT_OPTIONS, "llbloch_")):
            del database[name]
            taken[name] = True if value in (None, "") else value
    return taken


def _advice(best: pd.Series, backend: str) -> str:
    """Returns what to put in the case, from the first row of the table of `tune`. It keeps the case's backend."""
    if best.status != "ok":
        return "No choice passed."
    if best.choice == "default":
        needless = "[solver] table" if backend == COMPILED else "preset and no options"
        return f"No choice is clearly faster than the default, which needs no {needless}."
    lines = [f"# The fastest choice: {best.choice}", "[solver]"]
    if isinstance(best.preset, str):
        lines.append(f'preset = "{best.preset}"')
    if backend != COMPILED:
        lines.append(f'backend = "{backend}"')
    if best.options:
        lines += ["", "[solver.options]"]
    for name, value in best.options.items():
        # TOML writes strings, numbers and booleans as JSON does.
        key = name if name.isidentifier() else json.dumps(name)
        lines.append(f"{key} = {json.dumps(value)}")
    return "\n".join(lines)
