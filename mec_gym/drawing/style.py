"""What all figures share."""

import io
from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure

from ..files.writing import write_atomically
from ..terminal import printable

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000")
GREY = "#999999"
FORMATS = (".png", ".pdf", ".svg")


def literal(text: str, width: int = 60) -> str:
    """A user's text as a label: no maths, not hidden from legends, and shortened in the middle."""
    text = printable(text)
    if len(text) > width:
        text = f"{text[: width // 2]}\u2026{text[-(width // 2 - 1) :]}"
    return (" " * text.startswith("_") + text).replace("$", r"\$")


def check_format(path: Path) -> None:
    """Raise a ValueError unless a figure can be saved under this name."""
    if path.suffix.lower() not in FORMATS:
        raise ValueError(f"Cannot draw to {path}: its name must end in {', '.join(FORMATS)}")


def save(figure: Figure, path: Path) -> None:
    """Write a figure atomically, in the format that the name ends in."""
    check_format(path)
    content = io.BytesIO()
    with rc_context({"pdf.fonttype": 42}):  # publishers refuse Type 3 fonts
        figure.savefig(content, format=path.suffix.lower()[1:], dpi=130)
    write_atomically(path, content.getvalue())
