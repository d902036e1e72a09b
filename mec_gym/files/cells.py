"""Tell the kinds of cells and rows apart: values, text, comments and rules."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

from .numbers import MISSING, clean
from .units import is_any_unit

COMMENT_STARTS = frozenset("#%/;!")
RULE_SIGNS = "-=_+:|~*`\u2500\u2501\u2550\u253c"

# Not Excel's #N/A or #DIV/0!, and not a path.
_COMMENT = re.compile(r"\s*(?!#(?:N/A|[A-Z/0]+[!?])\s*$)(#+|%+|//+|;+(?=\s+[^\W\d]|$)|!+(?=\s|$))")
_RULE = re.compile(f"[{re.escape(RULE_SIGNS)} ]+")
# Digits as in a number, a date or a time, and what follows them.
_VALUE = re.compile(r"[-+]?[.,]?\d(?:[\d.,:/_' +-]|[eET](?=[-+]?\d))*Z?(.*)", re.DOTALL)


def text_of(cell: Any) -> str:
    """Any cell as clean text."""
    return "" if cell is None else clean(str(cell))


@lru_cache(1024)
def plain_name(text: str) -> str:
    """Only the letters and digits, in lower case."""
    return re.sub(r"[\W_]", "", clean(text).casefold())


def width_of(cells: Sequence[Any]) -> int:
    """The number of cells, without the empty ones at the end."""
    return next((at for at in range(len(cells), 0, -1) if text_of(cells[at - 1])), 0)


def comment_mark(cells: Sequence[Any]) -> str:
    """The comment mark that opens this row, or ""."""
    found = _COMMENT.match(cells[0]) if cells and isinstance(cells[0], str) else None
    return found[1] if found else ""


def is_rule(texts: Sequence[str]) -> bool:
    """Whether a row is a line such as `---,---`. Shorter dashes are missing values."""
    filled = [text for text in texts if text]
    return all(map(_RULE.fullmatch, filled)) and any(
        len(text) > 2 or text not in MISSING for text in filled
    )


def is_value(text: str) -> bool:
    """Whether a cell is a number, with or without a unit, or a date or time in digits."""
    found = _VALUE.fullmatch(text[:100])
    return bool(found and (not found[1] or is_any_unit(found[1])))


def is_text(text: str) -> bool:
    """Whether a cell is neither a value nor a missing one."""
    return text.lower() not in MISSING and not is_value(text)


def only_values(texts: Sequence[str]) -> bool:
    """Whether a row has a value and no text."""
    return any(map(is_value, texts)) and not any(map(is_text, texts))


def value_columns(rows: Iterable[Sequence[str]]) -> dict[int, bool]:
    """For each column that these rows fill, whether it holds values rather than text."""
    votes: Counter[int] = Counter()
    for row in rows:
        for at, text in enumerate(row[:2000]):
            if text.lower() not in MISSING:
                votes[at] += 1 if is_value(text) else -1
    return {at: vote >= 0 for at, vote in votes.items()}
