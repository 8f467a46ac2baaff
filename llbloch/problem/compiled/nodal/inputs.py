"""Keeps the arrays that the nodal kernel reads up to date with the coefficients.

NumPy evaluates the coefficients at the sites, tables included, and again only those whose sources have changed.
"""

import ctypes
import math
from typing import NamedTuple

import firedrake as fd
import numpy as np

from ....support.changes import Dependencies
from ....support.parallel import together
from ...pointwise.graph import TIME, Node, below, functions
from ...pointwise.values import Value, Values
from ...weak_form import WeakForm
from . import matrices
from .patch import BLOCK, Patch
from .sites import Sites, may_jump
from .source import WIDTH, NodalSource

CACHE_LINE = 64


class MatrixStruct(ctypes.Structure):
    """The struct Matrix of blocks.c."""

    _fields_ = [*((name, ctypes.c_void_p) for name in matrices.Matrix._fields), ("sublattice", ctypes.c_int64)]


class EquationStruct(ctypes.Structure):
    """The struct Equation of equation.c, which describes each field."""

    _fields_ = [
        ("nodes", ctypes.c_int64),
        ("blocks", ctypes.c_int64),
        ("layers", ctypes.c_void_p),
        ("numbers", ctypes.c_void_p),
        ("fields", ctypes.POINTER(ctypes.c_void_p)),
        ("mass", ctypes.c_void_p),
        ("per_portion", ctypes.c_void_p),
        ("is_free", ctypes.c_void_p),
        ("share", ctypes.c_void_p),
        ("volume", ctypes.c_void_p),
        ("matrices", ctypes.POINTER(MatrixStruct)),
        ("operator_gradient", ctypes.c_void_p),
        ("u", ctypes.POINTER(ctypes.c_void_p)),
        ("H", ctypes.POINTER(ctypes.c_void_p)),
    ]


class Outdated(NamedTuple):
    """What a change of some sources puts out of date: inputs, each with its array and its place, and matrices."""

    inputs: list[tuple[np.ndarray, int, Node]]
    matrices: list[int]


def aligned_zeros(*shape: int) -> np.ndarray:
    """Returns zeros that start on a cache line, so that no vector instruction straddles two."""
    size = math.prod(shape)
    spare = np.zeros(size + CACHE_LINE)
    first = -spare.ctypes.data % CACHE_LINE // spare.itemsize
    return spare[first : first + size].reshape(shape)


def _addresses(arrays: list[np.ndarray]) -> ctypes.Array:
    return (ctypes.c_void_p * len(arrays))(*(array.ctypes.data for array in arrays))


