"""Prints UFL forms into the gaps of cells.c.

An integrand is first a graph in symbols for the Functions and the test function. At each quadrature rule those become
sums over a cell's nodes, in symbols ("C", text) that stand for the variables of cells.c.
"""

import string
from collections.abc import Iterator, Sequence
from importlib import resources
from typing import NamedTuple

import FIAT
import firedrake as fd
import numpy as np
from finat.quadrature import make_quadrature

from ....support.internals import fiat_element
from ...pointwise.graph import FAMILIES, SYMBOL, UNKNOWN, Graph, Node, NotPointwise, below
from ..printing import NEW_LINE, place_among, statements

#: With more nodes in a cell than this, the C would grow too long.
MAX_NODES = 20
#: Tabulated values this close to each other are equal, and this close to a whole number are that number.
ROUNDING = 1e-13
#: The names of the symbols of the test function and of C's own variables.
TEST, VARIABLE = "test", "C"


class Rule(NamedTuple):
    """A quadrature rule, as FInAT names it."""

    degree: int
    scheme: str


#: Its points are the vertices. It is written out point by point, so that the zeros of the shape functions drop out.
VERTEX_RULE = Rule(1, "KMV")


class CellSource:
    """The C of one linear form, or of some functionals.

    Attributes:
        text: The whole source.
        inputs: The Functions that it reads, in order, each with the first of its slots in a cell's array `in`.
        numbers: What it reads that is the same in all cells. As an input, a formula in t does not compile anew.
        test_spaces: Those of the test function's parts. Functionals have none.

    Raises:
        NotPointwise: If the forms hold what it cannot print.
    """

    def __init__(self, forms: Sequence[fd.Form], mesh: fd.MeshGeometry) -> None:
        if mesh.coordinates.ufl_element().degree() != 1:
            raise NotPointwise("has curved cells")
        self.mesh = mesh
        self.dim = mesh.geometric_dimension
        self.graph = Graph(None, mesh)
        self.inputs: dict[fd.Function, int] = {}
        self.numbers: list[Node] = []
        self._slots = 0
        self._tables: list[str] = []
        self._first_slot(mesh.coordinates)

        tests = forms[0].arguments()
        self.test_spaces: list[fd.FunctionSpace] = list(tests[0].function_space()) if tests else []
        self._test_is_scalar = bool(tests) and not tests[0].ufl_shape
        if not all(map(self._is_plain, self.test_spaces)):
            raise NotPointwise("has too high a degree")
        coefficients = dict.fromkeys(function for form in forms for function in form.coefficients())
        plain = [function for function in coefficients if all(map(self._is_plain, function.function_space()))]
        self._functions = {f"f{number}": function for number, function in enumerate(plain)}
        self._symbols = {function: name for name, function in self._functions.items()} | dict.fromkeys(tests, TEST)

        loops: list[str] = []
        for rule, integrands in self._integrands_by_rule(forms).items():
            loops += self._loops(rule, integrands)
        self.text = self._filled_template(loops, len(forms))

    def _is_plain(self, V: fd.FunctionSpace) -> bool:
        """Returns whether a space's Functions are short sums over a cell's nodes."""
        is_lagrange = V.mesh() is self.mesh and V.ufl_element().family() in FAMILIES
        return is_lagrange and _nodes_in_cell(V) <= MAX_NODES

    def _integrands_by_rule(self, forms: Sequence[fd.Form]) -> dict[Rule, list[Node]]:
        """Returns each form's integrand under each quadrature rule."""
        integrands: dict[Rule, list[Node]] = {}
        for number, form in enumerate(forms):
            for integral in form.integrals():
                (integrand,) = self.graph.scalars(integral.integrand(), self._symbols)
                metadata = integral.metadata()
                is_over_all_cells = integral.integral_type() == "cell" and integral.subdomain_id() == "everywhere"
                if UNKNOWN in integrand.sources or not is_over_all_cells or "quadrature_degree" not in metadata:
                    raise NotPointwise("has an integral of another kind")
                rule = Rule(metadata["quadrature_degree"], metadata.get("quadrature_rule", "default"))
                sums = integrands.setdefault(rule, [self.graph.zero] * len(forms))
                sums[number] = self.graph.sum([sums[number], integrand])
        return integrands

    def _loops(self, rule: Rule, integrands: list[Node]) -> Iterator[str]:
        """Yields the loops over a rule's points that add the integrands to the cell's array `out`."""
        cell = fiat_element(self.mesh.coordinates.function_space()).ref_el
        quadrature = make_quadrature(cell, rule.degree, rule.scheme)
        points = np.array(quadrature.point_set.points)
        weights = np.array(quadrature.weights)
        every_point = np.arange(len(weights))
        for group in every_point[:, None] if rule == VERTEX_RULE else [every_point]:
            self._points = points[group]
            self._tabulated: dict[FIAT.FiniteElement, list[list[Node]]] = {}
            scale = self.graph.make("multiply", self._at_points(weights[group]), self._variable("volume[l]"))
            if self.test_spaces:
                rows = self._tested(integrands[0], scale)
            else:
                rows = [self.graph.make("multiply", integrand, scale) for integrand in integrands]
            starts = [f"out[{row}][l] += " for row in range(len(rows))]
            body = statements(zip(starts, self._with_sums_over_nodes(rows)), self._leaf)
            yield f"for (int q = 0; q < {len(group)}; q++) FOR_LANES {{{NEW_LINE}{body}{NEW_LINE}}}"

    def _tested(self, integrand: Node, scale: Node) -> list[Node]:
        """Returns what a point adds to each row of the cell's vector."""
        graph = self.graph
        test_symbols = [node for node in below([integrand]) if node.op == "symbol" and node.payload[0] == TEST]
        factors = graph.affine(integrand, test_symbols)
        rows = []
        first = 0
        for V in self.test_spaces:
            jets = [self._jet(factors, component, scale) for component in range(first, first + V.block_size)]
            rows += [graph.dot(shape, jet) for shape in self._shapes(V) for jet in jets]
            first += V.block_size
        return rows

    def _jet(self, factors: dict[Node, Node], component: int, scale: Node) -> list[Node]:
        """Returns the scaled factors of a component of the test function, and of its slopes in the reference cell."""
        graph = self.graph
        name = (TEST,) if self._test_is_scalar else (TEST, component)
        of_value = factors.get(graph.symbol(*name), graph.zero)
        of_slopes = [factors.get(graph.symbol(*name, direction), graph.zero) for direction in range(self.dim)]
        of_reference_slopes = [graph.dot(self._inverse_jacobian(k), of_slopes) for k in range(self.dim)]
        return [graph.make("multiply", scale, factor) for factor in (of_value, *of_reference_slopes)]

    def _with_sums_over_nodes(self, roots: list[Node]) -> list[Node]:
        """Returns the nodes with each Function, and each of its derivatives, replaced by a sum over a cell's nodes."""
        replaced: dict[Node, Node] = {}
        for node in below(roots):
            if node.op == "field":
                replaced[node] = self._interpolated(*node.payload)
            elif node.op == "symbol" and node.payload[0] != VARIABLE:
                name, *indices = node.payload
                function = self._functions[name]
                rank = len(function.ufl_shape)
                component = int(np.ravel_multi_index(indices[:rank], function.ufl_shape)) if rank else 0
                replaced[node] = self._interpolated(function, component, *indices[rank:])
            elif node.operands:
                replaced[node] = self.graph.make(node.op, *(replaced[operand] for operand in node.operands))
            else:
                replaced[node] = node
        return [replaced[root] for root in roots]

    def _interpolated(self, function: fd.Function, component: int, direction: int | None = None) -> Node:
        """Returns a component of a Function at the point, or its derivative in a direction."""
        parts = function.subfunctions if len(function.function_space()) > 1 else [function]
        for part in parts:
            V = part.function_space()
            if component < V.block_size:
                break
            component -= V.block_size
        first = self._first_slot(part) + component
        shapes = self._shapes(V)
        at_nodes = [self._variable(f"in[{first + node * V.block_size}][l]") for node in range(len(shapes))]
        value, *reference_slopes = (self.graph.dot(column, at_nodes) for column in zip(*shapes))
        if direction is None:
            return value
        return self.graph.dot([self._inverse_jacobian(k)[direction] for k in range(self.dim)], reference_slopes)

    def _first_slot(self, function: fd.Function) -> int:
        if function not in self.inputs:
            self.inputs[function] = self._slots
            self._slots += _values_in_cell(function.function_space())
        return self.inputs[function]

    def _shapes(self, V: fd.FunctionSpace) -> list[list[Node]]:
        """Returns each shape function's value at the point, and its slopes in the reference cell."""
        element = fiat_element(V)
        if element not in self._tabulated:
            table = element.tabulate(1, self._points)
            orders = [(0,) * self.dim, *map(tuple, np.eye(self.dim, dtype=int))]
            nodes = range(element.space_dimension())
            self._tabulated[element] = [[self._at_points(table[order][node]) for order in orders] for node in nodes]
        return self._tabulated[element]

    def _at_points(self, values: np.ndarray) -> Node:
        """Returns a quantity with these values at the points: a number if they are equal, and else a table's entry."""
        if np.ptp(values) < ROUNDING:
            whole = round(values[0])
            return self.graph.number(whole if abs(values[0] - whole) < ROUNDING else values[0])
        name = f"T{len(self._tables)}"
        entries = ", ".join(map(repr, values.tolist()))
        self._tables.append(f"static const double {name}[] = {{{entries}}};")
        return self._variable(f"{name}[q]")

    def _inverse_jacobian(self, row: int) -> list[Node]:
        return [self._variable(f"K[{row}][{column}][l]") for column in range(self.dim)]

    def _variable(self, text: str) -> Node:
        return self.graph.symbol(VARIABLE, text)

    def _leaf(self, node: Node) -> str | None:
        """Returns the C of an input, or None for a node that must be computed."""
        if node.op == "number":
            return repr(node.payload)
        if node.op == "symbol":
            return node.payload[1]
        if SYMBOL not in node.sources:
            return f"numbers[{place_among(node, self.numbers)}]"
        return None

    def _filled_template(self, loops: list[str], functionals: int) -> str:
        gather = []
        for number, (function, slot) in enumerate(self.inputs.items()):
            V = function.function_space()
            gather.append(f"gather(inputs + {number}, cell, {_nodes_in_cell(V)}, {V.block_size}, in + {slot}, l);")
        scatter = []
        rows = 0
        for number, V in enumerate(self.test_spaces):
            scatter.append(f"scatter(outputs + {number}, cell, {_nodes_in_cell(V)}, {V.block_size}, out + {rows}, l);")
            rows += _values_in_cell(V)
        if not self.test_spaces:
            scatter.append("scatter(outputs, 0, 1, ROWS, out, l);")
            rows = functionals
        template = string.Template((resources.files(__package__) / "cells.c").read_text("utf-8"))
        return template.substitute(
            dim=self.dim,
            slots=self._slots,
            rows=rows,
            tables="\n".join(self._tables),
            gather=NEW_LINE.join(gather),
            points=NEW_LINE.join(loops),
            scatter=NEW_LINE.join(scatter),
        )


def _nodes_in_cell(V: fd.FunctionSpace) -> int:
    return fiat_element(V).space_dimension()


def _values_in_cell(V: fd.FunctionSpace) -> int:
    return _nodes_in_cell(V) * V.block_size
