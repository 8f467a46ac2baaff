"""Names, in a warning, what a search for a minimum of the energy leaves out of a Model."""

import warnings
from collections.abc import Iterable

import firedrake as fd

from ..space import Space
from ..support.changes import Dependencies
from ..support.coefficients import as_ufl, is_zero
from ..support.errors import AccuracyWarning
from ..support.keys import keys
from ..support.phrases import listed
from .jumps import SidedCoefficient
from .keys import ModelKeys
from .lookups import Lookup, Schedule
from .pair import AnyModel, Pair
from .terms import Term

#: The keys of a Model that are no part of its energy.
MOTION_KEYS = ("lambda_r", "lambda_e", "gamma", "current", "zhang_li")


class LeftOutWarning(AccuracyWarning):
    """A part of a Model is left out. A case silences it, since it knows better what follows, and by which names."""


def warn_of_left_out(model: AnyModel, space: Space, function: str) -> None:
    """Warns of the parts of `model` that act only in time, and of the coefficients that are taken at t = 0.

    Args:
        model: The model whose energy is minimised.
        space: The space that it is used on.
        function: The public function that does so, by which the warning begins.
    """
    sublattices = model.sublattices.values()
    present = {
        "noise": model.noise is not None,
        "heat": model.heat is not None,
        "current": any(not is_zero(each.current) and not is_zero(each.zhang_li) for each in sublattices),
        "torques": any(each.torques for each in sublattices),
        "sources": any(each.sources for each in sublattices),
    }
    left_out = [name for name, is_present in present.items() if is_present]
    frozen = _varying_in_time(model, space)
    clauses = []
    if left_out:
        clauses.append(f"leaves out the model's {listed(left_out)}")
    if frozen:
        clauses.append(f"freezes {listed(frozen)} at t = 0")
    if clauses:
        message = f"{function} minimises the energy, so it {', and '.join(clauses)}."
        warnings.warn(message, LeftOutWarning, stacklevel=3)


def _varying_in_time(model: AnyModel, space: Space) -> list[str]:
    """Returns the names of the coefficients and the terms of the energy that depend on the time."""

    def varies(expressions: Iterable[object]) -> bool:
        return Dependencies(map(as_ufl, expressions), space.comm).involve(model.clocks)

    def varying_terms(terms: Iterable[Term], u: fd.Function) -> list[str]:
        return [f"the term {term.name}" for term in terms if varies([term.density(u, fd.grad(u))])]

    names = []
    for each in model.sublattices.values():
        names += [name for name in keys(ModelKeys) if name not in MOTION_KEYS and varies([getattr(each, name)])]
        names += varying_terms(each.terms, fd.Function(space.single.V))
    if isinstance(model, Pair):
        if varies([model.sublattice_coupling]):
            names.append("sublattice_coupling")
        names += varying_terms(model.terms, fd.Function(space.V))
    for update in model.updates:
        if isinstance(update, Lookup):
            if varies(update.inputs):
                names.append("temperature")
        elif not isinstance(update, Schedule | SidedCoefficient) and update is not model.heat:
            # Nobody can tell what a user's own function changes.
            names.append("whatever `updates` set")
    return list(dict.fromkeys(names))