class KernelInputs:
    """The kernel's inputs at one time. Both methods are collective.

    Attributes:
        struct: What the kernel's functions take.
        t: The time that they are at, which is NaN until `set_time` is first called.
        version: A number that grows whenever a coefficient in them changes.
        mass: Each node's weighted volume.
        spin_masses: That of each own spin.
        per_portion: The first over the second, as [sublattice, node].
        u, H, operator_gradient: The arrays that are filled in for each state. u and H have one for each sublattice.
    """

    def __init__(self, form: WeakForm, source: NodalSource, patch: Patch) -> None:
        ode = source.ode
        self.form = form
        self.source = source
        self.patch = patch
        self.t = math.nan
        self.version = 0

        self.u = [aligned_zeros(patch.size, WIDTH) for _ in range(ode.sublattices)]
        self.H = [aligned_zeros(patch.size if ode.matrices["H"] else 0, WIDTH) for _ in range(ode.sublattices)]
        self.operator_gradient = aligned_zeros(patch.padded if ode.has_operators else 0, ode.components)
        self.mass = aligned_zeros(patch.padded)
        self.spin_masses = np.zeros(ode.sublattices * patch.owned)
        self.per_portion = aligned_zeros(ode.sublattices, patch.padded)
        self._is_free = aligned_zeros(ode.sublattices, patch.padded)
        self._is_free[:, : patch.owned] = form.pinned.is_free.reshape(-1, ode.sublattices).T
        self._numbers = np.zeros(len(source.numbers))
        self._matrix_forms = [*ode.matrices["u"], *ode.matrices["H"]]
        #: The struct holds only the addresses of the matrices' arrays, so they are kept alive here.
        self._matrices: dict[int, matrices.Matrix] = {}
        self.struct = EquationStruct(
            nodes=patch.owned,
            blocks=patch.padded // BLOCK,
            numbers=self._numbers.ctypes.data,
            mass=self.mass.ctypes.data,
            per_portion=self.per_portion.ctypes.data,
            is_free=self._is_free.ctypes.data,
            matrices=(MatrixStruct * (len(self._matrix_forms) + len(ode.slopes)))(),
            operator_gradient=self.operator_gradient.ctypes.data,
            u=_addresses(self.u),
            H=_addresses(self.H),
        )

        self._site_nodes = [*source.numbers, *source.fields, ode.weight, *ode.shares]
        of_matrices = [node for matrix in self._matrix_forms for _, node in matrix.coefficients]
        self._in_cells = Values(of_matrices, patch.at_centres)
        used = below([*self._site_nodes, *self._in_cells.nodes])
        terminals = [node.payload[0] for node in used if node.op in ("constant", "field")]
        self._dependencies = Dependencies(terminals, patch.comm, ignoring=[form.space.mesh.coordinates])
        self._follows_time = any(node.op == "time" for node in used)
        #: Whether a table may meet a temperature that it refuses, which can happen on some ranks only.
        self._may_refuse = any(node.op == "call" and TIME in node.sources for node in used)
        #: The sources that have changed, and have not yet been read.
        self._changed: set[object] = set()

    def catch_up(self) -> None:
        """Notes the Constants and Functions that a program has changed, for the next `set_time` to read."""
        if self.form.model.heat:
            self.form.model.heat.catch_up()
        self._changed |= self._dependencies.changes()

    def set_time(self, t: float) -> None:
        """Brings the inputs to the time t."""
        if t == self.t and not self._changed:
            return
        if self.form.set_time_without_tables(t):
            self._changed |= self._dependencies.changes()
        if self._follows_time:
            self._changed.add(TIME)
        if math.isnan(self.t) or any(isinstance(source, fd.Function) and may_jump(source) for source in self._changed):
            self._find_sites()
            self._evaluate(t, None)
        elif self._changed:
            self._evaluate(t, frozenset(self._changed))
        self.t = t
        self._changed.clear()

    def _find_sites(self) -> None:
        """Lays out all that is stored by site. The sites change with any coefficient that may jump between cells."""
        self._sites = sites = Sites(self.patch, functions(self._site_nodes))
        self._at_sites = Values(self._site_nodes, sites.sample)
        self._fields = aligned_zeros(len(self.source.fields), sites.count)
        self._share = aligned_zeros(sites.count)
        self._outdated: dict[frozenset | None, Outdated] = {}
        self.struct.layers = sites.layers.ctypes.data
        self.struct.volume = sites.volume.ctypes.data
        self.struct.share = self._share.ctypes.data
        self.struct.fields = _addresses(list(self._fields))
        for number, slope in enumerate(self.source.ode.slopes, start=len(self._matrix_forms)):
            self._set_matrix(number, slope.sublattice, matrices.derivative(sites, slope.sublattice, slope.direction))

    def _evaluate(self, t: float, changed: frozenset | None) -> None:
        """Evaluates what depends on the changed sources, or with None everything."""
        weight = self.source.ode.weight
        if changed != {TIME}:
            self._at_sites.resample(changed)
            self._in_cells.resample(changed)
        if changed and weight.sources & changed:
            changed = None
        self.version += 1
        if self._may_refuse or changed is None:
            with together(self.patch.comm):
                self._at_sites.update(t, changed)
        else:
            self._at_sites.update(t, changed)

        if changed not in self._outdated:
            self._outdated[changed] = self._find_outdated(changed)
        outdated = self._outdated[changed]
        for array, place, node in outdated.inputs:
            array[place] = self._at_sites[node]
        if changed is None:
            self._weigh(self._at_sites[weight], [self._at_sites[share] for share in self.source.ode.shares])
        if outdated.matrices:
            self._in_cells.update(t, changed)
        for number in outdated.matrices:
            matrix = self._matrix_forms[number]
            coefficients = {derivatives: self._in_cells[node] for derivatives, node in matrix.coefficients}
            self._set_matrix(number, matrix.sublattice, matrices.weak_form(self.patch, coefficients, self.mass))

    def _find_outdated(self, changed: frozenset | None) -> Outdated:
        def is_outdated(node: Node) -> bool:
            return changed is None or bool(node.sources & changed)

        inputs = []
        for array, nodes in ((self._numbers, self.source.numbers), (self._fields, self.source.fields)):
            inputs += [(array, place, node) for place, node in enumerate(nodes) if is_outdated(node)]
        numbers = []
        for number, matrix in enumerate(self._matrix_forms):
            if any(is_outdated(node) for _, node in matrix.coefficients):
                numbers.append(number)
        return Outdated(inputs, numbers)

    def _weigh(self, weight: Value, shares: list[Value]) -> None:
        """Finds each node's mass, each site's share of it, and each sublattice's portion, from its `shares`."""
        site_masses = self._sites.volume * weight
        self.mass[:] = np.bincount(self._sites.node, site_masses, len(self.mass))
        np.divide(site_masses, self.mass[self._sites.node], out=self._share, where=site_masses > 0)
        masses = np.array([np.bincount(self._sites.node, site_masses * share, len(self.mass)) for share in shares])
        np.divide(self.mass, masses, out=self.per_portion, where=masses > 0)
        self.spin_masses[:] = masses[:, : self.patch.owned].T.ravel()

    def _set_matrix(self, number: int, sublattice: int, matrix: matrices.Matrix) -> None:
        self._matrices[number] = matrix
        addresses = {name: array.ctypes.data for name, array in matrix._asdict().items()}
        self.struct.matrices[number] = MatrixStruct(**addresses, sublattice=sublattice)
