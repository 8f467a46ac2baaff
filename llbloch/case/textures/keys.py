"""The keys of the textures, for the Python classes and for case files. Nothing here imports Firedrake."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...support.keys import PER_DIMENSION, VECTOR, key
from ...support.ranges import DIRECTION, POSITIVE, Range

NEEL = "neel"
BLOCH = "bloch"


def _no_sign(values: np.ndarray) -> str | None:
    if (np.abs(values) == 1).all():
        return None
    return "must be 1 or -1"


# What the declarations of several keys share.
POINT: dict[str, Any] = {"kind": "number", "shapes": PER_DIMENSION, "unit": "m"}
LENGTH: dict[str, Any] = {"kind": "number", "range": POSITIVE, "unit": "m"}
SIGN: dict[str, Any] = {"kind": "number", "range": Range("1 or -1", _no_sign)}
ARROW: dict[str, Any] = {"kind": "number", "shapes": VECTOR, "range": DIRECTION}
KIND: dict[str, Any] = {"kind": "choice", "choices": (NEEL, BLOCH)}


@dataclass(frozen=True, kw_only=True)
class VortexKeys:
    """The keys of a vortex, which are the arguments of `Vortex`."""

    centre: Sequence[float] | None = key("Where the core is.", None, **POINT)
    polarity: float = key("1 if the core points along `axis`, or -1.", 1.0, **SIGN)
    circulation: float = key("1 if u circles anticlockwise about `axis`, or -1.", 1.0, **SIGN)
    radius: float | None = key("That of the core.", None, **LENGTH)
    axis: Sequence[float] = key("The line of the core.", (0.0, 0.0, 1.0), **ARROW)


@dataclass(frozen=True, kw_only=True)
class SkyrmionKeys:
    """The keys of a skyrmion, which are the arguments of `Skyrmion`."""

    centre: Sequence[float] | None = key("Where the core is.", None, **POINT)
    polarity: float | None = key("1 if the core points along `axis`, or -1.", None, **SIGN)
    radius: float | None = key("That of the circle on which u is at right angles to `axis`.", None, **LENGTH)
    width: float | None = key("That of its wall.", None, **LENGTH)
    kind: str | None = key("`neel` or `bloch`.", None, **KIND)
    chirality: float | None = key("1 for the sense that a positive D favours, or -1.", None, **SIGN)
    axis: Sequence[float] = key("The line of the core.", (0.0, 0.0, 1.0), **ARROW)


@dataclass(frozen=True, kw_only=True)
class WallKeys:
    """The keys of a wall, which are the arguments of `Wall`."""

    centre: Sequence[float] | None = key("A point in the middle of the wall.", None, **POINT)
    normal: Sequence[float] | None = key(
        "The direction that leads through the wall.", None, kind="number", shapes=PER_DIMENSION, range=DIRECTION
    )
    domain: Sequence[float] | None = key("The direction of u before the wall.", None, **ARROW)
    width: float | None = key("The Δ of the profile tanh(s/Δ).", None, **LENGTH)
    kind: str | None = key("`neel` or `bloch`.", None, **KIND)
    chirality: float | None = key("1 for the sense that a positive D favours, or -1.", None, **SIGN)
    middle: Sequence[float] | None = key("The direction of u in the wall, instead of the last two.", None, **ARROW)
