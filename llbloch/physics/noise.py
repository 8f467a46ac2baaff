"""Thermal noise, as a model asks for it."""

from dataclasses import dataclass

from ..support.coefficients import validate_keys
from .keys import NoiseKeys


@dataclass(frozen=True, eq=False, kw_only=True)
class Noise(NoiseKeys):
    """The keys of a case file's [noise]. With it, the nodal values of u sample exp(−E/kT)."""

    def __post_init__(self) -> None:
        validate_keys(self)
