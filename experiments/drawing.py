"""What the scripts that draw share. They read the stored tables, and run no simulation.

Importing this module sets the style of the figures.
"""

import re

import matplotlib
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from experiments.paths import DOCS, FIGURES

#: What the figures and the docs call the schemes.
SCHEME_LABELS = {
    "euler": "Euler",
    "crank-nicolson": "Crank–Nicolson",
    "adaptive": "adaptive",
    "bdf2": "BDF2",
    "galerkin 2": "Galerkin 2",
    "galerkin 4": "Galerkin 4",
    "galerkin 6": "Galerkin 6",
}
#: Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]
#: A marker for each of those.
MARKERS = "osv^DP"

matplotlib.rcParams.update(
    {
        "font.family": "STIXGeneral",
        "mathtext.fontset": "stix",
        "font.size": 11,
        "axes.titlesize": 11,
        "axes.prop_cycle": cycler(color=COLOURS),
        "legend.fontsize": 9,
        "legend.frameon": False,
        "lines.markersize": 4.5,
        "lines.linewidth": 1.3,
        "pdf.fonttype": 42,
    }
)


def read(name: str) -> pd.DataFrame:
    """Returns the table `name`.csv of paper_figures/."""
    return pd.read_csv(FIGURES / f"{name}.csv")


def write(figure: Figure, name: str) -> None:
    """Writes `name`.png and `name`.pdf to paper_figures/."""
    figure.savefig(FIGURES / f"{name}.png")
    # Without a date, the same figure is the same file.
    figure.savefig(FIGURES / f"{name}.pdf", metadata={"CreationDate": None})
    print(f"Drew {FIGURES / name}.png")


def mesh_label(cells: int, dim: int) -> str:
    """Returns a mesh's size as the docs write it, such as 24³."""
    exponents = {1: "", 2: "²", 3: "³"}
    return f"{cells}{exponents[dim]}"


def markdown(table: pd.DataFrame) -> str:
    """Returns a table as Markdown, without its index."""
    rule = ["---"] * len(table.columns)
    rows = [table.columns, rule, *table.itertuples(index=False)]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)


def fill(page: str, name: str, text: str) -> None:
    """Rewrites what stands between <!-- name --> and <!-- end --> in a page of the docs."""
    path = DOCS / page
    pattern = re.compile(f"(?s)(<!-- {name} -->\n).*?(<!-- end -->)")
    filled, places = pattern.subn(lambda match: f"{match[1]}\n{text}\n\n{match[2]}", path.read_text("utf-8"))
    if not places:
        raise ValueError(f"{path} has no <!-- {name} -->")
    path.write_text(filled, "utf-8")
