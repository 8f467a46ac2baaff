"""A laser, and the power that its light leaves at each node of a heat equation. docs/laser.md has the formula."""

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from ..meshing.cells import cells_in
from ..space import Space
from ..support.changes import Dependencies
from ..support.coefficients import Coefficient, as_ufl, cellwise_space, numbers, validate_keys
from ..support.errors import AccuracyWarning, InputError
from ..support.internals import Assembler, interpolator
from ..support.keys import keys
from ..support.parallel import together
from ..support.ranges import place
from ..support.simplices import extents, kd_tree, volumes
from .heat_keys import HeatKeys, LaserKeys, check_laser
from .lookups import Schedule
from .optics import Fates, in_depth, in_film

#: A pulse is exp(−SHARPNESS (Δt/duration)²), which makes the duration its full width at half height.
SHARPNESS = 4 * math.log(2)
#: It ends so many durations from its peak, where 1e-12 of its energy is left.
PULSE_REACH = 3
#: The heat's steps land at these times, in durations from each peak. So they miss no pulse, however long the run.
LANDMARKS = np.array([-PULSE_REACH, -2, -1, -0.5, 0, 0.5, 1, 2, PULSE_REACH])
#: Gauss points and weights on (−1, 1), which integrate a pulse between two landmarks to 1e-7 of its energy.
TIME_RULE = np.polynomial.legendre.leggauss(5)
#: A spot ends so many radii from its centre, where 4e-6 of its energy is left.
SPOT_REACH = 2.5
#: The degree of the quadrature for the spot. It gives the energy to about 1e-4 on cells as wide as the radius.
SPOT_DEGREE = 6
#: In one step a spot moves by at most this many radii, or gaps to the sample, so that it cannot jump over that.
LONGEST_MOVE = 0.5
#: A step is not halved for that below this many durations, since the spot may jump.
SHORTEST_STEP = 1e-6
#: The checks follow a moving spot at about so many times in all, and at no fewer than the landmarks.
TRACK_SAMPLES = 400
#: A share of the light below this counts as none.
FAINT = 1e-6
#: The period, in m, of an axis that has none.
NO_PERIOD = 1e9
#: Up to the first of these radii, in periods, a spot loses under 0.1%. From the second it is uniform to 0.5%.
FITTING_SPOT, UNIFORM_SPOT = 0.3, 10


@dataclass(frozen=True, eq=False, kw_only=True)
class Laser(LaserKeys):
    """Pulses of light for a `Heat`, with the keys of a case file's [laser]. For each pulse the surface receives

        fluence · exp(−2 |x − centre|²/radius²) · exp(−4 ln 2 (t − time)²/duration²) · √(4 ln 2/π)/duration.

    The light comes from vacuum, and enters at the low end of x in 1D and of z in 3D.

    Args:
        wavelength: That in vacuum, in m.
        fluence: The energy of each pulse per area of the surface at the spot's centre, in J/m².
        duration: A pulse's full width at half height, in s.
        time: That of its peak in s, or a sequence of them for a train.
        radius: The spot's, in m. By default the light is uniform.
        centre: The spot's x and y, in m, each a number or a UFL expression in the time. By default the mesh's middle.
        angle: From the normal, in degrees.
        polarisation: "p" or "s".
    """

    def __post_init__(self) -> None:
        validate_keys(self)
        check_laser(self)
        for name, key in keys(self).items():
            if key.kind == "number" and isinstance(getattr(self, name), Expr):
                raise InputError(f"{name}: must be a number. A Laser with another one compiles nothing")
        peaks = numbers(list(self.time) if isinstance(self.time, range) else self.time)
        if peaks is None or peaks.ndim > 1 or peaks.size == 0 or not np.isfinite(peaks).all():
            raise InputError(f"time: must be a finite number or a list of them, but is {self.time!r}")
        if self.centre is not None and extract_domains(as_ufl(self.centre)):
            raise InputError("centre: is one point at each time, so it may hold only numbers and Constants")


class Shares(NamedTuple):
    """What becomes of the light that meets a sample. The three shares add up to 1."""

    reflected: float
    absorbed: float
    #: What leaves the mesh at its far end.
    transmitted: float
    #: The part of `absorbed` in each region, by its name, or by its subdomain number if it has none.
    regions: dict[str, float]

    def __str__(self) -> str:
        by_region = ", ".join(f"{name} {share:.2%}" for name, share in self.regions.items())
        absorbed = f"{self.absorbed:.2%} is absorbed" + (f" ({by_region})" if by_region else "")
        return f"Of the light, {self.reflected:.2%} is reflected, {absorbed} and {self.transmitted:.2%} is transmitted."


