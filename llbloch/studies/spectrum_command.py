"""`llbloch spectrum`: the resonances of a stored run."""

from pathlib import Path

import pandas as pd

from ..runs.plots import is_in_si
from ..runs.results import Results
from ..storage.files import write_atomically
from .plots import GIGAHERTZ, plot_spectrum
from .spectra import Peak, spectrum

#: At most so many peaks of each source are printed.
PRINTED_PEAKS = 8


def write_spectrum(folder: Path, start: float) -> str:
    """Writes spectrum.csv and spectrum.png into a run's folder, from the time `start` on, and returns what to print."""
    results = Results(folder)
    in_si = is_in_si(results)
    table = spectrum(results.history, start)
    csv = folder / "spectrum.csv"
    png = folder / "spectrum.png"
    write_atomically(csv, table.to_csv(index=False, float_format="%.8g"))
    plot_spectrum(table, in_si).savefig(png)
    return f"{_listed(table.attrs['peaks'], in_si)}\n\nWrote {csv} and {png}"


def _listed(peaks: list[Peak], in_si: bool) -> str:
    """Returns a table of each source's strongest peaks."""
    if not peaks:
        return "No peaks: nothing oscillates for two periods or more."

    def frequency_as_text(frequency: float) -> str:
        if in_si:
            return f"{frequency / GIGAHERTZ.size:.5g} {GIGAHERTZ.symbol}"
        return f"{frequency:.5g}"

    strongest = pd.DataFrame(peaks).groupby("source", sort=False).head(PRINTED_PEAKS)
    return strongest.to_string(index=False, formatters={"frequency": frequency_as_text, "power": "{:.2e}".format})
