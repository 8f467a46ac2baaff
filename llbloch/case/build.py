"""Turns a checked case into a Simulation."""

import warnings
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..analysis.equilibrium import relax
from ..physics.at_rest import LeftOutWarning
from ..physics.model import Model
from ..schemes.adaptive import Adaptive
from ..schemes.crank_nicolson import CrankNicolson
from ..schemes.euler import Euler
from ..schemes.level import Scheme
from ..simulation import Simulation
from ..solvers.presets import Solver
from ..space import Space
from ..storage.series import Entry
from ..support.errors import InputError
from . import checks
from .formulas import Formula
from .initial import initial_data
from .meshes import Geometry, build_geometry, build_space
from .models import build_model
from .options import for_petsc
from .reader import CheckedCase
from .schema import TimeTable
from .usual import warn_of_units


def build_simulation(
    case: CheckedCase,
    space: Space | None = None,
    resuming: bool = False,
    folder: Path | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
    checkpoint: Entry | None = None,
) -> Simulation:
    """`space` replaces the case's own. A run that is `resuming` needs no initial data. PETSc reports into `folder`.

    A run that goes on from a `checkpoint` keeps the sample that it began with.
    """
    tables = case.tables
    with case.blame():
        if space:
            geometry = space.shared.get("geometry") or _refined(case, space)
        else:
            geometry = build_geometry(case, comm, checkpoint)
        space = space or build_space(case, geometry.mesh)
        space.shared["geometry"] = geometry
        checks.check_values(case, space)
        warn_of_units(case, space)
        model = build_model(case, space, geometry.whole)
        with case.blame("initial"):
            initial = fd.Function(space.V) if resuming else initial_data(case, space, model, geometry.bounds)
        if tables.relax is not None and not resuming:
            initial = _relaxed(case, space, geometry, model, initial)
        options = for_petsc(tables.solver.options, folder).items()
        for_spins = {name: value for name, value in options if not name.startswith("heat_")}
        solver = Solver(tables.solver.preset, for_spins, tables.solver.backend)
        records = {"probes": _probes(case, space), "regions": geometry.regions}
        simulation = Simulation(model, space, initial, _scheme(tables.time), tables.time.end, solver, **records)
        checks.warn_of_coarse_mesh(case, space)
        if not resuming:
            checks.warn_of_long_step(case, simulation, initial)
    return simulation


def _refined(case: CheckedCase, space: Space) -> Geometry:
    tables = case.physics, *case.regions.values()
    if case.tables.heat and (case.is_cut or any(not t.Ms or isinstance(t.Ms, Formula) for t in tables)):
        raise InputError("heat: its mesh cannot be refined with the magnet's, if they differ; compare separate runs")
    return Geometry(space.mesh, {}, None)


def _relaxed(case: CheckedCase, space: Space, geometry: Geometry, model: Model, initial: fd.Function) -> fd.Function:
    if case.tables.relax:
        with case.blame("relax"):
            checks.check_values(meanwhile := case.relaxing(), space)
            warn_of_units(meanwhile, space)
            model = build_model(meanwhile, space, geometry.whole)
    # A [time] may yet use what the relaxation leaves out. If not, `warn_of_unused` has named it.
    with warnings.catch_warnings(action="ignore", category=LeftOutWarning):
        return relax(model, space, initial, case.tables.solver.backend)


def _probes(case: CheckedCase, space: Space) -> Any:
    scale, size, probes = case.tables.mesh.scale, np.abs(space.bounds).max(), {}
    for name, point in case.tables.output.probes.items():
        if scale != 1 and 0 < scale * np.abs(point).max() < 1e-7 * size:
            raise InputError(
                f'output.probes.{name}: mesh.scale acts on it, so give it in the mesh\'s units, or as "5 nm"'
            )
        probes[name] = [scale * x for x in point]
    return probes


def _scheme(time: TimeTable) -> Scheme:
    if time.scheme == "adaptive":
        return Adaptive(time.tolerance, time.max_step)
    return (Euler if time.scheme == "euler" else CrankNicolson)(time.step or 0.0)
