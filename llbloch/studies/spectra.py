"""The resonances in a run's history. It needs no Firedrake."""

import re
from typing import TypedDict

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline
from scipy.signal import find_peaks

from ..physics.pair_keys import NEEL
from ..support.errors import InputError

#: The columns that hold a component of u: ux for the mean, and NAME_ux for a probe, a region or a sublattice.
COMPONENTS = "(^|_)u[xyz]$"
#: The fewest rows that are transformed, and the most samples that they are interpolated to.
MIN_ROWS, MAX_SAMPLES = 16, 2**19
#: The transform is padded by this factor, so that peaks are seen between its bins.
PADDING = 4
#: A peak must have at least this many periods in the history. The window hides those that have fewer.
MIN_PERIODS = 2
#: A peak must stand out from the valleys beside it by this much in the logarithm of the power, which is a factor of e.
PROMINENCE = 1
#: Peaks below this fraction of the strongest one's power are left out.
FAINTEST = 1e-5
#: So are amplitudes below this fraction of the length of u, since a relaxed state still rings with its last digits.
ROUNDING = 1e-10
#: The window spreads a sine over this many bins of the unpadded transform on either side.
LOBE = 2
#: A peak holds two modes of opposite senses if each has this share of its power, and they are so many bins apart.
LEAST_SHARE, LEAST_SPLITTING = 0.01, 0.25
#: Keeps the logarithm of a power of zero finite.
TINY = 1e-300


class Peak(TypedDict):
    """A resonance of the mean, or of the probe, the region or the sublattice that `source` names."""

    source: str
    frequency: float
    power: float


def spectrum(history: pd.DataFrame, start: float = 0.0) -> pd.DataFrame:
    """Computes the power spectrum of each component of the mean of u, and of u at each probe and in each region.

    With two sublattices the mean is the net moment, and each sublattice and the Néel vector are sources too. The
    two modes of an antiferromagnet turn in opposite senses, by which they are told apart even within one peak.

    A column is interpolated to equally spaced times tₙ by a cubic spline. With the Hann window w, and the mean ū that
    w weights, its power at the frequency f is

        |2 Σₙ wₙ (uₙ − ū) exp(−2πi f tₙ) / Σₙ wₙ|²,

    so that a steady sine of amplitude a peaks at a².

    Args:
        history: A run's history, from `Simulation.history` or from `load`. It needs at least 16 rows from `start` on.
        start: The time before which the rows are left out, such as the end of a pulse.

    Returns:
        The column `frequency`, in cycles per unit of time, and a column of powers for each of the history's. The
        table's `attrs["peaks"]` lists the peaks of each source's three components together, the strongest first, as
        dictionaries with a `source`, a `frequency` and a `power`.
    """
    # A stage that relaxes adds a row with the time of the one before.
    history = history[history.t >= start].drop_duplicates("t", keep="last")
    if len(history) < MIN_ROWS:
        raise InputError(f"a spectrum needs at least {MIN_ROWS} rows of the history, but has {len(history)}")
    span = float(np.ptp(history.t))
    typical_step = history.t.diff().median()
    samples = int(np.clip(round(span / typical_step), MIN_ROWS, MAX_SAMPLES))
    times = history.t.iloc[0] + span * np.arange(samples) / samples

    table = pd.DataFrame({"frequency": np.fft.rfftfreq(PADDING * samples, span / samples)})
    amplitudes = {}
    for name in history.filter(regex=COMPONENTS):
        # A probe may have been added to a resumed run, or removed.
        known = history[["t", name]].dropna()
        if len(known) >= MIN_ROWS:
            amplitudes[name] = _amplitudes(known.t.to_numpy(), known[name].to_numpy(), times)
            table[name] = np.abs(amplitudes[name]) ** 2

    # The means can cancel, as in a vortex, and so do not show the length by themselves.
    length = history.filter(regex=f"^u_length$|{COMPONENTS}").abs().max().max()
    floor = (ROUNDING * length) ** 2
    peaks = []
    bin_width = table.frequency[1]
    for source, columns in _sources(table).items():
        found = _peaks(source, table[columns].to_numpy().sum(axis=1), bin_width, floor)
        if has_two_sublattices(table):
            vectors = np.column_stack([amplitudes[name] for name in columns])
            found = [mode for peak in found for mode in _modes(peak, found, vectors, bin_width)]
        peaks += sorted(found, key=lambda peak: -peak["power"])
    table.attrs["peaks"] = peaks
    return table


