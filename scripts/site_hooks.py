"""Makes the site from pages that also read well in the repository. MkDocs calls these."""

import re
from pathlib import Path
from typing import Any

import griffe
from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

import llbloch

ROOT = Path(__file__).parents[1]
OUTSIDE = re.compile(r"\]\(\.\./([^)#]+)")


class Defaults(griffe.Extension):
    """A signature shows a key's default, and not its whole declaration."""

    def on_attribute_instance(self, *, attr: griffe.Attribute, **_: Any) -> None:
        if isinstance(attr.value, griffe.ExprCall) and str(attr.value.function) == "key":
            given = [part for part in attr.value.arguments if not str(part).startswith("**")][1:2]
            attr.value = given[0] if given and not isinstance(given[0], griffe.ExprKeyword) else None


def _in_docs(name: str) -> str:
    """Returns a page of the repository's root, with its links as seen from docs/."""
    text = (ROOT / name).read_text("utf-8")
    return re.sub(r"\]\((?!https:|docs/)", "](../", text).replace("](docs/", "](")


def on_files(files: Files, config: Any) -> Files:
    """Adds the pages of the root, the API from its docstrings, and what the pages link to outside docs/."""
    homes = llbloch._HOMES | {"Results": "runs.results", "Frame": "runs.frame"}
    api = "".join(f"\n::: llbloch.{home}.{name}\n" for name, home in homes.items())
    api = f"# API reference\n\n[Python](python.md) has examples, and [case files](case.md) the keys.\n{api}"
    for name, text in (
        ("index.md", _in_docs("README.md")),
        ("contributing.md", _in_docs("CONTRIBUTING.md")),
        ("api.md", api),
    ):
        files.append(File.generated(config, name, content=text))
    for path in {path for page in files.documentation_pages() for path in OUTSIDE.findall(page.content_string)}:
        if path != "CONTRIBUTING.md":
            files.append(File.generated(config, path, abs_src_path=str(ROOT / path)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Formulas become MathML, which a browser renders with no script and no network."""
    wrapped = '<div style="overflow-x: auto; padding: 0.4em 0; font-size: 1.15em">{}</div>'
    markdown = re.sub(
        r"(?s)```math\n(.*?)```", lambda match: wrapped.format(convert(match[1], display="block")), markdown
    )
    return OUTSIDE.sub(r"](\1", markdown.replace("](../CONTRIBUTING.md", "](contributing.md"))
