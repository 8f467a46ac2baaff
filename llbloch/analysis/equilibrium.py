"""Brings a state to equilibrium."""

import firedrake as fd

from ..physics.at_rest import warn_of_left_out
from ..physics.pair import AnyModel
from ..problem.problem import Problem
from ..space import Space
from ..support.backends import COMPILED
from ..support.coefficients import Coefficient
from .descent import Descent


def relax(model: AnyModel, space: Space, initial: Coefficient, backend: str = COMPILED) -> fd.Function:
    """Returns a local minimum of the energy at t = 0. A warning names whatever in the model plays no part in it.

    Args:
        model: The physics, as a Model or as a Pair of sublattices.
        space: The finite element space of u.
        initial: Where the descent starts, as a Function in `space.V` or as anything that `space.project` takes.
        backend: That of the `Problem`.
    """
    warn_of_left_out(model, space, "llbloch.relax")
    problem = Problem(model, space, backend)
    start = problem.without_absent(model.initial(space, initial)).dat.data_ro.copy()
    return problem.function(Descent(problem).minimum(start))
