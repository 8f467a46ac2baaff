"""What a run reports of a pair of sublattices in Garanin's equation."""

from typing import NamedTuple

from ..support.phrases import listed


class Ordering(NamedTuple):
    """How a pair of sublattices orders in mean field. `str` gives a sentence, and `_asdict` what JSON can store.

    Attributes:
        curie_point: The temperature, in K, above which both have no length.
        compensation_point: The one at which their moments cancel, or None if there is none.
        temperature: The material's own at t = 0, or None if that is a formula.
        lengths: The equilibrium length of each sublattice at that temperature, by name.
    """

    curie_point: float
    compensation_point: float | None
    temperature: float | None
    lengths: dict[str, float]

    def __str__(self) -> str:
        text = f"The pair's Curie point is {self.curie_point:.1f} K"
        if self.compensation_point is not None:
            text += f", and its compensation point {self.compensation_point:.1f} K"
        if self.lengths:
            lengths = listed([f"{length:.4f} for {name}" for name, length in self.lengths.items()])
            text += f". At {self.temperature:g} K its lengths are {lengths}"
        return text + "."
