"""Rewrites the tables of keys in docs/case.md from the keys' declarations. Run it after changing any of those."""

import json
import re
from pathlib import Path

from llbloch.case.schema.mesh import PlaceTable
from llbloch.case.schema.whole import TABLES, PinningTable
from llbloch.support.keys import REQUIRED, Key

PAGE = Path(__file__).parents[1] / "docs" / "case.md"
#: The page's text between these two comments is replaced.
START = "<!-- keys -->"
END = "<!-- end -->"


class RegionKeys(PinningTable, PlaceTable):
    """The keys that only a region has."""


def row(name: str, key: Key) -> str:
    """Returns a key's row of the table."""
    if key.default is REQUIRED:
        default = "required"
    elif key.default in (None, {}):
        default = ""
    else:
        default = f"`{json.dumps(key.default)}`"
    allowed = key.range.text if key.range else ""
    return f"| `{name}` | {default} | {allowed} | {key.unit} | {key.about} |"


def heading(table_name: str) -> str:
    """Returns a table's heading, with the brackets that start it in a case file."""
    return f"### `[[{table_name}]]`" if table_name == "stages" else f"### `[{table_name}]`"


def updated() -> str:
    """Returns the text of the page, with its tables of keys as they should be."""
    lines = [START]
    for table_name, table in (TABLES | {"regions.NAME": RegionKeys}).items():
        lines += ["", heading(table_name), ""]
        lines += ["| key | default | range | unit | meaning |", "|---|---|---|---|---|"]
        lines += [row(name, key) for name, key in table.declared().items()]
    lines += ["", END]
    before, _, after = re.split(f"{START}|{END}", PAGE.read_text("utf-8"))
    return before + "\n".join(lines) + after


if __name__ == "__main__":
    PAGE.write_text(updated(), "utf-8")