class Pulses:
    """A laser's intensity at the spot's centre against time.

    Attributes:
        peaks: The times of the pulses, in order.
        outline: A table of the intensity at the landmarks, from which the steps are planned.
    """

    def __init__(self, laser: Laser) -> None:
        self.peaks = np.sort(np.ravel(laser.time).astype(float))
        self.duration = laser.duration
        self._highest = laser.fluence * math.sqrt(SHARPNESS / math.pi) / laser.duration
        landmarks = self.around_peaks(LANDMARKS)
        self.outline = Schedule(landmarks, np.array([self.intensity(t) for t in landmarks]))

    def around_peaks(self, offsets: np.ndarray) -> np.ndarray:
        """Returns the times that lie these many durations from any peak, in order."""
        return np.unique(np.add.outer(self.peaks, offsets * self.duration))

    def intensity(self, t: float) -> float:
        """Returns it in W/m²."""
        reach = PULSE_REACH * self.duration
        first, last = np.searchsorted(self.peaks, [t - reach, t + reach])
        offsets = (t - self.peaks[first:last]) / self.duration
        return self._highest * float(np.exp(-SHARPNESS * offsets**2).sum())

    def quadrature(self, start: float, end: float) -> Iterator[tuple[float, float]]:
        """Yields times between two others, each with its part of the fluence that arrives between those."""
        landmarks = self.outline.times
        edges = [start, *landmarks[np.searchsorted(landmarks, start) : np.searchsorted(landmarks, end)], end]
        for low, high in zip(edges, edges[1:]):
            for point, weight in zip(*TIME_RULE):
                t = (low + high) / 2 + point * (high - low) / 2
                if fluence := weight * (high - low) / 2 * self.intensity(t):
                    yield t, fluence


def _warn_of_cut_spot(radius: float, periods: np.ndarray) -> None:
    """Warns of a spot that neither fits into a period, nor is so wide that it is uniform over one."""
    for period in periods[periods > 0]:
        if FITTING_SPOT * period < radius < UNIFORM_SPOT * period:
            kept = math.erf(period / (math.sqrt(2) * radius))
            warnings.warn(
                f"laser.radius is {radius:g} m, but the sample repeats every {period:g} m. The spot is cut off half a "
                f"period from its centre, and {1 - kept:.1%} of its energy with it.",
                AccuracyWarning,
                stacklevel=3,
            )
            return


class Spot:
    """A laser's intensity over the surface, relative to that at the centre. Making one is collective.

    Attributes:
        centre: Its x and y as UFL, which may depend on the time.
        profile: The relative intensity as UFL, around the place that `move_to` has given.
    """

    def __init__(self, laser: Laser, space: Space, time: fd.Constant) -> None:
        if laser.radius and space.dim == 1:
            raise InputError("laser.radius: a 1D stack has no width, and lies at the spot's centre; remove the key")
        self.radius = laser.radius or math.inf
        self._space = space
        self._time = time
        box = space.box
        self._low = box.low[:2]
        self._periods = box.periods[:2]
        _warn_of_cut_spot(self.radius, self._periods)
        middle = (box.low + box.high)[:2] / 2
        self.centre = as_ufl(middle if laser.centre is None else laser.centre)

        # The form holds only numbers, so that no formula for the centre compiles anything.
        self._place = fd.Constant(middle)
        self.profile = as_ufl(1.0)
        if space.dim > 1:
            x = fd.SpatialCoordinate(space.mesh)
            periods = fd.Constant(np.where(self._periods > 0, self._periods, NO_PERIOD))
            distances = [abs(x[axis] - self._place[axis]) for axis in range(2)]
            # Across a periodic seam, the nearer way counts.
            square = sum(fd.min_value(distance, period - distance) ** 2 for distance, period in zip(distances, periods))
            self.profile = fd.exp(-fd.Constant(2 / self.radius**2) * square)

    def at(self, t: float) -> np.ndarray:
        """Returns the centre at the time t."""
        now = float(self._time)
        self._time.assign(t)
        try:
            centre = np.array([float(coordinate) for coordinate in self.centre])
        except (ArithmeticError, ValueError, TypeError):
            centre = np.array([math.nan])
        finally:
            self._time.assign(now)
        if not np.isfinite(centre).all():
            raise InputError(f"laser.centre: is not finite at t = {t:g}; check its formulas")
        return centre

    def room(self, centres: np.ndarray) -> float:
        """Returns the radius, or the gap between the sample and the spot at these centres, if that is wider."""
        low, high = self._space.bounds
        centres = self._in_box(centres)
        distances = np.maximum(low[:2] - centres, centres - high[:2]).max(axis=1)
        return max(self.radius, distances.min() - SPOT_REACH * self.radius)

    def move_to(self, centre: np.ndarray) -> None:
        """Puts the profile around a centre."""
        self._place.assign(self._in_box(centre))

    def require_resolved(self, centres: np.ndarray, absorbs: np.ndarray) -> None:
        """Refuses cells that are too wide for the spot, among those that absorb near these centres. It is collective.

        Cells may be as wide as the radius, plus half of their distance from the centre.
        """
        vertices = self._space.vertices[absorbs, :, :2]
        widths = extents(vertices)
        middles = vertices.mean(axis=1)
        reaches = np.linalg.norm(vertices - middles[:, None], axis=2).max(axis=1)
        distances, _ = kd_tree(self._in_box(centres)).query(middles)
        gaps = np.maximum(distances - reaches, 0)
        # A cell that is just as wide may be wider by rounding.
        is_too_wide = (gaps < SPOT_REACH * self.radius) & (widths > (1 + FAINT) * self.radius + gaps / 2)
        with together(self._space.comm):
            if is_too_wide.any():
                cell = np.argmax(widths * is_too_wide)
                raise InputError(
                    f"laser.radius: is {self.radius:.3g} m, but the spot falls on a cell that is {widths[cell]:.3g} m "
                    f"wide, at {place(middles[cell])}; make the cells there no wider than the radius"
                )

    def _in_box(self, points: np.ndarray) -> np.ndarray:
        is_periodic = self._periods > 0
        wrapped = self._low + (points - self._low) % np.where(is_periodic, self._periods, 1)
        return np.where(is_periodic, wrapped, points)


