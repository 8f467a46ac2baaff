"""A case, from its file to a Simulation."""

from typing import TYPE_CHECKING

from .reader import CheckedCase

if TYPE_CHECKING:
    from ..simulation import Simulation


class Case(CheckedCase):
    """A case file that has been read and checked.

    Args:
        path: The TOML file. Paths in it are relative to its folder.
        overrides: Maps dotted keys, such as "time.step", to values. None removes a key.
    """

    def simulation(self) -> "Simulation":
        """Returns the case's Simulation, with its mesh, model and initial data. Under MPI every rank must call it."""
        # Here, so that a mistake is reported without the wait for Firedrake.
        from .build import build_simulation
        from .unused import PROGRAM, RELAXATION, warn_of_unused

        only_relaxes = not self.tables.time.end and not self.tables.loop
        task = RELAXATION if only_relaxes else PROGRAM
        warn_of_unused(self, task)
        return build_simulation(self)
