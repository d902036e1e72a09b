"""Parse numbers as people write them, with decimal commas, thousands separators or a unit."""

import math
import re
import unicodedata
from collections.abc import Iterable

from .plausible import Stated
from .units import rounded, to_dbm, unit_factor

MISSING = frozenset(
    ["", "-", "--", "\u2013", "\u2014", "?", "na", "n/a", "#n/a", "nan", "null", "none"]
)

_WITH_UNIT = re.compile(r"([-+]?(?:[\d.,' ]*\d[.,]?)(?:[eE][-+]?\d+)?)\s*([^\d\s.,+-].*)?")
# One mark before exactly three digits: 1,500 may be 1500 or 1.5.
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(?:(?:[,' ]\d{3})+|(?:,\d\d)+,\d{3})(?:\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(?:[.' ]\d{3})+(?:,\d*)?"),
}
# 37.8 S, S37.8 or 37°48'54"S, whose marks NFKC and quoting may have changed.
_PART = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"([-+NSEW]?)\s*{_PART}\s*(?:[\u00b0o]\s*(?:{_PART}\s*['\u2032]?\s*"
    rf"(?:(?<=['\u2032 ]){_PART}\s*[\"'\u2032\u201d]*)?)?)?\s*([NSEW]?)"
)
_PLAIN = {mark: re.compile(rf"[-+]?\d*[{mark}]?\d*(?:[eE][-+]?\d+)?") for mark in ".,"}


def clean(text: str) -> str:
    """Remove invisible characters and a spreadsheet's quoting, and normalise typographic signs."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2019", "'")
        text = "".join(letter for letter in text if unicodedata.category(letter) != "Cf")
    text = text.strip()
    if text.startswith('="'):
        text = text[1:]
    return text.strip("\"'").strip()


def _split(text: str) -> tuple[str, str | None] | None:
    match = _WITH_UNIT.fullmatch(text) if len(text) <= 100 else None
    return (match[1], match[2]) if match else None


def _fits(digits: str, mark: str) -> bool:
    return bool(_PLAIN[mark].fullmatch(digits) or _GROUPED[mark].fullmatch(digits))


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks ("." or ",") that at least one of these numbers clearly uses."""
    marks = set()
    for text in texts:
        if parts := _split(clean(text)):
            fitting = [mark for mark in ".," if _fits(parts[0], mark)]
            if len(fitting) == 1:
                marks.add(fitting[0])
    return marks


def quick_number(mark: str | None, entry: object) -> float:
    """Quickly parse a plain number with this decimal mark. NaN means: use `parse_number`."""
    if type(entry) is not str or mark is None or "_" in entry or (mark == "," and "." in entry):
        return math.nan
    try:
        return float(entry if mark == "." else entry.replace(",", "."))
    except ValueError:
        return math.nan


def parse_number(
    text: str, dimension: str, mark: str | None, dot_is_decimal: bool = True
) -> tuple[float, float | None]:
    """The number, and the factor of the unit behind it if there is one.

    `mark` is the file's decimal mark, or None if that is unknown or mixed.
    """
    if dimension == "angle" and (angle := _ANGLE.fullmatch(text[:100])):
        return _degrees(angle), None
    parts = _split(text)
    fitting = [each for each in ".," if parts and _fits(parts[0], each)]
    if not parts or not fitting:
        raise ValueError(f"{text[:40]!r} is not a number")
    digits, unit = parts
    if mark not in fitting:
        if _AMBIGUOUS.fullmatch(digits) and not (dot_is_decimal and "." in digits):
            whole = re.sub("[.,]", "", digits)
            raise ValueError(
                f"{text!r} may mean {whole} or {digits.replace(',', '.')}; write it without a "
                "thousands separator, or with one more decimal"
            )
        mark = fitting[0]
    value = float(re.sub(r"[.,' ]", lambda found: "." if found[0] == mark else "", digits))
    if math.isinf(value):
        raise ValueError(f"{text!r} is too large")
    return value, unit_factor(unit, dimension) if unit else None


def _degrees(angle: re.Match[str]) -> float:
    before, *parts, after = angle.groups()
    degrees, minutes, seconds = (float((part or "0").replace(",", ".")) for part in parts)
    if (before and after) or max(minutes, seconds) > 60:
        raise ValueError(f"{angle[0]!r} is not an angle")
    return (degrees + minutes / 60 + seconds / 3600) * (
        -1 if before + after in ("-", "S", "W") else 1
    )


def parse_quantity(text: str, dimension: str, default_factor: float = 1.0) -> float:
    """A lone value such as "20 Mbit/s" or "0,5", in SI units. With a unit, it is `Stated`."""
    if dimension == "dBm" and clean(text).lower().endswith("w"):
        if (watts := parse_quantity(text, "power")) <= 0:
            raise ValueError(f"a power must be above 0, got {text}")
        return Stated(to_dbm(watts))
    value, factor = parse_number(clean(text), dimension, None)
    return Stated(in_si_units(value, factor)) if factor else in_si_units(value, default_factor)


def in_si_units(value: float, factor: float) -> float:
    """The value times its unit's factor, as if it had been written in SI units."""
    return value * factor if factor == 1 else rounded(value * factor)
