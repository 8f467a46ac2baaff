"""The resonances in a run's history. It needs no Firedrake."""

import re

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline
from scipy.signal import find_peaks

from ..support.errors import InputError

MIN_ROWS, MAX_SAMPLES = 16, 2**19
#: The transform is padded by this factor, so that peaks are seen between its bins.
PADDING = 4
#: Peaks below this fraction of the strongest one's power are left out.
FAINTEST = 1e-5
#: So are amplitudes below this fraction of the length of u, since a relaxed state still rings with its last digits.
ROUNDING = 1e-10


def spectrum(history: pd.DataFrame, start: float = 0.0) -> pd.DataFrame:
    """The power of each mean, probe and region in a history from the time `start`, against `frequency`.

    A steady sine of amplitude a peaks at a². The table's `attrs["peaks"]` lists each source's, the strongest first.
    """
    history = history[history.t >= start]
    # The means can cancel, as in a vortex, and so do not show the length by themselves.
    length = history.filter(regex="^u_length$|(^|_)u[xyz]$").abs().max().max()
    history = history.filter(regex="^t$|(^|_)u[xyz]$")
    if len(history) < MIN_ROWS:
        raise InputError(f"a spectrum needs at least {MIN_ROWS} rows of the history, but has {len(history)}")
    span = float(np.ptp(history.t))
    count = int(np.clip(round(span / history.t.diff().median()), MIN_ROWS, MAX_SAMPLES))
    t = history.t.iloc[0] + span * np.arange(count) / count
    table = pd.DataFrame({"frequency": np.fft.rfftfreq(PADDING * count, span / count)})
    for name in history.columns[1:]:
        known = history[["t", name]].dropna()  # A probe may have been added to a resumed run, or removed.
        if len(known) >= MIN_ROWS:
            values = CubicSpline(known.t, known[name])(t[(t >= known.t.iloc[0]) & (t <= known.t.iloc[-1])])
            window = np.hanning(len(values))
            values = window * (values - np.average(values, weights=window))
            table[name] = np.abs(2 * np.fft.rfft(values, PADDING * count) / window.sum()) ** 2
    floor = (ROUNDING * length) ** 2
    sources = by_source(table).items()
    table.attrs["peaks"] = [peak for source, power in sources for peak in _peaks(table, source, power, floor)]
    return table


def by_source(table: pd.DataFrame) -> dict[str, np.ndarray]:
    """The power of the three components together."""
    prefixes = dict.fromkeys(re.sub("u[xyz]$", "", name) for name in table.columns[1:])
    return {
        prefix[:-1] or "mean": table[[f"{prefix}u{axis}" for axis in "xyz"]].to_numpy().sum(axis=1)
        for prefix in prefixes
    }


def _peaks(table: pd.DataFrame, source: str, power: np.ndarray, floor: float) -> list[dict]:
    """Returns those whose power is above the `floor`."""
    logs, peaks = np.log(power + 1e-300), []
    # Between the bins of the unpadded transform, the window has side lobes.
    for i in PADDING * find_peaks(logs[::PADDING], np.log(floor + 1e-300), prominence=1)[0]:
        if i >= 2 * PADDING:
            i += logs[i - PADDING + 1 : i + PADDING].argmax() - PADDING + 1
            before, top, after = logs[i - 1 : i + 2]
            shift = (before - after) / (2 * (before - 2 * top + after))
            peaks.append({"source": source, "frequency": float((i + shift) * table.frequency[1]), "power": power[i]})
    peaks.sort(key=lambda peak: -peak["power"])
    return [peak for peak in peaks if peak["power"] > FAINTEST * peaks[0]["power"]]
