"""Checks a case's coefficients on its mesh, and warns where the mesh or the step cannot resolve them."""

import warnings
from collections.abc import Iterator
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..physics.equation import Equation
from ..simulation import Simulation
from ..space import Space
from ..support.coefficients import as_ufl
from ..support.constants import MU_0
from ..support.errors import AccuracyWarning, InputError
from ..support.keys import Key
from ..support.parallel import together
from ..support.simplices import extents
from .fields import evaluate, parts
from .formulas import Formula
from .reader import CheckedCase
from .schema import HeatTable
from .values import TableFile, entries

#: A smaller exchange stiffness can only mean that the nodes are to be separate particles.
UNCOUPLED = 1e-17


def sample_times(end: float, nodes: int) -> np.ndarray:
    return np.linspace(0, end, int(np.clip(5e6 // nodes, 5, 201)))


def _check_value(key: str, declared: Key, value: Any, points: np.ndarray, times: np.ndarray) -> None:
    variables, dim = set().union(*(getattr(entry, "variables", ()) for entry in entries(value))), points.shape[1]
    if missing := sorted(variables & set("xyz"[dim:])):
        raise InputError(f"{key}: uses {missing[0]}, but the mesh is {dim}D; use only {', '.join('xyz'[:dim])} and t")
    if key.endswith(".Ms") and "t" in variables:
        raise InputError(f'{key}: cannot depend on t; to change it with temperature use equation = "llb"')
    points = points if variables - {"t", "T"} else np.zeros((1, dim))
    for t in times if "t" in variables else [0.0]:
        if problem := declared.problem(evaluate(value, points, t)):
            raise InputError(f"{key}: {problem}" + f" (at t = {t:g})" * ("t" in variables))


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
    nodes, centres, end = space.nodes, space.vertices.mean(axis=1), case.tables.time.end
    times, regions, sections = sample_times(end, space.scalar.dim()), parts(case, space), list(case.sections())
    with together(space.comm):
        for region, _, _, cells in regions:
            points = np.concatenate([nodes[np.unique(space.cells[cells])], centres[cells]])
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
                    _check_value(key, declared, value, points, times)
            if not heat and isinstance(start := case.starts.get(region or "", case.tables.initial.u), list):
                key = f"regions.{region}.u" if region in case.starts else "initial.u"
                _check_value(key, Key(""), start, points, times[:1])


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
    grain = case.tables.grains.size * case.tables.mesh.scale if case.tables.grains else 1e100
    for _, _, table, cells in parts(case, space) if case.kind == "material" else []:
        if len(cells):
            spacing, centres = extents(vertices[cells]) / space.degree, vertices[cells].mean(axis=1)
            Ms, A, K, K2, cubic = (evaluate(getattr(table, key), centres) for key in ("Ms", "A", "K", "K2", "K_cubic"))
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
    mobility = Equation(model, space).mobility(u)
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
