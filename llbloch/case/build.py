"""Turns a checked case into a Simulation."""

import warnings
from collections.abc import Container
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import firedrake as fd
import numpy as np

from ..physics.material import Material
from ..physics.model import Model
from ..physics.regions import ByRegion
from ..schemes.adaptive import Adaptive
from ..schemes.base import Scheme
from ..schemes.crank_nicolson import CrankNicolson
from ..schemes.euler import Euler
from ..simulation import Simulation
from ..solvers.equilibrium import relax
from ..solvers.presets import Solver
from ..space import Space
from ..support.coefficients import from_values
from ..support.errors import AccuracyWarning, InputError
from . import checks
from .fields import parts, translate
from .formulas import Formula
from .initial import initial_data
from .meshes import Geometry, build_geometry, build_space
from .options import for_petsc
from .reader import CheckedCase
from .schema import TimeTable
from .usual import warn_of_units
from .values import TableFile


def build_simulation(
    case: CheckedCase, space: Space | None = None, resuming: bool = False, folder: Path | None = None
) -> Simulation:
    """`space` replaces the case's own. A run that is `resuming` needs no initial data. PETSc reports into `folder`."""
    tables = case.tables
    with case.blame():
        geometry = Geometry(space.mesh, {}, None) if space else build_geometry(case)
        space = space or build_space(case, geometry.mesh)
        checks.check_values(case, space)
        warn_of_units(case, space)
        model = _model(case, space)
        with case.blame("initial"):
            initial = fd.Function(space.V) if resuming else initial_data(case, space, model, geometry.bounds)
        if tables.relax is not None and not resuming:
            initial = _relaxed(case, space, model, initial)
        solver = Solver(tables.solver.preset, for_petsc(tables.solver.options, folder))
        records = {"probes": _probes(case, space), "regions": geometry.regions}
        simulation = Simulation(model, space, initial, _scheme(tables.time), tables.time.end, solver, **records)
        checks.warn_of_coarse_mesh(case, space)
        if not resuming:
            checks.warn_of_long_step(case, simulation, initial)
    return simulation


def _relaxed(case: CheckedCase, space: Space, model: Model, initial: fd.Function) -> fd.Function:
    if case.tables.relax:
        with case.blame("relax"):
            checks.check_values(meanwhile := case.relaxing(), space)
            warn_of_units(meanwhile, space)
            model = _model(meanwhile, space)
    return relax(model, space, initial)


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


def _model(case: CheckedCase, space: Space) -> Model:
    time, found = fd.Constant(0.0), parts(case, space)
    base = _arguments(case.physics, case.physics.declared(), space, time)
    # The last part stands for the cells of no region, even if there are none, since the base may be non-magnetic.
    *regions, rest = (base | _arguments(p.table, case.tables.regions.get(p.name or "", ()), space, time) for p in found)
    numbers = [part.number for part in found]
    if case.kind == "model":
        owners = [SimpleNamespace(**{"current": None} | values) for values in (*regions, rest)]
        field = ByRegion(space.mesh, owners[-1], dict(zip(numbers, owners[:-1])))
        keys = {name: field(name) for name in base if name != "current"}
        current = field.current(space.dim) if any(owner.current is not None for owner in field.all) else None
        return Model(time=time, current=current, updates=field.schedules.updates, **keys)
    with case.blame("material"):
        default, *others = every = [Material(**values) for values in (rest, *regions)]
        model = default.model(space, time=time, regions=dict(zip(numbers, others)))
        # A table that the temperature leaves is better found now than halfway through the run.
        if model.garanin and any(m.chi or m.m_equilibrium for m in every):
            for t in _telling_times(case, space):
                model.set_time(t)
    return model


def _arguments(table: Any, names: Container[str], space: Space, time: fd.Constant) -> dict[str, Any]:
    """What the Python API takes for some keys of a table."""
    values = {name: translate(value, space.mesh, time) for name, value in table if value is not None and name in names}
    if "m_equilibrium" in values and table.m_equilibrium.is_absolute:
        values["m_equilibrium"] = _over_ms(table.m_equilibrium, table.Ms)
    # Where Ms steps to 0, nodes on the magnet's edge must have the value of their cells.
    is_formula = "Ms" in values and isinstance(table.Ms, Formula)
    if is_formula and space.comm.allreduce(int((table.Ms(space.nodes, 0.0) == 0).any())):
        values["Ms"] = from_values(
            fd.FunctionSpace(space.mesh, "DG", 0), table.Ms(space.vertices.mean(axis=1), 0), "Ms"
        )
    return values


def _over_ms(table: TableFile, Ms: Any) -> tuple[np.ndarray, np.ndarray]:
    (T, M), where = table.columns, f"m_equilibrium: {table.path.name} is in {table.unit}"
    if isinstance(Ms, Formula) or not Ms:
        raise InputError(f"{where}, so Ms must be a number above 0 beside it; or give M/Ms")
    if M.max() > 1.1 * Ms:
        raise InputError(f"{where} and reaches {M.max():.4g} A/m, but Ms, at 0 K, is {Ms:.4g} A/m; check both")
    if T[0] < T[M > 0].max(initial=0) / 2 and M.max() < 0.7 * Ms:
        warnings.warn(f"{where} and reaches only {M.max():.4g} A/m, but Ms, at 0 K, is {Ms:.4g} A/m. Check both.",
                      AccuracyWarning, stacklevel=2)  # fmt: skip
    return T, M / Ms


def _telling_times(case: CheckedCase, space: Space) -> list[float]:
    """Times throughout the run, and those at which each table of temperatures is at its extremes."""
    end = case.tables.time.end
    found = checks.sample_times(end, 10 * space.scalar.dim()).tolist()
    for table in (case.physics, *case.regions.values()):
        if isinstance(clock := getattr(table, "temperature", None), TableFile):
            times = np.clip(clock.columns[0], 0, end)
            values = np.interp(times, *clock.columns)
            found += [times[values.argmin()], times[values.argmax()]]
    return found
