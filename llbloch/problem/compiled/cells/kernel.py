"""Compiles the C of some forms, and calls it."""

import ctypes
from collections.abc import Sequence

import firedrake as fd
import numpy as np

from ....space import Space
from ....support.internals import cell_nodes, compile_c, local_nodes
from ...pointwise.values import Values
from .source import CellSource


class FieldStruct(ctypes.Structure):
    """The struct Field of cells.c."""

    _fields_ = [("values", ctypes.c_void_p), ("nodes", ctypes.c_void_p)]


class CellKernel:
    """Integrates one linear form, or some functionals, over this rank's own cells.

    Raises:
        NotPointwise: If the forms hold what `CellSource` cannot print.
    """

    def __init__(self, forms: Sequence[fd.Form], space: Space) -> None:
        source = CellSource(forms, space.mesh)
        self._cells = len(space.cells)
        self._functions = list(source.inputs)
        self._number_nodes = source.numbers
        self._numbers = Values(source.numbers, np.asarray)

        # The structs hold only addresses, so the arrays are kept alive here.
        self._input_nodes = [_nodes_of(function.function_space()) for function in self._functions]
        if source.test_spaces:
            self._results = [np.empty((local_nodes(V), V.block_size)) for V in source.test_spaces]
            self._result_nodes = [_nodes_of(V) for V in source.test_spaces]
        else:  # Functionals are the components at a single node.
            self._results = [np.empty(len(forms))]
            self._result_nodes = [np.zeros(1, dtype=np.int32)]
        self._inputs = _structs(self._input_nodes)
        self._outputs = _structs(self._result_nodes)
        for output, result in zip(self._outputs, self._results):
            output.values = result.ctypes.data

        self._integrate = compile_c(source.text, space.comm).integrate
        fields = ctypes.POINTER(FieldStruct)
        self._integrate.argtypes = ctypes.c_int64, fields, fields, ctypes.c_void_p

    def __call__(self) -> list[np.ndarray]:
        """Returns each part of the vector at all of this rank's nodes, halo included, or its share of the functionals.

        It is collective, since it brings the Functions' halos up to date. The next call overwrites the result.
        """
        for field, function in zip(self._inputs, self._functions):
            field.values = function.dat.data_ro_with_halos.ctypes.data
        self._numbers.update(0.0)
        numbers = np.array([self._numbers[node] for node in self._number_nodes], dtype=float)
        for result in self._results:
            result.fill(0)
        self._integrate(self._cells, self._inputs, self._outputs, numbers.ctypes.data)
        return self._results


def _nodes_of(V: fd.FunctionSpace) -> np.ndarray:
    return np.ascontiguousarray(cell_nodes(V), dtype=np.int32)


def _structs(nodes: Sequence[np.ndarray]) -> ctypes.Array[FieldStruct]:
    return (FieldStruct * len(nodes))(*(FieldStruct(nodes=array.ctypes.data) for array in nodes))
