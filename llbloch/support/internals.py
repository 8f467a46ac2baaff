"""Repeated interpolation of one expression."""

from collections.abc import Callable

import firedrake as fd
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr


def interpolator(expression: Expr, target: fd.Function) -> Callable[[], fd.Function]:
    """Does the symbolic work once, which `Function.interpolate` repeats at every call."""
    prepared = fd.get_interpolator(fd.interpolate(expand_derivatives(expression), target.function_space()))
    # Its public `assemble` builds the loop anew each time, which on a small mesh takes most of a step.
    loop = prepared._get_callable(tensor=target)

    def evaluate() -> fd.Function:
        loop()
        return target

    return evaluate