def by_source(table: pd.DataFrame) -> dict[str, np.ndarray]:
    """Returns the power of the three components together, of the "mean" and of each probe and region by its name."""
    return {source: table[columns].to_numpy().sum(axis=1) for source, columns in _sources(table).items()}


def has_two_sublattices(table: pd.DataFrame) -> bool:
    """Returns whether a spectrum has a Néel vector."""
    return f"{NEEL}_ux" in table


def _sources(table: pd.DataFrame) -> dict[str, list[str]]:
    """Returns the three columns of each source."""
    prefixes = dict.fromkeys(re.sub("u[xyz]$", "", name) for name in table.columns[1:])
    return {prefix.removesuffix("_") or "mean": [f"{prefix}u{axis}" for axis in "xyz"] for prefix in prefixes}


def _amplitudes(t: np.ndarray, values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Returns the transform of a signal that is known at t, from those of the equally spaced `times` that t covers."""
    covered = times[(times >= t[0]) & (times <= t[-1])]
    signal = CubicSpline(t, values)(covered)
    window = np.hanning(len(signal))
    windowed = window * (signal - np.average(signal, weights=window))
    return 2 * np.fft.rfft(windowed, PADDING * len(times)) / window.sum()


def _peaks(source: str, power: np.ndarray, bin_width: float, floor: float) -> list[Peak]:
    """Returns the peaks of a padded transform whose power is above the `floor`, the strongest first."""
    logarithm = np.log(power + TINY)
    # Between the bins of the unpadded transform the window has side lobes, which would pass for peaks.
    unpadded_bins, _ = find_peaks(logarithm[::PADDING], height=np.log(floor + TINY), prominence=PROMINENCE)
    peaks = []
    for periods in unpadded_bins[unpadded_bins >= MIN_PERIODS]:
        # The highest padded bin lies strictly between the two unpadded neighbours.
        first = PADDING * (periods - 1) + 1
        highest = first + logarithm[first : PADDING * (periods + 1)].argmax()
        peaks.append(_peak_at(source, power, highest, bin_width))
    peaks.sort(key=lambda peak: -peak["power"])
    return [peak for peak in peaks if peak["power"] > FAINTEST * peaks[0]["power"]]


def _peak_at(source: str, power: np.ndarray, highest: int, bin_width: float) -> Peak:
    """Returns the peak at the vertex of the parabola through the logarithms of a bin and of its two neighbours."""
    before, top, after = np.log(power[highest - 1 : highest + 2] + TINY)
    vertex = highest + (before - after) / (2 * (before - 2 * top + after))
    return Peak(source=source, frequency=float(vertex * bin_width), power=power[highest])


def _modes(peak: Peak, peaks: list[Peak], amplitudes: np.ndarray, bin_width: float) -> list[Peak]:
    """Returns the two modes of opposite senses that a peak holds, or else the peak itself.

    Args:
        peak: One of the `peaks`, which are those of one source.
        peaks: A mode that lies nearer to another of them is that one's.
        amplitudes: The source's padded transform A, as [bin, component].
        bin_width: The frequency from one of its bins to the next.
    """
    middle = round(peak["frequency"] / bin_width)
    lobe = np.arange(max(middle - LOBE * PADDING, 0), min(middle + LOBE * PADDING + 1, len(amplitudes)))
    # Im A×A* lies along the axis of a turn. Its length is the power of one sense less that of the other.
    turns = np.cross(amplitudes, amplitudes.conj()).imag
    axis = np.linalg.svd(turns[lobe]).Vh[0]
    across = (np.abs(amplitudes) ** 2).sum(axis=1) - np.abs(amplitudes @ axis) ** 2
    modes = []
    for sense in (1, -1):
        power = np.maximum(across + sense * turns @ axis, 0) / 2
        tops, _ = find_peaks(power[lobe], height=LEAST_SHARE * peak["power"])
        if len(tops) != 1:
            return [peak]
        modes.append(_peak_at(peak["source"], power, lobe[tops[0]], bin_width))

    def nearest(mode: Peak) -> Peak:
        return min(peaks, key=lambda other: abs(other["frequency"] - mode["frequency"]))

    first, second = modes
    # A mode that runs round an ellipse has both senses at one frequency.
    are_apart = abs(first["frequency"] - second["frequency"]) > LEAST_SPLITTING * PADDING * bin_width
    return modes if are_apart and nearest(first) is nearest(second) is peak else [peak]
