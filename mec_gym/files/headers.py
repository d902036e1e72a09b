"""Match a header cell to a wanted column, in any letter case and spacing, and find its unit."""

import re

from .numbers import clean
from .units import is_unit

_BRACKETS = re.compile(r"(.*?)[(\[]([^()\[\]]*)[)\]]\W*")
_WORD = re.compile(r"[^\s_,.:-]+")


def plain_name(text: str) -> str:
    return re.sub(r"[\W_]", "", clean(text).casefold())


def match_header(cell: str, name: str, dimension: str | None) -> str | None:
    """If `cell` heads the column `name`, its unit or ""; otherwise None."""
    text, wanted = clean(cell[:200]), plain_name(name)
    if not wanted or not plain_name(text).startswith(wanted):
        return "" if text == name.strip() and text else None
    bracketed = _BRACKETS.fullmatch(text)
    if bracketed and wanted in (plain_name(bracketed[1]), plain_name(text)):
        return bracketed[2].strip() if dimension else ""
    # A unit may also end the name, as in uplink_mbps, whether `name` includes it or not.
    for word in _WORD.finditer(text) if dimension else ():
        if word.start() and wanted in (plain_name(text[: word.start()]), plain_name(text)):
            unit = text[word.start() :].removeprefix("in ").lstrip("/ ")
            if is_unit(unit, dimension or ""):
                return unit
    return "" if plain_name(text) == wanted else None
