"""Prints a UFL formula as one C loop over the nodes."""

import ctypes
from collections.abc import Callable, Sequence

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
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

void apply(int64_t nodes, double *restrict result, {parameters}) {{
    #pragma omp simd
    for (int64_t node = 0; node < nodes; node++) {{
        {body}
    }}
}}
"""


class CompiledNodeMap:
    """The compiled form of `ReferenceBackend.node_map`, which describes the arguments."""

    def __init__(self, space: Space, formula: Callable[..., Expr], widths: Sequence[int]) -> None:
        element = space.scalar.ufl_element()
        arguments = [fd.Coefficient(fd.VectorFunctionSpace(space.mesh, element, dim=width)) for width in widths]
        names = [f"argument{number}" for number in range(len(widths))]
        self._widths = dict(zip(names, widths))
        graph = Graph(None, space.mesh)
        components = graph.scalars(formula(*arguments), dict(zip(arguments, names)))
        self._shape = space.owned, len(components)

        targets = [f"result[{len(components)} * node + {a}] = " for a in range(len(components))]
        body = statements(zip(targets, components), self._leaf, skip_zeros=False)
        parameters = ", ".join(f"const double *restrict {name}" for name in names)
        self._apply = compile_c(TEMPLATE.format(parameters=parameters, body=body), space.comm).apply
        self._apply.argtypes = [ctypes.c_int64] + [ctypes.c_void_p] * (1 + len(widths))

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        arguments = [np.ascontiguousarray(array, dtype=float) for array in arrays]
        result = np.empty(self._shape)
        self._apply(len(result), result.ctypes.data, *(argument.ctypes.data for argument in arguments))
        return result

    def _leaf(self, node: Node) -> str | None:
        if node.op == "number":
            return repr(node.payload)
        if node.op == "symbol":
            name, component = node.payload
            return f"{name}[{self._widths[name]} * node + {component}]"
        return None
