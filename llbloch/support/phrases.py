"""Pieces of the sentences in messages."""

from collections.abc import Sequence


def listed(names: Sequence[str]) -> str:
    """Returns the names as a sentence has them: "a, b and c"."""
    *others, last = names
    if not others:
        return last
    return f"{', '.join(others)} and {last}"
