"""Tells a cache when a Constant or a Function that it was computed from has changed."""

from collections.abc import Iterable

import firedrake as fd
import numpy as np
from mpi4py import MPI
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from .internals import write_count


class Dependencies:
    """The Constants and Functions in some UFL expressions.

    Args:
        expressions: What a cached result is computed from. Entries that are not UFL, such as numbers, never change.
        comm: The ranks that share the Functions.
        ignoring: Constants and Functions whose changes the cache follows in some other way.
    """

    def __init__(self, expressions: Iterable[object], comm: MPI.Comm, ignoring: Iterable[Expr] = ()) -> None:
        self.comm = comm
        terminals = dict.fromkeys(
            terminal
            for expression in expressions
            if isinstance(expression, Expr)
            for terminal in traverse_unique_terminals(expression)
        )
        for terminal in ignoring:
            terminals.pop(terminal, None)
        self.constants = [terminal for terminal in terminals if isinstance(terminal, fd.Constant)]
        self.functions = [terminal for terminal in terminals if isinstance(terminal, fd.Function)]
        # Views follow the Constants, and are read in a tenth of the time.
        self._values = [constant.dat.data_ro for constant in self.constants]
        # A program may write to a Function on some ranks only.
        self._ranks_may_differ = bool(self.functions) and comm.size > 1
        self._remembered: list[bytes | int] | None = None
        self.remember()

    def involve(self, terminals: Iterable[Expr]) -> bool:
        """Returns whether any of these Constants and Functions is among them."""
        return not {*self.constants, *self.functions}.isdisjoint(terminals)

    def remember(self) -> None:
        """Takes the present values as those that the cache was computed from."""
        values: list[bytes | int] = [value.tobytes() for value in self._values]
        self._remembered = values + [write_count(function) for function in self.functions]

    def forget(self) -> None:
        """Makes the next look find that all have changed, as suits a cache that has not been computed yet."""
        self._remembered = None

    def have_changed(self) -> bool:
        """Returns whether any has been written to since the last look, or since `remember`. It is collective."""
        before = self._remembered
        self.remember()
        changed = before != self._remembered
        return self.comm.allreduce(changed, op=MPI.LOR) if self._ranks_may_differ else changed

    def changes(self) -> set[Expr]:
        """Returns those that have been written to since the last look, or since `remember`. It is collective."""
        before = self._remembered
        if not self.have_changed():
            return set()
        terminals = [*self.constants, *self.functions]
        if before is None:
            return set(terminals)
        assert self._remembered is not None
        differs = [old != new for old, new in zip(before, self._remembered)]
        if self._ranks_may_differ:
            differs = self.comm.allreduce(np.array(differs), op=np.logical_or)
        return {terminal for terminal, has_changed in zip(terminals, differs) if has_changed}
