"""The keys of [grains], and their checks. Nothing here imports Firedrake, so that a case is checked at once."""

from collections.abc import Mapping
from dataclasses import dataclass

from ..meshing.layout import Layout
from ..support.errors import InputError
from ..support.keys import key
from ..support.ranges import POSITIVE
from .keys import COUPLING, DIRECTIONS

#: As the spread of a direction, it makes all orientations equally likely.
RANDOM = "random"
#: A grain that is this many times as large as the sample was given in another unit.
LARGEST_GRAIN = 100
#: Lengths that differ by less than this fraction are equal.
ROUNDING = 1e-9


def check_spread(table: object) -> dict[str, float | str]:
    """Returns the spreads by key, each a float or `RANDOM`."""
    if not isinstance(table, dict):
        raise InputError("must be a table of relative standard deviations by key, as in { Tc = 0.03, axis = 2 }")
    return {name: _one_spread(name, value) for name, value in table.items()}


def _one_spread(name: str, value: object) -> float | str:
    if name in DIRECTIONS:
        if isinstance(value, str) and value.strip().lower() == RANDOM:
            return RANDOM
        most = 360
        unit = f'in degrees, or "{RANDOM}"'
    else:
        most = 1
        unit = "as a fraction, not a percentage"
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value <= most:
        raise InputError(f"{name}: must be a number from 0 to {most}, {unit}, but is {value!r:.60}")
    return float(value)


@dataclass(frozen=True, eq=False, kw_only=True)
class GrainKeys:
    """The keys of [grains], which are the arguments of `Grains`."""

    size: float = key(
        "The grains' mean diameter, in the units of `mesh.size`.", kind="number", unit="m", range=POSITIVE
    )
    seed: int = key("The seed of their shapes and of their values.", 0, kind="seed")
    J: float = key("The coupling between them, as in `[interfaces]`.", 0.0, kind="number", **COUPLING)
    spread: Mapping[str, float | str] | None = key(
        "Relative standard deviations by key, with `axis` and `cubic_axes` in degrees: `{ K = 0.05, axis = 2 }`. "
        'Either of those two may be `"random"`, which makes all orientations equally likely.',
        None,
        kind=check_spread,
    )
    columns: bool | None = key(
        "Whether they run through a 3D sample along z. By default they do in layers, "
        "or if it is no thicker than `size`.",
        None,
        kind="flag",
    )
    continuous: bool | None = key("As in `[interfaces]`, for the boundaries between them.", None, kind="flag")


def are_columns(grain: float, columns: bool | None, layout: Layout) -> bool:
    """Returns whether grains of the diameter `grain` run through the sample along z. `columns` is their key."""
    if layout.dim < 3:
        return False
    if columns is None:
        return bool(layout.layers or layout.outline.size[2] <= grain * (1 + ROUNDING))
    return columns


def check_grains(grain: float, columns: bool | None, layout: Layout | None) -> None:
    """Raises an InputError unless grains of the diameter `grain`, with their key `columns`, suit a layout.

    A mesh from a file has no layout.
    """
    if layout is None or layout.dim == 1:
        raise InputError(f"grains: need a 2D or 3D shape, not {'an interval' if layout else 'a file'}")
    if columns is not None and layout.dim < 3:
        raise InputError(f"grains.columns: belongs to a box or another 3D sample, not to the {layout.shape}; remove it")
    spacing = max(layout.steps[:2] if are_columns(grain, columns, layout) else layout.steps)
    if grain < spacing * (1 - ROUNDING):
        raise InputError(
            f"grains.size: is {grain:g}, which is smaller than the cells of {spacing:g}; "
            "refine the mesh, and give both sizes in one unit"
        )
    extent = layout.outline.size.max()
    if grain > LARGEST_GRAIN * extent:
        raise InputError(f"grains.size: is {grain:g}, but the whole sample {extent:g}; give both in one unit")
