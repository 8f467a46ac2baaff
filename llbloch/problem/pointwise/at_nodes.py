"""Evaluates a UFL vector at the nodes of a space."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from ...space import Space
from ...support.internals import interpolator
from .graph import UNKNOWN, Graph, functions
from .values import Values


def at_nodes(expression: Expr, space: Space) -> Callable[[], np.ndarray]:
    """Returns a function that gives the present values of a vector, in a new array with a row for each own node.

    A formula in Functions that have the space's nodes is evaluated by NumPy. Any other is interpolated by Firedrake,
    which visits a node once for each of its cells. Both are collective.
    """
    graph = Graph(None, space.mesh)
    components = graph.scalars(_with_parts(expression))
    element = space.scalar.ufl_element()
    has_values = all(UNKNOWN not in component.sources for component in components)
    if not has_values or not all(_scalar_element(function) == element for function in functions(components)):
        target = fd.Function(fd.VectorFunctionSpace(space.mesh, element, dim=len(components)))
        interpolate = interpolator(expression, target)
        return lambda: interpolate().dat.data_ro.reshape(space.owned, len(components)).copy()

    values = Values(components, lambda function: function.dat.data_ro.reshape(-1, function.function_space().block_size))

    def evaluate() -> np.ndarray:
        values.resample()
        values.update(0.0)
        result = np.empty((space.owned, len(components)))
        for column, component in enumerate(components):
            result[:, column] = values[component]
        return result

    return evaluate


def _with_parts(expression: Expr) -> Expr:
    """Returns the expression with each Function on a product of vector spaces replaced by its parts."""
    mixed = [f for f in extract_coefficients(expression) if len(f.function_space()) > 1]
    parts = {f: ufl.as_vector([component for part in f.subfunctions for component in part]) for f in mixed}
    return ufl.replace(expression, parts)


def _scalar_element(function: fd.Function) -> ufl.AbstractFiniteElement:
    element = function.ufl_element()
    return element.sub_elements[0] if element.sub_elements else element
