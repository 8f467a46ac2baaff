"""Lets a UFL form carry what is no integral over the cells, through all of a scheme's sums and derivatives.

A *mark* is an integral with a quadrature rule that only names its kind. Firedrake refuses such a rule, so a form that
still has its marks cannot be assembled wrongly by mistake.
"""

import ufl
from ufl import Form
from ufl.core.expr import Expr

#: The integrand is summed over the nodes. The operators enter a form in this way.
NODE_SUM = "node sum"
#: These add nothing to a form. Each notes the arguments of one piece, from which solvers/implicit/shape.py reads how a
#: scheme couples its stages: of ⟨v, φ⟩, of the exchange term, and of the H that moves u.
MASS, STIFFNESS, MOBILITY = "mass", "stiffness", "mobility"

_PREFIX = "llbloch's "


def operator_kind(number: int) -> str:
    """Returns the kind that notes the arguments of one of a Problem's operators, and adds nothing either."""
    return f"operator {number}"


def mark(integrand: Expr, mesh: ufl.Mesh, kind: str) -> Form:
    """Returns a form of one mark."""
    return integrand * ufl.dx(domain=mesh, metadata={"quadrature_rule": _PREFIX + kind})


def marked(form: Form, kind: str) -> Expr:
    """Returns the sum of the integrands of a form's marks of one kind."""
    integrands = [integral.integrand() for integral in form.integrals() if _rule(integral) == _PREFIX + kind]
    return sum(integrands, ufl.zero())


def without_marks(form: Form) -> Form:
    """Returns the form's integrals over the mesh, which Firedrake can assemble."""
    return Form([integral for integral in form.integrals() if not _rule(integral).startswith(_PREFIX)])


def without_notes(form: Form) -> Form:
    """Returns all of the form that has a value: its integrals over the mesh, and its sums over the nodes."""
    sums = [integral for integral in form.integrals() if _rule(integral) == _PREFIX + NODE_SUM]
    return Form([*without_marks(form).integrals(), *sums])


def _rule(integral: ufl.Integral) -> str:
    return str(integral.metadata().get("quadrature_rule"))
