"""A case's initial data: formulas, a texture, random directions, an OVF file or an earlier run, and regions' own."""

import warnings
from typing import Any, Literal

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..meshing.tiles import ROUNDING
from ..physics.model import Model
from ..space import Space
from ..support.coefficients import from_values
from ..support.errors import AccuracyWarning, InputError
from ..support.keys import keys
from ..support.parallel import everywhere
from .fields import CaseOnSpace, Part, evaluate, pointwise_coefficient
from .formulas import Formula
from .initial_files import from_file
from .meshes import Bounds
from .reader import CheckedCase
from .schema.initial import METRES, NamedTexture
from .textures.part import TexturedPart
from .textures.skyrmion import Skyrmion
from .textures.texture import Texture
from .textures.vortex import Vortex
from .textures.wall import Wall

#: A [material]'s u is clearly too long above the first. A relaxation mends its length, and so allows the second.
LONGEST = 1.05
LONGEST_BEFORE_RELAXING = 2.0
#: Nothing mends the length in a pinned region, which is clearly wrong if it is off by more than this fraction.
PINNED_LENGTH_SLACK = 0.02
#: A file or a texture is read into a space that is this many degrees higher, from which it is projected.
EXTRA_DEGREES = 2
#: A node moves this fraction of the way to its hint, which lies a thousandth of a cell away.
NUDGE = 1e3 * ROUNDING
#: No texture is left if all of u is within 60° of its mean. DMI tilts an edge by less, up to 40°.
UNIFORM_COSINE = 0.5
#: The class of each texture, by its name in a case.
TEXTURES: dict[str, type[Texture]] = {"vortex": Vortex, "skyrmion": Skyrmion, "wall": Wall}


def initial_data(on_space: CaseOnSpace, model: Model, bounds: Bounds | None) -> fd.Function:
    """Returns u as [initial] and the regions give it. It is collective.

    Args:
        on_space: The case and the space of u.
        model: Gives the equilibrium length, for `normalise`, and the sizes of textures. It is left at t = 0.
        bounds: Those of the mesh with its non-magnetic cells, if it has any.
    """
    model.time.assign(0.0)
    u = _from_initial_table(on_space, model, bounds)
    if on_space.case.starts:
        _start_regions(on_space, model, u.dat.data)
    if on_space.case.tables.initial.normalise:
        return model.normalised(u)
    _warn_of_length(on_space, u)
    _warn_of_pinned_length(on_space, model, u)
    return u


def _from_initial_table(on_space: CaseOnSpace, model: Model, bounds: Bounds | None) -> fd.Function:
    """Returns u as [initial] gives it, which is zero if it leaves u to the regions."""
    case = on_space.case
    space = on_space.space
    table = case.tables.initial
    is_interpolated = table.projection == "interpolate"
    if table.file and is_interpolated:
        return from_file(on_space, table.file, bounds)
    if table.file:
        finer = Space(space.mesh, space.full_degree + EXTRA_DEGREES)
        return space.project(from_file(CaseOnSpace(case, finer), table.file, bounds), table.projection)
    if table.u is None:
        return fd.Function(space.V, name="u")
    if isinstance(table.u, dict):
        return _from_texture(table.u, on_space, model)
    if isinstance(table.u, list) and not is_interpolated:
        return space.project(pointwise_coefficient(table.u, space.mesh, model.time), table.projection)
    # With NumPy, so that nothing is compiled.
    return from_values(space.V, _at_nodes(table.u, on_space))


def _from_texture(named: NamedTexture, on_space: CaseOnSpace, model: Model) -> fd.Function:
    """Returns the texture of [initial]. It is centred in the magnet, and sized for the regions that have no own u."""
    case = on_space.case
    space = on_space.space
    everything = np.arange(len(space.cells))
    parts = [part.cells for part in on_space.parts if part.name not in case.starts]
    cells = np.concatenate(parts) if parts else everything
    projection = case.tables.initial.projection
    source = space if projection == "interpolate" else Space(space.mesh, space.full_degree + EXTRA_DEGREES)
    u = from_values(source.V, _texture_at_nodes(named, "u", case, model, TexturedPart(source, cells, everything)))
    return u if source is space else space.project(u, projection)


def _texture_at_nodes(
    named: NamedTexture, key: str, case: CheckedCase, model: Model, sample: TexturedPart
) -> np.ndarray:
    """Returns a texture at this rank's own nodes. `key` is the one that names it."""
    ((name, given),) = named.items()
    texture_class = TEXTURES[name]
    arguments = dict(given)
    for argument, declaration in keys(texture_class).items():
        if declaration.unit and argument in given:
            arguments[argument] = _scaled(given[argument], case.tables.mesh.scale)
    with case.blame(f"{key}: {name}"):
        return texture_class(**arguments).at_nodes(model, sample)


def _scaled(length: Any, scale: float) -> float | list:
    """Returns a texture's length, or a list of them, in the units of the mesh's coordinates."""
    if isinstance(length, list):
        return [_scaled(entry, scale) for entry in length]
    if isinstance(length, str):
        return float(length.removesuffix(METRES))
    return scale * length


