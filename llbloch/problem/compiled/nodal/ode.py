"""The Galerkin equations under nodal quadrature at degree 1, as an ODE at each node. All of it comes from the UFL.

Each result is a node of a `Graph`, in these symbols, which equation.c provides. a is a component of the whole u,
and j a direction.

    ("u", a), ("H", a)            u and H at the node
    ("u", a, j)                   the mean derivative of u over a site
    ("Ku", m, c), ("KH", m, c)    component c of the m-th matrix's product with one sublattice's u or H

A sublattice has a fourth component in those products, which is always 1. It stands for a load that is constant.
"""

from typing import NamedTuple

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from ....physics.placing import joined
from ....physics.terms import Term
from ....space import COMPONENTS
from ...pointwise.graph import SYMBOL, UNKNOWN, Graph, Node, NotPointwise, below
from ...reference import spin_coefficients
from ...weak_form import WeakForm
from .matrices import VALUE

#: The derivatives (i, j) that a matrix takes of the test function and of the vector. VALUE stands for none.
Derivatives = tuple[int, int]


class MatrixForm(NamedTuple):
    """A scalar matrix Σ ⟨c ∂j v, ∂i φ⟩, and the sublattice whose v it acts on."""

    #: Each (i, j) with its coefficient c.
    coefficients: tuple[tuple[Derivatives, Node], ...]
    sublattice: int


