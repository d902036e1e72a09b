"""Parse timestamps in any common format, either one entry or, quickly, a whole column."""

import datetime
import re
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np

DATE_ORDERS = ("dmy", "mdy", "ymd")
DAY = 86_400  # s

_MONTHS = "january february march april may june july august september october november december"
_FILLERS = re.compile(r"(?<=\d)(st|nd|rd|th)\b|\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|\b(at|of)\b")
# Each pattern captures a date, then hours, minutes and seconds that are written without colons.
_WITHOUT_COLONS = (
    re.compile(r"((?:19|20)\d{6})[t_ -]?(\d\d)(\d\d)(\d\d)?(?![\d:])"),
    re.compile(r"(\d+[-./_]\d+[-./_]\d+)[t_ -]+(\d\d?)[-._h](\d\d)(?:[-._m](\d\d)s?)?(?![\d:])"),
)
_CLOCK = re.compile(
    r"(?<!\d)(?P<hours>\d{1,3}):(?P<minutes>\d\d?)(?::(?P<seconds>\d\d?))?(?!\d)"
    r"(?:[.,](?P<fraction>\d+)|:(?P<milliseconds>\d{3})(?!\d))?\s*(?:(?P<half>[ap])\.?m\b\.?)?"
    r"\s*(?P<zone>(?:z|utc|gmt|[a-z]{1,3}t)(?![a-z]))?"
    r"\s*(?:(?P<sign>[-+])(?P<zone_hours>\d\d?):?(?P<zone_minutes>\d\d)?(?!\d))?"
)
_DURATION = re.compile(r"(\d+) days?")
_LONGEST, _MOST_SPELLINGS = 48, 20  # limits of `to_the_hour`: entry length, formats per block
_ZERO = ord("0")


class Timestamp(NamedTuple):
    """The date, time of day and time zone of one entry."""

    date: str  # "" if it has none
    seconds: float | None  # since midnight, in UTC where an offset is given
    zone: str  # "utc" for any offset, a name such as "cet", or ""
    is_short: bool = False  # 11:49, which may also be minutes and seconds


def split_timestamp(text: str) -> Timestamp:
    """Split `text` into a date and a time of day. An invalid time raises a ValueError."""
    text = text[:100].lower()
    for pattern in _WITHOUT_COLONS:
        if found := pattern.match(text):
            text = f"{found[1]} {found[2]}:{found[3]}:{found[4] or '00'}{text[found.end() :]}"
    clock = _CLOCK.search(text)
    if not clock:
        return Timestamp(text, None, "")
    date = f"{text[: clock.start()].removesuffix('t')} {text[clock.end() :]}".strip(" ,_:[]")
    hours, minutes, seconds = int(clock["hours"]), int(clock["minutes"]), int(clock["seconds"] or 0)
    fraction = float(f"0.{clock['fraction'] or clock['milliseconds'] or 0}")
    if not clock["seconds"] and clock["fraction"]:  # 49:59.5
        hours, minutes, seconds = 0, hours, minutes
    elif minutes > 59 or seconds > 60 or hours > (12 if clock["half"] else 24 if date else 999):
        raise ValueError("that is not a valid time of day")
    if clock["half"]:
        hours = hours % 12 + 12 * (clock["half"] == "p")
    zone = "utc" if clock["sign"] or clock["zone"] in ("z", "gmt") else clock["zone"] or ""
    if clock["sign"]:
        ahead = 60 * int(clock["zone_hours"]) + int(clock["zone_minutes"] or 0)
        minutes -= ahead if clock["sign"] == "+" else -ahead
    is_short = not (date or zone or clock["seconds"] or clock["fraction"] or clock["half"])
    return Timestamp(date, 3600 * hours + 60 * minutes + seconds + fraction, zone, is_short)


def day_number(date: str, order: str) -> int | None:
    """The number of the day that `date` names, from an arbitrary origin, or None if invalid.

    `order`, one of `DATE_ORDERS`, is used only where the form of the date does not show the order.
    """
    if duration := _DURATION.fullmatch(date):
        return int(duration[1])
    date = re.sub(r"^(\d\d|\d{4})(\d\d)(\d\d)$", r"\1 \2 \3", _FILLERS.sub(" ", date))
    parts = re.findall(r"\d+|[^\W\d_\u5e74\u6708\u65e5]+", date)  # not CJK's year, month and day
    if len(parts) != 3:
        return None
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif parts[0].isalpha() or parts[1].isalpha():
        order = "mdy" if parts[0].isalpha() else "dmy"
    year, month, day = (parts[order.index(part)] for part in "ymd")
    named = [at for at, name in enumerate(_MONTHS.split(), 1) if name.startswith(month)]
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    try:
        century = 0 if len(year) == 4 else 1900 if int(year) >= 70 else 2000
        number = named[0] if named and len(month) > 2 else int(month)
        return datetime.date(century + int(year), number, int(day)).toordinal()
    except (ValueError, OverflowError):
        return None


def to_the_hour(entries: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Truncate timestamps to the hour, so that few distinct ones are left for `split_timestamp`.

    Returns the truncated entries (possibly as ASCII bytes), the whole seconds that were removed
    from each, and the fractions of a second that were removed. An entry that cannot be truncated
    stays as it is.
    """
    whole, fractions = np.zeros(len(entries)), np.zeros(len(entries))
    try:
        texts = entries.astype(f"S{_LONGEST}")
    except ValueError:
        return entries, whole, fractions
    if (width := int(np.strings.str_len(texts).max(initial=1))) == _LONGEST:
        return entries, whole, fractions
    texts = texts.astype(f"S{width}")
    letters = texts.view(np.uint8).reshape(-1, width)
    digits = letters - np.uint8(_ZERO)
    spellings = (letters - digits * (digits < 10)).view(texts.dtype)[:, 0]  # with all digits 0
    left = np.ones(len(entries), bool)
    for _ in range(_MOST_SPELLINGS):
        if not left.any():
            break
        rows = np.flatnonzero(spellings == spellings[first := left.argmax()])
        left[rows] = False
        place_values = _place_values(_example(texts[first].decode()))
        for at in (at for at in place_values if place_values[at] in (10, 600)):
            rows = rows[digits[rows, at] < 6]
        some = slice(None) if len(rows) == len(entries) else rows
        scale = round(1 / min([1, *place_values.values()]))
        for at, seconds in place_values.items():
            total, weight = (
                (whole, seconds) if seconds >= 1 else (fractions, round(seconds * scale))
            )
            total[some] += digits[some, at] * float(weight)
            letters[some, at] = _ZERO
        fractions[some] /= scale
    return texts, whole, fractions


def _example(text: str) -> str:
    """A valid time in the format of `text`. All times of a century in that format give the same."""
    return re.sub(r"(?<!\d)((?:19|20)(?=\d{6}))|\d", lambda found: found[1] or "0", text)


@lru_cache(256)
def _place_values(example: str) -> dict[int, float]:
    """The place value in seconds of each digit, by its position, for those below an hour."""
    place_values = {}
    for at in (digit.start() for digit in re.finditer("0", example)):
        with suppress(ValueError):  # an invalid time
            zero, one = (split_timestamp(f"{example[:at]}{x}{example[at + 1 :]}") for x in "01")
            place_values[at] = round((one.seconds or 0.0) - (zero.seconds or 0.0), 9)
    return {at: seconds for at, seconds in place_values.items() if 0 < seconds < 3600}
