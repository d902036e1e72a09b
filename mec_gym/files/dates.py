"""Take dates and times of day apart, in the spellings that loggers and spreadsheets write."""

import datetime
import re
from typing import NamedTuple

DATE_ORDERS = ("dmy", "mdy", "ymd")
DAY = 86_400  # s

_MONTHS = "january february march april may june july august september october november december"
_FILLERS = re.compile(r"(?<=\d)(st|nd|rd|th)\b|\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|\b(at|of)\b")
# Each gives a date, then hours, minutes and seconds that no colon marks as such.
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


class Moment(NamedTuple):
    """The parts of one cell."""

    date: str  # "" if it has none
    seconds: float | None  # since midnight, in UTC where an offset is given
    zone: str  # "utc" for any offset, a name such as "cet", or ""
    is_short: bool = False  # 11:49, which may also be minutes and seconds


def split_moment(text: str) -> Moment:
    """The date and the time of day in `text`. A ValueError says why there is no such time."""
    text = text[:100].lower()
    for pattern in _WITHOUT_COLONS:
        if found := pattern.match(text):
            text = f"{found[1]} {found[2]}:{found[3]}:{found[4] or '00'}{text[found.end() :]}"
    clock = _CLOCK.search(text)
    if not clock:
        return Moment(text, None, "")
    date = f"{text[: clock.start()].removesuffix('t')} {text[clock.end() :]}".strip(" ,_:[]")
    hours, minutes, seconds = int(clock["hours"]), int(clock["minutes"]), int(clock["seconds"] or 0)
    fraction = float(f"0.{clock['fraction'] or clock['milliseconds'] or 0}")
    if not clock["seconds"] and clock["fraction"]:  # 49:59.5
        hours, minutes, seconds = 0, hours, minutes
    elif minutes > 59 or seconds > 60 or hours > (12 if clock["half"] else 24 if date else 999):
        raise ValueError("no clock shows that time")
    if clock["half"]:
        hours = hours % 12 + 12 * (clock["half"] == "p")
    zone = "utc" if clock["sign"] or clock["zone"] in ("z", "gmt") else clock["zone"] or ""
    if clock["sign"]:
        ahead = 60 * int(clock["zone_hours"]) + int(clock["zone_minutes"] or 0)
        minutes -= ahead if clock["sign"] == "+" else -ahead
    is_short = not (date or zone or clock["seconds"] or clock["fraction"] or clock["half"])
    return Moment(date, 3600 * hours + 60 * minutes + seconds + fraction, zone, is_short)


def day_number(date: str, order: str) -> int | None:
    """The day that `date` names, counted from any origin, or None if it names none.

    `order`, one of `DATE_ORDERS`, only settles what the date's own form leaves open.
    """
    if duration := _DURATION.fullmatch(date):
        return int(duration[1])
    date = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1 \2 \3", _FILLERS.sub(" ", date))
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
