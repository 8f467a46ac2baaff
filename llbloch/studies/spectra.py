"""The resonances in a run's history. It needs no Firedrake."""

import re
from typing import TypedDict

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline
from scipy.signal import find_peaks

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
#: Keeps the logarithm of a power of zero finite.
TINY = 1e-300


class Peak(TypedDict):
    """A resonance of the mean, or of the probe, the region or the sublattice that `source` names."""

    source: str
    frequency: float
    power: float


def spectrum(history: pd.DataFrame, start: float = 0.0) -> pd.DataFrame:
    """Computes the power spectrum of each component of the mean of u, and of u at each probe and in each region.

    With two sublattices the mean is the net moment, and each sublattice and the Néel vector are sources too.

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
    for name in history.filter(regex=COMPONENTS):
        # A probe may have been added to a resumed run, or removed.
        known = history[["t", name]].dropna()
        if len(known) >= MIN_ROWS:
            table[name] = _power(known.t.to_numpy(), known[name].to_numpy(), times)

    # The means can cancel, as in a vortex, and so do not show the length by themselves.
    length = history.filter(regex=f"^u_length$|{COMPONENTS}").abs().max().max()
    floor = (ROUNDING * length) ** 2
    peaks = []
    for source, power in by_source(table).items():
        peaks += _peaks(source, power, table.frequency[1], floor)
    table.attrs["peaks"] = peaks
    return table


def by_source(table: pd.DataFrame) -> dict[str, np.ndarray]:
    """Returns the power of the three components together, of the "mean" and of each probe and region by its name."""
    prefixes = dict.fromkeys(re.sub("u[xyz]$", "", name) for name in table.columns[1:])
    powers = {}
    for prefix in prefixes:
        source = prefix.removesuffix("_") or "mean"
        components = [f"{prefix}u{axis}" for axis in "xyz"]
        powers[source] = table[components].to_numpy().sum(axis=1)
    return powers


def _power(t: np.ndarray, values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Returns the power of a signal that is known at t, from those of the equally spaced `times` that t covers."""
    covered = times[(times >= t[0]) & (times <= t[-1])]
    signal = CubicSpline(t, values)(covered)
    window = np.hanning(len(signal))
    windowed = window * (signal - np.average(signal, weights=window))
    amplitudes = 2 * np.fft.rfft(windowed, PADDING * len(times)) / window.sum()
    return np.abs(amplitudes) ** 2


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
        # The parabola through it and its own neighbours has its vertex here.
        before, top, after = logarithm[highest - 1 : highest + 2]
        vertex = highest + (before - after) / (2 * (before - 2 * top + after))
        peaks.append(Peak(source=source, frequency=float(vertex * bin_width), power=power[highest]))
    peaks.sort(key=lambda peak: -peak["power"])
    return [peak for peak in peaks if peak["power"] > FAINTEST * peaks[0]["power"]]
