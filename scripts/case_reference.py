"""Rewrites the tables of keys in docs/case.md from the schema."""

import json
import re
from pathlib import Path

from llbloch.case.reader import TABLES

PAGE = Path(__file__).parents[1] / "docs" / "case.md"


def updated() -> str:
    lines = []
    for table, kind in TABLES.items():
        lines += ["", f"### `[{table}]`", "", "| key | default | meaning |", "|---|---|---|"]
        for key, field in kind.model_fields.items():
            given = "" if field.is_required() or field.default in (None, {}) else f"`{json.dumps(field.default)}`"
            lines.append(f"| `{key}` | {'required' if field.is_required() else given} | {field.description} |")
    text = "\n".join(["<!-- keys -->", *lines, "", "<!-- end -->"])
    return re.sub(r"(?s)<!-- keys -->.*?<!-- end -->", lambda _: text, PAGE.read_text("utf-8"))


if __name__ == "__main__":
    PAGE.write_text(updated(), "utf-8")
