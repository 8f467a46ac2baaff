"""What each operation of a formula means, in NumPy and in UFL. An operation goes by its name in NumPy."""

import functools
import math
import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from ufl.core.expr import Expr

Numbers: TypeAlias = float | np.ndarray

#: The one operation that is our own. It returns its operand, but NEXT_TO_ZERO for 0, so that sin(s)/s has a value.
NONZERO = "nonzero"
NEXT_TO_ZERO = 1e-75
#: A quotient above this has a true pole at the zero that NONZERO has replaced.
POLE = 1e45
#: Beyond this argument, tanh and erf are ±1 to rounding.
SATURATED = 40.0

COMPARISONS = {"less", "less_equal", "greater", "greater_equal", "equal", "not_equal"}
#: The operations whose result may jump.
JUMPS = COMPARISONS | {"logical_not", "logical_and", "logical_or", "where", "sign", "arctan2"}

#: The operations that divide space into two sides. Each function says whether the operands are on the side to which a
#: tie belongs. The angle jumps where y = 0 and x < 0.
SIDES: dict[str, Callable[..., np.ndarray]] = {
    "less": np.greater_equal,
    "greater_equal": np.greater_equal,
    "greater": np.less_equal,
    "less_equal": np.less_equal,
    "sign": lambda a: a >= 0,
    "arctan2": lambda y, x: (y >= 0) | (x >= 0),
}


def in_numpy(name: str, *operands: Numbers) -> np.ndarray:
    """Returns the result of an operation. Where it has none, that is inf or NaN, with no warning."""
    with np.errstate(all="ignore"):
        if name == NONZERO:
            return np.where(operands[0] == 0, NEXT_TO_ZERO, operands[0])
        if name == "erf":
            return np.vectorize(math.erf, otypes=[float])(*operands)
        return np.asarray(getattr(np, name)(*operands), dtype=float)


def in_ufl(name: str, *operands: "Expr | float") -> "Expr":
    """Returns the expression for an operation. A condition is worth 1 or 0, as it is in NumPy."""
    return _ufl_operations()[name](*operands)


@functools.cache
def _ufl_operations() -> "dict[str, Callable[..., Expr]]":
    import ufl  # Here, so that a case is checked without the wait for it.

    def is_true(value: "Expr") -> "Expr":
        return ufl.ne(value, 0)

    def indicator(condition: "Callable[..., Expr]") -> "Callable[..., Expr]":
        return lambda *operands: ufl.conditional(condition(*operands), 1.0, 0.0)

    return {
        "add": operator.add,
        "subtract": operator.sub,
        "multiply": operator.mul,
        "divide": operator.truediv,
        "power": operator.pow,
        "negative": operator.neg,
        "positive": lambda a: a,
        "abs": abs,
        "sign": ufl.sign,
        "sqrt": ufl.sqrt,
        "hypot": lambda a, b: ufl.sqrt(a**2 + b**2),
        "minimum": ufl.min_value,
        "maximum": ufl.max_value,
        NONZERO: lambda a: ufl.conditional(ufl.eq(a, 0), NEXT_TO_ZERO, a),
        "exp": ufl.exp,
        "log": ufl.ln,
        "log10": lambda a: ufl.ln(a) / math.log(10),
        "log2": lambda a: ufl.ln(a) / math.log(2),
        # UFL would take a bare Constant for a fixed number.
        "erf": lambda a: ufl.erf(ufl.max_value(a, -SATURATED)),
        "sin": ufl.sin,
        "cos": ufl.cos,
        "tan": ufl.tan,
        "arcsin": ufl.asin,
        "arccos": ufl.acos,
        "arctan": ufl.atan,
        "arctan2": ufl.atan2,
        "sinh": ufl.sinh,
        "cosh": ufl.cosh,
        # UFL differentiates tanh through cosh, which overflows far from a wall.
        "tanh": lambda a: ufl.tanh(ufl.max_value(ufl.min_value(a, SATURATED), -SATURATED)),
        "arcsinh": lambda a: ufl.conditional(a < 0, -1.0, 1.0) * ufl.ln(abs(a) + ufl.sqrt(a**2 + 1)),
        "arccosh": lambda a: ufl.ln(a + ufl.sqrt(a**2 - 1)),
        "arctanh": lambda a: ufl.ln((1 + a) / (1 - a)) / 2,
        "less": indicator(ufl.lt),
        "less_equal": indicator(ufl.le),
        "greater": indicator(ufl.gt),
        "greater_equal": indicator(ufl.ge),
        "equal": indicator(ufl.eq),
        "not_equal": indicator(ufl.ne),
        "logical_not": indicator(lambda a: ufl.eq(a, 0)),
        "logical_and": indicator(lambda a, b: ufl.And(is_true(a), is_true(b))),
        "logical_or": indicator(lambda a, b: ufl.Or(is_true(a), is_true(b))),
        "where": lambda condition, a, b: ufl.conditional(is_true(condition), a, b),
    }
