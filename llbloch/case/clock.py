"""Puts a stage's values on its own clock. A case counts t from the start of the run, and a stage from its own start."""

import copy
import dataclasses
import re
from typing import Any

from .formulas import Formula
from .table import Table
from .trees import Operation, Tree
from .values import TABLE_SUFFIXES, TableFile, is_against_time

#: In the entries of a stage, this name stands for the time at which that stage began.
START = re.compile(r"(?<![\w.])t0\b")


def with_start(value: Any, start: float) -> Any:
    """Returns what a stage has written, with the number `start` for t0 in its formulas."""
    match value:
        case dict():
            return {key: with_start(entry, start) for key, entry in value.items()}
        case list():
            return [with_start(entry, start) for entry in value]
        case str() if not value.strip().lower().endswith(TABLE_SUFFIXES):
            return START.sub(f"({start!r})", value)
    return value


def set_clock(table: Table, start: float) -> None:
    """Changes the formulas and the tables against time in a table, so that their t = 0 is what was `start`."""
    for name, key in table.declared().items():
        value = getattr(table, name)
        shifted = _shifted(value, start, is_against_time(key))
        # Assigning would count the key as given.
        vars(table)[name] = shifted


def _shifted(value: object, start: float, has_time_tables: bool) -> object:
    match value:
        case list():
            return [_shifted(entry, start, has_time_tables) for entry in value]
        case Formula() if "t" in value.variables:
            # A start of 0 is added too, so that all stages share their compiled forms.
            formula = copy.copy(value)
            formula.tree = _later(value.tree, start)
            return formula
        case TableFile(columns=(times, values)) if has_time_tables:
            return dataclasses.replace(value, columns=(times - start, values))
    return value


def _later(tree: Tree, start: float) -> Tree:
    """Returns the tree with t + start in the place of t."""
    if isinstance(tree, Operation):
        return Operation(tree.name, tuple(_later(operand, start) for operand in tree.operands))
    return Operation("add", ("t", start)) if tree == "t" else tree
