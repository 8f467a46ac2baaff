"""Prints a NodalODE into the gaps of kernel.c.

Only what depends on u becomes C. All else is an input, so that no change of a number or a formula compiles anew.
"""

import string
from importlib import resources

from ..pointwise.graph import SYMBOL, Node, functions
from ..pointwise.printing import statements
from .ode import NodalODE
from .patch import BLOCK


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
        self.text = template.substitute(
            sizes | {name: statements(gap.items(), self._leaf) for name, gap in gaps.items()}
        )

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
