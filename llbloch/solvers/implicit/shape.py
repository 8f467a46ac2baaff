"""Reads from a step's form how it couples its stages, which is all that the fieldsplit must know of a scheme.

Let M be the mass matrix, L the energy's Hessian and Λ the matrix that maps H to ∂t u. If a form is written from the
Problem's pieces, the main part of its Jacobian is

    field equations:  (B ⊗ L) δu + (D ⊗ M) δH
    motions:          (C ⊗ M) δu + (G ⊗ Λ) δH

where B, C, D and G have a row and a column for each stage. Euler has B = D = G = 1 and C = −1/k. Multiplied by D⁻¹ and
G⁻¹, and in the unknown v = D⁻¹B δu, that is the Jacobian of an implicit Runge–Kutta method,

    L v + M δH,    Λ δH − (T ⊗ M) v,    T = −G⁻¹C B⁻¹D

in which T⁻¹ is the step times Butcher's matrix. The preconditioner replaces T⁻¹ = LDU by its factors LD, so that it can
solve one stage after the other (Rana, Howle, Long, Meek and Milestone, 2021).
"""

from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl import Form
from ufl.core.expr import Expr

from ...problem.marks import MASS, MOBILITY, STIFFNESS, marked
from ...problem.pointwise.graph import UNKNOWN, Graph, Node
from ...problem.pointwise.values import Values

#: The two unknowns of a stage, and its two equations. The field equation is tested with u's test function.
U, H = 0, 1
FIELD, MOTION = 0, 1
#: A matrix with a larger condition number than this counts as singular.
SINGULAR = 1e10
#: Where a factor is not the same everywhere, it is taken with each Function at this value.
GENERIC_VALUE = 0.5


class Factors:
    """The factor of each part of w, in each part of the equations, in the Jacobian of a form's marks of one kind.

    Args:
        form: The form.
        kind: The kind of marks.
        w: The unknown, whose parts are u and H of each stage in turn.
    """

    def __init__(self, form: Form, kind: str, w: fd.Function) -> None:
        W = w.function_space()
        test = fd.TestFunction(W)
        change = fd.Function(W)
        graph = Graph(None, W[0].mesh())
        integrand = marked(form, kind)
        (derivative,) = graph.scalars(ufl.derivative(integrand, w, change), {w: "w", test: "test", change: "change"})

        # A piece acts alike on all components, so each part's first one stands for it.
        firsts = range(0, len(w), len(w) // len(W))
        tests = [graph.symbol("test", first) for first in firsts]
        changes = [graph.symbol("change", first) for first in firsts]
        by_test = graph.affine(derivative, tests)
        #: The factors that are not zero, by their row and column.
        self.nodes: dict[tuple[int, int], Node] = {}
        for row, test_symbol in enumerate(tests):
            by_change = graph.affine(by_test.get(test_symbol, graph.zero), changes)
            for column, change_symbol in enumerate(changes):
                if change_symbol in by_change and UNKNOWN not in by_change[change_symbol].sources:
                    self.nodes[row, column] = by_change[change_symbol]
        self._size = len(W)
        self._values = Values(self.nodes.values(), _generic_values)
        self._values.resample()
        #: The Constants and scalars that they depend on.
        self.constants = [node.payload[0] for node in self._values.nodes if node.op == "constant"]

    def __call__(self) -> np.ndarray:
        """Returns the factors as a matrix, with the present values of the Constants."""
        self._values.update(0.0)
        matrix = np.zeros((self._size, self._size))
        for place, node in self.nodes.items():
            matrix[place] = np.ravel(self._values[node])[0]
        return matrix


def _generic_values(function: fd.Function) -> np.ndarray:
    return np.full((1, function.function_space().block_size), GENERIC_VALUE)


class Coupling(NamedTuple):
    """B, C, D and G."""

    stiffness: np.ndarray
    motion_mass: np.ndarray
    field_mass: np.ndarray
    mobility: np.ndarray


class Splitting(NamedTuple):
    """What the preconditioner needs to solve one stage after the other."""

    coupling: Coupling
    #: D⁻¹ and G⁻¹, by FIELD and MOTION.
    row_mixing: np.ndarray
    #: B⁻¹D, which maps v to δu.
    to_u: np.ndarray
    #: (LD)⁻¹, the lower triangular matrix that stands for T.
    rates: np.ndarray

    @property
    def steps(self) -> np.ndarray:
        """The length of the Euler step that each stage is like."""
        return 1 / np.diag(self.rates)


class Shape:
    """The coupling of a form's stages, which may change from step to step with its Constants."""

    def __init__(self, form: Form, w: fd.Function) -> None:
        self._mass = Factors(form, MASS, w)
        self._stiffness = Factors(form, STIFFNESS, w)
        self._mobility = Factors(form, MOBILITY, w)
        self._constants = list({*self._mass.constants, *self._stiffness.constants, *self._mobility.constants})
        #: The Constants' values when the splitting was last found.
        self._known: bytes | None = None
        self._splitting: Splitting | None = None

    def splitting(self) -> Splitting | None:
        """Returns the splitting for the present values of the Constants, or None if the fieldsplit does not suit."""
        # Single precision hides the rounding by which equal steps differ.
        values = b"".join(constant.dat.data_ro.astype(np.float32).tobytes() for constant in self._constants)
        if values != self._known:
            self._known = values
            mass = self._mass()
            coupling = Coupling(
                stiffness=self._stiffness()[FIELD::2, U::2],
                motion_mass=mass[MOTION::2, U::2],
                field_mass=mass[FIELD::2, H::2],
                mobility=self._mobility()[MOTION::2, H::2],
            )
            self._splitting = _split(coupling)
        return self._splitting


def holds_part(expression: Expr, w: fd.Function, part: int) -> bool:
    """Returns whether an expression depends on one part of w."""
    graph = Graph(None, w.function_space()[0].mesh())
    width = len(w) // len(w.function_space())
    direction = ufl.unit_vector(part * width, len(w))
    return any(node is not graph.zero for node in graph.scalars(ufl.derivative(expression, w, direction), {w: "w"}))


def _split(coupling: Coupling) -> Splitting | None:
    for matrix in coupling:
        if not np.isfinite(matrix).all() or not np.diag(matrix).all() or np.linalg.cond(matrix) > SINGULAR:
            return None
    B, C, D, G = coupling
    row_mixing = np.linalg.inv([D, G])
    to_u = np.linalg.solve(B, D)
    butcher = np.linalg.inv(-row_mixing[MOTION] @ C @ to_u)

    # Eliminating the entries above the diagonal, by operations on the columns, leaves LD.
    lower = butcher.copy()
    for stage in range(len(lower)):
        if not lower[stage, stage] > 0:
            return None
        later = slice(stage + 1, None)
        lower[:, later] -= np.outer(lower[:, stage], lower[stage, later] / lower[stage, stage])
    return Splitting(coupling, row_mixing, to_u, rates=np.linalg.inv(np.tril(lower)))