def warn_of_lost_textures(on_space: CaseOnSpace, relaxed: fd.Function) -> None:
    """Warns if u is all but uniform after relaxing, in a part that began with a texture. It is collective."""
    case = on_space.case
    space = on_space.space
    cells: dict[str, list[np.ndarray]] = {}
    for part in on_space.parts:
        has_own = part.name in case.starts
        start = case.starts[str(part.name)] if has_own else case.tables.initial.u
        if isinstance(start, dict):
            (name,) = start
            key = f"regions.{part.name}.u" if has_own else "initial.u"
            cells.setdefault(f"{name} of {key}", []).append(part.cells)

    with_halo = space.with_halo(relaxed.dat.data_ro)
    for texture, parts in cells.items():
        u = with_halo[space.cells[np.concatenate(parts)].ravel()]
        total = space.comm.allreduce(u.sum(axis=0))
        is_aligned = u @ total >= UNIFORM_COSINE * np.linalg.norm(u, axis=1) * np.linalg.norm(total)
        if everywhere(space.comm, is_aligned.all()):
            warnings.warn(
                f"Relaxing has removed the {texture}, which is no minimum of the energy here. Start without relaxing, "
                "or hold it, as a notch or pinned ends hold a wall.",
                AccuracyWarning,
                stacklevel=3,
            )


def _warn_of_length(on_space: CaseOnSpace, u: fd.Function) -> None:
    case = on_space.case
    if case.kind != "material":
        return
    lengths = np.linalg.norm(u.dat.data_ro, axis=1)
    longest = on_space.space.comm.allreduce(lengths.max(initial=0), op=max)
    limit = LONGEST if case.tables.relax is None else LONGEST_BEFORE_RELAXING
    if longest > limit:
        warnings.warn(
            f"The initial |u| reaches {longest:.3g}, but u is M/Ms. Set initial.normalise = true, or check the initial "
            "data and Ms.",
            AccuracyWarning,
            stacklevel=3,
        )


def _warn_of_pinned_length(on_space: CaseOnSpace, model: Model, u: fd.Function) -> None:
    space = on_space.space
    pinned = [part for part in on_space.parts if part.name in on_space.case.pinned]
    if on_space.case.kind != "material" or not pinned:
        return
    normal = model.normalised(space.random())
    lengths, normal_lengths = (np.linalg.norm(each.dat.data_ro_with_halos, axis=1) for each in (u, normal))
    is_off = np.abs(lengths - normal_lengths) > PINNED_LENGTH_SLACK * normal_lengths
    for part in pinned:
        if not everywhere(space.comm, not is_off[space.cells[part.cells]].any()):
            warnings.warn(
                f"regions.{part.name} is pinned, and so keeps an initial |u| that is not its equilibrium length. "
                "Set initial.normalise = true.",
                AccuracyWarning,
                stacklevel=3,
            )


def _at_nodes(start: list[float | Formula] | Literal["random"], on_space: CaseOnSpace) -> np.ndarray:
    """Returns an initial u at this rank's own nodes."""
    space = on_space.space
    if start == "random":
        return space.random(on_space.case.tables.initial.seed).dat.data_ro.copy()
    if not on_space.case.is_cut:
        return evaluate(start, space.nodes[: space.owned])
    return np.column_stack([evaluate(entry, _beside_cuts(entry, space)) for entry in start])


def _beside_cuts(entry: Formula | float, space: Space) -> np.ndarray:
    """Returns where each of this rank's own nodes reads a formula, so that a jump along a cut falls between its sides.

    A node whose cells all lie on one side of the jumps reads it just inside one of them. Others stay where they are.
    """
    points = space.nodes[: space.owned]
    if not (isinstance(entry, Formula) and entry.has_sides):
        return points

    # The sides that each cell has just inside each of its nodes.
    positions = space.inside @ space.vertices
    towards_centre = positions.mean(axis=1, keepdims=True) - positions
    just_inside = positions + ROUNDING * towards_centre
    sides = entry.sides(just_inside.reshape(-1, space.dim))

    # For each node and comparison, whether any of its cells is on the one side, and whether any is on the other.
    seen = np.zeros((len(space.nodes), 2 * sides.shape[1]))
    np.maximum.at(seen, space.cells.ravel(), np.hstack([sides, ~sides]))
    on_one, on_other = np.split(space.to_owners(seen, MPI.MAX) > 0, 2, axis=1)

    cells_agree = (on_one != on_other).all(axis=1)
    differs_from_cells = (on_one != entry.sides(points)).any(axis=1)
    anchors, hints = space.anchors()
    nudged = anchors + NUDGE * (hints - anchors)
    return np.where((cells_agree & differs_from_cells)[:, None], nudged, points)


def _start_regions(on_space: CaseOnSpace, model: Model, u: np.ndarray) -> None:
    """Writes the regions' own initial data into u.

    A node between regions takes the last one's, as a mean could be short. A pinned region keeps all of its nodes.
    """
    case = on_space.case
    space = on_space.space
    has_default = case.tables.initial.u or case.tables.initial.file
    with_own_start: dict[str, tuple[Part, int]] = {}
    claims = np.zeros((len(space.nodes), 1))
    # Ranked by their claims to a node that they share. Parts are in the order of the regions.
    ranked = sorted(on_space.parts, key=lambda part: part.name in case.pinned)
    for claim, part in enumerate(ranked, start=1):
        if part.name in case.starts or part.name in case.pinned:
            claims[space.cells[part.cells]] = claim
        if part.name is not None and part.name in case.starts:
            with_own_start[part.name] = part, claim
        elif not has_default:
            place = f"regions.{part.name}" if part.name else "a cell of no region"
            raise InputError(f"u is missing; {place} needs it")

    claims = space.to_owners(claims, MPI.MAX)[:, 0]
    for name, (part, claim) in with_own_start.items():
        start = case.starts[name]
        if isinstance(start, dict):
            sample = TexturedPart(space, part.cells, part.cells)
            values = _texture_at_nodes(start, f"regions.{name}.u", case, model, sample)
        else:
            values = _at_nodes(start, on_space)
        is_inside = claims == claim
        u[is_inside] = values[is_inside]
