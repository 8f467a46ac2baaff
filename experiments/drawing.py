"""What the scripts that draw share. They read stored tables, and run no simulation."""

import re
from pathlib import Path

import matplotlib
import pandas as pd
from matplotlib.figure import Figure

ROOT = Path(__file__).parents[1]
FIGURES, DOCS = ROOT / "paper_figures", ROOT / "docs"
SCHEMES = {"euler": "Euler", "crank-nicolson": "Crank–Nicolson", "adaptive": "adaptive"}
#: Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]

matplotlib.rcParams.update({
    "font.family": "STIXGeneral", "mathtext.fontset": "stix", "font.size": 11, "axes.titlesize": 11,
    "legend.fontsize": 9, "legend.frameon": False, "lines.markersize": 4.5, "lines.linewidth": 1.3,
    "axes.prop_cycle": matplotlib.cycler(color=COLOURS), "pdf.fonttype": 42,
})  # fmt: skip


def read(name: str) -> pd.DataFrame:
    return pd.read_csv(FIGURES / f"{name}.csv")


def write(figure: Figure, name: str) -> None:
    figure.savefig(FIGURES / f"{name}.png")
    figure.savefig(FIGURES / f"{name}.pdf", metadata={"CreationDate": None})
    print(f"Drew {FIGURES / name}.png")


def markdown(table: pd.DataFrame) -> str:
    rows = [table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)


def fill(page: str, name: str, text: str) -> None:
    """Rewrites what stands between <!-- name --> and <!-- end --> in a page of the docs."""
    path = DOCS / page
    pattern = re.compile(f"(?s)(<!-- {name} -->\n).*?(<!-- end -->)")
    filled, places = pattern.subn(lambda match: f"{match[1]}\n{text}\n\n{match[2]}", path.read_text("utf-8"))
    if not places:
        raise ValueError(f"{path} has no <!-- {name} -->")
    path.write_text(filled, "utf-8")
