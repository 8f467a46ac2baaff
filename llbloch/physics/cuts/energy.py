"""The energy that a term such as DMI has on the cuts, where u jumps."""

import firedrake as fd
import numpy as np
from mpi4py import MPI
from ufl.core.expr import Expr

from ...space import Space
from ...support.changes import Dependencies
from ...support.errors import InputError
from ...support.internals import cell_nodes, fiat_element, interpolator
from ...support.sparse import Product, from_entries
from ..terms import Operator, Term
from .facets import CutFacets, nodes_on_facets
from .gradient import sensitivity

#: A vector that no symmetry makes special, at which an expression shows whether it is zero or linear.
GENERIC_U = (0.31, -0.53, 0.79)
#: A value below this fraction of the largest is a zero that rounding has blurred.
NEGLIGIBLE = 1e-10


class NormalPart:
    """A tensor field's last axis times the normal, at the nodes of some cut facets, as each facet's own cell has it."""

    def __init__(self, space: Space, facets: CutFacets, tensor: Expr) -> None:
        self.facets = facets
        self.comm = space.comm
        # At degree 1 this is the value at the cell's centre, which is what the cell's own integral uses.
        element = fd.FiniteElement("DG", space.mesh.ufl_cell(), space.degree - 1, variant="equispaced")
        tensors = fd.TensorFunctionSpace(space.mesh, element, shape=tensor.ufl_shape)
        self._interpolate = interpolator(tensor, fd.Function(tensors))
        self._places = cell_nodes(tensors)[facets.cell]
        self._shape = tensor.ufl_shape
        basis = fiat_element(fd.FunctionSpace(space.mesh, element))
        at_nodes = basis.tabulate(0, space.inside @ np.array(basis.ref_el.vertices))[(0,) * space.dim].T
        self._to_facet = at_nodes[nodes_on_facets(space)[facets.opposite]]

    def __call__(self) -> np.ndarray:
        """Returns the values [facet, node, the tensor's other axes]. It is collective."""
        in_cells = self._interpolate().dat.data_ro.reshape(-1, *self._shape)[self._places]
        values = np.einsum("fkd,fd...j,fj->fk...", self._to_facet, in_cells, self.facets.normal, optimize=True)
        largest = self.comm.allreduce(np.abs(in_cells).max(initial=0), op=MPI.MAX)
        return np.where(np.abs(values) <= NEGLIGIBLE * largest, 0, values)


def slope(term: Term, space: Space, u: Expr) -> Expr:
    """Returns the derivative of a term's density with respect to ∇u, where u is uniform. It is zero for exchange."""
    return sensitivity(lambda v: term.density(v, fd.grad(v)), space, u)


class CutEnergy(Operator):
    """The operator of a term with the density u·C:∇u. On each side of a cut, its energy per area is

        ½ u·C:((u_across − u) ⊗ n).

    For interfacial DMI the two sides add up to D (u₁z u₂·n − u₂z u₁·n), with n from side 1 to side 2.

    Args:
        space: The space on the cut mesh.
        facets: Where the term acts across the cut.
        term: The term. The energy counts as part of its own.
        weight: What every integral is weighted by.
    """

    #: The energy has either sign.
    convex = False

    def __init__(self, space: Space, facets: CutFacets, term: Term, weight: Expr) -> None:
        self.space = space
        self.facets = facets
        self.name = term.name
        self.components = space.V.value_size
        # At the unit vectors the slope gives C. The generic vector shows whether that is all there is to it.
        probes = [*np.eye(self.components), GENERIC_U]
        slopes = weight * fd.as_tensor([slope(term, space, fd.Constant(u)) for u in probes])
        #: What C is computed from.
        self.dependencies = Dependencies([slopes], space.comm)
        self._slopes = NormalPart(space, facets, slopes)
        self._product: Product | None = None

    def __call__(self, u: np.ndarray) -> np.ndarray:
        if self.dependencies.have_changed() or self._product is None:
            self._product = Product(self._matrix())
        return self._product(u)

    def _matrix(self) -> fd.PETSc.Mat:
        facets = self.facets
        # Entry [facet, k, l, a, b] couples component a of u at node k with component b of the jump at node l.
        blocks = np.einsum("fkl,fkab->fklab", facets.mass / 2, self._normal_coefficient())
        facet, k, l, a, b = np.nonzero(blocks)  # noqa: E741
        values = blocks[facet, k, l, a, b]
        width = self.components
        rows = np.tile(width * facets.nodes[facet, k] + a, 2)
        columns = np.concatenate([width * facets.across[facet, l] + b, width * facets.nodes[facet, l] + b])
        values = np.concatenate([values, -values])
        # The energy is uᵀBu with these entries, so the operator is B plus its transpose.
        entries = np.concatenate([rows, columns]), np.concatenate([columns, rows]), np.tile(values, 2)
        return from_entries(self.space.comm, width * self.space.owned, *entries)

    def _normal_coefficient(self) -> np.ndarray:
        """Returns C·n as [facet, node, component of u, component of the jump]."""
        slopes = self._slopes()
        coefficient = slopes[:, :, :-1]
        defect = slopes[:, :, -1] - np.einsum("a,fkab->fkb", GENERIC_U, coefficient)
        sizes = np.array([np.abs(defect).max(initial=0), np.abs(slopes).max(initial=0)])
        largest_defect, largest = self.space.comm.allreduce(sizes, op=np.maximum)
        if largest_defect > 100 * NEGLIGIBLE * largest:
            raise InputError(
                f"continuous: the term {self.name!r} cannot act across a cut, since the factor of ∇u in its density "
                "is not linear in u; set continuous = false"
            )
        return coefficient
