"""A skyrmion."""

from dataclasses import dataclass

import numpy as np

from ...support.errors import InputError
from .constants import Constants
from .keys import BLOCH, NEEL, SkyrmionKeys
from .part import ROUNDING, TexturedPart, unit
from .texture import Texture, around, perpendiculars, radial

#: The ratios of radius to width among which the least energy is sought. They are 1% apart.
RATIOS = np.geomspace(0.02, 200, 926)
#: A skyrmion whose energy has no minimum has this ratio: a core that is uniform, within a wall of about that size.
PLAIN_RATIO = 3.0
#: The default radius is at most this fraction of the sample's narrowest side, which leaves room for the wall.
ROOM = 0.25
#: The energy is integrated to so many widths from the wall, on so many points.
TAIL = 12
POINTS = 100


@dataclass(frozen=True, kw_only=True)
class Skyrmion(SkyrmionKeys, Texture):
    """A skyrmion, whose core points against its surroundings. `Skyrmion().on(model, space)` gives it as a Function.

    At a distance r from the core, u is at the angle θ to the surroundings, after Wang, Yuan and Wang (2018):

        tan(θ/2) = sinh(radius/width) / sinh(r/width).

    Its charge is its polarity.

    Args:
        centre: Where the core is. By default it is the middle of the box around the sample.
        polarity: 1 if the core points along the axis, or −1. By default it is against the applied field, or else −1.
        radius: That of the circle on which u is at right angles to the axis.
        width: That of the wall. Both are by default those of least energy, for A, K, D and the applied field.
        kind: "neel" if the wall points along the radius, or "bloch" if it circles. By default it is Néel for
            interfacial DMI, between the two with both kinds of DMI, and else Bloch.
        chirality: 1 for the sense that a positive D favours, or −1. By default it is the sign of D.
        axis: The line of the core, which only a 3D mesh may turn away from z.
    """

    def across(self, sample: TexturedPart) -> np.ndarray:
        return around(unit(self.axis), sample.space.dim)

    def profile(
        self, offsets: np.ndarray, constants: Constants, sample: TexturedPart
    ) -> tuple[np.ndarray, dict[str, float]]:
        axis = unit(self.axis)
        field = constants.applied_field
        is_field_reversed = field @ axis < -ROUNDING * np.linalg.norm(field)
        core = (self.polarity or (1 if is_field_reversed else -1)) * axis
        radius, width = self._sizes(constants, core, sample)

        distances, outwards = radial(offsets)
        cosines, sines = _angle(distances / width, radius / width)
        neel, bloch = self._helicity(constants, axis)
        # These two are the senses that a positive D favours.
        neel_wall = -outwards if core[2] > 0 else outwards
        bloch_wall = np.cross(outwards, core)
        directions = -cosines * core + sines * (neel * neel_wall + bloch * bloch_wall)
        return directions, {"radius": radius, "width": width}

    def _helicity(self, constants: Constants, axis: np.ndarray) -> np.ndarray:
        """Returns the wall's Néel and Bloch parts, as a unit vector."""
        strengths = _dmi(constants, axis)
        if strengths.any() and not (self.kind or self.chirality):
            return strengths / np.linalg.norm(strengths)
        kind = self.kind or (NEEL if abs(strengths[0]) > abs(strengths[1]) else BLOCH)
        part = np.array([kind == NEEL, kind == BLOCH], dtype=float)
        return (self.chirality or np.sign(strengths @ part) or 1) * part

    def _sizes(self, constants: Constants, core: np.ndarray, sample: TexturedPart) -> tuple[float, float]:
        """Returns the radius and the width."""
        if self.radius and self.width:
            return self.radius, self.width
        A = constants.A
        D = float(np.linalg.norm(_dmi(constants, core)))
        K = float(np.mean([constants.barrier(-core, middle) for middle in perpendiculars(core)]))
        B = float(-constants.applied_field @ core)
        is_across = np.abs(core[: sample.space.dim]) < 1 - ROUNDING
        room = ROOM * sample.box.size[is_across].min()

        best = _least_energy(A, D, K, B, self.radius, self.width)
        if best and self.radius:
            return best
        if best:
            radius, width = best
            if radius <= room:
                return radius, self.width or min(width, room)
            return room, self.width or min(width, room / 2)

        # The skyrmion would shrink away, or grow until it met the edge.
        width = self.width or (np.sqrt(A / K) if K else 0.0)
        if self.radius:
            return self.radius, min(width or np.inf, self.radius / PLAIN_RATIO)
        if not (D or width):
            raise InputError("radius: is missing; give it, since there is neither DMI nor an easy axis to size it")
        half_a_helix = 2 * np.pi * A / D if D else 0.0
        would_grow = B < 0 or np.pi * D > 4 * np.sqrt(A * K)
        radius = min(half_a_helix if D and would_grow else PLAIN_RATIO * width, room)
        return radius, self.width or min(width or np.inf, radius / 2)


def _dmi(constants: Constants, axis: np.ndarray) -> np.ndarray:
    """Returns the D that favours a Néel wall, and the one that favours a Bloch wall, about a unit axis."""
    return np.array([constants.D_interfacial * abs(axis[2]), constants.D_bulk])


def _angle(distances: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """Returns cos θ and sin θ, for distances and a radius in units of the width, with no sinh to overflow."""
    with np.errstate(divide="ignore", over="ignore"):
        logarithm = distances - radius + np.log(np.expm1(-2 * distances) / np.expm1(-2 * radius))
        return np.tanh(logarithm), 1 / np.cosh(logarithm)


def _least_energy(
    A: float, D: float, K: float, B: float, radius: float | None, width: float | None
) -> tuple[float, float] | None:
    """Returns the radius and the width of the smallest skyrmion whose energy is a local minimum, if there is one.

    Either may be given. B is the applied field along the surroundings.
    """
    exchange, dmi, anisotropy, zeeman = np.array([_integrals(ratio) for ratio in RATIOS]).T
    cost = K * anisotropy + B * zeeman
    if radius:
        widths = radius / RATIOS
    elif width:
        widths = np.full(len(RATIOS), width)
    else:
        # The energy is a parabola in the width. Where that opens downwards, there is no minimum.
        widths = D * dmi / (2 * np.where(cost > 0, cost, np.nan))
    energies = A * exchange - D * dmi * widths + cost * widths**2

    inner = energies[1:-1]
    (minima,) = np.nonzero((inner < energies[:-2]) & (inner < energies[2:]))
    if not len(minima) or not (D or radius):
        return None
    best = minima[0] + 1
    return RATIOS[best] * widths[best], widths[best]


def _integrals(radius: float) -> list[float]:
    """Returns the factors of A, −D, K and B in the energy over 2π, for a width of 1."""
    # The points are spread evenly over the logarithm near the core, and evenly further out.
    first = max(radius - TAIL, ROUNDING * radius)
    steps = np.linspace(np.log(np.expm1(first)), radius + TAIL, POINTS)
    r = np.logaddexp(0, steps)
    areas = r * (steps[1] - steps[0]) * -np.expm1(-r)
    cosines, sines = _angle(r, radius)
    slopes = sines / np.tanh(r)
    densities = [slopes**2 + (sines / r) ** 2, slopes - sines * cosines / r, sines**2]
    # By parts, so that the uniform core needs no points.
    zeeman = areas @ (r / 2 * sines * slopes)
    return [*(areas @ density for density in densities), zeeman]
