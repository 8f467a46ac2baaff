"""The energies that have no density, such as the demagnetising field and the coupling across interfaces.

No UFL form can hold them, so every evaluation and every solver adds them through this one class.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from firedrake import PETSc

from ..physics.terms import Operator, is_convex, is_sparse
from ..support.errors import InputError


class Operators:
    """A sum of energies ½⟨u, Au⟩, each with a linear and symmetric A.

    Arrays have a row for each of this rank's own nodes. Every method that applies the operators is collective.
    """

    def __init__(self, operators: Iterable[Operator]) -> None:
        self._operators = list(operators)

    def __iter__(self) -> Iterator[Operator]:
        return iter(self._operators)

    def __len__(self) -> int:
        return len(self._operators)

    @property
    def sparse(self) -> "Operators":
        """Those that have a matrix, which preconditioners and factorisations can take in."""
        return Operators(operator for operator in self if is_sparse(operator))

    @property
    def dense(self) -> "Operators":
        """Those that can only be applied."""
        return Operators(operator for operator in self if not is_sparse(operator))

    def named(self, name: str) -> "Operators":
        """Returns those with this name."""
        return Operators(operator for operator in self if operator.name == name)

    def gradient(self, u: np.ndarray) -> np.ndarray:
        """Returns ⟨Au, φ⟩ for each node's φ, which is the gradient of the summed energy with respect to u."""
        return _total([_applied(operator, u) for operator in self], like=u)

    def gradient_and_energies(self, u: np.ndarray) -> tuple[np.ndarray, list[float]]:
        """Returns the gradient, and this rank's share of each operator's energy, from one application of each."""
        gradients = [_applied(operator, u) for operator in self]
        energies = [float(np.vdot(u, gradient)) / 2 for gradient in gradients]
        return _total(gradients, like=u), energies

    def gradient_between(self, new: np.ndarray, old: np.ndarray | float, theta: float) -> np.ndarray:
        """Returns the gradient that a scheme with two time levels takes. With `old` = 0 it is that one's Jacobian.

        A convex energy is taken at theta new + (1 − theta) old. Any other is taken at the mean of the two, which gives
        the change of a quadratic energy exactly, whatever its sign.
        """
        gradients = []
        for operator in self:
            share = theta if is_convex(operator) else 0.5
            gradients.append(_applied(operator, share * new + (1 - share) * old))
        return _total(gradients, like=new)

    def matrix(self, components: int, fields: int = 1) -> PETSc.Mat | None:
        """Returns the sum of the sparse operators' matrices, or None if there are none.

        Args:
            components: The number of components at a node, on each of which the operators act alike.
            fields: The number of fields in the vectors that the matrix acts on. It acts on the first.
        """
        matrices = [operator.matrix(components, fields) for operator in self if is_sparse(operator)]
        if not matrices:
            return None
        return sum(matrices[1:], matrices[0])


def _applied(operator: Operator, u: np.ndarray) -> np.ndarray:
    gradient = operator(u)
    if np.shape(gradient) != u.shape:
        raise InputError(
            f"operators: {operator.name!r} must return an array of the shape of u, {u.shape}, "
            f"but its result has the shape {np.shape(gradient)}"
        )
    return gradient


def _total(gradients: list[np.ndarray], like: np.ndarray) -> np.ndarray:
    if not gradients:
        return np.zeros_like(like)
    return sum(gradients[1:], gradients[0])
