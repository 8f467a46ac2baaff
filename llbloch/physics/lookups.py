"""Coefficients that come from tables, which UFL cannot express. Each is an entry of `Model.updates`.

The forms see a Constant or a Function that is refreshed at each time. Solvers that evaluate coefficients point by point
read the definition instead.
"""

import functools
from collections.abc import Callable, Iterable, Sequence

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ..space import Space
from ..support.changes import Dependencies
from ..support.coefficients import Coefficient, is_table, numbers
from ..support.internals import interpolator
from ..support.parallel import together


class Schedule:
    """A scalar that follows a table against time: linearly between its rows, and constant beyond them.

    Attributes:
        times: The table's times, which increase.
        values: Its values at those.
        value: The Constant that the forms see. Calling the Schedule with a time assigns to it.
    """

    def __init__(self, times: np.ndarray, values: np.ndarray) -> None:
        self.times = np.array(times, dtype=float)
        self.values = np.array(values, dtype=float)
        self.value = fd.Constant(self.at(0.0))

    def at(self, t: float) -> float:
        """Returns the value at the time t."""
        return np.interp(t, self.times, self.values)

    def __call__(self, t: float) -> None:
        self.value.assign(self.at(t))


class Schedules:
    """Turns the tables in coefficients into Constants. A table that is met again gets the same ones.

    Attributes:
        updates: A Schedule for each of those Constants, for `Model.updates`.
    """

    def __init__(self) -> None:
        self.updates: list[Schedule] = []
        self._by_table_id: dict[int, Coefficient] = {}

    def __call__(self, value: Coefficient) -> Coefficient:
        """Returns the coefficient, with Constants in the place of any tables in it."""
        if is_table(value):
            if id(value) not in self._by_table_id:
                self._by_table_id[id(value)] = self._follow_table(*value)
            return self._by_table_id[id(value)]
        if isinstance(value, list | tuple) and numbers(value) is None:
            return [self(entry) for entry in value]
        return value

    def _follow_table(self, times: np.ndarray, values: np.ndarray) -> Coefficient:
        rows = np.array(values, dtype=float)
        if rows.ndim == 1:
            return self._follow_column(times, rows)
        return [self._follow_column(times, column) for column in rows.reshape(len(rows), -1).T]

    def _follow_column(self, times: np.ndarray, values: np.ndarray) -> Coefficient:
        if not values.any():
            return 0.0
        schedule = Schedule(times, values)
        self.updates.append(schedule)
        return schedule.value


class Lookup:
    """Fields that NumPy computes from others, point by point. Calling the Lookup with a time refreshes them.

    Args:
        space: The space whose mesh and degree the fields have.
        function: Maps an array for each input to a tuple with an array for each output.
        inputs: Scalar UFL expressions.
        outputs: The number of outputs.

    Attributes:
        outputs: A Function for each. They are discontinuous, since the inputs may be.
    """

    def __init__(self, space: Space, function: Callable[..., tuple], inputs: Sequence[Expr], outputs: int) -> None:
        self.space = space
        self.function = function
        self.inputs = inputs
        self.element = fd.FiniteElement("DG", space.mesh.ufl_cell(), space.degree, variant="equispaced")
        self.outputs = [fd.Function(fd.FunctionSpace(space.mesh, self.element)) for _ in range(outputs)]
        self._dependencies = Dependencies(inputs, space.comm)
        self._is_current = False
        self._last_inputs = np.empty(0)

    def __call__(self, t: float) -> None:
        if self._dependencies.have_changed():
            self._is_current = False
        if self._is_current:
            return
        inputs = self._evaluate_inputs().dat.data_ro
        # Every rank marks the outputs as written, even one whose own inputs are as they were.
        outputs = [output.dat.data_wo for output in self.outputs]
        with together(self.space.comm):
            if not np.array_equal(inputs, self._last_inputs):
                for output, values in zip(outputs, self.function(*inputs.T)):
                    output[:] = values
        self._last_inputs = inputs.copy()
        self._is_current = True

    @functools.cached_property
    def _evaluate_inputs(self) -> Callable[[], fd.Function]:
        V = fd.VectorFunctionSpace(self.space.mesh, self.element, dim=len(self.inputs))
        return interpolator(fd.as_vector(self.inputs), fd.Function(V))


def set_by(updates: Iterable[Callable[[float], None]]) -> list[Expr]:
    """Returns the Constants and Functions that the Schedules and the Lookups among these updates write to."""
    terminals = []
    for update in updates:
        if isinstance(update, Schedule):
            terminals.append(update.value)
        elif isinstance(update, Lookup):
            terminals += update.outputs
    return terminals
