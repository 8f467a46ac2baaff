"""How the tables of docs/convergence.md write norms and rates."""

PAGE = "convergence.md"
NORM_TEXTS = {"L2": "L²", "H1": "H¹", "Linf": "L∞", "Linf(H1)": "L∞(H¹)", "L2(H2)": "L²(H²)", "L2(L2)": "L²(L²)"}
#: A rate that is further than this from the expected one is set in bold.
NOTABLE_GAP = 0.15


def error_text(field: str, norm: str) -> str:
    """Returns the name of an error, such as "u, L²"."""
    return f"{field}, {NORM_TEXTS[norm]}"


def rate_text(rate: float, expected: float) -> str:
    """Returns a rate to two decimals, in bold if it is not the expected one."""
    if abs(rate - expected) <= NOTABLE_GAP:
        return f"{rate:.2f}"
    return f"**{rate:.2f}**"
