"""Tells a cache when a Constant or a Function that it was computed from has changed."""

from collections.abc import Iterable

import firedrake as fd
from mpi4py import MPI
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals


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
        self.remember()

    def involve(self, terminals: Iterable[Expr]) -> bool:
        """Returns whether any of these Constants and Functions is among them."""
        return not {*self.constants, *self.functions}.isdisjoint(terminals)

    def remember(self) -> None:
        """Takes the present values as those that the cache was computed from."""
        self._remembered = self._fingerprint()

    def have_changed(self) -> bool:
        """Returns whether any has been written to since the last call, or since `remember`. It is collective."""
        before = self._remembered
        self.remember()
        changed = before != self._remembered
        if self.functions and self.comm.size > 1:
            # A program may write to a Function on some ranks only.
            return self.comm.allreduce(changed, op=MPI.LOR)
        return changed

    def _fingerprint(self) -> tuple[list[bytes], list[int]]:
        values = [value.tobytes() for value in self._values]
        versions = [function.dat.dat_version for function in self.functions]
        return values, versions
