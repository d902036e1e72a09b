"""The colours and the label helpers that all figures share."""

import numpy as np

from ..files.writing import printable

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000")
GREY = "#999999"


def literal(text: str, width: int = 60) -> str:
    """A user's text as a Matplotlib label that shows literally, cut in the middle if too long."""
    text = printable(text)
    if len(text) > width:
        text = f"{text[: width // 2]}\u2026{text[-(width // 2 - 1) :]}"
    if text.startswith("_"):  # a legend would leave out such a label
        text = " " + text
    return text.replace("$", r"\$")


def users_shown(action: np.ndarray, limit: int) -> np.ndarray:
    """The indices of at most `limit` users, in order. Those with action 0 are left out first."""
    return np.sort(np.argsort(action == 0, kind="stable")[:limit])


def title_with_limit(title: str, num_users: int, limit: int) -> str:
    """The title, which says how many users are shown if some are left out."""
    return f"{title} ({limit:,} shown)" if num_users > limit else title
