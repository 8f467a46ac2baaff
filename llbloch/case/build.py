"""Turns a checked case into a Simulation."""

from collections.abc import Container
from typing import Any

import firedrake as fd
import numpy as np

from ..physics.material import Material
from ..physics.model import Model
from ..physics.regions import piecewise
from ..schemes.adaptive import Adaptive
from ..schemes.base import Scheme
from ..schemes.crank_nicolson import CrankNicolson
from ..schemes.euler import Euler
from ..simulation import Simulation
from ..solvers.presets import Solver
from ..space import Space
from . import checks
from .fields import translate
from .initial import initial_data
from .meshes import build_mesh
from .reader import CheckedCase
from .schema import TimeTable
from .table import Table
from .values import TableFile


def build_simulation(case: CheckedCase, space: Space | None = None, resuming: bool = False) -> Simulation:
    """`space` replaces the case's own. A run that is `resuming` needs no initial data."""
    tables = case.tables
    with case.blame():
        space = space or Space(build_mesh(case), tables.mesh.degree, str(tables.mesh.quadrature))
        checks.check_values(case, space)
        model = _model(case, space)
        with case.blame("initial"):
            initial = fd.Function(space.V) if resuming else initial_data(case, space, model)
        solver = Solver(tables.solver.preset, tables.solver.options)
        simulation = Simulation(model, space, initial, _scheme(tables.time), tables.time.end, solver)
        checks.warn_of_coarse_mesh(case, space)
        if not resuming:
            checks.warn_of_long_step(case, simulation, initial)
    return simulation


def _scheme(time: TimeTable) -> Scheme:
    if time.scheme == "adaptive":
        return Adaptive(time.tolerance, time.max_step)
    return (Euler if time.scheme == "euler" else CrankNicolson)(time.step or 0.0)


def _model(case: CheckedCase, space: Space) -> Model:
    time, mesh = fd.Constant(0.0), space.mesh

    def arguments(table: Table, names: Container[str]) -> dict[str, Any]:
        return {name: translate(value, mesh, time) for name, value in table if value is not None and name in names}

    base = arguments(case.physics, case.physics.declared())
    regions = {
        number: base | arguments(table, case.tables.regions[name])
        for number, (name, table) in enumerate(case.regions.items(), 1)
    }
    if case.kind == "model":
        if any("current" in values for values in regions.values()):
            base = {"current": [0.0] * space.dim} | base
        return Model(time=time, **{
            name: piecewise(mesh, value, {number: values.get(name, value) for number, values in regions.items()})
            for name, value in base.items()
        })  # fmt: skip
    with case.blame("material"):
        materials = {number: Material(**values) for number, values in regions.items()}
        every = Material(**base), *materials.values()
        model = every[0].model(space, time=time, regions=materials)
        # A table that the temperature leaves is better found now than halfway through the run.
        if model.garanin and any(m.chi or m.m_equilibrium for m in every):
            for t in _telling_times(case, space):
                model.set_time(t)
    return model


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
