"""Formulas in case files. They are translated from their syntax tree, and never executed."""

import ast
import functools
import math
import operator
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..formats.text import plain
from ..support.constants import MU_0
from ..support.errors import InputError
from ..support.suggest import suggest

MAX_LENGTH = 4000
MAX_DEPTH = 60
VARIABLES = ("x", "y", "z", "t", "T")
CONSTANTS = {"pi": math.pi, "mu0": MU_0}
OPERATORS = {
    ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide", ast.Pow: "power",
    ast.USub: "negative", ast.UAdd: "positive", ast.Not: "logical_not", ast.And: "logical_and", ast.Or: "logical_or",
    ast.Lt: "less", ast.LtE: "less_equal", ast.Gt: "greater", ast.GtE: "greater_equal",
    ast.Eq: "equal", ast.NotEq: "not_equal",
}  # fmt: skip
#: Each function's name in NumPy, and its number of arguments; 0 stands for two or more.
FUNCTIONS = {
    **{name: (name, 1) for name in "sin cos tan sinh cosh tanh exp log log10 log2 sqrt abs sign erf".split()},  # noqa: SIM905
    **{a + name: ("arc" + name, 1) for a in ("a", "arc") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "ln": ("log", 1), "atan2": ("arctan2", 2), "arctan2": ("arctan2", 2), "hypot": ("hypot", 2), "pow": ("power", 2),
    "min": ("minimum", 0), "max": ("maximum", 0), "where": ("where", 3), "sinc": ("sinc", 1),
}  # fmt: skip
JUMPS = {"where", "sign", "less", "less_equal", "greater", "greater_equal", "equal", "not_equal", "logical_not",
         "logical_and", "logical_or", "arctan2"}  # fmt: skip

#: Whether two values are on the side of a comparison to which a tie belongs. The angle jumps where y = 0 and x < 0.
SIDES: dict[str, Callable[..., np.ndarray]] = {
    "less": np.greater_equal,
    "greater_equal": np.greater_equal,
    "greater": np.less_equal,
    "less_equal": np.less_equal,
    "sign": lambda a: a >= 0,
    "arctan2": lambda y, x: (y >= 0) | (x >= 0),
}
COORDINATES = {"x", "y", "z"}

#: What stands in for the 0 of sin(s)/s. A true pole then gives more than POLE.
NEXT_TO_ZERO, POLE = 1e-75, 1e45

#: A number, the name of a variable, or an operation's name in NumPy followed by its operands.
Tree = float | str | tuple


def _numpy(name: str, *operands: Any) -> Any:
    with np.errstate(all="ignore"):
        if name == "nonzero":
            return np.where(operands[0] == 0, NEXT_TO_ZERO, operands[0])
        if name == "erf":
            return np.vectorize(math.erf, otypes=[float])(*operands)
        return np.asarray(getattr(np, name)(*operands), dtype=float)


@functools.cache
def _ufl_operations() -> dict[str, Callable]:
    import ufl  # Here, so that a case is checked without the wait for it.

    def truth(value: Any) -> Any:
        return ufl.ne(value, 0)

    def indicator(condition: Callable) -> Callable:
        return lambda *operands: ufl.conditional(condition(*operands), 1.0, 0.0)

    return {
        **{name: getattr(ufl, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "exp", "sqrt", "sign")},
        "add": operator.add, "subtract": operator.sub, "multiply": operator.mul, "divide": operator.truediv,
        "power": operator.pow, "negative": operator.neg, "positive": lambda a: a, "abs": abs,
        # UFL differentiates tanh through cosh, which overflows far from a wall. It is ±1 there to rounding.
        "tanh": lambda a: ufl.tanh(ufl.max_value(ufl.min_value(a, 40.0), -40.0)),
        "erf": lambda a: ufl.erf(ufl.max_value(a, -40.0)),  # UFL would take a bare Constant for a fixed number.
        "nonzero": lambda a: ufl.conditional(ufl.eq(a, 0), NEXT_TO_ZERO, a),
        "log": ufl.ln, "log10": lambda a: ufl.ln(a) / math.log(10), "log2": lambda a: ufl.ln(a) / math.log(2),
        "arcsin": ufl.asin, "arccos": ufl.acos, "arctan": ufl.atan, "arctan2": ufl.atan2,
        "arcsinh": lambda a: ufl.conditional(a < 0, -1.0, 1.0) * ufl.ln(abs(a) + ufl.sqrt(a**2 + 1)),
        "arccosh": lambda a: ufl.ln(a + ufl.sqrt(a**2 - 1)), "arctanh": lambda a: ufl.ln((1 + a) / (1 - a)) / 2,
        "hypot": lambda a, b: ufl.sqrt(a**2 + b**2), "minimum": ufl.min_value, "maximum": ufl.max_value,
        "where": lambda condition, a, b: ufl.conditional(truth(condition), a, b),
        "less": indicator(ufl.lt), "less_equal": indicator(ufl.le), "equal": indicator(ufl.eq),
        "greater": indicator(ufl.gt), "greater_equal": indicator(ufl.ge), "not_equal": indicator(ufl.ne),
        "logical_not": indicator(lambda a: ufl.eq(a, 0)),
        "logical_and": indicator(lambda a, b: ufl.And(truth(a), truth(b))),
        "logical_or": indicator(lambda a, b: ufl.Or(truth(a), truth(b))),
    }  # fmt: skip


def _operation(name: str, *operands: Tree) -> Tree:
    """Folds constants in floating point, where even 9**9**9 takes no time."""
    if name == "sinc":
        argument = _operation("nonzero", *operands)
        return _operation("divide", _operation("sin", argument), argument)
    if all(isinstance(operand, float) for operand in operands):
        return float(_numpy(name, *operands))
    if name == "where" and isinstance(operands[0], float):
        return operands[1] if operands[0] else operands[2]
    if name == "divide" and isinstance(operands[0], tuple):
        operands = _without_zero_over_zero(*operands)
    if name == "divide" and operands[1] == 0.0:
        raise InputError("divides by zero")
    if any(isinstance(operand, float) and not math.isfinite(operand) for operand in operands):
        raise InputError("has a constant part that is not finite")
    return (name, *operands)


def _without_zero_over_zero(top: Tree, bottom: Tree) -> tuple[Tree, Tree]:
    """Keeps each factor of the denominator that is also in the numerator from being exactly 0."""

    def factors(tree: Tree) -> list[Tree]:
        if isinstance(tree, tuple) and tree[0] in ("multiply", "divide", "power", "negative"):
            return [factor for operand in tree[1 : 3 if tree[0] == "multiply" else 2] for factor in factors(operand)]
        return [] if isinstance(tree, float) or tree[0] == "nonzero" else [tree]

    def guard(tree: Tree, factor: Tree) -> Tree:
        if tree == factor:
            return ("nonzero", tree)
        if not isinstance(tree, tuple) or tree[0] == "nonzero" or tree[0] in JUMPS:
            return tree
        return (tree[0], *(guard(operand, factor) for operand in tree[1:]))

    for factor in dict.fromkeys(factors(bottom)):
        if (guarded := guard(top, factor)) != top:
            top, bottom = guarded, guard(bottom, factor)
    return top, bottom


def _translate(node: ast.AST, depth: int) -> Tree:
    def chain(name: str, operands: list[Tree]) -> Tree:
        return functools.reduce(functools.partial(_operation, name), operands)

    def below(nodes: list[ast.expr]) -> list[Tree]:
        # A chain such as min(a, b, c) nests once for each operand.
        return [_translate(child, depth + max(1, len(nodes) - 1)) for child in nodes]

    if depth > MAX_DEPTH:
        raise InputError(f"is nested more than {MAX_DEPTH} operations deep; group long sums in brackets")
    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            return float(value) if abs(value) < 1e308 else math.inf
        case ast.Name(id=name) if name in VARIABLES or name in CONSTANTS:
            return CONSTANTS.get(name, name)
        case ast.Name(id=name):
            raise InputError(f"has the unknown name {name!r}; {suggest(name, [*VARIABLES[:4], *CONSTANTS])}")
        case ast.UnaryOp(op=op, operand=operand) if type(op) in OPERATORS:
            return _operation(OPERATORS[type(op)], *below([operand]))
        case ast.BinOp(left=left, op=op, right=right) if type(op) in OPERATORS:
            return _operation(OPERATORS[type(op)], *below([left, right]))
        case ast.BoolOp(op=op, values=values):
            return chain(OPERATORS[type(op)], below(values))
        case ast.Compare(left=left, ops=ops, comparators=others) if all(type(op) in OPERATORS for op in ops):
            sides = below([left, *others])
            if any(isinstance(n, ast.Compare) for middle in others[:-1] for n in ast.walk(middle)):
                raise InputError("nests a comparison in the middle of another; join them with 'and'")
            return chain(
                "logical_and", [_operation(OPERATORS[type(o)], a, b) for o, a, b in zip(ops, sides, sides[1:])]
            )
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            if name not in FUNCTIONS:
                raise InputError(f"has the unknown function {name!r}; {suggest(name, FUNCTIONS)}")
            operation, count = FUNCTIONS[name]
            if len(arguments) != count and (count or len(arguments) < 2):
                raise InputError(f"gives {name} {len(arguments)} arguments, but it takes {count or 'two or more'}")
            return _operation(operation, *below(arguments)) if count else chain(operation, below(arguments))
        case ast.Tuple():
            raise InputError("has a comma outside a function; write decimals with a point")
    raise InputError("may hold only numbers, x, y, z, t, pi, mu0, arithmetic, comparisons and elementary functions")


def _words(tree: Tree) -> set[str]:
    if isinstance(tree, tuple):
        return set().union(*map(_words, tree))
    return {tree} if isinstance(tree, str) else set()


def _switches(tree: Tree) -> list[tuple]:
    """Returns the operations in a tree that divide space into parts which stand still."""
    if not isinstance(tree, tuple):
        return []
    found = [switch for operand in tree[1:] for switch in _switches(operand)]
    if tree[0] in SIDES and _words(tree) & set(VARIABLES) <= COORDINATES:
        found.append(tree)
    return found


def _varies_between(tree: Tree, switches: list[tuple]) -> bool:
    """Whether a coordinate stands anywhere but in the comparisons among the switches."""
    if not isinstance(tree, tuple):
        return tree in COORDINATES
    if tree in switches and tree[0] != "arctan2":
        return False
    return any(_varies_between(operand, switches) for operand in tree[1:])


def _evaluate(tree: Tree, values: Mapping[str, Any], apply: Callable) -> Any:
    if isinstance(tree, tuple):
        return apply(tree[0], *(_evaluate(operand, values, apply) for operand in tree[1:]))
    return values[tree] if isinstance(tree, str) else tree


class Formula:
    """A function of x, y, z and t, given as text."""

    def __init__(self, text: str, takes_temperature: bool = False) -> None:
        self.text = text
        shown = repr(text if len(text) <= 60 else text[:57] + "...")
        if len(text) > MAX_LENGTH:
            raise InputError(f"{shown} is longer than the limit of {MAX_LENGTH} characters")
        source = " ".join(plain(text).replace("^", "**").replace("²", "**2").replace("³", "**3").split())
        try:
            if "#" in source:  # Python would drop the rest as a comment.
                raise SyntaxError
            with warnings.catch_warnings(action="ignore"):
                node = ast.parse(source, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise InputError(f"{shown} is no number or formula; check its brackets, write products with *, "
                             "and give a unit only to a plain number") from None  # fmt: skip
        try:
            self.tree = _translate(node, 0)
            if isinstance(self.tree, float) and not math.isfinite(self.tree):
                raise InputError("is not finite")
        except InputError as error:
            raise InputError(f"{shown} {error}") from None
        self.variables = _words(self.tree) & set(VARIABLES)
        if "T" in self.variables and not takes_temperature:
            raise InputError(f"{shown} has the unknown name 'T'; the time is t, and only [heat] knows a temperature")
        self._is_guarded = "nonzero" in _words(self.tree)
        self.may_jump = bool(_words(self.tree) & JUMPS)
        self._switches = list(dict.fromkeys(_switches(self.tree)))
        #: Whether it may jump at places that stand still.
        self.has_sides = bool(self._switches)
        #: Whether it is uniform between those places.
        self.is_stepped = not _varies_between(self.tree, self._switches)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formula) and self.tree == other.tree

    def __call__(self, points: np.ndarray, t: float | np.ndarray, T: Any = 300.0) -> np.ndarray:
        """The values at points of shape (n, dimension)."""
        values = _evaluate(self.tree, dict(zip("xyz", points.T), t=t, T=T), _numpy)
        if self._is_guarded:
            values = np.where(np.abs(values) > POLE, np.inf, values)
        return np.broadcast_to(values, len(points))

    def sides(self, points: np.ndarray) -> np.ndarray:
        """Returns [point, comparison] whether each point is on the side to which a tie belongs."""
        coordinates = dict(zip("xyz", points.T))
        sides = np.empty((len(points), len(self._switches)), dtype=bool)
        for column, (name, *operands) in enumerate(self._switches):
            sides[:, column] = SIDES[name](*(_evaluate(operand, coordinates, _numpy) for operand in operands))
        return sides

    def ufl(self, coordinates: Any, t: Any, constant: Callable[[float], Any] = float, T: Any = None) -> Any:
        """`constant` makes the numbers. With a Constant for each, no change of them compiles anything anew."""

        def apply(name: str, *operands: Any) -> Any:
            # UFL keeps a whole exponent exact, and can then differentiate at a negative base.
            if name == "power" and isinstance(operands[1], float) and operands[1] in range(-200, 201):
                operands = (operands[0], int(operands[1]))
            return _ufl_operations()[name](*(constant(o) if isinstance(o, float) else o for o in operands))

        try:
            return _evaluate(self.tree, dict(zip("xyz", coordinates), t=t, T=T), apply)
        except (ArithmeticError, ValueError) as error:  # UFL folds parts such as 1/(0*x) by itself.
            raise InputError(f"{self.text!r} cannot be evaluated ({error}); simplify it") from None
