"""Prints the nodes of a graph as C."""

from collections.abc import Callable, Iterable

from ..pointwise.graph import Node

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


def statements(
    assignments: Iterable[tuple[str, Node]], leaf: Callable[[Node], str | None], skip_zeros: bool = True
) -> str:
    """Each assignment is the start of a statement, and the node that ends it. `leaf` has the C of the inputs."""
    # Lines are numbered and ordered as they are needed, so that the text does not depend on the inputs' formulas.
    names: dict[Node, str] = {}
    lines = []

    def name(node: Node) -> str:
        if node not in names:
            value = leaf(node) or FORMATS[node.op].format(*map(name, node.operands))
            names[node] = f"v{len(names)}"
            lines.append(f"const double {names[node]} = {value};")
        return names[node]

    for target, node in assignments:
        if not skip_zeros or (node.op, node.payload) != ("number", 0):
            lines.append(f"{target}{name(node)};")
    return "\n        ".join(lines)
