"""Prints a NodalODE into the gaps of kernel.c.

Only what depends on u becomes C. All else is an input, so that no change of a number or a formula compiles anew.
"""

import string
from collections.abc import Mapping
from importlib import resources

from ..pointwise.graph import SYMBOL, Node, functions
from .ode import NodalODE
from .patch import BLOCK

INFIX = {"add": "+", "multiply": "*", "divide": "/", "less": "<", "less_equal": "<=", "greater": ">",
         "greater_equal": ">=", "equal": "==", "not_equal": "!=", "logical_and": "&&", "logical_or": "||"}  # fmt: skip
FORMATS = {
    **{op: f"{{0}} {sign} {{1}}" for op, sign in INFIX.items()},
    **{op: f"{op}({{0}})" for op in "sqrt exp log sin cos tan sinh cosh tanh erf".split()},  # noqa: SIM905
    **{f"arc{op}": f"a{op}({{0}})" for op in ("sin", "cos", "tan")},
    "negative": "-{0}", "square": "{0} * {0}", "abs": "fabs({0})", "power": "pow({0}, {1})",
    "arctan2": "atan2({0}, {1})", "minimum": "MIN({0}, {1})", "maximum": "MAX({0}, {1})",
    "logical_not": "!{0}", "where": "{0} ? {1} : {2}",
}  # fmt: skip


class Source:
    def __init__(self, ode: NodalODE) -> None:
        self.ode = ode
        #: The kernel's inputs: single numbers, and arrays over the sites.
        self.numbers: list[Node] = []
        self.fields: list[Node] = []

        def adding(target: str, weight: str, nodes: list[Node], first: int = 0) -> dict[str, Node]:
            return {f"{target}[{i}][l] += {weight}": node for i, node in enumerate(nodes, first)}

        terms = len(ode.local_energies)
        gaps = {
            "stiff": adding("stiff", "share[site] * ", ode.stiff),
            "linear_field": adding("H", "", ode.linear_field),
            "local_field": adding("H", "share[site] * ", ode.local_field),
            "linear_rate": adding("F", "", [*ode.linear_rate, ode.linear_dissipation]),
            "local_rate": adding("F", "share[site] * ", [*ode.local_rate, ode.local_dissipation]),
            "linear_integrals": adding("sums", "mass[node] * ", ode.linear_energies),
            "local_integrals": adding("sums", "mass[node] * share[site] * ", ode.local_energies)
            | adding("sums", "volume[site] * ", list(ode.means.values()), terms),
        }
        if ode.noise:
            gaps["noise"] = adding("noise", "share[site] * ", ode.noise)
        sizes = {"block": BLOCK, "on_u": len(ode.forms["u"]), "on_H": len(ode.forms["H"]), "operators": ode.operators}
        sizes |= {"directions": len(ode.directions), "integrals": terms + len(ode.means)}
        sizes["axial"], files = int(len(ode.noise) == 3), ["kernel.c", *["noise.c"] * bool(ode.noise)]
        template = string.Template("".join((resources.files(__package__) / name).read_text("utf-8") for name in files))
        self.text = template.substitute(sizes | {name: self._statements(gap) for name, gap in gaps.items()})

    def _statements(self, assignments: Mapping[str, Node]) -> str:
        # Lines are numbered and ordered as they are needed, so that the text does not depend on the inputs' formulas.
        names: dict[Node, str] = {}
        lines = []

        def name(node: Node) -> str:
            if node not in names:
                value = self._leaf(node) or FORMATS[node.op].format(*map(name, node.operands))
                names[node] = f"v{len(names)}"
                lines.append(f"const double {names[node]} = {value};")
            return names[node]

        for target, node in assignments.items():
            if node is not self.ode.graph.zero:
                lines.append(f"{target}{name(node)};")
        return "\n        ".join(lines)

    def _leaf(self, node: Node) -> str | None:
        if SYMBOL not in node.sources:
            inputs = self.fields if functions([node]) else self.numbers
            if node not in inputs:
                inputs.append(node)
            return f"fields[{inputs.index(node)}][site]" if inputs is self.fields else f"numbers[{inputs.index(node)}]"
        if node.op != "symbol":
            return None
        vector, *indices = node.payload
        if vector == "u" and len(indices) == 2:
            vector, indices = "slopes", [self.ode.directions.index(indices[1]), indices[0]]
        return vector + "".join(f"[{i}]" for i in indices) + "[l]"
