"""Formulas in case files. Python parses them, but they are translated from their syntax tree, and never executed."""

import ast
import functools
import math
import warnings
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..formats.text import plain
from ..support.constants import MU_0
from ..support.errors import InputError
from ..support.suggest import suggest
from .operations import JUMPS, NONZERO, POLE, SIDES, Numbers, in_numpy, in_ufl
from .trees import AXES, TEMPERATURES, VARIABLES, Tree, combine, evaluate_tree, names_in, switches_in, varies_between

if TYPE_CHECKING:
    from ufl.core.expr import Expr

MAX_LENGTH = 4000
MAX_DEPTH = 60
#: A message shows at most this many characters of a formula.
MAX_SHOWN = 60
#: A number from here up counts as infinite. A whole number that is much larger cannot be made a float at all.
OVERFLOW = 1e308
#: The exponents that UFL gets as whole numbers. It keeps those exact, and can then differentiate at a negative base.
WHOLE_EXPONENTS = range(-200, 201)
#: In K. It stands for each temperature where a formula is checked before any temperature is known.
ROOM_TEMPERATURE = 300.0

CONSTANTS = {"pi": math.pi, "mu0": MU_0}
OPERATORS: dict[type[ast.AST], str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.USub: "negative",
    ast.UAdd: "positive",
    ast.Not: "logical_not",
    ast.And: "logical_and",
    ast.Or: "logical_or",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
}


class Signature(NamedTuple):
    """The operation that a function stands for, and how many arguments it takes."""

    operation: str
    arguments: int


TWO_OR_MORE = 0
INVERTIBLE = "sin", "cos", "tan", "sinh", "cosh", "tanh"
#: The functions that a formula may call. operations.py gives them their meaning.
FUNCTIONS = {
    **{name: Signature(name, 1) for name in INVERTIBLE},
    **{name: Signature(name, 1) for name in ("exp", "log", "log10", "log2", "sqrt", "abs", "sign", "erf")},
    **{f"a{name}": Signature(f"arc{name}", 1) for name in INVERTIBLE},
    **{f"arc{name}": Signature(f"arc{name}", 1) for name in INVERTIBLE},
    "ln": Signature("log", 1),
    "atan2": Signature("arctan2", 2),
    "arctan2": Signature("arctan2", 2),
    "hypot": Signature("hypot", 2),
    "pow": Signature("power", 2),
    "min": Signature("minimum", TWO_OR_MORE),
    "max": Signature("maximum", TWO_OR_MORE),
    "where": Signature("where", 3),
    "sinc": Signature("sinc", 1),
}


class Formula:
    """A function of x, y, z and t, given as text. Two are equal if they differ only in how they are written.

    Args:
        text: The formula, as docs/case.md describes them.
        takes_temperature: Whether it may use the temperatures T, Te and Tl too.

    Attributes:
        tree: Its operations, or a float if it is constant.
        variables: The names of those that it uses.
        may_jump: Whether it has any operation that jumps, in space or in time.
        has_sides: Whether it may jump at places that stand still.
        is_stepped: Whether it is uniform between those places.
    """

    def __init__(self, text: str, takes_temperature: bool = False) -> None:
        self.text = text
        try:
            self.tree = parse(text)
            names = names_in(self.tree)
            if names & TEMPERATURES and not takes_temperature:
                raise InputError(
                    f"has the unknown name {min(names & TEMPERATURES)!r}; the time is t, and only the capacities, the "
                    "conductivities and the coupling of [heat] know a temperature"
                )
        except InputError as error:
            shown = text if len(text) <= MAX_SHOWN else text[: MAX_SHOWN - 3] + "..."
            raise InputError(f"{shown!r} {error}") from None
        self._is_guarded = NONZERO in names
        self._switches = list(dict.fromkeys(switches_in(self.tree)))
        self.variables = names & VARIABLES
        self.may_jump = bool(names & JUMPS)
        self.has_sides = bool(self._switches)
        self.is_stepped = not varies_between(self.tree, self._switches)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formula) and self.tree == other.tree

    def __call__(self, points: np.ndarray, t: Numbers, T: Numbers = ROOM_TEMPERATURE) -> np.ndarray:
        """Returns the values at the points [point, axis]. t and T are each one number, or one for each point."""
        variables: dict[str, Numbers] = dict(zip(AXES, points.T), t=t)
        variables |= dict.fromkeys(TEMPERATURES, T)
        values = evaluate_tree(self.tree, variables, in_numpy)
        if self._is_guarded:
            values = np.where(np.abs(values) > POLE, np.inf, values)
        return np.broadcast_to(values, len(points))

    def sides(self, points: np.ndarray) -> np.ndarray:
        """Returns [point, comparison] whether each point is on the side to which a tie belongs."""
        coordinates = dict(zip(AXES, points.T))
        sides = np.empty((len(points), len(self._switches)), dtype=bool)
        for column, switch in enumerate(self._switches):
            operands = [evaluate_tree(operand, coordinates, in_numpy) for operand in switch.operands]
            sides[:, column] = SIDES[switch.name](*operands)
        return sides

    def ufl(
        self, coordinates: "Expr", t: "Expr", constant: "Callable[[float], Expr]" = float, **temperatures: "Expr"
    ) -> "Expr | float":
        """Returns the formula in UFL.

        Args:
            coordinates: The vector that stands for x, y and z.
            t: What stands for the time.
            constant: Makes each number. With `fd.Constant`, a formula with other numbers compiles nothing anew.
            temperatures: What stands for T, Te and Tl.
        """

        def apply(name: str, *operands: "Expr | float") -> "Expr":
            if name == "power" and isinstance(operands[1], float) and operands[1] in WHOLE_EXPONENTS:
                operands = (operands[0], int(operands[1]))
            expressions = [constant(operand) if isinstance(operand, float) else operand for operand in operands]
            return in_ufl(name, *expressions)

        try:
            return evaluate_tree(self.tree, dict(zip(AXES, coordinates), t=t, **temperatures), apply)
        except (ArithmeticError, ValueError) as error:  # UFL folds parts such as 1/(0*x) by itself.
            raise InputError(f"{self.text!r} cannot be evaluated ({error}); simplify it") from None


