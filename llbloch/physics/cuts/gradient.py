"""The part of ∇u that lies on a cut: the jump of u, times the normal.

Each side takes half of it, with its own coefficients. A source sees it lifted into the cells along the cut, as in
discontinuous Galerkin methods (Bassi and Rebay, 1997), so that the source's UFL serves unchanged.
"""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl
from FIAT import create_quadrature
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from ...meshing.nodes import Nodes
from ...space import Space
from ...support.changes import Dependencies
from ...support.halo import HaloExchange
from ...support.internals import cell_nodes, fiat_element
from ...support.simplices import volumes
from .facets import CutFacets, nodes_on_facets


def with_gradient(function: Callable[[Expr], Expr], space: Space, u: Expr, gradient: Expr) -> Expr:
    """Returns function(u), with `gradient` wherever that differentiates u."""
    v = fd.Coefficient(space.V)
    return ufl.replace(expand_derivatives(function(v)), {ufl.grad(v): gradient, v: u})


def uses_gradient(function: Callable[[Expr], Expr], space: Space) -> bool:
    """Returns whether function(u) differentiates u."""
    marker = fd.Constant(np.zeros((space.V.value_size, space.dim)))
    expression = with_gradient(function, space, fd.Coefficient(space.V), marker)
    return Dependencies([expression], space.comm).involve([marker])


def sensitivity(function: Callable[[Expr], Expr], space: Space, u: Expr) -> Expr:
    """Returns the derivative of function(u) with respect to ∇u, where u is uniform."""
    gradient = ufl.variable(fd.Constant(np.zeros((space.V.value_size, space.dim))))
    return expand_derivatives(ufl.diff(with_gradient(function, space, u, gradient), gradient))


class LiftedJump:
    """A discontinuous tensor field G, to be added to ∇u.

    For each basis function φ of a cell, ⟨G, φ⟩ over the cell is the integral of ½ (u_across − u) ⊗ n φ over its cut
    facets, both under the space's own quadrature.
    """

    def __init__(self, space: Space, facets: CutFacets) -> None:
        self.facets = facets
        element = fd.FiniteElement("DG", space.mesh.ufl_cell(), space.full_degree, variant="equispaced")
        tensors = fd.TensorFunctionSpace(space.mesh, element, shape=(space.V.value_size, space.dim))
        self.function = fd.Function(tensors, name="lifted_jump")
        self._places = cell_nodes(tensors)[facets.cell]

        representers = _representers(space, Nodes(fd.FunctionSpace(space.mesh, element)).inside)
        on_facet = nodes_on_facets(space)[facets.opposite]
        volume = volumes(space.vertices[facets.cell])
        #: Maps the jumps at a facet's nodes to the values of G at its cell's nodes, but for the normal.
        self._lift = representers[on_facet].swapaxes(1, 2) @ facets.mass / (2 * volume[:, None, None])

        both_sides = np.stack([facets.nodes, facets.across])
        self._gather = HaloExchange(space.comm, space.owned, both_sides.ravel())
        self._sides = np.empty((*both_sides.shape, space.V.value_size))

    def update(self, u: np.ndarray) -> None:
        """Computes G from u at this rank's own nodes. It is collective."""
        self._gather.fetch(np.ascontiguousarray(u), self._sides.reshape(-1, u.shape[1]))
        own, across = self._sides
        lifted = self._lift @ (across - own)
        values = self.function.dat.data_wo.reshape(-1, *self.function.ufl_shape)
        values[self._places] = 0
        # A cell may have several facets on cuts.
        np.add.at(values, self._places, lifted[..., None] * self.facets.normal[:, None, None])


def _representers(space: Space, points: np.ndarray) -> np.ndarray:
    """Returns M⁻¹φ as [node, barycentric point], for the basis φ and the mass matrix M of a cell of volume 1."""
    element = fiat_element(space.scalar)
    values = (0,) * space.dim
    rule = create_quadrature(element.ref_el, 2 * space.full_degree)
    shapes = element.tabulate(0, rule.get_points())[values]
    mass = (shapes * rule.get_weights()) @ shapes.T / rule.get_weights().sum()
    if space.quadrature == "nodal":
        mass = np.diag(mass.sum(axis=1))
    return np.linalg.solve(mass, element.tabulate(0, points @ np.array(element.ref_el.vertices))[values])
