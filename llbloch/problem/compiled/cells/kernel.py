"""Assembles vectors and functionals by kernels that take several cells at once."""

import ctypes
from collections.abc import Sequence

import firedrake as fd
import numpy as np

from ....meshing.nodes import Nodes
from ....support.internals import cell_nodes, compile_c, local_nodes
from ...pointwise.values import Values
from .source import CellSource


class CellKernel:
    def __init__(self, forms: Sequence[fd.Form], space: Nodes) -> None:
        source, self.cells = CellSource(forms, space.mesh), len(space.cells)
        self.inputs = [function.dat for function in source.inputs]
        self.numbers, self.values = source.numbers, Values(source.numbers, np.asarray)
        self.outputs = [np.empty((local_nodes(V), V.block_size)) for V in source.spaces] or [np.empty(len(forms))]
        spaces = [*(function.function_space() for function in source.inputs), *source.spaces]
        self.maps = [np.ascontiguousarray(cell_nodes(V), dtype=np.int32) for V in spaces]
        self.addresses = np.array([nodes.ctypes.data for nodes in self.maps])
        self.integrate = compile_c(source.text, space.comm).integrate
        self.integrate.argtypes = ctypes.c_int64, *[ctypes.c_void_p] * 3

    def __call__(self) -> list[np.ndarray]:
        for output in self.outputs:
            output.fill(0)
        arrays = np.array([a.ctypes.data for a in (*(dat.data_ro_with_halos for dat in self.inputs), *self.outputs)])
        self.values.update(0.0)
        numbers = np.array([self.values[node] for node in self.numbers], dtype=float)
        self.integrate(self.cells, arrays.ctypes.data, self.addresses.ctypes.data, numbers.ctypes.data)
        return self.outputs
