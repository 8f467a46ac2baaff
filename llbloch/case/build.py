"""Turns a checked case into a Simulation."""

from typing import Any

import firedrake as fd
import numpy as np
from ufl.classes import ScalarValue, Zero

from ..errors import InputError
from ..io.ovf import read_ovf
from ..io.results import last_snapshot
from ..parallel import together
from ..physics.coefficients import as_ufl, piecewise
from ..physics.material import MU_0, Material
from ..physics.model import Model
from ..schemes.adaptive import Adaptive
from ..schemes.base import Scheme
from ..schemes.crank_nicolson import CrankNicolson
from ..schemes.euler import Euler
from ..simulation import Simulation
from ..solvers.presets import Solver
from ..space import Space
from . import checks
from .expressions import Formula
from .meshes import build_mesh
from .reader import Case
from .schema import Table, TimeTable
from .values import TableFile

#: In a file for a [model], which has no Ms to divide by, longer vectors than this can only be in A/m.
LONGEST_REDUCED = 1e3


def build_simulation(case: Case, space: Space | None = None, resuming: bool = False) -> Simulation:
    """`space` replaces the case's own. A run that is `resuming` needs no initial data."""
    tables = case.tables
    with case.blame():
        space = space or Space(build_mesh(case), tables.mesh.degree, str(tables.mesh.quadrature))
        checks.check_values(case, space)
        model = _model(case, space)
        with case.blame("initial"):
            initial = fd.Function(space.V) if resuming else _initial(case, space, model)
        solver = Solver(tables.solver.preset, tables.solver.options)
        simulation = Simulation(model, space, initial, _scheme(tables.time), tables.time.end, solver)
        checks.warn_of_coarse_mesh(case, space)
        if not resuming:
            checks.warn_of_long_step(case, simulation)
    return simulation


def _scheme(time: TimeTable) -> Scheme:
    if time.scheme == "adaptive":
        return Adaptive(time.tolerance, time.max_step)
    return (Euler if time.scheme == "euler" else CrankNicolson)(time.step or 0.0)


def _translate(value: Any, mesh: fd.MeshGeometry, time: fd.Constant) -> Any:
    if isinstance(value, list):
        return [_translate(entry, mesh, time) for entry in value]
    if isinstance(value, Formula):
        # UFL may fold a formula such as 0*x to a number, which must then be one for Python too.
        result = value.ufl(fd.SpatialCoordinate(mesh), time)
        return float(result) if isinstance(result, ScalarValue | Zero) else result
    return value.columns if isinstance(value, TableFile) else value


def _model(case: Case, space: Space) -> Model:
    time, mesh = fd.Constant(0.0), space.mesh

    def arguments(table: Table) -> dict[str, Any]:
        return {name: _translate(value, mesh, time) for name, value in table if value is not None}

    base = arguments(case.physics)
    regions = {
        number: base | {key: value for key, value in arguments(table).items() if key in case.tables.regions[name]}
        for number, (name, table) in enumerate(case.regions.items(), 1)
    }
    if case.kind == "model":
        if any("current" in values for values in regions.values()):
            base = {"current": [0.0] * space.dim, "zhang_li": [0.0, 0.0]} | base
        return Model(time=time, **{
            name: piecewise(mesh, value, {number: values.get(name, value) for number, values in regions.items()})
            for name, value in base.items()
        })  # fmt: skip
    with case.blame("material"):
        materials = {number: Material(**values) for number, values in regions.items()}
        model = Material(**base).model(space, time=time, regions=materials)
        # A table that the temperature leaves is better found now than halfway through the run.
        for t in checks.sample_times(case.tables.time.end, 10 * space.scalar.dim()) if model.updates else []:
            model.set_time(t)
    return model


def _initial(case: Case, space: Space, model: Model) -> fd.Function:
    table = case.tables.initial
    model.set_time(0.0)
    if not table.file:
        return space.project(_translate(table.u, space.mesh, model.time), table.projection)
    u, in_si = fd.Function(space.V, name="u"), False
    values, points, hints = u.dat.data_wo, space.nodes[: space.scalar.node_set.size], space.interior_points()
    with together(space.comm):
        if table.file.is_dir():
            values[:] = last_snapshot(table.file).evaluate(points, hints=hints, keep_length=case.kind == "material")
            if np.isnan(values).any():
                raise InputError(f"the run in {table.file} does not cover this mesh; check mesh.size and mesh.scale")
        else:
            grid = read_ovf(table.file)
            if case.kind == "model" and np.abs(grid.values).max() > LONGEST_REDUCED:
                raise InputError(f"{table.file} is in A/m, but [model] has no Ms; use [material], or unit vectors")
            values[:], in_si = grid.sample(points), case.kind == "material" and not grid.is_unit()
    if in_si:
        u.dat.data[:] /= _saturation(space, model)[:, None]
    return u


def _saturation(space: Space, model: Model) -> np.ndarray:
    """Ms at the nodes."""
    return fd.Function(space.scalar).interpolate(as_ufl(model.weight)).dat.data_ro / MU_0
