"""A wall between two opposite domains."""

from dataclasses import dataclass

import numpy as np

from ...physics.keys import in_dimensions
from ...support.errors import InputError
from .constants import Constants
from .keys import BLOCH, NEEL, WallKeys
from .part import ROUNDING, TexturedPart, in_3d, unit
from .texture import Texture, perpendiculars

X, Y, Z = np.eye(3)
#: The search for an easy axis starts from the best of so many directions, which are about 15° apart.
TRIAL_DIRECTIONS = 100
#: In a periodic sample the walls of so many periods on either side count, which is enough for any wall that fits.
IMAGES = 10
#: Walls whose energies differ by less than this fraction count as equal, so that a few tilted grains decide nothing.
SAME_ENERGY = 0.01
#: A given `middle` must be at least this far from the domains' axis, as a sine.
LEAST_SINE = 0.01


@dataclass(frozen=True, kw_only=True)
class Wall(WallKeys, Texture):
    """A flat wall between two opposite domains. `Wall().on(model, space)` gives it as a Function.

    At a distance s along the normal, u/|u| = −tanh(s/width) domain + sech(s/width) middle. A sample that repeats along
    the normal gets a second wall of the same chirality, half a period away.

    Args:
        centre: A point in the wall. By default it is the middle of the box around the sample.
        normal: The direction that leads through the wall. By default it is along the box's longest side.
        domain: The direction of u before the wall. By default it is the easy axis, of the material and the shape.
        width: By default √(A/K), with the effective anisotropy K.
        kind: "neel" if u turns through the normal, or "bloch" if it turns about it.
        chirality: 1 for the sense that a positive D favours, or −1. By default both give the least energy.
        middle: The direction of u in the wall, instead of `kind` and `chirality`.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("kind", "chirality"):
            if self.middle is not None and getattr(self, name) is not None:
                raise InputError(f"{name} does not go with middle; remove one of the two")

    def across(self, sample: TexturedPart) -> np.ndarray:
        normal = self._normal(sample)
        return np.outer(normal, normal)

    def profile(
        self, offsets: np.ndarray, constants: Constants, sample: TexturedPart
    ) -> tuple[np.ndarray, dict[str, float]]:
        normal = self._normal(sample)
        domain = _easy_axis(constants, _longest_side(sample)) if self.domain is None else unit(self.domain)
        middle = self._middle(constants, domain, normal)
        width = self.width or _width(constants, domain, middle)

        period = _period(sample, normal)
        positions = period / 2 * np.arange(-2 * IMAGES, 2 * IMAGES + 1) if period else np.zeros(1)
        distances = offsets @ normal
        angles = np.full(len(offsets), np.pi / 2)
        for position in positions:
            angles += 2 * np.arctan(np.tanh((distances - position) / (2 * width)))
        return np.outer(np.cos(angles), domain) + np.outer(np.sin(angles), middle), {"width": width}

    def _normal(self, sample: TexturedPart) -> np.ndarray:
        if self.normal is None:
            return _longest_side(sample)
        return unit(in_dimensions("normal", self.normal, min(len(self.normal), sample.space.dim)))

    def _middle(self, constants: Constants, domain: np.ndarray, normal: np.ndarray) -> np.ndarray:
        """Returns the direction of u in the middle of the wall."""
        if self.middle is not None:
            middle = unit(self.middle)
            across = middle - (middle @ domain) * domain
            if np.linalg.norm(across) < LEAST_SINE:
                raise InputError(f"middle: lies along the domains, {domain.round(3).tolist()}; give one across them")
            return unit(across)

        kinds = _kinds(domain, normal)
        if self.kind and self.kind not in kinds:
            raise InputError("kind: a wall whose domains lie along its normal is of neither kind; give its middle")
        others = perpendiculars(domain)
        favoured = _favoured(constants, domain, normal)
        if self.kind:
            ways = [kinds[self.kind]]
        elif self.chirality:
            ways = list(kinds.values()) or [_with_positive_chirality(way, domain, normal) for way in others]
        else:
            ways = [*([unit(favoured)] if favoured.any() else []), *kinds.values(), *others]
        middles = [(self.chirality or np.sign(way @ favoured) or 1) * way for way in ways]
        energies = [_energy(constants, domain, middle, normal) for middle in middles]
        return middles[_first_least(energies, SAME_ENERGY)]


def _longest_side(sample: TexturedPart) -> np.ndarray:
    """Returns the axis of the box's longest side. Of equal ones, it is the first that does not repeat."""
    box = sample.box
    is_longest = box.size > (1 - ROUNDING) * box.size.max()
    is_open = is_longest & ~box.periodic
    return np.eye(3)[np.argmax(is_open if is_open.any() else is_longest)]


