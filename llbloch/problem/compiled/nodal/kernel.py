"""Compiles an equation's C, and evaluates the equation with it."""

import ctypes
import math

import numpy as np

from ....space import COMPONENTS
from ....support.arrays import is_frozen
from ....support.internals import compile_c
from ....support.parallel import everywhere
from ...weak_form import WeakForm
from .inputs import EquationStruct, KernelInputs
from .ode import NodalODE
from .patch import Patch
from .source import NodalSource

EQUATION = ctypes.POINTER(EquationStruct)
ARRAY = ctypes.c_void_p


class NodalKernel:
    """Finds everything about a state in one pass over the nodes. Every method is collective.

    Attributes:
        field, rate: H and ∂t u at the state that was last evaluated. The next one overwrites them.
        integrals: This rank's share of each term's energy, of the integral of each mean, and of the volume.
        operator_energies: Its share of each operator's energy.
        dissipation: Its share of the dissipation.

    Raises:
        NotPointwise: If it cannot print the equation.
    """

    def __init__(self, form: WeakForm) -> None:
        self.operators = form.operators
        self.ode = NodalODE(form)
        self.source = NodalSource(self.ode)
        self.patch = Patch(form.space, [each.jump.facets if each.jump else None for each in form.sublattices])
        self.inputs = KernelInputs(form, self.source, self.patch)

        self.library = compile_c(self.source.text, form.space.comm)
        self.library.set_state.argtypes = EQUATION, ARRAY
        self.library.store_field.argtypes = (EQUATION,)
        self.library.evaluate.argtypes = EQUATION, ARRAY, ARRAY, ARRAY
        self.library.evaluate.restype = ctypes.c_double
        self.library.add_node_coefficients.argtypes = EQUATION, ARRAY

        self.field = np.empty((self.patch.owned, form.components))
        self.rate = np.empty_like(self.field)
        self.integrals = np.empty(len(form.terms) + len(self.ode.means))
        self.operator_energies: list[float] = []
        self.dissipation = math.nan
        self._outputs = self.field.ctypes.data, self.rate.ctypes.data, self.integrals.ctypes.data
        self._own_u = [u[: self.patch.owned, :COMPONENTS] for u in self.inputs.u]
        #: The u that the results belong to, if it cannot change, and the time and the version of the inputs then.
        self._evaluated_u: np.ndarray | None = None
        self._evaluated_at = math.nan, 0

    def evaluate(self, u: np.ndarray, t: float) -> None:
        """Evaluates the equation at u.

        The end of a step is also a row of the history and the first stage of the next step. If u is `frozen`, one
        evaluation serves for all three.
        """
        self.inputs.catch_up()
        self.inputs.set_time(t)
        at = t, self.inputs.version
        if everywhere(self.patch.comm, u is self._evaluated_u and at == self._evaluated_at):
            return
        self._evaluated_u = None
        self.library.set_state(self.inputs.struct, u.ctypes.data)
        if self.operators:
            gradient, self.operator_energies = self.operators.gradient_and_energies(u)
            self.inputs.operator_gradient[: len(u)] = gradient
        self._share_with_neighbours()
        self.dissipation = self.library.evaluate(self.inputs.struct, *self._outputs)
        if is_frozen(u):
            self._evaluated_u = u
            self._evaluated_at = at

    def prepare_stage(self) -> None:
        """Finds what the rate needs from beyond a node, for the u that a stage has written into the inputs."""
        if self.operators:
            u = np.hstack(self._own_u) if self.ode.sublattices > 1 else self._own_u[0]
            self.inputs.operator_gradient[: self.patch.owned] = self.operators.gradient(u)
        self._share_with_neighbours()

    def node_coefficients(self) -> np.ndarray:
        """Returns the means [coefficient, spin] of the `spin_coefficients`, at the inputs' time."""
        means = np.zeros((len(self.ode.coefficients[0]), self.patch.padded, self.ode.sublattices))
        self.library.add_node_coefficients(self.inputs.struct, means.ctypes.data)
        means *= self.inputs.per_portion.T
        return means.reshape(len(means), -1)[:, : self.patch.owned * self.ode.sublattices]

    def _share_with_neighbours(self) -> None:
        self.patch.exchange(self.inputs.u)
        if self.ode.matrices["H"]:
            self.library.store_field(self.inputs.struct)
            self.patch.exchange(self.inputs.H)
