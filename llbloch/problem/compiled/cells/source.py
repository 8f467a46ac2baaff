"""Prints UFL forms into the gaps of cells.c."""

import string
from collections.abc import Iterator, Sequence
from importlib import resources
from types import SimpleNamespace
from typing import Any

import firedrake as fd
import numpy as np
from finat.quadrature import make_quadrature

from ....support.internals import fiat_element
from ...pointwise.graph import FAMILIES, SYMBOL, UNKNOWN, Graph, Node, NotPointwise, below
from ..printing import statements

#: With more nodes in a cell than this, the C would grow too long.
MAX_NODES = 20


def _element(V: Any) -> Any:
    return fiat_element(V)


def _is_plain(V: Any, mesh: fd.MeshGeometry) -> bool:
    element = V.ufl_element()
    return V.mesh() is mesh and element.family() in FAMILIES and _element(V).space_dimension() <= MAX_NODES


class CellSource:
    """For one linear form, or for some functionals. Raises NotPointwise if they hold what it cannot print."""

    def __init__(self, forms: Sequence[fd.Form], mesh: fd.MeshGeometry) -> None:
        if mesh.coordinates.ufl_element().degree() != 1:
            raise NotPointwise("has curved cells")
        self.mesh, self.dim = mesh, mesh.geometric_dimension
        self.graph = Graph(SimpleNamespace(time=None, updates=()), mesh)
        tests = forms[0].arguments()
        fields = [
            f for form in forms for f in form.coefficients() if all(_is_plain(V, mesh) for V in f.function_space())
        ]
        self.symbols = {f: f"f{i}" for i, f in enumerate(dict.fromkeys(fields))} | dict.fromkeys(tests, "test")
        #: The spaces of the test function's parts, and the first slot of each Function that is read.
        self.spaces: list = list(tests[0].function_space()) if tests else []
        self.inputs: dict[fd.Function, int] = {mesh.coordinates: 0}
        #: What is the same in all cells. It is an input, so that a formula in t does not compile anew.
        self.numbers: list[Node] = []
        if not all(_is_plain(V, mesh) for V in self.spaces):
            raise NotPointwise("has too high a degree")
        self.slots, self.tables = self._size(mesh.coordinates.function_space()), list[str]()
        points = [text for rule, integrands in self._by_rule(forms).items() for text in self._rule(rule, integrands)]
        self.text = self._filled(points, len(forms))

    def _by_rule(self, forms: Sequence[fd.Form]) -> dict[tuple[int, str], list[Node]]:
        """Each form's integrand under each quadrature rule."""
        rules: dict[tuple[int, str], list[Node]] = {}
        for i, integral in ((i, integral) for i, form in enumerate(forms) for integral in form.integrals()):
            metadata, (integrand,) = integral.metadata(), self.graph.scalars(integral.integrand(), self.symbols)
            rule = metadata.get("quadrature_degree"), metadata.get("quadrature_rule", "default")
            is_whole = integral.integral_type() == "cell" and integral.subdomain_id() == "everywhere"
            if UNKNOWN in integrand.sources or not is_whole or rule[0] is None:
                raise NotPointwise("has an integral of another kind")
            sums = rules.setdefault(rule, [self.graph.zero] * len(forms))
            sums[i] = self.graph.sum([sums[i], integrand])
        return rules

    def _rule(self, name: tuple[int, str], integrands: list[Node]) -> Iterator[str]:
        rule = make_quadrature(_element(self.mesh.coordinates.function_space()).ref_el, *name)
        points, weights = np.array(rule.point_set.points), np.array(rule.weights)
        # A nodal rule is written out point by point, so that its zeros drop out.
        for part in np.arange(len(weights))[:, None] if name == (1, "KMV") else [np.arange(len(weights))]:
            self.points, self.shapes = points[part], dict[Any, list[list[Node]]]()
            scale = self.graph.make("multiply", self._column(weights[part]), self.graph.symbol("C", "volume[l]"))
            rows = (
                self._tested(integrands[0], scale)
                if self.spaces
                else [self.graph.dot([n], [scale]) for n in integrands]
            )
            body = statements(((f"out[{i}][l] += ", row) for i, row in enumerate(self._at_point(rows))), self._leaf)
            yield f"for (int q = 0; q < {len(part)}; q++) EACH {{\n        {body}\n        }}"

    def _tested(self, integrand: Node, scale: Node) -> list[Node]:
        """What the point adds to each row of the cell's vector."""
        graph, rows, first = self.graph, [], 0
        factors = graph.affine(
            integrand, [n for n in below([integrand]) if n.op == "symbol" and n.payload[0] == "test"]
        )
        rank = len(next(f for f, name in self.symbols.items() if name == "test").ufl_shape)
        for V in self.spaces:
            jets = []
            for c in range(first, first := first + V.block_size):
                value, *slopes = (
                    factors.get(graph.symbol("test", *[c][:rank], *j), graph.zero) for j in [(), *zip(range(self.dim))]
                )
                jet = [value, *(graph.dot(self._inverse(k), slopes) for k in range(self.dim))]
                jets.append([graph.make("multiply", scale, entry) for entry in jet])
            rows += [graph.dot(shape, jet) for shape in self._shapes(V) for jet in jets]
        return rows

    def _at_point(self, nodes: list[Node]) -> list[Node]:
        """With each Function replaced by the sum over its cell's nodes."""
        known: dict[Node, Node] = {}
        for n in below(nodes):
            if n.op == "field":
                known[n] = self._interpolated(n.payload[0], n.payload[1], None)
            elif n.op == "symbol" and n.payload[0] != "C":
                function, indices = next(f for f, name in self.symbols.items() if name == n.payload[0]), n.payload[1:]
                shape = function.ufl_shape
                flat = int(np.ravel_multi_index(indices[: len(shape)], shape)) if shape else 0
                known[n] = self._interpolated(function, flat, indices[-1] if len(indices) > len(shape) else None)
            else:
                known[n] = self.graph.make(n.op, *(known[o] for o in n.operands)) if n.operands else n
        return [known[node] for node in nodes]

    def _interpolated(self, function: fd.Function, component: int, direction: int | None) -> Node:
        for part in function.subfunctions if len(function.function_space()) > 1 else [function]:
            if component < (V := part.function_space()).block_size:
                break
            component -= V.block_size
        if part not in self.inputs:
            self.inputs[part], self.slots = self.slots, self.slots + self._size(V)
        graph, shapes = self.graph, self._shapes(V)
        nodal = [
            graph.symbol("C", f"in[{self.inputs[part] + n * V.block_size + component}][l]") for n in range(len(shapes))
        ]
        value, *slopes = (graph.dot(column, nodal) for column in zip(*shapes))
        return value if direction is None else graph.dot([self._inverse(k)[direction] for k in range(self.dim)], slopes)

    def _shapes(self, V: Any) -> list[list[Node]]:
        """Each shape function's value and its slopes in the reference cell."""
        if (element := _element(V)) not in self.shapes:
            table, orders = (
                element.tabulate(1, self.points),
                [(0,) * self.dim, *map(tuple, np.eye(self.dim, dtype=int))],
            )
            self.shapes[element] = [
                [self._column(table[o][n]) for o in orders] for n in range(element.space_dimension())
            ]
        return self.shapes[element]

    def _column(self, values: np.ndarray) -> Node:
        """A number that may differ between the points."""
        if np.ptp(values) < 1e-13:
            return self.graph.number(round(values[0]) if abs(values[0] - round(values[0])) < 1e-13 else values[0])
        self.tables.append(f"static const double T{len(self.tables)}[] = {{{', '.join(map(repr, values.tolist()))}}};")
        return self.graph.symbol("C", f"T{len(self.tables) - 1}[q]")

    def _inverse(self, k: int) -> list[Node]:
        return [self.graph.symbol("C", f"K[{k}][{j}][l]") for j in range(self.dim)]

    def _leaf(self, node: Node) -> str | None:
        if node.op in ("number", "symbol"):
            return repr(node.payload) if node.op == "number" else node.payload[1]
        if SYMBOL in node.sources:
            return None
        self.numbers += [node] * (node not in self.numbers)
        return f"numbers[{self.numbers.index(node)}]"

    def _size(self, V: Any) -> int:
        return _element(V).space_dimension() * V.block_size

    def _filled(self, points: list[str], functionals: int) -> str:
        def moved(call: str, slot: int, i: int, V: Any) -> str:
            count = _element(V).space_dimension()
            return f"{call} + {slot}, l, arrays[{i}], maps[{i}] + cell * {count}, {count}, {V.block_size});"

        gather = [moved("gather(in", slot, i, f.function_space()) for i, (f, slot) in enumerate(self.inputs.items())]
        starts = np.cumsum([0, *map(self._size, self.spaces)])
        scatter = [moved("scatter(out", starts[i], len(gather) + i, V) for i, V in enumerate(self.spaces)]
        scatter = scatter or [f"scatter(out, l, arrays[{len(gather)}], (int32_t[]){{0}}, 1, ROWS);"]
        gaps = {"tables": self.tables, "gather": gather, "points": points, "scatter": scatter}
        template = string.Template((resources.files(__package__) / "cells.c").read_text("utf-8"))
        sizes = {"dim": self.dim, "slots": self.slots, "rows": starts[-1] or functionals}
        return template.substitute(sizes | {name: "\n        ".join(lines) for name, lines in gaps.items()})
