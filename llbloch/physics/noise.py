"""Thermal noise, as a model asks for it."""

from dataclasses import dataclass

from ..support.coefficients import validate_keys
from .keys import NoiseKeys


@dataclass(frozen=True, eq=False, kw_only=True)
class Noise(NoiseKeys):
    """Thermal noise that balances the damping, so that the nodal values of u sample exp(−E/kT).

    Args:
        seed: The seed of the random numbers. By default one is drawn.
        kT: The thermal energy, for a Model. A Material has its `temperature` instead.
    """

    def __post_init__(self) -> None:
        validate_keys(self)
