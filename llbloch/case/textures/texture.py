"""What all textures share: the way from a Model to a Function, and the checks of their sizes."""

import warnings
from abc import ABC, abstractmethod

import firedrake as fd
import numpy as np

from ...meshing.cells import cells_in, subdomains
from ...physics.pair import AnyModel, Pair
from ...space import Space
from ...support.coefficients import from_values, validate_keys
from ...support.errors import AccuracyWarning, InputError
from ...support.parallel import everywhere
from .constants import Constants, at_equilibrium_length, constants_in, equilibrium_lengths
from .part import UNITS, Core, TexturedPart, unit

#: A size that is this many times the magnet's, or this many times less than a cell's, was given in another unit.
WRONG_UNIT = 1e3
#: A texture is resolved if its nodes are at most this many of its sizes apart, as for the material's own lengths.
WIDEST_SPACING = 1.001
#: An axis with less than this part across a direction is too close to it to give a perpendicular.
LEAST_PART = 0.5


class Texture(ABC):
    """An initial state that takes its defaults from the material and from the sample."""

    def __post_init__(self) -> None:
        centre = getattr(self, "centre", None)
        if isinstance(centre, int | float):
            object.__setattr__(self, "centre", [centre])
        validate_keys(self)

    def on(self, model: AnyModel, space: Space, region: int | None = None) -> fd.Function:
        """Returns the texture as a Function in `space.V`, with the equilibrium length at t = 0. It is collective.

        Args:
            model: Gives the sizes, the sense of turning and the length. It is left at t = 0. The first sublattice of a
                Pair has the texture, and the second is opposite to it where J < 0.
            space: The space of u.
            region: The subdomain whose centre and material count, in place of the whole magnet's. The texture still
                has values at all nodes.
        """
        cells = np.arange(len(space.cells))
        if region is not None:
            present = subdomains(space.mesh)
            if region not in present:
                raise InputError(f"region: the mesh has no subdomain {region!r}; it has {present or 'none'}")
            cells = cells_in(space.mesh, region)
        first, *others = model.sublattices
        u = self.at_nodes(model, TexturedPart(space.single, cells, cells), first)
        if isinstance(model, Pair):
            second = model.order_at_nodes(space)[:, None] * u
            u = np.hstack([u, at_equilibrium_length(second, model.sublattices[others[0]], space)])
        return from_values(space.V, u)

    def at_nodes(self, model: AnyModel, sample: TexturedPart, sublattice: str = "") -> np.ndarray:
        """Returns the u of one sublattice at this rank's own nodes. It is collective."""
        space = sample.space
        model.set_time(0.0)
        lengths = equilibrium_lengths(model.sublattices[sublattice], space)
        if everywhere(space.comm, not space.with_halo(lengths[:, None])[space.cells[sample.cells]].any()):
            raise InputError("has no length, since the magnet starts above its Curie point; start colder, or give u")

        across = self.across(sample)
        centre = sample.centre(getattr(self, "centre", None), across)
        core = sample.core(centre, across)
        # No single grain stands for a granular material.
        constants = constants_in(model, space, sample.cells if model.grains else core.cells, sublattice)
        offsets = sample.offsets(space.nodes[: space.owned], centre) @ across
        directions, sizes = self.profile(offsets, constants, sample)
        self._check_sizes(sizes, core, space)
        return lengths[:, None] * directions

    @abstractmethod
    def across(self, sample: TexturedPart) -> np.ndarray:
        """Returns the 3×3 projection onto the directions in which the texture varies."""

    @abstractmethod
    def profile(
        self, offsets: np.ndarray, constants: Constants, sample: TexturedPart
    ) -> tuple[np.ndarray, dict[str, float]]:
        """Returns the unit vectors at some offsets [point, axis] from the core, and the sizes by their keys."""

    def _check_sizes(self, sizes: dict[str, float], core: Core, space: Space) -> None:
        name = type(self).__name__.lower()
        extent = space.box.size.max()
        for key, size in sizes.items():
            is_plausible = core.spacing / WRONG_UNIT < size < WRONG_UNIT * extent
            if getattr(self, key) is not None and not is_plausible:
                raise InputError(
                    f"{key}: is {size:.3g}, but the magnet is {extent:.3g} long, with nodes {core.spacing:.3g} apart; "
                    f"{UNITS}"
                )

        smallest = min(sizes, key=sizes.__getitem__)
        largest = max(sizes, key=sizes.__getitem__)
        # The core of a vortex in a ring lies in the hole, and so needs no cells.
        is_in_magnet = core.gap < sizes[largest]
        if is_in_magnet and core.spacing > WIDEST_SPACING * sizes[smallest]:
            warnings.warn(
                f"The {name}'s {smallest} is {sizes[smallest]:.3g}, but the nodes there are {core.spacing:.3g} apart, "
                "so it may stick to the mesh or vanish. Refine the mesh.",
                AccuracyWarning,
                stacklevel=4,
            )
        if sizes[largest] > extent / 2:
            warnings.warn(
                f"The {name}'s {largest} is {sizes[largest]:.3g}, so it does not fit into the magnet, which is "
                f"{extent:.3g} long. Give a smaller {largest}, or enlarge the magnet.",
                AccuracyWarning,
                stacklevel=4,
            )


def around(axis: np.ndarray, dim: int) -> np.ndarray:
    """Returns the projection onto the plane about the unit axis of a vortex or a skyrmion."""
    if dim == 1:
        raise InputError("needs a 2D or a 3D mesh; a 1D one can have a wall")
    if dim == 2 and axis[:2].any():
        raise InputError("axis: must be along z on a 2D mesh")
    return np.eye(3) - np.outer(axis, axis)


def radial(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the lengths [point, 1] of some offsets, and their directions. That of a zero is zero."""
    distances = np.linalg.norm(offsets, axis=1, keepdims=True)
    return distances, offsets / np.where(distances > 0, distances, 1)


def perpendiculars(direction: np.ndarray) -> list[np.ndarray]:
    """Returns the directions of the parts of x, y and z that are at right angles to a unit vector."""
    parts = np.eye(3) - np.outer(direction, direction)
    return [unit(part) for part in parts if np.linalg.norm(part) > LEAST_PART]