def parse(text: str, variables: Collection[str] = VARIABLES) -> Tree:
    """Returns the tree of a formula in these variables. An error's message is worded to follow the formula."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"is longer than the limit of {MAX_LENGTH} characters")
    source = plain(text).replace("^", "**").replace("²", "**2").replace("³", "**3")
    source = " ".join(source.split())
    try:
        if "#" in source:  # Python would drop the rest as a comment.
            raise SyntaxError
        with warnings.catch_warnings(action="ignore"):
            syntax = ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(
            "is no number or formula; check its brackets, write products with *, and give a unit only to a plain number"
        ) from None
    tree = _translate(syntax, variables, depth=0)
    if isinstance(tree, float) and not math.isfinite(tree):
        raise InputError("is not finite")
    return tree


def _translate(node: ast.AST, variables: Collection[str], depth: int) -> Tree:
    """Returns the tree for a node of Python's syntax. Whatever is not listed here is refused."""
    if depth > MAX_DEPTH:
        raise InputError(f"is nested more than {MAX_DEPTH} operations deep; group long sums in brackets")
    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            return float(value) if abs(value) < OVERFLOW else math.inf
        case ast.Name(id=name) if name in variables:
            return name
        case ast.Name(id=name) if name in CONSTANTS:
            return CONSTANTS[name]
        case ast.Name(id=name):
            raise InputError(f"has the unknown name {name!r}; {suggest(name, [*_usual(variables), *CONSTANTS])}")
        case ast.UnaryOp(op=op, operand=operand) if type(op) in OPERATORS:
            return combine(OPERATORS[type(op)], *_operands([operand], variables, depth))
        case ast.BinOp(left=left, op=op, right=right) if type(op) in OPERATORS:
            return combine(OPERATORS[type(op)], *_operands([left, right], variables, depth))
        case ast.BoolOp(op=op, values=values):
            return _chain(OPERATORS[type(op)], _operands(values, variables, depth))
        case ast.Compare(ops=ops) if all(type(op) in OPERATORS for op in ops):
            return _comparison(node, variables, depth)
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            return _call(name, arguments, variables, depth)
        case ast.Tuple():
            raise InputError("has a comma outside a function; write decimals with a point")
    names = ", ".join([*_usual(variables), *CONSTANTS])
    raise InputError(f"may hold only numbers, {names}, arithmetic, comparisons and elementary functions")


def _usual(variables: Collection[str]) -> list[str]:
    """Returns the variables that a message offers. Those leave out the temperatures, which few keys take."""
    return [*AXES, "t"] if variables is VARIABLES else sorted(variables)


def _operands(nodes: list[ast.expr], variables: Collection[str], depth: int) -> list[Tree]:
    # A chain such as min(a, b, c) nests once for each operand after the first.
    nesting = max(1, len(nodes) - 1)
    return [_translate(node, variables, depth + nesting) for node in nodes]


def _chain(name: str, operands: list[Tree]) -> Tree:
    """Returns an operation of two operands, applied from left to right to any number of them."""
    return functools.reduce(functools.partial(combine, name), operands)


def _comparison(node: ast.Compare, variables: Collection[str], depth: int) -> Tree:
    """Returns the tree for a < b, or for a < b < c, which means a < b and b < c."""
    operands = _operands([node.left, *node.comparators], variables, depth)
    # One in the middle is used twice, so each nesting there would double the tree.
    for middle in node.comparators[:-1]:
        if any(isinstance(inner, ast.Compare) for inner in ast.walk(middle)):
            raise InputError("nests a comparison in the middle of another; join them with 'and'")
    pairs = [combine(OPERATORS[type(op)], left, right) for op, left, right in zip(node.ops, operands, operands[1:])]
    return _chain("logical_and", pairs)


def _call(name: str, arguments: list[ast.expr], variables: Collection[str], depth: int) -> Tree:
    if name not in FUNCTIONS:
        raise InputError(f"has the unknown function {name!r}; {suggest(name, FUNCTIONS)}")
    operation, expected = FUNCTIONS[name]
    if expected == TWO_OR_MORE:
        if len(arguments) < 2:
            raise InputError(f"gives {name} {len(arguments)} arguments, but it takes two or more")
        return _chain(operation, _operands(arguments, variables, depth))
    if len(arguments) != expected:
        raise InputError(f"gives {name} {len(arguments)} arguments, but it takes {expected}")
    return combine(operation, *_operands(arguments, variables, depth))
