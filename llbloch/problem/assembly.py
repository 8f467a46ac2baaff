"""Assembles and differentiates the forms that are written from Instants, which have more in them than UFL can state."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from ufl import Form
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.classes import Zero
from ufl.core.expr import Expr

from .marks import NODE_SUM, marked, without_marks, without_notes
from .pointwise.at_nodes import at_nodes
from .problem import Problem
from .reference import LinearForm


@dataclass(eq=False)
class DerivedField:
    """A Function that stands in a form for a linear map of an expression: an operator's gradient, or a jump.

    Args:
        function: What the form holds.
        argument: The expression, which is a vector like u.
        linear_map: Maps the argument's values at this rank's own nodes to those of the Function. It is collective.
    """

    function: fd.Function
    argument: Expr
    linear_map: Callable[[np.ndarray], np.ndarray]


class Assembly:
    """Does for forms with derived fields and marks what the Problem's backend does for plain ones.

    Every function that it returns is collective, and first brings the form's derived fields up to date.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.space = problem.space
        self._derived: list[DerivedField] = []

    def derived(self, V: fd.FunctionSpace, argument: Expr, linear_map: Callable[[np.ndarray], np.ndarray]) -> Expr:
        """Returns a Function in V that is `linear_map` of `argument` whenever a form that holds it is assembled."""
        field = DerivedField(fd.Function(V), argument, linear_map)
        self._derived.append(field)
        return field.function

    def derivative(self, form: Form, directions: Mapping[fd.Function, Expr]) -> Form:
        """Returns the derivative of a form along a change of some Functions, by the chain rule through derived fields.

        Args:
            form: A linear form or a functional.
            directions: The change of each Function.
        """
        form = without_notes(form)
        changes = dict(directions)
        for field in self._derived_in(form):
            change_of_argument = _derivative(field.argument, directions)
            if not isinstance(change_of_argument, Zero):
                V = field.function.function_space()
                changes[field.function] = self.derived(V, change_of_argument, field.linear_map)
        return _derivative(form, changes)

    def depends_on(self, form: Form, functions: Iterable[fd.Function]) -> bool:
        """Returns whether a form holds any of these Functions, be it through a derived field."""
        held = set(form.coefficients())
        for field in self._derived_in(form):
            held.update(extract_coefficients(field.argument))
        return not held.isdisjoint(functions)

    def linear_form(self, form: Form) -> LinearForm:
        """Prepares a linear form on a product of copies of V to be assembled again and again."""
        form = without_notes(form)
        update = self._updater(form)
        over_cells = self.problem.backend.linear_form(without_marks(form))
        over_nodes = self._factors_of_test_function(marked(form, NODE_SUM), *form.arguments())

        def assemble() -> list[np.ndarray]:
            update()
            parts = over_cells()
            if over_nodes is None:
                return parts
            sums = np.split(over_nodes(), len(parts), axis=1)
            return [part + node_sum for part, node_sum in zip(parts, sums)]

        return assemble

    def functional(self, form: Form) -> Callable[[], float]:
        """Prepares a form with no test function to be assembled again and again."""
        form = without_notes(form)
        update = self._updater(form)
        integrals = without_marks(form)
        over_cells = None if integrals.empty() else self.problem.backend.functionals([integrals])
        summand = marked(form, NODE_SUM)
        over_nodes = None if isinstance(summand, Zero) else at_nodes(ufl.as_vector([summand]), self.space)

        def assemble() -> float:
            update()
            total = over_cells().item() if over_cells else 0.0
            if over_nodes:
                total += self.space.comm.allreduce(float(over_nodes().sum()))
            return total

        return assemble

    def _derived_in(self, form: Form) -> list[DerivedField]:
        held = set(form.coefficients())
        return [field for field in self._derived if field.function in held]

    def _updater(self, form: Form) -> Callable[[], None]:
        fields = [(field, at_nodes(field.argument, self.space)) for field in self._derived_in(form)]

        def update() -> None:
            for field, argument in fields:
                field.function.dat.data_wo[:] = field.linear_map(argument())

        return update

    def _factors_of_test_function(self, summand: Expr, test: fd.Argument) -> Callable[[], np.ndarray] | None:
        """Returns what evaluates each component's factor in a summand at the nodes, or None if there is no summand."""
        if isinstance(summand, Zero):
            return None
        size = len(test)
        factors = [ufl.replace(summand, {test: ufl.unit_vector(component, size)}) for component in range(size)]
        return at_nodes(ufl.as_vector(factors), self.space)


def _derivative(of: Form | Expr, directions: Mapping[fd.Function, Expr]) -> Form | Expr:
    return expand_derivatives(ufl.derivative(of, tuple(directions), tuple(directions.values())))
