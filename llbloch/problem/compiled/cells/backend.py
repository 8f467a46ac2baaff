"""The backend that assembles with kernels of its own, and leaves to the reference whatever they cannot print."""

from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
from mpi4py import MPI
from ufl.core.expr import Expr

from ...pointwise.graph import NotPointwise
from ...reference import Functionals, LinearForm, NodeMap, ReferenceBackend
from ...weak_form import WeakForm
from ..corner_sum import CompiledCornerSum
from ..node_map import CompiledNodeMap
from .kernel import CellKernel


class CellBackend(ReferenceBackend):
    """The reference backend, with a faster way to do each of its kinds of assembly."""

    def __init__(self, form: WeakForm) -> None:
        super().__init__(form)
        # With assembled forms, explicit steps cost too much to make up for their number.
        self.suits_explicit_path = False

    def linear_form(self, form: fd.Form) -> LinearForm:
        try:
            kernel = CellKernel([form], self.space)
        except NotPointwise:
            return super().linear_form(form)
        if self.space.comm.size == 1:
            return kernel

        def assemble() -> list[np.ndarray]:
            return [self.space.to_owners(part, MPI.SUM) for part in kernel()]

        return assemble

    def functionals(self, forms: Sequence[fd.Form]) -> Functionals:
        try:
            kernel = CellKernel(forms, self.space)
        except NotPointwise:
            return super().functionals(forms)

        def assemble() -> np.ndarray:
            (shares,) = kernel()
            return self.space.comm.allreduce(shares.copy())

        return assemble

    def node_map(self, formula: Callable[..., Expr], widths: Sequence[int]) -> NodeMap:
        return CompiledNodeMap(self.space, formula, widths)

    def corner_sum(self, formula: Callable[..., Expr], corners: np.ndarray) -> Callable[[np.ndarray], float]:
        return CompiledCornerSum(self.space, formula, corners)
