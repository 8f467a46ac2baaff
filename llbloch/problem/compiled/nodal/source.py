"""Prints a NodalODE into the gaps of the kernel's C.

Only what depends on u becomes C. All else is an input, so that no change of a number or a formula compiles anew.
"""

import string
from collections.abc import Sequence
from importlib import resources

from ....space import COMPONENTS
from ...pointwise.graph import SYMBOL, Node, functions
from ..printing import place_among, statements
from .ode import NodalODE, Slope, is_slope
from .patch import BLOCK

FILES = "blocks.c", "equation.c", "stages.c", "finish.c"
#: The number of stages that stages.c is compiled for.
STAGES = 6
#: The members of the struct LengthPull of equation.c, which are the first of the `spin_coefficients`.
PULL = "linear", "cubic", "damping", "mutual"
#: The number of doubles in which the kernel stores a spin: its components, and then a 1.
WIDTH = COMPONENTS + 1

# A statement adds a value to a sum over a node's sites, or to a sum over all nodes, with one of these factors.
SHARE = "share[SITE] * "
NODE_MASS = "mass[NODE] * "
SITE_MASS = "mass[NODE] * share[SITE] * "
SITE_VOLUME = "volume[SITE] * "

#: The start of each statement, with the node that ends it.
Gap = dict[str, Node]


class NodalSource:
    """The C of an equation.

    Attributes:
        text: The whole source.
        numbers: Its inputs that are the same everywhere, in the order in which it expects them.
        fields: Those that have a value at each site.
    """

    def __init__(self, ode: NodalODE) -> None:
        self.ode = ode
        self.numbers: list[Node] = []
        self.fields: list[Node] = []
        sizes = {
            "block": BLOCK,
            "sublattices": ode.sublattices,
            "components": COMPONENTS,
            "width": WIDTH,
            "stages": STAGES,
            "matrices_on_u": len(ode.matrices["u"]),
            "matrices_on_H": len(ode.matrices["H"]),
            "derivatives": len(ode.slopes),
            "has_operators": int(ode.has_operators),
            "has_pinned_nodes": int(ode.has_pinned_nodes),
            "has_mutual": int(any(nodes[PULL.index("mutual")] is not ode.graph.zero for nodes in ode.coefficients)),
            "integrals": len(ode.local_energies) + len(ode.means),
        }
        printed = {name: statements(gap.items(), self._leaf) for name, gap in self._gaps().items()}
        template = "".join((resources.files(__package__) / name).read_text("utf-8") for name in FILES)
        self.text = string.Template(template).substitute(sizes | printed)

    def _gaps(self) -> dict[str, Gap]:
        ode = self.ode
        pull: Gap = {}
        coefficients: Gap = {}
        for s, nodes in enumerate(ode.coefficients):
            for name, node in zip(PULL, nodes):
                pull[f"if (s == {s}) pull->{name}[l] += {SHARE}"] = node
            coefficients |= _adding(f"means[SUBLATTICES * ({{}} * padded + NODE) + {s}]", SHARE, nodes)
        linear_rate = _adding_to_vector("rate", "", ode.linear_rate)
        linear_rate |= _adding("dissipation[l]", NODE_MASS, [ode.linear_dissipation])
        local_rate = _adding_to_vector("rate", SHARE, ode.local_rate)
        local_rate |= _adding("dissipation[l]", SITE_MASS, [ode.local_dissipation])
        local_integrals = _adding("sums[{}][l]", SITE_MASS, ode.local_energies)
        local_integrals |= _adding("sums[{}][l]", SITE_VOLUME, ode.means, first=len(ode.local_energies))
        return {
            "length_pull": pull,
            "linear_field": _adding_to_vector("H", "", ode.linear_field),
            "local_field": _adding_to_vector("H", SHARE, ode.local_field),
            "linear_rate": linear_rate,
            "local_rate": local_rate,
            "linear_integrals": _adding("sums[{}][l]", NODE_MASS, ode.linear_energies),
            "local_integrals": local_integrals,
            "node_coefficients": coefficients,
        }

    def _leaf(self, node: Node) -> str | None:
        """Returns the C of an input or of a symbol, or None for a node that must be computed."""
        if SYMBOL not in node.sources:
            if functions([node]):
                return f"fields[{place_among(node, self.fields)}][SITE]"
            return f"numbers[{place_among(node, self.numbers)}]"
        if node.op != "symbol":
            return None
        name, *indices = node.payload
        if is_slope(node):
            return _entry("slopes", self.ode.slopes.index(Slope.of(node)), indices[0] % COMPONENTS)
        if name in ("u", "H"):
            return _entry(name, *divmod(indices[0], COMPONENTS))
        return _entry(name, *indices)


def _entry(name: str, vector: int, component: int) -> str:
    return f"{name}[{vector}][{component}][l]"


def _adding_to_vector(name: str, factor: str, components: Sequence[Node]) -> Gap:
    """Returns the statements that add the components of a whole vector, times the factor, to the one of this name."""
    return {f"{_entry(name, *divmod(a, COMPONENTS))} += {factor}": node for a, node in enumerate(components)}


def _adding(target: str, factor: str, nodes: Sequence[Node], first: int = 0) -> Gap:
    """Returns the statements that add each node, times the factor, to the target with that node's number in it."""
    return {f"{target.format(number)} += {factor}": node for number, node in enumerate(nodes, first)}
