"""Rewrites the tables of keys in docs/case.md from the schema."""

import json
import re
from pathlib import Path

from llbloch.case.reader import TABLES
from llbloch.support.keys import REQUIRED

PAGE = Path(__file__).parents[1] / "docs" / "case.md"


def updated() -> str:
    lines = []
    for table, kind in TABLES.items():
        lines += ["", f"### `[{table}]`", "", "| key | default | range | unit | meaning |", "|---|---|---|---|---|"]
        for name, key in kind.declared().items():
            default = "required" if key.default is REQUIRED else f"`{json.dumps(key.default)}`"
            cells = f"`{name}`", "" if key.default in (None, {}) else default, key.range.text if key.range else ""
            lines.append(f"| {' | '.join([*cells, key.unit, key.about])} |")
    text = "\n".join(["<!-- keys -->", *lines, "", "<!-- end -->"])
    return re.sub(r"(?s)<!-- keys -->.*?<!-- end -->", lambda _: text, PAGE.read_text("utf-8"))


if __name__ == "__main__":
    PAGE.write_text(updated(), "utf-8")