class Light:
    """A laser on the mesh of a heat equation. Making one and its methods are collective.

    The power at the nodes is the pulses' intensity times a vector, which is assembled anew only when the spot has
    moved. So no form holds the laser's times, and another laser compiles nothing.

    Args:
        laser: The laser.
        space: Linear elements, with the thickness of a 2D film.
        index: The refractive index [n, k] over the mesh.
        heated: Which temperatures take the light in each of this rank's own cells, as [cell, temperature].
        time: The Constant that the formulas use for t.

    Attributes:
        coefficients: The expressions that it depends on.
    """

    def __init__(self, laser: Laser, space: Space, index: Coefficient, heated: np.ndarray, time: fd.Constant) -> None:
        if space.dim == 2 and not space.section:
            raise InputError("laser: a 2D film absorbs the light within its thickness; give mesh.thickness")
        self.laser = laser
        self.space = space
        self.pulses = Pulses(laser)
        self.spot = Spot(laser, space, time)
        self._heated = heated
        self._index = as_ufl(index)
        self.coefficients = [self._index, self.spot.centre]
        self._dependencies = Dependencies(self.coefficients, space.comm, ignoring=[time])
        if Dependencies([self._index], space.comm).involve([time]):
            raise InputError("refractive_index: cannot depend on the time")

        width = heated.shape[1]
        self._dx = fd.dx(space.mesh, degree=SPOT_DEGREE)
        self._density = fd.Function(fd.VectorFunctionSpace(space.mesh, "DG", 0, dim=width))
        test = fd.TestFunction(fd.VectorFunctionSpace(space.mesh, "CG", 1, dim=width))
        self._assembler = Assembler(self.spot.profile * fd.dot(self._density, test) * self._dx)
        self._absorb()

    def catch_up(self) -> None:
        """Follows the Constants and Functions that a program has changed."""
        if self._dependencies.have_changed():
            self._absorb()

    def power(self, t: float) -> np.ndarray | float:
        """Returns the power that each temperature takes at this rank's own nodes, as one long vector."""
        intensity = self.pulses.intensity(t)
        if not intensity:
            return 0.0
        self._follow_spot(t)
        return intensity * self._load

    def energy(self, start: float, end: float) -> float:
        """Returns what the sample absorbs between two times, with its thickness or its area, if it has one."""
        energy = 0.0
        for t, fluence in self.pulses.quadrature(start, end):
            self._follow_spot(t)
            energy += fluence * self._total_load
        return energy * (self.space.section or 1)

    def shortened(self, t: float, step: float) -> float:
        """Returns a step from t, halved until the spot does not move far in it. It must pass no landmark."""
        if not self.laser.radius or not self.pulses.intensity(t + step / 2):
            return step
        while True:
            # Its ends are left out, since the spot may jump there.
            track = np.array([self.spot.at(t + step * (1 + point) / 2) for point in TIME_RULE[0]])
            move = np.ptp(track, axis=0).max()
            if move <= LONGEST_MOVE * self.spot.room(track) or step < SHORTEST_STEP * self.laser.duration:
                break
            step /= 2
        if move:  # The first survey of a fast spot may have passed over some cells.
            self.spot.require_resolved(track, self._absorbs)
        return step

    def shares(self, names: Mapping[int, str]) -> Shares:
        """Returns the shares of all pulses together. `names` has those of the regions, by subdomain number."""
        mesh = self.space.mesh
        by_cell = np.array(self._fates) * self._exposures
        absorbed_in = [by_cell[0, cells_in(mesh, number)].sum() for number in names]
        sums = self.space.comm.allreduce(np.array([*by_cell.sum(axis=1), *absorbed_in]))
        # What does not absorb may seem to by rounding.
        shares = np.maximum(sums / sums[: len(by_cell)].sum(), 0)
        absorbed, reflected, transmitted, *of_regions = shares.tolist()
        return Shares(reflected, absorbed, transmitted, regions=dict(zip(names.values(), of_regions)))

    def _absorb(self) -> None:
        """Finds what each cell absorbs, and checks the spot against the mesh."""
        self._fates = self._find_fates()
        self._density.dat.data_wo.reshape(self._heated.shape)[:] = self._fates.absorbed[:, None] * self._heated
        depths = self.space.section if self.space.dim == 2 else np.ptp(self.space.vertices[:, :, -1], axis=1)
        self._absorbs = self._fates.absorbed * depths > FAINT
        #: The centre for which `_load` was assembled.
        self._loaded_at: np.ndarray | None = None
        #: Each cell's volume, weighted with the light that it gets.
        self._exposures = volumes(self.space.vertices)
        if self.laser.radius:
            self._survey_spot()

    def _find_fates(self) -> Fates:
        """Returns those of this rank's own cells. Rank 0 finds them, since a column may pass through many ranks."""
        space = self.space
        by_cell = fd.Function(cellwise_space(space.mesh, shape=(2,)))
        n, k = interpolator(self._index, by_cell)().dat.data_ro.T
        parts = space.comm.gather((n + 1j * k, space.vertices))
        by_rank = None
        with together(space.comm):
            if parts:
                indices, vertices = (np.concatenate(arrays) for arrays in zip(*parts))
                _check_indices(indices)
                if space.dim == 2:
                    fates = in_film(self.laser, indices, float(space.section or 0))
                else:
                    fates = in_depth(self.laser, indices, vertices)
                ends = np.cumsum([len(own) for own, _ in parts])
                by_rank = np.split(np.array(fates), ends[:-1], axis=1)
        return Fates(*space.comm.scatter(by_rank))

    def _survey_spot(self) -> None:
        """Follows the spot through the pulses, to check the cells under it and to weight them with its light."""
        space = self.space
        count = max(len(LANDMARKS), TRACK_SAMPLES // len(self.pulses.peaks))
        times = self.pulses.around_peaks(np.linspace(-PULSE_REACH, PULSE_REACH, count))
        # A formula need not have a value before the run.
        times = np.unique(np.maximum(times, 0))
        track = np.array([self.spot.at(t) for t in times])
        self.spot.require_resolved(track, self._absorbs)

        # Of the centres that are close together, one stands for all.
        rounded = np.round(track / (LONGEST_MOVE * self.spot.radius))
        _, firsts, groups = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
        weights = np.bincount(groups.ravel(), [self.pulses.intensity(t) for t in times])
        if not weights.any():
            return
        in_cells = Assembler(self.spot.profile * fd.TestFunction(cellwise_space(space.mesh, ())) * self._dx)
        exposures = np.zeros(len(space.cells))
        for centre, weight in zip(track[firsts], weights / weights.sum()):
            self.spot.move_to(centre)
            exposures += weight * in_cells.assemble().dat.data_ro
        brightest = space.comm.allreduce((exposures / self._exposures).max(initial=0), op=max)
        if brightest > FAINT:
            self._exposures = exposures
        else:
            message = f"The laser's spot, at {place(track[len(track) // 2])}, misses the sample. Its centre is in m."
            warnings.warn(message, AccuracyWarning, stacklevel=2)

    def _follow_spot(self, t: float) -> None:
        centre = self.spot.at(t)
        if self._loaded_at is not None and np.array_equal(centre, self._loaded_at):
            return
        self.spot.move_to(centre)
        self._load = self._assembler.assemble().dat.data_ro.ravel().copy()
        self._total_load = self.space.comm.allreduce(self._load.sum())
        self._loaded_at = centre


def _check_indices(indices: np.ndarray) -> None:
    keys(HeatKeys)["refractive_index"].check("refractive_index", np.column_stack([indices.real, indices.imag]))
    if not indices.real.all():
        raise InputError("refractive_index: n is 0, but must be above 0; empty space has [1, 0]")
