"""Coefficients of the heat equation that depend on the temperatures: functions of them, and tables against one."""

import inspect
from collections.abc import Callable

import firedrake as fd
import numpy as np
from mpi4py import MPI
from ufl.core.expr import Expr

from ..space import Space
from ..support.coefficients import Coefficient
from ..support.errors import RunError

#: A temperature may pass the ends of a table by this fraction of itself, since it undershoots beside a steep front.
OVERHANG = 0.01
#: A step's error estimate is not trusted if a table's value changes by more than this factor within it.
STEEP = 1.3


def of_temperatures(function: Callable[..., Coefficient], T: Expr, Te: Expr, Tl: Expr) -> Coefficient:
    """Returns a function's value. Its parameters are among T, Te and Tl, or else it takes T alone, or Te and Tl."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # Some built-in functions have no signature.
        return function(T)
    by_name = {"T": T, "Te": Te, "Tl": Tl}
    kinds = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
    names = [given.name for given in parameters if given.default is given.empty and given.kind in kinds]
    if names and by_name.keys() >= set(names):
        return function(*(by_name[name] for name in names))
    return function(Te, Tl) if len(names) == 2 else function(T)


class TemperatureTable:
    """A key that follows a table against a temperature, linearly between its rows. Making one is collective.

    Args:
        name: The key.
        table: The temperatures, and the values.
        column: Which of the temperatures it follows.
        space: Linear elements.
        cells: Those of this rank's own in which it holds.

    Attributes:
        value: The Function that the forms see.
    """

    def __init__(self, name: str, table: Coefficient, column: int, space: Space, cells: np.ndarray) -> None:
        self.name = name
        self.value = fd.Function(space.scalar)
        self._temperatures, self._values = np.array(table, dtype=float)
        self._column = column
        self._comm = space.comm
        is_used = np.zeros((len(space.nodes), 1))
        is_used[space.cells[cells]] = 1
        self._nodes = np.flatnonzero(space.to_owners(is_used, MPI.MAX))
        self._areas = np.cumsum([0, *(np.diff(self._temperatures) * (self._values[1:] + self._values[:-1]) / 2)])

    def follow(self, T: np.ndarray) -> None:
        """Brings `value` to the temperatures [node, temperature] at this rank's own nodes."""
        self.value.dat.data_wo[:] = self._at(T[:, self._column])

    def require_covers(self, T: np.ndarray, t: float) -> None:
        """Raises a RunError if a temperature has left the table. It is collective."""
        own = T[self._nodes, self._column]
        coldest = self._comm.allreduce(own.min(initial=np.inf), op=MPI.MIN)
        hottest = self._comm.allreduce(own.max(initial=-np.inf), op=MPI.MAX)
        low, high = self._temperatures[[0, -1]]
        is_too_cold = coldest < low * (1 - OVERHANG)
        if is_too_cold or hottest > high * (1 + OVERHANG):
            raise RunError(
                f"The temperature is {coldest if is_too_cold else hottest:.4g} K at t = {t:g}, but the table of "
                f"heat.{self.name} covers only {low:.4g} K to {high:.4g} K. Extend it."
            )

    def unseen(self, before: np.ndarray, after: np.ndarray) -> float:
        """Returns how much of the table a step may have passed over, in K. It is collective.

        That is the area between the table and its chord over the step, divided by the table's value. For a capacity it
        is what the temperature would be wrong by, if a corner or a narrow peak had fallen between the stages. Where
        the table is steep, the whole change of temperature counts.
        """
        start = before[self._nodes, self._column]
        end = after[self._nodes, self._column]
        at_ends = self._at(np.array([start, end]))
        missed = np.abs(self._integral(end) - self._integral(start) - at_ends.mean(axis=0) * (end - start))
        least = at_ends.min(axis=0)
        in_kelvin = np.divide(missed, least, out=np.zeros(len(least)), where=least > 0)
        is_steep = at_ends.max(axis=0) > STEEP * least
        in_kelvin[is_steep] = np.maximum(in_kelvin, np.abs(end - start))[is_steep]
        return self._comm.allreduce(in_kelvin.max(initial=0), op=MPI.MAX)

    def _at(self, T: np.ndarray) -> np.ndarray:
        return np.interp(T, self._temperatures, self._values)

    def _integral(self, T: np.ndarray) -> np.ndarray:
        """Returns the table's integral from its first row up to each temperature."""
        row = np.maximum(np.searchsorted(self._temperatures, T) - 1, 0)
        return self._areas[row] + (T - self._temperatures[row]) * (self._values[row] + self._at(T)) / 2
