"""Compiles kernel.c for an equation, and keeps its inputs up to date with the coefficients."""

import ctypes
import math
from collections.abc import Sequence

import numpy as np

from ...physics.equation import Equation
from ...physics.lookups import Lookup, Schedule
from ...support.internals import compile_c
from ...support.parallel import together
from ..pointwise.graph import TIME, below, functions
from ..pointwise.values import Values
from . import matrices
from .ode import NodalODE
from .patch import BLOCK, Patch
from .sites import Sites, may_jump
from .source import Source

FIELD_ONLY = -1


def _addresses(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return np.array([array.ctypes.data for array in arrays], dtype=np.int64)


def _aligned(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line."""
    spare = np.zeros(math.prod(shape) + 8)
    return spare[-spare.ctypes.data % 64 // 8 :][: math.prod(shape)].reshape(shape)


class Kernel:
    """Every method is collective. `begin` starts a step, and `stage` and `finish` take it."""

    def __init__(self, equation: Equation, ode: NodalODE, tableau: np.ndarray) -> None:
        self.model, self.ode, self.comm, self.tableau = equation.model, ode, equation.space.comm, tableau
        jump = equation.crossing.jump
        self.patch, self.source = Patch(equation.space, jump.facets if jump else None), Source(ode)
        self.library = library = compile_c(self.source.text, self.comm)
        pointer, integer, real = ctypes.c_void_p, ctypes.c_int, ctypes.c_double
        library.begin.argtypes, library.solve.argtypes = (pointer, pointer), (pointer, integer, real)
        library.evaluate.argtypes, library.evaluate.restype = (pointer, integer, pointer), real
        library.finish.argtypes = pointer, real, real, pointer, pointer
        library.first_rate.argtypes = pointer, real, pointer

        self.forms = [*ode.forms["u"], *ode.forms["H"]]
        self.at_sites = [*self.source.numbers, *self.source.fields, ode.weight]
        self.cells = Values([node for form in self.forms for _, node in form], self.patch.at_centres)
        used = below([*self.at_sites, *self.cells.nodes])
        sources = list(dict.fromkeys(node.payload[0] for node in used if node.op in ("constant", "field")))
        self.functions = [f for f in functions(used) if f is not equation.space.mesh.coordinates]
        self.constants = {s: s.dat.data_ro for s in sources if s not in functions(used)}
        self.is_driven = any(node.op == "time" for node in used)
        self.may_refuse = any(node.op == "call" and TIME in node.sources for node in used)
        # Tables are evaluated here, at the sites. An update of the user's own may read their Functions, though.
        others = [update for update in self.model.updates if not isinstance(update, Schedule | Lookup)]
        self.updates = others if others in ([], [self.model.heat]) else self.model.updates
        # So do the energies on cuts, which take their coefficients from the UFL.
        if any(energy.dependencies.involve(self.model.driven) for energy in equation.crossing.energies):
            self.updates = [self.model.set_time]
        #: If the heat is the only update, what it changes. To look for changes would cost a small mesh a tenth.
        heat = self.model.heat
        self.heated = frozenset(f for f in self.functions if heat and self.updates == [heat] and f is heat.seen)

        self.u, self.H = _aligned(self.patch.size, 4), _aligned(self.patch.size * bool(ode.forms["H"]), 4)
        self.errors, self.results = _aligned(self.patch.padded, 2), np.zeros(8 + len(ode.means) + len(equation.terms))
        self.operators, self.loads = equation.operators, _aligned(self.patch.padded * ode.operators, 3)
        # The flags, and the structs Start, Stage, Rates and Pull.
        self.work = [_aligned(self.patch.padded // BLOCK), *(_aligned(n * self.patch.padded) for n in (5, 2, 30, 18))]
        self.t, self.seen = math.nan, dict[object, object]()
        #: How often a program has changed a coefficient, and whether the updates have run since.
        self.revision = 0
        self.is_updated = True

    def begin(self, t: float, u: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        """H, and this rank's share of the dissipation and of the integrals."""
        self.set_time(t)
        H = np.empty_like(u)
        self.library.begin(self.address, u.ctypes.data)
        return (
            H,
            self._evaluate(0, H.ctypes.data),
            np.append(self.results[:-8], [np.vdot(u, load) / 2 for load in self.parts]),
        )

    def stage(self, number: int, t: float, k: float) -> float:
        """Returns this rank's share of its dissipation."""
        self.set_time(t)
        self.library.solve(self.address, number, k)
        return self._evaluate(number, None)

    def finish(self, k: float, slack: float) -> tuple[np.ndarray, np.ndarray]:
        """The new u, and this rank's sizes of the step, as kernel.c lists them. `slack` is for the length."""
        u = np.empty((self.patch.owned, 3))
        self.library.finish(self.address, k, slack, u.ctypes.data, self.errors.ctypes.data)
        return u, self.results[:8]

    def rate(self, t: float, u: np.ndarray, stiff: bool) -> np.ndarray:
        """∂t u, for a look at it outside a step, with or without the `stiff` pull on the length."""
        self.begin(t, u)
        rate = np.empty_like(u)
        self.library.first_rate(self.address, stiff, rate.ctypes.data)
        return rate

    def set_time(self, t: float) -> None:
        if t == self.t and self.is_updated:
            return
        if self.updates:
            self.model.time.dat.data[:] = t
            for update in self.updates:
                update(t)
        if math.isnan(self.t):
            self.t = t
            self._read_changes(t, everything=True)
        elif self.heated:
            self.values.resample(self.heated)
            self.cells.resample(self.heated)
            self._refresh(t, self.heated | {TIME})
            self.seen |= {f: f.dat.dat_version for f in self.heated}
        elif not (self.updates and self._read_changes(t)) and self.is_driven:
            self._refresh(t, frozenset([TIME]))
        self.t = t
        self.is_updated = True

    def catch_up(self) -> bool:
        """Reads the Constants and Functions that a program has changed, and returns whether there were any."""
        if self.model.heat:
            self.model.heat.catch_up()
        if math.isnan(self.t) or not self._read_changes(self.t):
            return False
        self.revision += 1
        self.is_updated = not self.updates
        return True

    def _read_changes(self, t: float, everything: bool = False) -> bool:
        changed = {c for c, value in self.constants.items() if self.seen.get(c) != value.tobytes()}
        if self.functions:
            differs = np.array([self.seen.get(f) != f.dat.dat_version for f in self.functions])
            changed |= {
                f for f, anywhere in zip(self.functions, self.comm.allreduce(differs, np.logical_or)) if anywhere
            }
        if not changed and not everything:
            return False
        if everything or any(may_jump(f) for f in self.functions if f in changed):
            self._lay_out(t)
        else:
            self.values.resample(changed)
            self.cells.resample(changed)
            self._refresh(t, frozenset([*changed, TIME]))
        self.seen = {c: value.tobytes() for c, value in self.constants.items()}
        self.seen |= {f: f.dat.dat_version for f in self.functions}
        return True

    def _evaluate(self, stage: int, field: int | None) -> float:
        self.patch.exchange(self.u)
        self.parts = [operator(self.u[: self.patch.owned, :3]) for operator in self.operators]
        if self.parts:
            self.loads[: self.patch.owned] = sum(self.parts[1:], self.parts[0])
        if self.ode.forms["H"]:
            self.library.evaluate(self.address, FIELD_ONLY, None)
            self.patch.exchange(self.H)
        return self.library.evaluate(self.address, stage, field)

    def _lay_out(self, t: float) -> None:
        """Finds the sites, and all that is stored by site."""
        patch, source = self.patch, self.source
        self.sites = sites = Sites(patch, functions(self.at_sites))
        self.values = Values(self.at_sites, sites.sample)
        self.values.resample()
        self.cells.resample()
        self.numbers, self.fields = np.zeros(len(source.numbers)), _aligned(len(source.fields), sites.count)
        self.mass, self.share = _aligned(patch.padded), _aligned(sites.count)
        self.matrices = dict(enumerate((matrices.derivative(sites, j) for j in self.ode.directions), len(self.forms)))
        self.pointers = _addresses(list(self.fields)), np.zeros((len(self.forms) + len(self.matrices), 4), np.int64)
        for m, matrix in self.matrices.items():
            self.pointers[1][m] = _addresses(matrix)
        arrays: list = [sites.layers, self.numbers, self.pointers[0], self.mass, self.share, sites.volume]
        arrays += [self.pointers[1], self.u, self.H, self.tableau, self.results, self.loads, *self.work]
        #: The struct Problem.
        self.problem = np.concatenate([[patch.owned, patch.padded // BLOCK], _addresses(arrays)])
        self.address, self.stale = self.problem.ctypes.data, dict[frozenset | None, tuple]()
        self._refresh(t, None)

    def _refresh(self, t: float, changed: frozenset | None) -> None:
        """Brings up to date the inputs that depend on the changed sources, or all of them."""
        if changed is None or self.ode.weight.sources & changed:
            changed = None
        if changed not in self.stale:
            self.stale[changed] = self._stale(changed)
        inputs, forms = self.stale[changed]
        if self.may_refuse or changed is None:
            with together(self.comm):
                self.values.update(t, changed)
        else:
            self.values.update(t, changed)
        for array, i, node in inputs:
            array[i] = self.values[node]
        if changed is None:
            weights = self.sites.volume * self.values[self.ode.weight]
            self.mass[:] = np.bincount(self.sites.node, weights, len(self.mass))
            np.divide(weights, self.mass[self.sites.node], out=self.share, where=weights > 0)
        if forms:
            self.cells.update(t, changed)
        for m in forms:
            coefficients = {key: self.cells[node] for key, node in self.forms[m]}
            self.matrices[m] = matrices.weak_form(self.patch, coefficients, self.mass)
            self.pointers[1][m] = _addresses(self.matrices[m])

    def _stale(self, changed: frozenset | None) -> tuple[list, list[int]]:
        stores = (self.numbers, self.source.numbers), (self.fields, self.source.fields)
        inputs = [(array, i, node) for array, nodes in stores for i, node in enumerate(nodes)]
        if changed is None:
            return inputs, list(range(len(self.forms)))
        forms = [m for m, form in enumerate(self.forms) if any(node.sources & changed for _, node in form)]
        return [entry for entry in inputs if entry[2].sources & changed], forms
