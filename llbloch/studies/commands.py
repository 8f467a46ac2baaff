"""The studies on a case file, as `llbloch converge`, `limit` and `tune` run them."""

import json
import math
import os
from argparse import Namespace
from pathlib import Path
from typing import Any

import firedrake as fd
import pandas as pd
from mpi4py import MPI

from ..case.build import build_simulation
from ..case.case import Case
from ..case.meshes import build_geometry, build_space
from ..case.options import for_petsc
from ..case.unused import TASKS, warn_of_unused
from ..solvers.paths import IMPLICIT_OPTIONS
from ..solvers.presets import Solver
from ..storage.series import write_atomically
from ..support.errors import InputError
from ..support.internals import owned_cells
from ..support.limits import check_size
from ..support.parallel import on_root
from .convergence import converge_space, converge_time
from .limit import limit
from .plots import plot_study
from .tuning import tune

MAX_LEVELS = 12


def study(case: Case, out: Path, arguments: Namespace) -> str:
    """Writes the table and the figure, and returns what to print."""
    name = f"converge_{arguments.variable}" if arguments.command == "converge" else arguments.command
    csv, figure, comm = out / f"{name}.csv", out / f"{name}.png", MPI.COMM_WORLD

    def check() -> None:
        if (csv.exists() or figure.exists()) and not arguments.overwrite:
            raise InputError(f"{csv}: holds earlier results; add --overwrite, or choose another --out")
        parent = next(path for path in (out, *out.parents) if path.exists())
        if not parent.is_dir() or not os.access(parent, os.W_OK):
            raise InputError(f"{out}: cannot be written; choose another --out")

    def write() -> None:
        out.mkdir(parents=True, exist_ok=True)
        write_atomically(csv, table.to_csv(index=False))
        plot_study(table).savefig(figure)

    if not case.tables.time.end:
        raise InputError(f"{case.path}: time: is missing; `llbloch {arguments.command}` compares runs in time")
    on_root(comm, check)
    warn_of_unused(case, TASKS[arguments.command])
    with case.blame():
        table = {"converge": _converge, "limit": _limit, "tune": _tune}[arguments.command](case, arguments)
    on_root(comm, write)
    shown = table.drop(columns=["preset", "options"], errors="ignore")
    text = shown.to_string(index=False, na_rep="", float_format="{:.4g}".format, max_colwidth=60)
    text += f"\n\nWrote {csv} and {figure}"
    return f"{text}\n\n{_solver_table(table)}" if arguments.command == "tune" else text


def _converge(case: Case, arguments: Namespace) -> pd.DataFrame:
    levels, time, table = arguments.levels, case.tables.time, case.tables.mesh
    if not 1 <= levels <= MAX_LEVELS:
        raise InputError(f"--levels: must lie between 1 and {MAX_LEVELS}")
    if arguments.variable == "time" and time.scheme != "adaptive" and (time.step or 0) > time.end:
        raise InputError("time.step: is longer than time.end, so halving it changes nothing; shorten it")
    first = build_simulation(case)
    space, finer = first.space, range(1, levels + 1)
    if arguments.variable == "time":
        key, value, factor = ("tolerance", time.tolerance, 8) if time.scheme == "adaptive" else ("step", time.step, 2)
        cases = [case.replace({f"time.{key}": (value or 0) / factor**level}) for level in finer]
        return converge_time([first, *(build_simulation(case, space) for case in cases)])
    with case.blame("--levels"):
        cells = space.comm.allreduce(owned_cells(space.mesh)) * sum(2 ** (space.dim * n) for n in range(levels + 1))
        check_size(space.dim, cells, table.degree, space.comm)
    if table.shape in (None, "disk") or case.is_cut or not isinstance(getattr(case.physics, "Ms", 1.0), float):
        if table.periodic:
            raise InputError("mesh.periodic: only a plain shape can be refined; compare separate runs")
        meshes = list(fd.MeshHierarchy(space.mesh, levels))[1:]
    else:
        cases = [case.replace({"mesh.cells": [n * 2**level for n in table.cells]}) for level in finer]
        meshes = [build_geometry(case).mesh for case in cases]
    spaces = [build_space(case, mesh) for mesh in meshes]
    return converge_space([first, *(build_simulation(case, space) for space in spaces)])


def _limit(case: Case, arguments: Namespace) -> pd.DataFrame:
    if getattr(case.physics, "equation", None) == "llb":
        raise InputError('material.equation: "llb" has no exchange damping to take to zero; use "llbar" or [model]')
    key, largest = ("lambda_e", 1e-2) if case.kind == "model" else ("exchange_damping", 1e-18)
    values = sorted(set(arguments.values or [largest / 10**n for n in range(5)]), reverse=True)
    if not all(0 < value < math.inf for value in values):
        raise InputError("--values: each must be a finite number above 0")
    regions = {name: {k: v for k, v in table.items() if k != key} for name, table in case.tables.regions.items()}
    case = case.replace({"regions": regions})
    cases = {value: case.replace({f"{case.kind}.{key}": value}) for value in [0.0, *values]}
    # A coefficient that is 0 has nothing to spread.
    reference = build_simulation(cases.pop(0.0).replace({f"grains.spread.{key}": None}))
    return limit(reference, {value: build_simulation(case, reference.space) for value, case in cases.items()})


def _tune(case: Case, arguments: Namespace) -> pd.DataFrame:
    if arguments.steps < 1:
        raise InputError("--steps: must be at least 1")
    # Options from the command line would override every choice, so they become one of them instead.
    database, solver = fd.PETSc.Options(), case.tables.solver
    prefixes = (*IMPLICIT_OPTIONS, "llbloch_")
    given = {name: value for name, value in database.getAll().items() if name.startswith(prefixes)}
    for name in given:
        del database[name]
    given = {name: True if value in (None, "") else value for name, value in given.items()}
    extra = (
        {"own, with the command line": Solver(solver.preset, for_petsc(solver.options, None) | given)} if given else {}
    )
    return tune(build_simulation(case), arguments.steps, extra)


def _solver_table(table: pd.DataFrame) -> str:
    best: Any = table.iloc[0]
    if best.status != "ok":
        return "No choice passed."
    if best.choice == "default":
        return "No choice is clearly faster than the default, which needs no [solver] table."
    preset = [f'preset = "{best.preset}"'] if isinstance(best.preset, str) else []
    options = [
        f"{json.dumps(name) if not name.isidentifier() else name} = {json.dumps(value)}"
        for name, value in best.options.items()
    ]
    return "\n".join(
        [
            f"# The fastest choice: {best.choice}",
            "[solver]",
            *preset,
            *(["", "[solver.options]"] if options else []),
            *options,
        ]
    )
