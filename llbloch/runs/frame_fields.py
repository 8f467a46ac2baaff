"""What a frame holds of u and H, with one sublattice or with two. Every function here is collective."""

from collections.abc import Mapping

import numpy as np

from ..physics.pair import AnyModel
from ..physics.pair_keys import NEEL
from ..physics.shares import at_nodes, shares_by_cell
from ..physics.stray.live import saturation_by_cell
from ..problem.operators import Operators
from ..problem.problem import Problem
from ..space import Space
from ..storage.snapshot import Snapshot
from ..support.errors import InputError


def vector_fields(model: AnyModel, space: Space, u: np.ndarray, H: np.ndarray | None = None) -> dict[str, np.ndarray]:
    """Returns u and any H as a frame has them, with three components each at this rank's own nodes.

    Two sublattices give the net moment `u`, `u_NAME` and `H_NAME` for each, and `neel`, which is zero where one of them
    is absent.
    """
    given = {"u": u} if H is None else {"u": u, "H": H}
    if len(model.sublattices) == 1:
        return given
    shares = at_nodes(shares_by_cell(model, space), space)
    fields = {"u": _weighted_mean(shares, u)}
    for symbol, values in given.items():
        fields |= {f"{symbol}_{name}": part for name, part in zip(model.sublattices, np.hsplit(values, 2))}
    first, second = np.hsplit(u, 2)
    fields[NEEL] = np.where(shares.all(axis=1, keepdims=True), (first - second) / 2, 0.0)
    return fields


def operator_fields(problem: Problem, u: np.ndarray) -> dict[str, np.ndarray]:
    """Returns the field of each nonlocal operator, such as `H_demag`, with three components at the own nodes.

    With two sublattices it is the mean of what they feel, weighted by their shares. Both feel one demagnetising field.
    """
    model = problem.model
    owners = [*model.sublattices.values(), model]
    names = dict.fromkeys(operator.name for owner in owners for operator in Operators(owner.operators).dense)
    for name in names.keys() & model.sublattices.keys():
        raise InputError(f"sublattices.{name}: H_{name} is already the field of the term {name!r}; choose another name")
    fields = {f"H_{name}": problem.operator_field(name, u) for name in names}
    if len(model.sublattices) == 1 or not fields:
        return fields
    shares = at_nodes(shares_by_cell(model, problem.space), problem.space)
    return {name: _weighted_mean(shares, field) for name, field in fields.items()}


def own_snapshot(model: AnyModel, space: Space, t: float, fields: Mapping[str, np.ndarray]) -> Snapshot:
    """Returns this rank's part of a frame, with each cell's Ms and shares, from fields at its own nodes."""
    snapshot = Snapshot.of(space, t)
    nodes = space.opened().nodes
    for name, values in fields.items():
        columns = np.ascontiguousarray(values if values.ndim > 1 else values[:, None])
        snapshot.fields[name] = space.with_halo(columns)[nodes].reshape(len(nodes), *values.shape[1:])
    snapshot.Ms = saturation_by_cell(model, space)
    if len(model.sublattices) > 1:
        snapshot.shares = dict(zip(model.sublattices, shares_by_cell(model, space).T))
    return snapshot


def _weighted_mean(shares: np.ndarray, v: np.ndarray) -> np.ndarray:
    """Returns the mean of the two sublattices' parts of v [node, 6], with the weights [node, sublattice]."""
    first, second = np.hsplit(v, 2)
    return shares[:, :1] * first + shares[:, 1:] * second
