"""The reference backend, which evaluates a weak form with plain Firedrake, for any model on any space.

It defines what every result is. The backends in compiled/ derive from it, and only make some of its methods faster.
Arrays have a row for each of this rank's own nodes, and every method is collective.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..space import LoadSolver
from ..support.internals import Assembler, interpolator
from .pinning import PinnedNodes
from .pointwise.graph import Graph
from .pointwise.values import Values
from .sublattice import Sublattice
from .weak_form import WeakForm

#: Assembles a linear form anew at each call. It returns an array for each part of the test space, which the next call
#: may overwrite.
LinearForm = Callable[[], list[np.ndarray]]
#: Assembles some functionals anew at each call, and returns their values.
Functionals = Callable[[], np.ndarray]
#: Maps arrays of values at the nodes to a new one.
NodeMap = Callable[..., np.ndarray]


class Integrals(NamedTuple):
    """The energy of each term and of each operator, the integral of each of `WeakForm.means`, and the volume."""

    terms: Sequence[float]
    operators: Sequence[float]
    means: Sequence[float]
    volume: float


class NodeCoefficients(NamedTuple):
    """The weighted volume of each of `WeakForm.spins`, and the weighted means over it of its `spin_coefficients`."""

    mass: np.ndarray
    linear: np.ndarray
    cubic: np.ndarray
    damping: np.ndarray
    mutual: np.ndarray
    #: A row for each of `Model.noise_strengths`.
    noise: np.ndarray

    @classmethod
    def from_rows(cls, mass: np.ndarray, rows: np.ndarray, pinned: PinnedNodes) -> "NodeCoefficients":
        """Names the rows, which are in the order of `spin_coefficients`, and takes them for its own.

        A pinned node has no damping, and so neither a pull nor any noise.
        """
        pinned.clear_spins(rows[2:].T)
        return cls(mass, linear=rows[0], cubic=rows[1], damping=rows[2], mutual=rows[3], noise=rows[4:])

    def pull(self, u: np.ndarray) -> np.ndarray:
        """Returns the stiff part of ∂t u, which `WeakForm.length_pull` describes. Both have a row for each spin."""
        square = np.einsum("na,na->n", u, u)
        rate = self.damping * (self.linear - self.cubic * square)
        return rate[:, None] * u


def spin_coefficients(form: WeakForm, sublattice: Sublattice) -> list[Expr]:
    """Returns the `WeakForm.node_coefficients`, with the *mutual* damping after those of the pull.

    By that factor exchange relaxation passes the pull on the other sublattice to this one. With noise it is left to the
    explicit part, since the kicks take each length by itself.
    """
    linear, cubic, damping, *of_noise = form.node_coefficients(sublattice)
    mutual = ufl.zero()
    if form.exchange_dampings is not None and not form.model.noise:
        number = sublattice.place.number
        mutual = form.exchange_dampings[number, 1 - number]
    return [linear, cubic, damping, mutual, *of_noise]


class Stages(Protocol):
    """Takes the stages of a step of the explicit path, for which solvers/explicit/stages.py is the reference."""

    #: After `finish`, each spin's estimated error, and the part of that which is in its direction.
    errors: np.ndarray

    def begin(self, u: np.ndarray, t: float) -> float:
        """Starts a step from u, and returns this rank's share of the dissipation there."""

    def stage(self, number: int, t: float, k: float) -> float:
        """Takes a later stage of a step k, with the coefficients at t, and returns that share at it."""

    def finish(self, k: float, slack: float) -> tuple[np.ndarray, dict[str, float]]:
        """Returns the new u, and this rank's `Extremes` by name. A length may be off by the fraction `slack`."""


