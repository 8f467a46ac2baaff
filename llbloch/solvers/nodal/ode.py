"""The Galerkin equations under nodal quadrature at degree 1, as an ODE at each node. All of it comes from the UFL.

The kernel (kernel.c) provides these symbols, for a component a and a direction j:

    ("u", a), ("H", a), ("u", a, j)    u, H and the site's mean derivative
    ("Ku", m, a), ("KH", m, a)         the product of the m-th matrix with u or with H, whose fourth component is 1
"""

import firedrake as fd
import ufl
from ufl.core.expr import Expr

from ...physics.equation import Equation
from ...physics.terms import Longitudinal, Term
from ...support.coefficients import as_matrix, as_ufl
from ..pointwise.graph import SYMBOL, UNKNOWN, Graph, Node, NotPointwise, below
from .matrices import VALUE

#: A scalar matrix: the coefficient of ∂j u ∂i φ, as ((i, j), coefficient).
Form = tuple[tuple[tuple[int, int], Node], ...]


class NodalODE:
    """Raises NotPointwise if the equation is not of this kind."""

    def __init__(self, equation: Equation) -> None:
        space, model = equation.space, equation.model
        if space.quadrature != "nodal" or space.degree != 1 or space.mesh.coordinates.ufl_element().degree() != 1:
            raise NotPointwise('needs degree 1 and quadrature = "nodal"')
        self.graph = graph = Graph(model, space.mesh)
        self.dim, self.operators = space.dim, len(equation.operators)
        u, H, phi = fd.Coefficient(space.V), fd.Coefficient(space.V), fd.TestFunction(space.V)
        self._symbols = {u: "u", H: "H", phi: "phi"}
        #: The matrices that act on u and on H.
        self.forms: dict[str, list[Form]] = {"u": [], "H": []}
        (self.weight,) = self._scalars(equation.weight)

        #: At a site: the part of H from local terms, less the longitudinal one. At a node: the part from the others.
        self.local_field, self.linear_field = [graph.zero] * 3, [graph.zero] * 3
        #: Each term's energy per weighted volume, at a site or at a node.
        self.local_energies, self.linear_energies = [], []
        for term in equation.terms:
            local = linear = graph.zero
            if term.local:
                (local,) = self._scalars(term.density(u, fd.grad(u)))
                if not isinstance(term, Longitudinal):
                    self.local_field = self._minus(self.local_field, self._gradient(term.variation(u, phi)))
            else:
                gradient, linear = self._quadratic(term, equation.weight, u, phi)
                self.linear_field = self._minus(self.linear_field, gradient)
            self.local_energies.append(local)
            self.linear_energies.append(linear)

        #: The longitudinal field is (P − Q|u|²) u, and `along` is the damping along u. They make up the stiff part.
        self.stiff = self._stiff(equation, phi)
        #: ∂t u at a site, and what exchange damping adds to it at a node. The derivatives' matrices cross the cuts.
        self.local_rate = self._scalars(model.damping(u) * H + equation.torque(u, H, across_cuts=False))
        self.linear_rate = [graph.zero] * 3
        if equation.has_lambda_e:
            self.linear_rate = [graph.sum(row) for row in self._products(equation.diffusion(H, phi), "H")]
        (self.local_dissipation,) = self._scalars(fd.dot(model.damping(u) * H, H))
        self.linear_dissipation = graph.dot(self._vector("H"), self.linear_rate)
        self.means = {name: self._scalars(field)[0] for name, field in equation.means(u).items()}

        #: kT, and kT times the damping along u and across it, or times its six entries. And the same for λe, weighted.
        self.noise, self.flux = self._noise(equation, u) if model.noise else ([], [])

        #: The directions in which the sources differentiate u.
        self.directions = sorted({node.payload[2] for node in self._slopes(self.local_rate)})
        for component in self.local_rate:
            graph.affine(component, self._slopes([component]))
        if self._slopes([*self.local_energies, *self.means.values(), self.local_dissipation]):
            raise NotPointwise("has a local term that uses the gradient of u")

    def _scalars(self, expression: Expr) -> list[Node]:
        nodes = self.graph.scalars(expression, self._symbols)
        if any(UNKNOWN in node.sources for node in nodes):
            raise NotPointwise(f"uses {next(node.payload for node in below(nodes) if node.op == 'unknown')}")
        return nodes

    def _noise(self, equation: Equation, u: Expr) -> tuple[list[Node], list[Node]]:
        model, e = equation.model, ufl.as_vector([1, 0, 0])
        assert model.noise
        kT, damping = as_ufl(model.noise.kT), model.damping(e)
        if any(SYMBOL in node.sources for node in self._scalars(model.damping(u))) and not model.garanin:
            raise NotPointwise("has a damping of your own that depends on u")
        if not damping.ufl_shape or model.garanin:
            entries = [as_matrix(damping)[i, i] for i in range(2)]
        else:
            entries = [damping[pair] for pair in ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))]
        local = self._scalars(kT * ufl.as_vector([1, *entries]))
        return local, self._scalars(kT * equation.weight * equation.lambda_e) if equation.has_lambda_e else []

    def _vector(self, name: str) -> list[Node]:
        return [self.graph.symbol(name, a) for a in range(3)]

    def _jet(self, name: str) -> dict[Node, tuple[int, int]]:
        """The symbols of a vector and of its derivatives, with the component and the direction of each."""
        slopes = {self.graph.symbol(name, a, j): (a, j) for a in range(3) for j in range(self.dim)}
        return {symbol: (a, VALUE) for a, symbol in enumerate(self._vector(name))} | slopes

    def _slopes(self, nodes: list[Node]) -> list[Node]:
        return [node for node in below(nodes) if node.op == "symbol" and node.payload[0] == "u" and node.payload[2:]]

    def _minus(self, a: list[Node], b: list[Node]) -> list[Node]:
        return [self.graph.sum([x, self.graph.make("negative", y)]) for x, y in zip(a, b)]

    def _gradient(self, variation: Expr) -> list[Node]:
        factors = self.graph.affine(self._scalars(variation)[0], self._jet("phi"))
        return [factors.get(symbol, self.graph.zero) for symbol in self._vector("phi")]

    def _stiff(self, equation: Equation, phi: Expr) -> list[Node]:
        # The split is exact whatever `along` is, so where the damping depends on u any estimate will do.
        (term,) = (term for term in equation.terms if isinstance(term, Longitudinal))
        e = ufl.as_vector([1, 0, 0])
        at_1, at_2 = (self._gradient(term.variation(length * e, phi))[0] for length in (1, 2))  # Q − P and 8Q − 2P
        graph, along = self.graph, fd.dot(e, equation.model.damping(e) * e)
        Q = graph.make("divide", graph.dot([graph.one, graph.number(-2)], [at_2, at_1]), graph.number(6))
        return [*self._minus([Q], [at_1]), Q, *self._scalars(fd.conditional(abs(along) < 1e300, along, 0))]

    def _quadratic(self, term: Term, weight: Expr, u: Expr, phi: Expr) -> tuple[list[Node], Node]:
        """δE/δu and the energy of a term with a gradient."""
        graph = self.graph
        rows = self._products(weight * term.variation(u, phi), "u")
        halves = [graph.dot([graph.number(0.5), graph.one], [graph.sum(row[:3]), row[3]]) for row in rows]
        at_zero = ufl.replace(ufl.algorithms.expand_derivatives(weight * term.density(u, fd.grad(u))), {u: ufl.zero(3)})
        rest = self._product({(VALUE, VALUE): self._scalars(at_zero)[0]}, "u", 3)
        return [graph.sum(row) for row in rows], graph.sum([graph.dot(self._vector("u"), halves), rest])

    def _products(self, integrand: Expr, name: str) -> list[list[Node]]:
        """What each component of the vector `name`, and then the constant, adds to each row of a linear form."""
        graph, tests, trials = self.graph, self._jet("phi"), self._jet(name)
        blocks: list[list[dict]] = [[{} for _ in range(4)] for _ in range(3)]
        for test, factor in graph.affine(self._scalars(integrand)[0], tests).items():
            for trial, coefficient in graph.affine(factor, trials).items():
                (a, i), (b, j) = tests[test], trials.get(trial, (3, VALUE))
                blocks[a][b][i, j] = coefficient
        return [[self._product(block, name, b) for b, block in enumerate(row)] for row in blocks]

    def _product(self, coefficients: dict[tuple[int, int], Node], name: str, component: int) -> Node:
        """Blocks that are equal or opposite share a matrix."""
        graph = self.graph
        form = tuple(sorted(item for item in coefficients.items() if item[1] is not graph.zero))
        if not form:
            return graph.zero
        assert not any(SYMBOL in coefficient.sources for _, coefficient in form)
        if form[0][1].op == "negative":
            opposite = {key: graph.make("negative", coefficient) for key, coefficient in form}
            return graph.make("negative", self._product(opposite, name, component))
        if form not in self.forms[name]:
            self.forms[name].append(form)
        return graph.symbol(f"K{name}", self.forms[name].index(form), component)
