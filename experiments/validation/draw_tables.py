"""Puts the table of each published problem into docs/validation.md, at the marker that has its name.

Run it as `python -m experiments.validation.draw_tables`.
"""

import pandas as pd

from experiments.drawing import fill, markdown
from experiments.paths import FIGURES


def decimals(published: float) -> int:
    """Returns how many decimals our values get: as many as the reference has, and at least 3, or 1 if it is large."""
    fraction = f"{published:.6f}".rstrip("0").partition(".")[2]
    fewest = 3 if abs(published) < 20 else 1
    return max(len(fraction), fewest)


def summary(table: pd.DataFrame) -> str:
    """Returns a Markdown table with a line for each quantity, which shows our values from mesh to mesh."""
    lines = []
    for (quantity, published), rows in table.groupby(["quantity", "published"], sort=False):
        places = decimals(published)
        ours = " → ".join(f"{value:.{places}f}" for value in rows.value)
        meshes = ", ".join(map(str, rows.cells))
        lines.append({"": quantity, "reference": f"{published:g}", "llbloch": ours, "cells": meshes})
    return markdown(pd.DataFrame(lines)).replace("-0", "−0")


def main() -> None:
    for path in FIGURES.glob("validation/*.csv"):
        table = pd.read_csv(path)
        # The other tables hold curves.
        if "published" in table:
            fill("validation.md", path.stem, summary(table))


if __name__ == "__main__":
    main()
