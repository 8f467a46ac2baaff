"""`llbloch spectrum`: the resonances of a stored run."""

from pathlib import Path

import pandas as pd

from ..runs.results import load
from ..storage.series import write_atomically
from .plots import plot_spectrum
from .spectra import spectrum

SHOWN = 8


def write_spectrum(folder: Path, start: float) -> str:
    """Returns what to print."""
    results = load(folder)
    table, in_si = spectrum(results.history, start), "material" in results.info["case"]
    write_atomically(folder / "spectrum.csv", table.to_csv(index=False, float_format="%.8g"))
    plot_spectrum(table, in_si).savefig(folder / "spectrum.png")
    text = "No peaks: nothing oscillates for two periods or more."
    if table.attrs["peaks"]:
        peaks = pd.DataFrame(table.attrs["peaks"]).groupby("source", sort=False).head(SHOWN)
        show = {"frequency": (lambda f: f"{f / 1e9:.5g} GHz") if in_si else "{:.5g}".format, "power": "{:.2e}".format}
        text = peaks.to_string(index=False, formatters=show)
    return f"{text}\n\nWrote {folder / 'spectrum.csv'} and {folder / 'spectrum.png'}"
