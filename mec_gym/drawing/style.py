"""What all figures share."""

from ..files.writing import printable

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000")
GREY = "#999999"


def literal(text: str, width: int = 60) -> str:
    """A user's text as a label: no maths, not hidden from legends, and shortened in the middle."""
    text = printable(text)
    if len(text) > width:
        text = f"{text[: width // 2]}\u2026{text[-(width // 2 - 1) :]}"
    return (" " * text.startswith("_") + text).replace("$", r"\$")
