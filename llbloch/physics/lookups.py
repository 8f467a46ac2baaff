"""Coefficients that come from tables, which UFL cannot express. Each is an entry of `Model.updates`.

The forms see a Constant or a Function that is refreshed at each time. Solvers that evaluate coefficients point by point
read the definition instead.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ..space import Space
from ..support.changes import Dependencies
from ..support.coefficients import Coefficient, is_table, numbers
from ..support.internals import interpolator
from ..support.parallel import together


class Schedule:
    """`value` follows a table against time, linearly between its rows."""

    def __init__(self, times: np.ndarray, values: np.ndarray) -> None:
        self.times, self.values = np.array(times, dtype=float), np.array(values, dtype=float)
        self.value = fd.Constant(self.at(0.0))

    def at(self, t: float) -> float:
        return np.interp(t, self.times, self.values)

    def __call__(self, t: float) -> None:
        self.value.assign(self.at(t))


class Schedules(dict[int, Any]):
    """Turns the tables in coefficients into Constants. A table that is met again gets the same ones."""

    def __init__(self) -> None:
        self.updates: list[Schedule] = []

    def __call__(self, value: Coefficient) -> Coefficient:
        if not is_table(value):
            is_mixed = isinstance(value, list | tuple) and numbers(value) is None
            return [self(entry) for entry in value] if is_mixed else value
        if id(value) not in self:
            times, rows = value[0], np.array(value[1], dtype=float)
            columns = [self._follow(times, column) for column in rows.reshape(len(rows), -1).T]
            self[id(value)] = columns if rows.ndim > 1 else columns[0]
        return self[id(value)]

    def _follow(self, times: np.ndarray, values: np.ndarray) -> Coefficient:
        if not values.any():
            return 0.0
        self.updates.append(Schedule(times, values))
        return self.updates[-1].value


class Lookup:
    """`outputs` are `function(*inputs)`, point by point. They are discontinuous, since the inputs may be."""

    def __init__(self, space: Space, function: Callable[..., tuple], inputs: Sequence[Expr], outputs: int) -> None:
        element = fd.FiniteElement("DG", space.mesh.ufl_cell(), space.degree, variant="equispaced")
        self.space, self.element, self.function, self.inputs = space, element, function, inputs
        self.outputs = [fd.Function(fd.FunctionSpace(space.mesh, element)) for _ in range(outputs)]
        self.dependencies = Dependencies(inputs, space.comm)
        self.is_current = False
        self.last = np.empty(0)

    @functools.cached_property
    def _evaluate(self) -> Callable[[], fd.Function]:
        V = fd.VectorFunctionSpace(self.space.mesh, self.element, dim=len(self.inputs))
        return interpolator(fd.as_vector(self.inputs), fd.Function(V))

    def __call__(self, t: float) -> None:
        if self.dependencies.have_changed():
            self.is_current = False
        if self.is_current:
            return
        inputs, outputs = self._evaluate().dat.data_ro, [output.dat.data_wo for output in self.outputs]
        with together(self.space.comm):
            if not np.array_equal(inputs, self.last):
                for output, values in zip(outputs, self.function(*inputs.T)):
                    output[:] = values
        self.last = inputs.copy()
        self.is_current = True


def set_by(updates: Iterable[Callable[[float], None]]) -> list[Expr]:
    """Returns the Constants and Functions that the Schedules and the Lookups among these updates write to."""
    terminals = []
    for update in updates:
        if isinstance(update, Schedule):
            terminals.append(update.value)
        elif isinstance(update, Lookup):
            terminals += update.outputs
    return terminals