class ReferenceBackend:
    """Evaluates a weak form. `Problem` documents the methods that it passes on."""

    def __init__(self, form: WeakForm) -> None:
        self.form = form
        self.space = form.space
        self.operators = form.operators
        self.pinned = form.pinned
        #: Whether the adaptive scheme should start on the explicit path.
        self.suits_explicit_path = form.space.is_nodal_ode

    # The ways to turn UFL into numbers. Everything else is built on them.

    def linear_form(self, form: fd.Form) -> LinearForm:
        """Prepares a linear form on V, or on a product of such spaces, to be assembled again and again."""
        assembler = Assembler(form)
        (test,) = form.arguments()
        result = fd.Cofunction(test.function_space().dual())

        def assemble() -> list[np.ndarray]:
            assembler.assemble(tensor=result)
            return [part.data_ro for part in result.dat]

        return assemble

    def functionals(self, forms: Sequence[fd.Form]) -> Functionals:
        """Prepares some functionals to be assembled again and again."""
        # As the components of one form that is tested cell by cell, they take a single pass over the mesh.
        cell = fd.TestFunction(fd.VectorFunctionSpace(self.space.mesh, "DG", 0, dim=len(forms)))
        integrals = []
        for number, form in enumerate(forms):
            integrals += [part.reconstruct(part.integrand() * cell[number]) for part in form.integrals()]
        assembler = Assembler(fd.Form(integrals))

        def assemble() -> np.ndarray:
            by_cell = assembler.assemble().dat.data_ro.reshape(-1, len(forms))
            return self.space.comm.allreduce(by_cell.sum(axis=0))

        return assemble

    def node_map(self, formula: Callable[..., Expr], widths: Sequence[int]) -> NodeMap:
        """Prepares a formula to be evaluated node by node.

        Args:
            formula: Maps UFL vectors to a UFL vector. It holds no coefficients but its arguments.
            widths: The number of components of each argument.
        """
        arguments = [self._vector_function(width) for width in widths]
        expression = formula(*arguments)
        evaluate = interpolator(expression, self._vector_function(len(expression)))

        def apply(*arrays: np.ndarray) -> np.ndarray:
            for argument, array in zip(arguments, arrays):
                argument.dat.data_wo[:] = array
            return evaluate().dat.data_ro.copy()

        return apply

    def corner_sum(self, formula: Callable[..., Expr], corners: np.ndarray) -> Callable[[np.ndarray], float]:
        """Prepares a formula to be summed over this rank's triangles, or any other sets of nodes, for any u.

        Args:
            formula: Maps u at each corner to a UFL scalar. It holds no other coefficients.
            corners: The nodes [item, corner], which are rows of the u that the result is called with.
        """
        arguments = [fd.Function(self.space.V) for _ in corners.T]
        (summand,) = Graph(None, self.space.mesh).scalars(formula(*arguments))
        at_corners: dict[fd.Function, np.ndarray] = {}
        values = Values([summand], at_corners.__getitem__)

        def total(u: np.ndarray) -> float:
            at_corners.update(zip(arguments, u[corners.T]))
            values.resample()
            values.update(0.0)
            return float(np.sum(values[summand]))

        return total

    # The evaluations.

    def integrals(self, u: np.ndarray, t: float) -> Integrals:
        self._set_state(u, t)
        _, shares = self.operators.gradient_and_energies(u)
        operators = self.space.comm.allreduce(np.array(shares)).tolist() if shares else []
        values = self._integrals().tolist()
        count = len(self.form.terms)
        return Integrals(terms=values[:count], operators=operators, means=values[count:-1], volume=values[-1])

    def gradient(self, u: np.ndarray, t: float) -> np.ndarray:
        self._set_state(u, t)
        (of_terms,) = self._variation()
        return self.pinned.cleared(of_terms + self.operators.gradient(u))

    def field(self, u: np.ndarray, t: float) -> np.ndarray:
        return self.solve_mass(-self.gradient(u, t))

    def rate(self, u: np.ndarray, t: float) -> np.ndarray:
        self._set_state_and_field(u, t)
        self.form.lift_jump(u)
        (load,) = self._right_hand_side()
        return self.solve_mass(load)

    def dissipation(self, u: np.ndarray, t: float) -> float:
        self._set_state_and_field(u, t)
        return self._dissipation().item()

    def hessian(self, u: np.ndarray, v: np.ndarray, t: float) -> np.ndarray:
        self._set_state(u, t)
        self._v.dat.data_wo[:] = v
        (of_terms,) = self._second_variation()
        return self.pinned.cleared(of_terms + self.operators.gradient(v))

    def linearised_rate(self, u: np.ndarray, v: np.ndarray, t: float) -> np.ndarray:
        change_of_H = self.solve_mass(-self.hessian(u, v, t))
        self._set_state_and_field(u, t)
        self._v.dat.data_wo[:] = v
        self._change_of_H.dat.data_wo[:] = change_of_H
        if self.form.jump:
            # The jump is linear in u, so its change is the jump of v.
            self.form.lift_jump(v)
            self._change_of_jump.assign(self.form.jump.function)
            self.form.lift_jump(u)
        (load,) = self._linearised_right_hand_side()
        return self.solve_mass(load)

    def mass(self, v: np.ndarray) -> np.ndarray:
        self._v.dat.data_wo[:] = v
        (load,) = self._mass()
        return load.copy()

    def solve_mass(self, load: np.ndarray) -> np.ndarray:
        load = self.pinned.cleared(load)
        if self.pinned and self.space.quadrature != "nodal":
            return self.pinned.cleared(self._solve_each(self._pinned_mass_solvers, load))
        return self.solve_whole_mass(load)

    def solve_whole_mass(self, load: np.ndarray) -> np.ndarray:
        """Does what `solve_mass` would do if no node were pinned."""
        if self.space.quadrature == "nodal":  # The mass matrix is diagonal.
            return load / self.mass(np.ones_like(load))
        return self._solve_each(self._mass_solvers, load)

    def _solve_each(self, solvers: list[LoadSolver], load: np.ndarray) -> np.ndarray:
        """Returns what each sublattice's solver gives for its own part of a load."""
        parts = [solve(load[:, each.place.columns]) for solve, each in zip(solvers, self.form.sublattices)]
        return np.hstack([part.dat.data_ro for part in parts])

    def node_coefficients(self, t: float) -> NodeCoefficients:
        """Returns the coefficients at each node, under nodal quadrature. Nobody writes to the result's arrays."""
        self.form.set_time(t)
        (by_node,) = self._node_coefficients()
        weighted = by_node.reshape(-1, by_node.shape[1] // self.space.sublattices)
        mass = weighted[:, 0].copy()
        return NodeCoefficients.from_rows(mass, weighted[:, 1:].T / mass, self.pinned)

    def fused_stages(self, stages: np.ndarray, remainder: np.ndarray, error: np.ndarray) -> Stages | None:
        """Returns the backend's own stages for the rows of this `Tableau`, if it has any."""
        return None

    def _set_state(self, u: np.ndarray, t: float) -> None:
        self.form.set_time(t)
        self._u.dat.data_wo[:] = u

    def _set_state_and_field(self, u: np.ndarray, t: float) -> None:
        self._H.dat.data_wo[:] = self.field(u, t)
        self._set_state(u, t)

    def _vector_function(self, width: int) -> fd.Function:
        return fd.Function(fd.VectorFunctionSpace(self.space.mesh, self.space.scalar.ufl_element(), dim=width))

    # The Functions and the forms. Each is made when it is first needed, since most runs need only a few.

    @functools.cached_property
    def _u(self) -> fd.Function:
        return fd.Function(self.space.V)

    @functools.cached_property
    def _H(self) -> fd.Function:
        return fd.Function(self.space.V)

    @functools.cached_property
    def _v(self) -> fd.Function:
        return fd.Function(self.space.V)

    @functools.cached_property
    def _change_of_H(self) -> fd.Function:
        return fd.Function(self.space.V)

    @functools.cached_property
    def _change_of_jump(self) -> fd.Function:
        assert self.form.jump
        return fd.Function(self.form.jump.function.function_space())

    @functools.cached_property
    def _phi(self) -> fd.Argument:
        return fd.TestFunction(self.space.V)

    @functools.cached_property
    def _integrals(self) -> Functionals:
        energies = [self.form.term_energy(term, self._u) for term in self.form.terms]
        means = [field * self.space.dx for field in self.form.means(self._u).values()]
        return self.functionals([*energies, *means, 1 * self.space.dx])

    @functools.cached_property
    def _variation(self) -> LinearForm:
        return self.linear_form(self.form.variation(self._u, self._phi))

    @functools.cached_property
    def _second_variation(self) -> LinearForm:
        variation = self.form.variation(self._u, self._phi)
        return self.linear_form(fd.derivative(variation, self._u, self._v))

    @functools.cached_property
    def _right_hand_side(self) -> LinearForm:
        return self.linear_form(self.form.right_hand_side(self._u, self._H, self._phi))

    @functools.cached_property
    def _linearised_right_hand_side(self) -> LinearForm:
        motion = self.form.right_hand_side(self._u, self._H, self._phi)
        change = fd.derivative(motion, self._u, self._v) + fd.derivative(motion, self._H, self._change_of_H)
        if self.form.jump:
            change += fd.derivative(motion, self.form.jump.function, self._change_of_jump)
        return self.linear_form(change)

    @functools.cached_property
    def _dissipation(self) -> Functionals:
        return self.functionals([self.form.relaxation(self._u, self._H, self._H)])

    @functools.cached_property
    def _mass(self) -> LinearForm:
        return self.linear_form(self.form.inner(self._v, self._phi))

    @functools.cached_property
    def _mass_solvers(self) -> list[LoadSolver]:
        return [self.space.single.mass_solver(each.weight) for each in self.form.sublattices]

    @functools.cached_property
    def _pinned_mass_solvers(self) -> list[LoadSolver]:
        are_apart = ~self.pinned.is_free.reshape(-1, self.space.sublattices).T
        pairs = zip(self.form.sublattices, are_apart)
        return [self.space.single.mass_solver(each.weight, is_apart=is_apart) for each, is_apart in pairs]

    @functools.cached_property
    def _node_coefficients(self) -> LinearForm:
        form = self.form
        weighted = [each.weight * value for each in form.sublattices for value in (1, *spin_coefficients(form, each))]
        phi = fd.TestFunction(self._vector_function(len(weighted)).function_space())
        return self.linear_form(fd.dot(fd.as_vector(weighted), phi) * self.space.dx)
