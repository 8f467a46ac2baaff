"""The layers of a sample, which a frame's meta.json lists so that pictures can mark them."""

from collections.abc import Sequence
from typing import NamedTuple


class StoredLayer(NamedTuple):
    """A stretch of a 1D sample that lies in one region, or a layer of a 3D stack.

    Attributes:
        name: That of the region, or "" for the cells of no region.
        low: Where it starts along the mesh's last axis.
        high: Where it ends.
        has_electrons: Whether its electrons have a temperature of their own.
    """

    name: str
    low: float
    high: float
    has_electrons: bool = False


def boundaries(layers: Sequence[StoredLayer]) -> list[float]:
    """Returns both ends of each layer."""
    return [end for layer in layers for end in (layer.low, layer.high)]
