"""Puts the table of robustness.py into docs/performance.md.

Run it as `python -m experiments.benchmarks.draw_robustness`.
"""

import pandas as pd

from experiments.drawing import SCHEME_LABELS, fill, markdown, read

#: Iterations that grow by more than this factor, from the coarsest mesh to the finest, are set in bold.
NOTABLE_GROWTH = 1.5


def counts_text(counts: pd.Series) -> str:
    """Returns the iterations per step from mesh to mesh, such as "9 → 10"."""
    text = " → ".join(f"{count:.0f}" for count in counts)
    if counts.iloc[-1] > NOTABLE_GROWTH * counts.iloc[0]:
        return f"**{text}**"
    return text


def main() -> None:
    runs = read("benchmark_robustness").groupby(["variant", "scheme"], sort=False)
    by_scheme = runs.iterations_per_step.agg(counts_text).unstack(sort=False)
    fill("performance.md", "robustness", markdown(by_scheme.rename(columns=SCHEME_LABELS).reset_index()))


if __name__ == "__main__":
    main()
