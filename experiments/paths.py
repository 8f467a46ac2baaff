"""The folders that the experiments read from and write to."""

from pathlib import Path

import llbloch

ROOT = Path(__file__).parents[1]
#: The committed tables, and the figures that are drawn from them.
FIGURES = ROOT / "paper_figures"
DOCS = ROOT / "docs"
#: The packaged cases, which `llbloch example` lists.
EXAMPLES = Path(llbloch.__file__).parent / "case" / "examples"
