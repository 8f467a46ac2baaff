"""Checks a case's coefficients on its mesh, and warns where the mesh or the step cannot resolve them."""

import bisect
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..meshing.tiles import Tiles
from ..problem.problem import Problem
from ..simulation import Simulation
from ..space import Space
from ..support.coefficients import as_ufl
from ..support.constants import MU_0
from ..support.errors import AccuracyWarning, InputError
from ..support.keys import Key
from ..support.parallel import together
from ..support.ranges import DIRECTION, RIGHT_ANGLE, place
from ..support.simplices import extents
from .fields import Coefficients, at_centres, evaluate, parts
from .formulas import COORDINATES, Formula
from .reader import CheckedCase
from .samples import Samples
from .schema import HeatTable
from .values import TableFile, entries

#: A smaller exchange stiffness can only mean that the nodes are to be separate particles.
UNCOUPLED = 1e-17


def sample_times(end: float, nodes: int) -> np.ndarray:
    return np.linspace(0, end, int(np.clip(5e6 // nodes, 5, 201)))


def _check_value(key: str, declared: Key, value: Any, samples: Samples, times: np.ndarray) -> None:
    variables = set().union(*(getattr(entry, "variables", ()) for entry in entries(value)))
    dim = samples.space.dim
    if missing := sorted(variables & set("xyz"[dim:])):
        raise InputError(f"{key}: uses {missing[0]}, but the mesh is {dim}D; use only {', '.join('xyz'[:dim])} and t")
    if key.endswith(".Ms") and "t" in variables:
        raise InputError(f'{key}: cannot depend on t; to change it with temperature use equation = "llb"')
    varies = bool(variables & COORDINATES)
    is_axis = varies and declared.range in (DIRECTION, RIGHT_ANGLE)
    points = np.zeros((1, dim))
    read: Callable[[float], np.ndarray] = partial(evaluate, value, points)
    if varies:
        points, read = samples.reader(value, by_cell=is_axis)
    for t in times if "t" in variables else [0.0]:
        values = read(t)
        judged = np.flatnonzero(~_isolated_zeros(values, samples.per_cell)) if is_axis else slice(None)
        if declared.problem(values[judged]):
            index, problem = _first_problem(declared, values[judged])
            where = [f"t = {t:g}"] * ("t" in variables) + [place(points[judged][index])] * varies
            raise InputError(f"{key}: {problem}" + f" (at {', '.join(where)})" * bool(where))


def _isolated_zeros(axes: np.ndarray, per_cell: int) -> np.ndarray:
    """Returns where an axis is zero, but not in the whole cell. That is harmless, as at the centre of a radial one."""
    is_zero = (axes == 0).all(axis=-1)
    if is_zero.ndim > 1:
        is_zero = is_zero.any(axis=1)
    by_cell = is_zero.reshape(-1, per_cell)
    return (by_cell & ~by_cell.all(axis=1, keepdims=True)).ravel()


def _first_problem(declared: Key, values: np.ndarray) -> tuple[int, str | None]:
    """Returns the index of the first sample that is out of its range, and what is wrong with it."""
    index = bisect.bisect_left(range(len(values)), True, key=lambda last: bool(declared.problem(values[: last + 1])))
    return index, declared.problem(values[: index + 1])


def _check_clock(key: str, table: TableFile, end: float) -> None:
    times, slack = table.columns[0], 1e-9 * end
    if times[0] > slack or times[-1] < end - slack:
        raise InputError(f"{key}: {table.path.name} covers {times[0]:g} s to {times[-1]:g} s, but the run 0 s to "
                         f"{end:g} s; extend the table or change time.end")  # fmt: skip
    if end and len(times) > 2 and np.diff(times).min() > 1e5 * end:
        raise InputError(f"{key}: the rows of {table.path.name} are {np.diff(times).min():g} s apart, but the run "
                         f"lasts {end:g} s; name the unit in the header, as in 'time (ps)'")  # fmt: skip


def check_values(case: CheckedCase, space: Space, heat: bool = False) -> None:
    """Looks at the nodes and the centre of every cell, at times throughout the run. With `heat`, on its mesh."""
    end = case.tables.time.end
    times, regions, sections = sample_times(end, space.scalar.dim()), parts(case, space), list(case.sections())
    coefficients = Coefficients(case, space)
    formulas = [entry for _, table, _ in sections for _, value in table for entry in entries(value)]
    sided = {entry.text: entry for entry in formulas if isinstance(entry, Formula) and entry.has_sides}
    samplings = {text: coefficients.sampling(formula) for text, formula in sided.items()}
    nodes = space.nodes
    with together(space.comm):
        for region, _, _, cells in regions:
            samples = Samples(space, nodes, cells, samplings)
            for key, declared, value in _holding(
                sections, region, ["heat", "material"] if heat else [case.kind, "noise", "spin_torque"]
            ):
                if heat and key.rpartition(".")[2] not in ("temperature", *HeatTable.declared()):
                    continue
                if files := [entry for entry in entries(value) if isinstance(entry, TableFile)]:
                    for file in files if declared.table and declared.table[0] == "time" else []:
                        _check_clock(key, file, end)
                    value = [0.0 if entry in files else entry for entry in value] if isinstance(value, list) else None
                if isinstance(value, float | list | Formula):
                    _check_value(key, declared, value, samples, times)
            if not heat and isinstance(start := case.starts.get(region or "", case.tables.initial.u), list):
                key = f"regions.{region}.u" if region in case.starts else "initial.u"
                _check_value(key, Key(""), start, Samples(space, nodes, cells, {}), times[:1])


def _holding(sections: list, region: str | None, names: list[str]) -> Iterator[tuple[str, Key, Any]]:
    """The keys of some tables as they hold in a region, each under the name by which the case gives it."""
    tables = {prefix: (table, given) for prefix, table, given in sections}
    for name in names:
        prefix = f"regions.{region}" + f".{name}" * (name not in ("model", "material"))
        table, given = tables.get(prefix, (tables.get(name, [None])[0], ()))
        for key, declared in table.declared().items() if table else ():
            yield f"{prefix if key in given else name}.{key}", declared, getattr(table, key)


def warn_of_coarse_mesh(case: CheckedCase, space: Space) -> None:
    vertices, worst = space.vertices, (0.0, 0.0, 0.0, "")
    tiles = Tiles(vertices, space.comm)
    grain = case.tables.grains.size * case.tables.mesh.scale if case.tables.grains else 1e100
    for _, _, table, cells in parts(case, space) if case.kind == "material" else []:
        if len(cells):
            spacing = extents(vertices[cells]) / space.degree
            names = ("Ms", "A", "K", "K2", "K_cubic")
            Ms, A, K, K2, cubic = (at_centres(getattr(table, key), tiles)[cells] for key in names)
            K = np.maximum(np.abs(K), np.abs(K + K2)) + np.abs(cubic)
            for name, energy in (("exchange length", MU_0 * Ms**2 / 2), ("wall width", K)):
                ratio = spacing * np.sqrt(energy / A) * (A > UNCOUPLED)
                # No wall fits into a grain that is narrower than one.
                ratio *= grain * np.sqrt(energy / A) > np.pi
                i = ratio.argmax()
                worst = max(worst, (ratio[i], spacing[i], np.sqrt(A[i] / max(energy[i], 1e-300)), name))
    ratio, apart, length, name = space.comm.allreduce(worst, op=max)
    if ratio > 1.001:
        warnings.warn(f"The mesh is coarser than the {name} of {length:.3g} m: its nodes are up to {apart:.3g} m "
                      "apart. Refine it, or raise mesh.degree.", AccuracyWarning, stacklevel=3)  # fmt: skip


def warn_of_long_step(case: CheckedCase, simulation: Simulation, u: fd.Function) -> None:
    time, model, space = case.tables.time, simulation.model, simulation.space
    if time.scheme == "adaptive" or not time.step:
        return
    mobility = Problem(model, space).mobility(u)
    stiffness = fd.max_value(as_ufl(model.kappa) * as_ufl(model.mu), 0)
    if time.scheme == "euler":
        # The explicit κμu resists every change of u, rotations included.
        rate, limit, effect = fd.sqrt(fd.inner(mobility, mobility) / 3), 0.2, "Euler stays stable but moves too slowly"
    else:
        rate, limit, effect = fd.tr(mobility) / 3, 1.0, "Crank-Nicolson lets the length of u ring"
    field, fastest = fd.Function(fd.FunctionSpace(space.mesh, "DG", 0)), 0.0
    for t in (time.end, time.end / 2, 0.0):
        model.set_time(t)
        fastest = max(fastest, field.interpolate(stiffness * rate).dat.data_ro.max(initial=0))
    fastest = space.comm.allreduce(fastest, op=MPI.MAX)
    if time.step * fastest > limit:
        warnings.warn(f"time.step = {time.step:g} is too long for the material's stiffness: {effect}. Use a step "
                      f'below {limit / fastest:.2g}, or scheme = "adaptive".',
                      AccuracyWarning, stacklevel=3)  # fmt: skip
