"""Brings a state to equilibrium."""

from typing import Any

import firedrake as fd

from ..physics.at_rest import warn_of_left_out
from ..physics.equation import Equation
from ..physics.model import Model
from ..space import Space
from ..support.coefficients import from_values
from .descent import Descent
from .diagnostics import AssembledDiagnostics
from .nodal.stepper import NodalStepper
from .pointwise.graph import NotPointwise


def descent(model: Model, space: Space) -> Descent:
    equation = Equation(model, space)
    try:
        return Descent(space, NodalStepper(equation, tolerance=1.0))
    except NotPointwise:
        return Descent(space, AssembledDiagnostics(equation))


def relax(model: Model, space: Space, initial: Any) -> fd.Function:
    """A local minimum of the energy at t = 0, downhill from `initial`. A warning names what plays no part in it."""
    warn_of_left_out(model, space, "llbloch.relax")
    return from_values(space.V, descent(model, space).minimum(model.initial(space, initial).dat.data_ro.copy()))