class Slope(NamedTuple):
    """The derivative of one sublattice's u in one direction."""

    sublattice: int
    direction: int

    @classmethod
    def of(cls, symbol: Node) -> "Slope":
        """Returns that of which a symbol is a component."""
        _, component, direction = symbol.payload
        return cls(component // COMPONENTS, direction)


class NodalODE:
    """The equation in two parts: a `local` one, to be evaluated at each site, and a `linear` one, at each node.

    All of it is per weight of the whole. So a sublattice's field, rate and coefficients have its share as a factor,
    which the kernel takes out again after it has found their means at a node.

    Attributes:
        matrices: The matrices that act on "u" and on "H".
        weight: The weight of every integral.
        shares: Each sublattice's share of it.
        local_field, linear_field: The components of H, without the operators.
        local_energies, linear_energies: Each term's energy per weighted volume.
        local_rate, linear_rate: The components of ∂t u. The linear part is the exchange damping.
        local_dissipation, linear_dissipation: The dissipation per weighted volume.
        means: The fields of `WeakForm.means`, and then 1, whose integral is the volume.
        coefficients: For each sublattice, its `spin_coefficients`.
        slopes: The derivatives of u that the sources use.

    Raises:
        NotPointwise: If the equation is not linear in ∇u, or holds UFL that has no value at a point.
    """

    def __init__(self, form: WeakForm) -> None:
        space = form.space
        self.graph = Graph(form.model, space.mesh)
        self.dim = space.dim
        self.components = form.components
        self.sublattices = space.sublattices
        self.has_operators = bool(form.operators)
        self.has_pinned_nodes = bool(form.pinned)
        self.matrices: dict[str, list[MatrixForm]] = {"u": [], "H": []}
        self._u = fd.Coefficient(space.V)
        self._H = fd.Coefficient(space.V)
        self._phi = fd.TestFunction(space.V)
        self._symbols = {self._u: "u", self._H: "H", self._phi: "phi"}

        self.weight = self._scalar(form.weight)
        self.shares = [self._scalar(form.share(each)) for each in form.sublattices]
        self._derive_field(form)
        self._derive_rate(form)
        self.means = [self._scalar(field) for field in (*form.means(self._u).values(), 1)]
        self.coefficients = [
            [self._scalar(form.share(each) * coefficient) for coefficient in spin_coefficients(form, each)]
            for each in form.sublattices
        ]

        self.slopes = sorted({Slope.of(symbol) for symbol in _slopes_in(self.local_rate)})
        # A site's mean derivative gives the Galerkin equations only if they are linear in it, which this checks.
        for component in self.local_rate:
            self.graph.affine(component, _slopes_in([component]))
        if _slopes_in([*self.local_energies, *self.means, self.local_dissipation]):
            raise NotPointwise("has a local term that uses the gradient of u")

    def _derive_field(self, form: WeakForm) -> None:
        zero = self.graph.zero
        self.local_field = [zero] * self.components
        self.linear_field = [zero] * self.components
        self.local_energies: list[Node] = []
        self.linear_energies: list[Node] = []
        for term in form.terms:
            if term.local:
                self.local_field = self._difference(self.local_field, self._local_variation(term))
                self.local_energies.append(self._scalar(term.density(self._u, fd.grad(self._u))))
                self.linear_energies.append(zero)
            else:
                products = self._products(form.weight * term.variation(self._u, self._phi), "u")
                self.linear_field = self._difference(self.linear_field, [self.graph.sum(row) for row in products])
                self.local_energies.append(zero)
                self.linear_energies.append(self._quadratic_energy(term, form.weight, products))

    def _derive_rate(self, form: WeakForm) -> None:
        graph, u, H = self.graph, self._u, self._H

        def shared(v: Expr) -> Expr:
            return joined([form.share(each) * each.place.of(v) for each in form.sublattices])

        damped = form.damped(u, H)
        # Here the matrices of the derivatives cross the cuts, so the torque needs no lifted jump.
        self.local_rate = self._scalars(shared(damped + form.torque(u, H, across_cuts=False)))
        self.local_dissipation = self._scalar(fd.dot(shared(damped), H))
        self.linear_rate = [graph.zero] * self.components
        if form.has_lambda_e:
            self.linear_rate = [graph.sum(row) for row in self._products(form.diffusion(H, self._phi), "H")]
        self.linear_dissipation = graph.dot(self._vector("H"), self.linear_rate)

    def _local_variation(self, term: Term) -> list[Node]:
        """Returns the components of a local term's δE/δu, which are the factors of those of φ in its variation."""
        variation = self._scalar(term.variation(self._u, self._phi))
        factors = self.graph.affine(variation, self._jet("phi"))
        return [factors.get(symbol, self.graph.zero) for symbol in self._vector("phi")]

    def _quadratic_energy(self, term: Term, weight: Expr, products: list[list[Node]]) -> Node:
        """Returns ½ u·Ku + u·b + c, for a term whose δE/δu is Ku + b, and whose energy at u = 0 is c."""
        graph = self.graph
        factors_of_u = []
        for *with_u, constant in products:
            half = graph.make("multiply", graph.number(0.5), graph.sum(with_u))
            factors_of_u.append(graph.sum([half, constant]))
        density = expand_derivatives(weight * term.density(self._u, fd.grad(self._u)))
        at_zero = self._scalar(ufl.replace(density, {self._u: ufl.zero(self.components)}))
        offset = self._product({(VALUE, VALUE): at_zero}, "u", 0, COMPONENTS)
        return graph.sum([graph.dot(self._vector("u"), factors_of_u), offset])

    def _products(self, integrand: Expr, name: str) -> list[list[Node]]:
        """Splits a linear form in φ, which must be affine in the vector `name`, into products with scalar matrices.

        Returns:
            For each component of φ, what each component of the vector adds to the form, and then what is constant.
        """
        tests = self._jet("phi")
        trials = self._jet(name)
        trials_and_one = trials | {self.graph.one: (self.components, VALUE)}
        blocks: list[list[dict[Derivatives, Node]]]
        blocks = [[{} for _ in range(self.components + 1)] for _ in range(self.components)]
        for test, factor in self.graph.affine(self._scalar(integrand), tests).items():
            row, test_derivative = tests[test]
            for trial, coefficient in self.graph.affine(factor, trials).items():
                column, trial_derivative = trials_and_one[trial]
                blocks[row][column][test_derivative, trial_derivative] = coefficient

        products = []
        for row, (*of_vector, constant) in enumerate(blocks):
            own = [self._product(block, name, *divmod(column, COMPONENTS)) for column, block in enumerate(of_vector)]
            products.append([*own, self._product(constant, name, row // COMPONENTS, COMPONENTS)])
        return products

    def _product(self, coefficients: dict[Derivatives, Node], name: str, sublattice: int, component: int) -> Node:
        """Returns the symbol of one matrix's product with one component. Equal or opposite blocks share a matrix."""
        graph = self.graph
        matrix = tuple(sorted(item for item in coefficients.items() if item[1] is not graph.zero))
        if not matrix:
            return graph.zero
        assert not any(SYMBOL in coefficient.sources for _, coefficient in matrix)
        _, first_coefficient = matrix[0]
        if first_coefficient.op == "negative":
            opposite = {derivatives: graph.make("negative", coefficient) for derivatives, coefficient in matrix}
            return graph.make("negative", self._product(opposite, name, sublattice, component))
        known = self.matrices[name]
        form = MatrixForm(matrix, sublattice)
        if form not in known:
            known.append(form)
        return graph.symbol(f"K{name}", known.index(form), component)

    def _scalars(self, expression: Expr) -> list[Node]:
        nodes = self.graph.scalars(expression, self._symbols)
        if any(UNKNOWN in node.sources for node in nodes):
            unknown = next(node.payload for node in below(nodes) if node.op == "unknown")
            raise NotPointwise(f"uses {unknown}")
        return nodes

    def _scalar(self, expression: Expr) -> Node:
        (node,) = self._scalars(expression)
        return node

    def _vector(self, name: str) -> list[Node]:
        return [self.graph.symbol(name, a) for a in range(self.components)]

    def _jet(self, name: str) -> dict[Node, tuple[int, int]]:
        """Returns the symbols of a vector and of its derivatives, with the component and the direction of each."""
        jet = {}
        for a in range(self.components):
            jet[self.graph.symbol(name, a)] = a, VALUE
            for j in range(self.dim):
                jet[self.graph.symbol(name, a, j)] = a, j
        return jet

    def _difference(self, first: list[Node], second: list[Node]) -> list[Node]:
        return [self.graph.sum([x, self.graph.make("negative", y)]) for x, y in zip(first, second)]


def is_slope(symbol: Node) -> bool:
    """Returns whether a symbol is a derivative of u."""
    name, *indices = symbol.payload
    return name == "u" and len(indices) == 2


def _slopes_in(nodes: list[Node]) -> list[Node]:
    return [node for node in below(nodes) if node.op == "symbol" and is_slope(node)]
