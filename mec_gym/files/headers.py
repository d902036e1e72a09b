"""Match a header cell to a wanted column, in any letter case and spacing, and find its unit."""

import re

from .numbers import clean
from .units import is_unit

_BRACKETS = re.compile(r"(.*?)[(\[]([^()\[\]]*)[)\]]\W*")
_WORD = re.compile(r"%|[^\s_,.:%-]+")
# They end the names output_ratio and task_bits, where they leave the unit open.
_PARTS_OF_NAMES = ("ratio", "bits")


def plain_name(text: str) -> str:
    """Only the letters and digits, in lower case."""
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
            if unit.lower() in _PARTS_OF_NAMES and wanted == plain_name(text):
                return ""
            if is_unit(unit, dimension or ""):
                return unit
    return "" if plain_name(text) == wanted else None


def unit_in(header: str, dimension: str | None) -> str:
    """The unit in a header of any name, or ""."""
    if not dimension:
        return ""
    bracketed = _BRACKETS.fullmatch(header[:200])
    endings = [header[word.start() :] for word in _WORD.finditer(header[:200])]
    units = [bracketed[2].strip()] if bracketed else endings
    return next((unit for unit in units if is_unit(unit, dimension) and not unit.isdigit()), "")
