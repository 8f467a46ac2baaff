"""The tree of operations that a formula is kept as: how one is put together, searched and evaluated."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias, TypeVar

from ..support.errors import InputError
from .operations import JUMPS, NONZERO, SIDES, in_numpy

AXES = "xyz"
COORDINATES = set(AXES)
#: A key's own temperature, the electrons' and the lattice's.
TEMPERATURES = {"T", "Te", "Tl"}
VARIABLES = COORDINATES | TEMPERATURES | {"t"}

Result = TypeVar("Result")


class Operation(NamedTuple):
    """An operation, by its name in NumPy, on some trees."""

    name: str
    operands: "tuple[Tree, ...]"


#: A number, the name of a variable, or an operation.
Tree: TypeAlias = float | str | Operation


def combine(name: str, *operands: Tree) -> Tree:
    """Returns the tree for an operation. Constants are folded in floating point, where even 9**9**9 takes no time."""
    if name == "sinc":
        argument = combine(NONZERO, *operands)
        return combine("divide", combine("sin", argument), argument)
    constants = [operand for operand in operands if isinstance(operand, float)]
    if len(constants) == len(operands):
        return float(in_numpy(name, *constants))
    if name == "where" and isinstance(operands[0], float):
        condition, if_true, if_false = operands
        return if_true if condition else if_false
    if name == "divide":
        numerator, denominator = operands
        if denominator == 0.0:
            raise InputError("divides by zero")
        if isinstance(numerator, Operation):
            operands = _without_zero_over_zero(numerator, denominator)
    if not all(map(math.isfinite, constants)):
        raise InputError("has a constant part that is not finite")
    return Operation(name, operands)


def _without_zero_over_zero(numerator: Tree, denominator: Tree) -> tuple[Tree, Tree]:
    """Returns both, with each factor of the denominator that is also in the numerator kept from being exactly 0."""
    for factor in dict.fromkeys(_factors(denominator)):
        guarded = _guarded(numerator, factor)
        if guarded != numerator:
            numerator = guarded
            denominator = _guarded(denominator, factor)
    return numerator, denominator


def _factors(tree: Tree) -> list[Tree]:
    """Returns the parts of a product that make it 0 where they are, and that are not yet guarded."""
    match tree:
        case float():
            return []
        case Operation(name=name) if name == NONZERO:
            return []
        case Operation("multiply", (left, right)):
            return _factors(left) + _factors(right)
        case Operation("divide" | "power" | "negative", operands):
            return _factors(operands[0])
    return [tree]


def _guarded(tree: Tree, factor: Tree) -> Tree:
    """Returns the tree with NONZERO around the factor, except in an operation that jumps, which must see a true 0."""
    if tree == factor:
        return Operation(NONZERO, (tree,))
    if not isinstance(tree, Operation) or tree.name == NONZERO or tree.name in JUMPS:
        return tree
    return Operation(tree.name, tuple(_guarded(operand, factor) for operand in tree.operands))


def names_in(tree: Tree) -> set[str]:
    """Returns the names of all operations and variables in a tree."""
    if isinstance(tree, Operation):
        return {tree.name}.union(*map(names_in, tree.operands))
    return {tree} if isinstance(tree, str) else set()


def switches_in(tree: Tree) -> list[Operation]:
    """Returns the operations in a tree that divide space into parts which stand still, the inner ones first.

    physics/jumps.py finds the same in UFL. Here no Firedrake is needed and nothing is compiled, so this can serve the
    checks, and cut a magnet out of a mesh that is still only arrays.
    """
    if not isinstance(tree, Operation):
        return []
    switches = []
    for operand in tree.operands:
        switches += switches_in(operand)
    if tree.name in SIDES and (names_in(tree) & VARIABLES) <= COORDINATES:
        switches.append(tree)
    return switches


def varies_between(tree: Tree, switches: list[Operation]) -> bool:
    """Returns whether a coordinate stands anywhere but in the comparisons among the switches."""
    if not isinstance(tree, Operation):
        return tree in COORDINATES
    if tree in switches and tree.name != "arctan2":
        return False
    return any(varies_between(operand, switches) for operand in tree.operands)


def evaluate_tree(tree: Tree, variables: Mapping[str, Result], apply: Callable[..., Result]) -> Result | float:
    """Returns the value of a tree.

    Args:
        tree: What is to be evaluated.
        variables: The value of each variable in it.
        apply: Takes an operation's name and the values of its operands, and returns its value.
    """
    if isinstance(tree, Operation):
        operands = [evaluate_tree(operand, variables, apply) for operand in tree.operands]
        return apply(tree.name, *operands)
    return variables[tree] if isinstance(tree, str) else tree
