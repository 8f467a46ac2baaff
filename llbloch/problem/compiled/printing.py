"""Prints the nodes of a graph as C."""

from collections.abc import Callable, Iterable

from ..pointwise.graph import Node

#: The C of each operation. MIN and MAX are macros, which the code around the statements defines.
FORMATS = {
    "add": "{0} + {1}",
    "negative": "-{0}",
    "multiply": "{0} * {1}",
    "square": "{0} * {0}",
    "divide": "{0} / {1}",
    "power": "pow({0}, {1})",
    "abs": "fabs({0})",
    "sqrt": "sqrt({0})",
    "exp": "exp({0})",
    "log": "log({0})",
    "erf": "erf({0})",
    "sin": "sin({0})",
    "cos": "cos({0})",
    "tan": "tan({0})",
    "sinh": "sinh({0})",
    "cosh": "cosh({0})",
    "tanh": "tanh({0})",
    "arcsin": "asin({0})",
    "arccos": "acos({0})",
    "arctan": "atan({0})",
    "arctan2": "atan2({0}, {1})",
    "minimum": "MIN({0}, {1})",
    "maximum": "MAX({0}, {1})",
    "where": "{0} ? {1} : {2}",
    "less": "{0} < {1}",
    "less_equal": "{0} <= {1}",
    "greater": "{0} > {1}",
    "greater_equal": "{0} >= {1}",
    "equal": "{0} == {1}",
    "not_equal": "{0} != {1}",
    "logical_and": "{0} && {1}",
    "logical_or": "{0} || {1}",
    "logical_not": "!{0}",
}
NEW_LINE = "\n        "


def statements(
    assignments: Iterable[tuple[str, Node]], leaf: Callable[[Node], str | None], skip_zeros: bool = True
) -> str:
    """Returns C that computes each node that is needed once, into a variable of its own.

    The variables are numbered and ordered as they are needed, so the text does not depend on the inputs' formulas.

    Args:
        assignments: The start of each statement, such as "H[0] += ", and the node that ends it.
        leaf: Returns the C of a node that is an input, and None for one that must be computed.
        skip_zeros: Whether to leave out the statements whose node is zero, as suits those that add.
    """
    names: dict[Node, str] = {}
    lines = []

    def name(node: Node) -> str:
        if node not in names:
            value = leaf(node) or FORMATS[node.op].format(*map(name, node.operands))
            names[node] = f"v{len(names)}"
            lines.append(f"const double {names[node]} = {value};")
        return names[node]

    for start, node in assignments:
        is_zero = node.op == "number" and node.payload == 0
        if not (is_zero and skip_zeros):
            value = name(node)
            lines.append(f"{start}{value};")
    return NEW_LINE.join(lines)


def place_among(node: Node, inputs: list[Node]) -> int:
    """Returns the place of a node among a kernel's inputs, to which a new one is appended."""
    if node not in inputs:
        inputs.append(node)
    return inputs.index(node)