def _period(sample: TexturedPart, normal: np.ndarray) -> float:
    """Returns the period of the sample along the normal, or 0 if it does not repeat along it."""
    is_crossed = np.abs(normal) > ROUNDING
    period = in_3d(sample.box.periods)[is_crossed].sum()
    if period and is_crossed.sum() > 1:
        raise InputError("normal: a slanted wall does not repeat as the sample does; give a normal along an axis")
    return period


def _first_least(energies: list[float], tolerance: float = ROUNDING) -> int:
    """Returns the place of the least energy. Of those within a relative tolerance of it, it is the first."""
    values = np.array(energies)
    return int(np.argmax(values <= values.min() + tolerance * np.abs(values).max()))


def _easy_axis(constants: Constants, longest_side: np.ndarray) -> np.ndarray:
    """Returns the direction of least energy, with its largest entry positive. Of several, an axis is preferred."""
    from scipy.optimize import minimize  # Here, since it is slow to import.

    # A Fibonacci spiral covers the upper half of the sphere evenly.
    heights = (np.arange(TRIAL_DIRECTIONS) + 0.5) / TRIAL_DIRECTIONS
    turns = np.pi * (1 + np.sqrt(5)) * np.arange(TRIAL_DIRECTIONS)
    radii = np.sqrt(1 - heights**2)
    trials = np.column_stack([radii * np.cos(turns), radii * np.sin(turns), heights])
    energies = np.array([constants.energy(trial) for trial in trials])
    spread = np.ptp(energies)
    if spread <= ROUNDING * np.abs(energies).max():
        return longest_side

    def relative_energy(vector: np.ndarray) -> float:
        return (constants.energy(unit(vector)) - energies.min()) / spread

    found = unit(minimize(relative_energy, trials[energies.argmin()], jac="3-point", tol=ROUNDING**1.5).x)
    largest = _first_least(list(-np.abs(found)))
    candidates = [longest_side, Z, Y, X, np.sign(found[largest]) * found]
    return candidates[_first_least([1 + relative_energy(candidate) for candidate in candidates])]


def _interfacial(domain: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Returns the vector g for which interfacial DMI gives a wall the energy −π D g·middle."""
    in_plane = normal - normal[2] * Z
    return (domain @ in_plane) * Z - domain[2] * in_plane


def _favoured(constants: Constants, domain: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Returns the vector g for which both kinds of DMI give a wall the energy −π g·middle."""
    return constants.D_interfacial * _interfacial(domain, normal) + constants.D_bulk * np.cross(normal, domain)


def _with_positive_chirality(middle: np.ndarray, domain: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Returns `middle`, or its opposite if a positive interfacial D favours that."""
    return -middle if middle @ _interfacial(domain, normal) < -ROUNDING else middle


def _kinds(domain: np.ndarray, normal: np.ndarray) -> dict[str, np.ndarray]:
    """Returns the middle of each kind of wall, with a chirality of 1. A head-to-head wall is of neither kind."""
    bloch = np.cross(normal, domain)
    if np.linalg.norm(bloch) < ROUNDING:
        return {}
    neel = unit(np.cross(domain, bloch))
    return {BLOCH: unit(bloch), NEEL: _with_positive_chirality(neel, domain, normal)}


def _energy(constants: Constants, domain: np.ndarray, middle: np.ndarray, normal: np.ndarray) -> float:
    """Returns a wall's energy per area, 4√(AK) − πD, by which its kinds are ranked."""
    K = constants.barrier(domain, middle)
    favoured = _favoured(constants, domain, normal)
    if constants.sides is not None and K and not favoured.any():
        # A Néel wall is charged, as a slab of its own width is. With DMI that does not decide the kind.
        slab = constants.sides.copy()
        slab[np.abs(normal).argmax()] = np.pi * np.sqrt(constants.A / K)
        K += constants.shape_energy((middle @ normal) * normal, slab)
    return float(4 * np.sqrt(constants.A * K) - np.pi * favoured @ middle)


def _width(constants: Constants, domain: np.ndarray, middle: np.ndarray) -> float:
    K = constants.barrier(domain, middle)
    if not K:
        raise InputError(
            f"width: is missing; give it, since no anisotropy holds the domains along {domain.round(3).tolist()}"
        )
    return float(np.sqrt(constants.A / K))
