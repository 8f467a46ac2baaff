"""Picks the fastest compiled backend that can take a weak form."""

from ..operators import Operators
from ..pointwise.graph import NotPointwise
from ..weak_form import WeakForm
from .cells.backend import CellBackend
from .nodal.backend import NodalBackend


def compiled_backend(form: WeakForm) -> CellBackend:
    """Returns the nodal backend if the equation is an ODE at each node that it can print, and else the cell backend."""
    if form.space.is_nodal_ode:
        try:
            return NodalBackend(form)
        except NotPointwise:
            pass
    return CellBackend(form)


def compiled_operators(operators: Operators) -> Operators:
    """Returns the same operators, with the loops of the demagnetising field in C."""
    if not operators.named("demag"):
        return operators
    from .demag import compiled  # Here, since it is slow to import.

    return Operators(map(compiled, operators))
