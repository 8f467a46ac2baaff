"""Decides which of an equation's terms and sources act across the cuts, and warns where a case does not say."""

import warnings
from collections.abc import Sequence

import firedrake as fd
from mpi4py import MPI
from ufl.core.expr import Expr

from ...space import Space
from ...support.changes import Dependencies
from ...support.errors import AccuracyWarning, InputError
from ..interfaces import Interfaces
from ..model import Model
from ..terms import Exchange, Term
from ..torques import Source
from .energy import GENERIC_U, CutEnergy, NormalPart, slope
from .facets import CutFacets
from .gradient import LiftedJump, sensitivity, uses_gradient


def interfaces_of(model: Model) -> Interfaces | None:
    """Returns the operator that says how a model's cuts are crossed. Of several, it is the one with `continuous`."""
    every = [operator for operator in model.operators if isinstance(operator, Interfaces)]
    deciding = [interfaces for interfaces in every if interfaces.continuous is not None]
    if len(deciding) > 1:
        raise InputError("continuous: give it to only one of a model's Interfaces, with a value for each pair")
    return next(iter(deciding or every), None)


class Crossing:
    """What the cuts with `continuous` add to an equation. Exchange is not among it, since J stands for that.

    Attributes:
        energies: An operator for each term that has a gradient.
        jump: What the sources add to ∇u, or None if there is nothing to add.
    """

    def __init__(
        self, model: Model, space: Space, terms: Sequence[Term], sources: Sequence[Source], weight: Expr
    ) -> None:
        self.model = model
        self.space = space
        self.energies: list[CutEnergy] = []
        self.jump: LiftedJump | None = None
        interfaces = interfaces_of(model)
        if interfaces is None:
            return
        terms = [term for term in terms if not term.local and not isinstance(term, Exchange)]
        sources = [source for source in sources if uses_gradient(source, space)]
        if self._exist(interfaces.continuous_facets):
            self.energies = [CutEnergy(space, interfaces.continuous_facets, term, weight) for term in terms]
            if sources:
                self.jump = LiftedJump(space, interfaces.continuous_facets)
        if self._exist(interfaces.undecided_facets):
            self._warn(interfaces.undecided_facets, terms, sources)

    def _exist(self, facets: CutFacets) -> bool:
        return self.space.comm.allreduce(len(facets)) > 0

    def _warn(self, facets: CutFacets, terms: Sequence[Term], sources: Sequence[Source]) -> None:
        u = fd.Constant(GENERIC_U)
        stopped = [
            "DMI" if term.name.startswith("dmi_") else f"the term {term.name!r}"
            for term in terms
            if self._crosses(facets, slope(term, self.space, u))
        ]
        if any(self._crosses(facets, sensitivity(source, self.space, u)) for source in sources):
            stopped.append("the torque of the current")
        if stopped:
            warnings.warn(
                f"The cuts in the mesh stop {' and '.join(dict.fromkeys(stopped))}. If they are boundaries within one "
                "magnet, such as those between grains, set continuous = true for the interfaces or the grains. If they "
                "part two bodies, set continuous = false.",
                AccuracyWarning,
                stacklevel=1,
            )

    def _crosses(self, facets: CutFacets, factor_of_gradient: Expr) -> bool:
        """Returns whether an expression with this factor of ∇u may ever see the derivative across these facets."""
        if Dependencies([factor_of_gradient], self.space.comm).involve(self.model.clocks):
            return True
        across = NormalPart(self.space, facets, factor_of_gradient)()
        return self.space.comm.allreduce(across.any(), op=MPI.LOR)
