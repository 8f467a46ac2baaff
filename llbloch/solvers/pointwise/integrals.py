"""Assembles vectors and functionals by kernels that take several cells at once, or else by Firedrake's own."""

import ctypes
from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ...meshing.nodes import Nodes
from ...support.internals import Assembler, compile_c
from .cell_source import CellSource
from .graph import NotPointwise
from .values import Values

Vector = Callable[[], list[np.ndarray]]


def vector(form: fd.Form, space: Nodes) -> Vector:
    """For a linear form on V, or on V×V. Gives each part at this rank's own nodes, until the next call."""
    try:
        kernel = _Kernel([form], space)
    except NotPointwise:
        assembler, result = Assembler(form), fd.Cofunction(form.arguments()[0].function_space().dual())
        return lambda: [part.data_ro for part in assembler.assemble(tensor=result).dat]
    return kernel if space.comm.size == 1 else lambda: [space.to_owners(part, MPI.SUM) for part in kernel()]


def functionals(forms: Sequence[fd.Form], space: Nodes) -> Callable[[], np.ndarray]:
    """Gives their values."""
    try:
        kernel = _Kernel(forms, space)
    except NotPointwise:  # Cell by cell, in one pass over the mesh.
        cell = fd.TestFunction(fd.VectorFunctionSpace(space.mesh, "DG", 0, dim=len(forms)))
        parts = [part.reconstruct(part.integrand() * cell[i]) for i, f in enumerate(forms) for part in f.integrals()]
        assembler = Assembler(fd.Form(parts))
        return lambda: space.comm.allreduce(assembler.assemble().dat.data_ro.reshape(-1, len(forms)).sum(axis=0))
    return lambda: space.comm.allreduce(kernel()[0].copy())


class _Kernel:
    def __init__(self, forms: Sequence[fd.Form], space: Nodes) -> None:
        source, self.cells = CellSource(forms, space.mesh), len(space.cells)
        self.inputs = [function.dat for function in source.inputs]
        self.numbers, self.values = source.numbers, Values(source.numbers, np.asarray)
        self.outputs = [np.empty((V.node_set.total_size, V.block_size)) for V in source.spaces] or [
            np.empty(len(forms))
        ]
        spaces = [*(function.function_space() for function in source.inputs), *source.spaces]
        self.maps = [np.ascontiguousarray(V.cell_node_list, dtype=np.int32) for V in spaces]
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
