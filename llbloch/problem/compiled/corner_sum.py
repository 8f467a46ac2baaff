"""Prints a UFL formula in the values at some nodes as one C loop, which sums it over many such sets of nodes."""

import ctypes
from collections.abc import Callable

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ...space import Space
from ...support.internals import compile_c
from ..pointwise.graph import Graph, Node
from .printing import statements

TEMPLATE = """
#include <math.h>
#include <stdint.h>

double sum(int64_t count, const int32_t *restrict corners, const double *restrict u) {{
    double total = 0;
    #pragma omp simd reduction(+ : total)
    for (int64_t item = 0; item < count; item++) {{
        {body}
    }}
    return total;
}}
"""


class CompiledCornerSum:
    """The compiled form of `ReferenceBackend.corner_sum`, which describes the arguments."""

    def __init__(self, space: Space, formula: Callable[..., Expr], corners: np.ndarray) -> None:
        #: For each corner and item, the place of its node's first component in u.
        self._places = np.ascontiguousarray(space.V.value_size * corners.T, dtype=np.int32)
        arguments = [fd.Coefficient(space.V) for _ in self._places]
        names = {argument: str(corner) for corner, argument in enumerate(arguments)}
        (summand,) = Graph(None, space.mesh).scalars(formula(*arguments), names)
        body = statements([("total += ", summand)], _leaf)
        self._sum = compile_c(TEMPLATE.format(body=body), space.comm).sum
        self._sum.argtypes = ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p
        self._sum.restype = ctypes.c_double

    def __call__(self, u: np.ndarray) -> float:
        u = np.ascontiguousarray(u, dtype=float)
        return self._sum(self._places.shape[1], self._places.ctypes.data, u.ctypes.data)


def _leaf(node: Node) -> str | None:
    if node.op == "number":
        return repr(node.payload)
    if node.op == "symbol":
        corner, component = node.payload
        return f"u[corners[{corner} * count + item] + {component}]"
    return None
