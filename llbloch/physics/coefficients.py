"""Turns what users give as a coefficient into UFL, and checks the ranges of those that are numbers."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ..errors import InputError
from ..ranges import check

#: A number, a UFL expression, or a vector or matrix of them as nested sequences.
Coefficient = Any


def numbers(value: Coefficient) -> np.ndarray | None:
    """The value as an array, if it holds nothing but numbers."""
    if isinstance(value, list | tuple):
        return np.array(value, dtype=float) if all(numbers(entry) is not None for entry in value) else None
    return np.array(value, dtype=float) if isinstance(value, int | float | np.number | np.ndarray) else None


def is_zero(value: Coefficient) -> bool:
    array = numbers(value)
    return value is None or (array is not None and not array.any())


def as_ufl(value: Coefficient) -> Expr:
    """Numbers become Constants, so that a form is compiled once for all their values."""
    if (array := numbers(value)) is not None:
        return fd.Constant(array)
    return fd.as_tensor([as_ufl(entry) for entry in value]) if isinstance(value, list | tuple) else value


def as_matrix(value: Expr) -> Expr:
    return value if value.ufl_shape else value * fd.Identity(3)


def validate(name: str, value: Coefficient, *shapes: tuple[int, ...], si: bool = False) -> None:
    try:
        shape = as_ufl(value).ufl_shape
    except (AttributeError, TypeError, ValueError):
        raise InputError(f"{name}: expected numbers or UFL expressions, but got {value!r}") from None
    if shape not in shapes:
        raise InputError(f"{name}: has shape {shape}, but must have {' or '.join(map(str, shapes))}")
    if (array := numbers(value)) is not None:
        check(name, array[np.newaxis], si)


def region_nodes(V: fd.FunctionSpace, region: int) -> np.ndarray:
    """The nodes of a discontinuous space that this rank owns in the cells that are marked `region`."""
    nodes = V.cell_node_list[V.mesh().cell_subset(region).indices].ravel()
    return nodes[nodes < V.node_set.size]


def piecewise(mesh: fd.MeshGeometry, default: Coefficient, regions: Mapping[int, Coefficient]) -> Coefficient:
    """A coefficient that is regions[n] in the cells marked n, and `default` elsewhere."""
    values = [default, *regions.values()]
    arrays = [array for value in values if (array := numbers(value)) is not None]
    numeric = len(arrays) == len(values) and len({array.shape for array in arrays}) == 1
    if all(value is default for value in values) or (numeric and all((a == arrays[0]).all() for a in arrays)):
        return default
    if numeric:
        shape = arrays[0].shape
        V = fd.TensorFunctionSpace(mesh, "DG", 0, shape=shape) if shape else fd.FunctionSpace(mesh, "DG", 0)
        result = fd.Function(V)
        result.dat.data[:] = arrays[0]
        for region, array in zip(regions, arrays[1:]):
            result.dat.data[region_nodes(V, region)] = array
        return result
    pieces = [as_ufl(value) for value in values]
    if len({piece.ufl_shape for piece in pieces}) > 1:
        pieces = [as_matrix(piece) for piece in pieces]
    index = piecewise(mesh, 0, {region: i + 1 for i, region in enumerate(regions)})
    result = pieces[0]
    for i in range(1, len(pieces)):
        if values[i] is not default:
            result = fd.conditional(abs(index - i) < 0.5, pieces[i], result)
    return result
