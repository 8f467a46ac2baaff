"""Checks a user's own Terms and Operators when a Model is made, so that a slip does not surface deep in a solver."""

import inspect
import warnings
from collections.abc import Iterable
from numbers import Integral

import firedrake as fd
import ufl
from ufl.classes import Grad
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from ..space import COMPONENTS
from ..support.errors import AccuracyWarning, InputError
from .terms import Operator, Term


def check_terms(terms: object) -> None:
    """Raises an InputError unless `terms` is a list of Terms, each with all that `Term` asks of a subclass."""
    for term in _entries("terms", terms):
        if not isinstance(term, Term):
            raise InputError(f"terms: each must be an instance of a subclass of llbloch.Term, but one is {term!r}")
        if problem := _problem_with_definition(term) or _problem_with_expressions(term):
            raise InputError(f"terms: {type(term).__name__} {problem}")


def check_operators(operators: object) -> None:
    """Raises an InputError unless `operators` is a list of objects with all that `Operator` asks for."""
    for operator in _entries("operators", operators):
        if problem := _problem_with_operator(operator):
            raise InputError(f"operators: {type(operator).__name__} {problem}")


def _entries(argument: str, given: object) -> Iterable[object]:
    if not isinstance(given, Iterable):
        raise InputError(f"{argument}: must be a list, even of one, but is a {type(given).__name__}")
    for entry in given:
        if inspect.isclass(entry):
            name = entry.__name__
            raise InputError(f"{argument}: each must be an instance, but {name} is a class; write {name}(...)")
    return given


def _problem_with_operator(operator: object) -> str | None:
    if isinstance(operator, Term):
        return "is a Term, which belongs in `terms`"
    if not callable(operator) or type(operator).__call__ is Operator.__call__ or not _takes(operator, arguments=1):
        return "must define __call__(self, u), which returns the gradient of its energy; see llbloch.Operator"
    if not isinstance(getattr(operator, "name", None), str):
        return 'must have a name for its column in the history, such as name = "mine"'
    return None


def _problem_with_definition(term: Term) -> str | None:
    is_inherited = getattr(term.density, "__func__", None) is Term.density
    if is_inherited or not _takes(term.density, arguments=2):
        return "must define density(self, u, grad_u), which returns its energy per volume"
    if not _takes(term.stabilisation, arguments=2):
        return "has a stabilisation with other arguments than (self, change, inertia)"
    if not isinstance(term.degree, Integral) or term.degree < 1:
        return f"has degree = {term.degree!r}, but that must be a whole number from 1 up"
    if not isinstance(term.name, str):
        return f"has name = {term.name!r}, but that must be a string"
    return None


def _problem_with_expressions(term: Term) -> str | None:
    # A Model has no mesh yet, and a density may be written for any one dimension. One that fails in all three fails
    # again when it is used, with the user's own traceback.
    for cell in (ufl.tetrahedron, ufl.triangle, ufl.interval):
        u = _symbolic_u(cell)
        try:
            density = term.density(u, ufl.grad(u))
            stabilisation = term.stabilisation(u, fd.Constant(1.0))
        except Exception:
            continue
        if not isinstance(density, Expr) or density.ufl_shape:
            return f"has a density that returns {_described(density)}, but it must return a scalar UFL expression"
        if not isinstance(stabilisation, Expr) or stabilisation.ufl_shape != u.ufl_shape:
            return f"has a stabilisation that returns {_described(stabilisation)}, but it must return a vector like u"
        if term.local and _differentiates(density, u):
            warnings.warn(
                f"{type(term).__name__} has a density that uses the gradient of u, so set local = False in the class. "
                "As it is, nodal quadrature lumps it, and it does not act across cuts.",
                AccuracyWarning,
                stacklevel=1,
            )
        return None
    return None


def _takes(function: object, arguments: int) -> bool:
    """Returns whether it can be called with so many arguments."""
    if not callable(function):
        return False
    try:
        inspect.signature(function).bind(*range(arguments))
    except TypeError:
        return False
    except ValueError:
        pass  # A compiled function may not tell.
    return True


def _symbolic_u(cell: ufl.Cell) -> ufl.Coefficient:
    """Returns a u on a mesh that exists only as a symbol."""
    mesh = ufl.Mesh(fd.VectorElement("CG", cell, 1))
    return ufl.Coefficient(ufl.FunctionSpace(mesh, fd.VectorElement("CG", cell, 1, dim=COMPONENTS)))


def _differentiates(expression: Expr, u: ufl.Coefficient) -> bool:
    gradients = [node for node in unique_pre_traversal(expression) if isinstance(node, Grad)]
    return any(terminal is u for gradient in gradients for terminal in traverse_unique_terminals(gradient))


def _described(result: object) -> str:
    if isinstance(result, Expr):
        return f"an expression of shape {result.ufl_shape}"
    if result is None:
        return "nothing"
    return f"a {type(result).__name__}"
