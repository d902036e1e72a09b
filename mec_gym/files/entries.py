"""Classify the entries and rows of a table as values, text, comments or divider lines."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

from .numbers import MISSING, clean
from .units import is_any_unit

COMMENT_STARTS = frozenset("#%/;!")
DIVIDER_SIGNS = "-=_+:|~*`\u2500\u2501\u2550\u253c"

# A mark that starts a comment. Excel's #N/A and #DIV/0!, and file paths, do not match.
_COMMENT = re.compile(r"\s*(?!#(?:N/A|[A-Z/0]+[!?])\s*$)(#+|%+|//+|;+(?=\s+[^\W\d]|$)|!+(?=\s|$))")
_DIVIDER = re.compile(f"[{re.escape(DIVIDER_SIGNS)} ]+")
# Digits as in a number, a date or a time, and what follows them.
_VALUE = re.compile(r"[-+]?[.,]?\d(?:[\d.,:/_' +-]|[eET](?=[-+]?\d))*Z?(.*)", re.DOTALL)


def text_of(entry: Any) -> str:
    """An entry of any type as cleaned text, or "" for None."""
    return "" if entry is None else clean(str(entry))


@lru_cache(1024)
def plain_name(text: str) -> str:
    """The letters and digits of `text` in lower case, for comparing names in any spelling."""
    return re.sub(r"[\W_]", "", clean(text).casefold())


def width_of(entries: Sequence[Any]) -> int:
    """The number of entries, without the empty ones at the end."""
    return next((at for at in range(len(entries), 0, -1) if text_of(entries[at - 1])), 0)


def comment_mark(entries: Sequence[Any]) -> str:
    """The comment mark that opens this row, or ""."""
    found = _COMMENT.match(entries[0]) if entries and isinstance(entries[0], str) else None
    return found[1] if found else ""


def is_divider(texts: Sequence[str]) -> bool:
    """Whether a row is a divider line such as `---,---`. Shorter dashes are missing values."""
    filled = [text for text in texts if text]
    return all(map(_DIVIDER.fullmatch, filled)) and any(
        len(text) > 2 or text not in MISSING for text in filled
    )


def is_value(text: str) -> bool:
    """Whether an entry is a number, with or without a unit, or a date or time in digits."""
    found = _VALUE.fullmatch(text[:100])
    return bool(found and (not found[1] or is_any_unit(found[1])))


def is_text(text: str) -> bool:
    """Whether an entry is neither a value nor a missing one."""
    return text.lower() not in MISSING and not is_value(text)


def only_values(texts: Sequence[str]) -> bool:
    """Whether a row has a value and no text."""
    return any(map(is_value, texts)) and not any(map(is_text, texts))


def value_columns(rows: Iterable[Sequence[str]]) -> dict[int, bool]:
    """For each non-empty column of these rows, whether it has mostly values rather than text."""
    votes: Counter[int] = Counter()
    for row in rows:
        for at, text in enumerate(row[:2000]):
            if text.lower() not in MISSING:
                votes[at] += 1 if is_value(text) else -1
    return {at: vote >= 0 for at, vote in votes.items()}
