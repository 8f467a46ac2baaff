"""Measures the two strongest modes of a square film, in the standard problem of Baker et al. (2017).

It writes paper_figures/validation/resonance.csv, which draw_tables.py puts into docs/validation.md, and the last
mesh's resonance_spectrum.csv, from which draw_resonance.py draws resonance.png.

    python -m experiments.validation.resonance --cells 24 --out runs/validation
"""

import pandas as pd

import llbloch
from experiments.common import options, save
from experiments.validation.comparison import FOLDER, MEANS, allow_coarse_meshes, packaged_case, row

#: The spectrum is stored below this frequency, in Hz.
HIGHEST_FREQUENCY = 2e10


def main() -> None:
    arguments = options(__doc__, out=FOLDER, cells=[24, 36, 48])
    allow_coarse_meshes()
    rows = []
    for n in arguments.cells:
        cells = [n, n]
        history = packaged_case("resonance", cells).simulation().history()
        spectrum = llbloch.spectrum(history[["t", *MEANS]])
        strongest = spectrum.attrs["peaks"][:2]
        first, second = sorted(peak["frequency"] / 1e9 for peak in strongest)
        rows.append(row("first mode, in GHz", cells, 8.25, first))
        rows.append(row("second mode, in GHz", cells, 11.25, second))
    save(spectrum[spectrum.frequency < HIGHEST_FREQUENCY], arguments.out, "resonance_spectrum", digits=5)
    save(pd.DataFrame(rows), arguments.out, "resonance")


if __name__ == "__main__":
    main()
