"""A vortex."""

import warnings
from dataclasses import dataclass

import numpy as np

from ...support.errors import AccuracyWarning, InputError
from .constants import Constants
from .keys import VortexKeys
from .part import ROUNDING, TexturedPart, unit
from .texture import Texture, around, perpendiculars, radial


@dataclass(frozen=True, kw_only=True)
class Vortex(VortexKeys, Texture):
    """A vortex, in which u circles about a core. `Vortex().on(model, space)` gives it as a Function.

    At a distance r from the core, the part of u/|u| along the axis is polarity · exp(−r²/(2 radius²)), after
    Feldtkeller and Thomas (1965). Its charge is polarity/2.

    Args:
        centre: Where the core is. By default it is the middle of the box around the sample.
        polarity: 1 if the core points along the axis, or −1.
        circulation: 1 if u circles anticlockwise about the axis, or −1.
        radius: That of the core. By default it is the exchange length √(A/K), where K is the sum of μ0 Ms²/2 and of
            any anisotropy that favours the plane.
        axis: The line of the core, which only a 3D mesh may turn away from z.
    """

    def across(self, sample: TexturedPart) -> np.ndarray:
        across = around(unit(self.axis), sample.space.dim)
        if (across.diagonal()[: sample.space.dim][sample.box.periodic] > ROUNDING).any():
            warnings.warn(
                "A single vortex is not periodic, so u jumps half a period away from its core, where antivortices "
                "will form. Give the vortex to a region or an island.",
                AccuracyWarning,
                stacklevel=4,
            )
        return across

    def profile(
        self, offsets: np.ndarray, constants: Constants, sample: TexturedPart
    ) -> tuple[np.ndarray, dict[str, float]]:
        axis = unit(self.axis)
        radius = self.radius or _core_radius(constants, axis)
        distances, outwards = radial(offsets)
        along = np.exp(-((distances / radius) ** 2) / 2)
        circling = np.sqrt(1 - along**2) * np.cross(axis, outwards)
        return self.polarity * along * axis + self.circulation * circling, {"radius": radius}


def _core_radius(constants: Constants, axis: np.ndarray) -> float:
    in_plane = np.mean([constants.anisotropy(direction) for direction in perpendiculars(axis)])
    hard_axis = max(constants.anisotropy(axis) - in_plane, 0.0)
    # Without the demagnetising field, the exchange length serves only where nothing else gives a size.
    K = hard_axis if constants.sides is None and hard_axis else hard_axis + constants.K_magnetostatic
    if not K:
        raise InputError("radius: is missing; give it, since the model has no easy plane that would size the core")
    return float(np.sqrt(constants.A / K))
