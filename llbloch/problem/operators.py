"""The energies that have no density, such as the demagnetising field and the coupling across interfaces.

No UFL form can hold them, so every evaluation and every solver adds them through this one class.
"""

import warnings
from collections.abc import Iterable, Iterator

import numpy as np
from firedrake import PETSc

from ..physics.terms import Operator, is_sparse
from ..space import Space
from ..support.arrays import frozen
from ..support.errors import AccuracyWarning, InputError

#: An operator may be this far from linear and symmetric, which leaves room for an iterative solve inside it.
MAX_DEFECT = 1e-5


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

    @property
    def of_user(self) -> "Operators":
        """Those that are not llbloch's own, and so are not known to keep the rules."""
        return Operators(operator for operator in self if not type(operator).__module__.startswith("llbloch."))

    def attributes(self) -> list[object]:
        """Returns what they hold, among which are any coefficients."""
        return [value for operator in self for value in getattr(operator, "__dict__", {}).values()]

    def check(self, space: Space) -> None:
        """Warns of any that is not linear or not symmetric, as two random vectors show."""
        for operator in self:
            u, v = (frozen(space.random(seed).dat.data_ro.copy()) for seed in (1, 2))
            Au, Av, of_sum = (_applied(operator, each).copy() for each in (u, v, frozen(u + 2 * v)))
            defect = of_sum - Au - 2 * Av
            on_rank = [np.vdot(defect, defect), np.vdot(v, Au) - np.vdot(u, Av), np.vdot(Au, Au) + np.vdot(Av, Av)]
            square_of_defect, asymmetry, square = space.comm.allreduce(np.array(on_rank))
            if square_of_defect > MAX_DEFECT**2 * square:
                fault = "linear"
            elif asymmetry**2 > MAX_DEFECT**2 * square:
                fault = "symmetric"
            else:
                continue
            warnings.warn(
                f"The operator {operator.name!r} is not {fault}, so it has no energy ½⟨u, Au⟩. The energy, its laws "
                "and any relaxation will be wrong. State a field of another kind as a Term or as a source.",
                AccuracyWarning,
                stacklevel=1,
            )

    def gradient(self, u: np.ndarray) -> np.ndarray:
        """Returns ⟨Au, φ⟩ for each node's φ, which is the gradient of the summed energy with respect to u."""
        return _total([_applied(operator, u) for operator in self], like=u)

    def gradient_and_energies(self, u: np.ndarray) -> tuple[np.ndarray, list[float]]:
        """Returns the gradient, and this rank's share of each operator's energy, from one application of each."""
        gradients = [_applied(operator, u) for operator in self]
        energies = [float(np.vdot(u, gradient)) / 2 for gradient in gradients]
        return _total(gradients, like=u), energies

    def matrix(self, components: int) -> PETSc.Mat | None:
        """Returns the sum of the sparse operators' matrices for so many components, or None if there are none."""
        matrices = [operator.matrix(components) for operator in self if is_sparse(operator)]
        if not matrices:
            return None
        return sum(matrices[1:], matrices[0])


def _applied(operator: Operator, u: np.ndarray) -> np.ndarray:
    try:
        gradient = np.asarray(operator(u))
    except ValueError as error:
        if "read-only" not in str(error):
            raise
        raise InputError(f"operators: {operator.name!r} must not write to u; return a new array") from error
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
