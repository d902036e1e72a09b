"""A column of times, as seconds: numbers, times of day or dates. Nothing doubtful is guessed."""

import datetime
import re
from typing import NamedTuple

import numpy as np

from .cells import text_of
from .columns import Key
from .numbers import MISSING
from .table import Table
from .text import warn
from .units import unit_factor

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
_DATE_OR_CLOCK = re.compile(
    r"\d:\d|\d[-/_]\d|\d\.\d\d?\.\d|\d[tT]\d"
    r"|^(19|20)\d\d[01]\d[0-3]\d ?([0-2]\d[0-5]\d)(\d\d)?(\.|$)"
)
_SINCE_1970 = {"ms": 1e3, "us": 1e6, "ns": 1e9}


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


def read_times(
    table: Table,
    key: Key,
    unit: str | None = None,
    date_key: Key | None = None,
    date_order: str | None = None,
) -> np.ndarray:
    """The column `key` in seconds from any origin, with NaN for missing values.

    Args:
        table: It holds the column, with the dimension "clock".
        key: Its name or position.
        unit: Of numbers, or of the last part of times such as 11:49.
        date_key: A column of dates, for times that have none.
        date_order: One of `DATE_ORDERS`, for dates such as 01/02/2024.
    """
    texts = (text for text in map(text_of, table.columns[key].cells) if text.lower() not in MISSING)
    if _DATE_OR_CLOCK.search(next(texts, "")):
        return _moments(table, key, unit, date_key, date_order)
    if date_order:
        raise ValueError(f"{table.where(key)} holds numbers, so date_order would have no effect")
    seconds = table.numbers(key, unit)
    given = seconds[~np.isnan(seconds)]
    if len(given) and not unit and not table.columns[key].unit:
        steps = np.diff(np.unique(given))
        if len(steps) and 2e4 < given[0] < 8e4 and (np.median(steps) < 5e-3 or steps.sum() < 0.5):
            raise ValueError(
                f"{table.where(key)}: {given[0]:.12g} looks like a spreadsheet's count of days. "
                'Set time_unit = "days", or "s" if it is in seconds.'
            )
        for name, per_second in _SINCE_1970.items():
            if 5e8 < np.median(given) / per_second < 4e9:  # the years 1985 to 2096
                warn(
                    f"{table.where(key)}: {given[0]:.0f} is read as {name} since 1970. "
                    f'Set time_unit = "{name}" to confirm that.'
                )
                return (seconds - given.min()) / per_second
    return seconds


def _moments(
    table: Table, key: Key, unit: str | None, date_key: Key | None, date_order: str | None
) -> np.ndarray:
    texts = [text_of(cell) for cell in table.columns[key].cells]
    known: dict[str, Moment] = {}
    rows = [at for at, text in enumerate(texts) if text.lower() not in MISSING]
    for at in rows:
        if texts[at] not in known:
            try:
                known[texts[at]] = split_moment(texts[at])
            except ValueError as error:
                raise table.error(at, key, f"{texts[at][:40]!r}: {error}") from None
    moments = {at: known[texts[at]] for at in rows}
    _check_alike(table, key, moments)
    clock = np.array([moment.seconds or 0.0 for moment in moments.values()])
    dates = {at: moment.date for at, moment in moments.items()}
    if not dates[rows[0]] and date_key is not None:
        cells = table.columns[date_key].cells
        dates = {at: split_moment(text_of(cells[at])).date for at in rows}
        key = date_key
    has_dates = any(dates.values())
    if not has_dates and any(moment.is_short for moment in known.values()):
        clock = _short_clock(table, key, moments, clock, unit)
    elif unit:
        raise ValueError(f"{table.where(key)} holds dates, so time_unit would have no effect")
    seconds = np.full(len(texts), np.nan)
    if has_dates:
        seconds[rows] = _days(table, key, dates, date_order) * DAY + clock
    elif date_order:
        raise ValueError(f"{table.where(key)} holds no dates, so date_order would have no effect")
    else:
        seconds[rows] = _past_midnight(clock)
    return seconds


def _check_alike(table: Table, key: Key, moments: dict[int, Moment]) -> None:
    """Times with and without a date or a zone cannot be put in order."""
    timed = {at: moment for at, moment in moments.items() if moment.seconds is not None}
    if not timed:
        at = next(iter(moments))
        raise table.error(at, key, f"{moments[at].date[:40]!r} has no time of day")
    start, first = next(iter(timed.items()))
    for at, moment in moments.items():
        if bool(moment.date) != bool(first.date):
            problem = "some times have a date and some have none"
        elif moment.zone != first.zone and moment.seconds is not None:
            problem = "the time zones differ; write them all as offsets, such as +01:00"
        else:
            continue
        raise table.error(at, key, f"compared with row {table.row_numbers[start]}, {problem}")


def _short_clock(
    table: Table, key: Key, moments: dict[int, Moment], clock: np.ndarray, unit: str | None
) -> np.ndarray:
    is_short = np.array([moment.is_short for moment in moments.values()])
    factor = unit_factor(unit, "clock") if unit else None
    if factor not in (1, 60):
        at = list(moments)[is_short.argmax()]
        raise table.error(
            at,
            key,
            f"{text_of(table.columns[key].cells[at])!r} may be hours and minutes, or minutes and "
            'seconds. Give the unit of its last part: time_unit = "min" or "s".',
        )
    return np.where(is_short, clock * (factor or 1) / 60, clock)


def _past_midnight(clock: np.ndarray) -> np.ndarray:
    """A step of almost a day from one row to the next is a short one across midnight."""
    return clock if clock.max() >= DAY else np.unwrap(clock, discont=20 * 3600, period=DAY)


def _days(table: Table, key: Key, dates: dict[int, str], date_order: str | None) -> np.ndarray:
    """Days since the first date. Orders that fit all dates must agree on that."""
    first_rows = {date: at for at, date in reversed(dates.items())}
    readings: dict[str, dict[str, int]] = {}
    unfit = []
    for order in [date_order] if date_order else DATE_ORDERS:
        days = {date: day for date in first_rows if (day := day_number(date, order)) is not None}
        if len(days) == len(first_rows):
            start = min(days.values())
            readings[order] = {date: day - start for date, day in days.items()}
        else:
            unfit.append(min(at for date, at in first_rows.items() if date not in days))
    if not readings:
        at, text = max(unfit), text_of(table.columns[key].cells[max(unfit)])[:40]
        how = f"in the order {date_order}" if date_order else "like those above it"
        raise table.error(at, key, f"{text!r} is no date {how}; write it as 2024-05-31 14:00:00")
    reading = next(iter(readings.values()))
    if any(other != reading for other in readings.values()):
        at = min(
            at
            for date, at in first_rows.items()
            if len({day_number(date, order) for order in readings}) > 1
        )
        options = " or ".join(f'"{order}"' for order in readings)
        raise table.error(
            at,
            key,
            f"in {dates[at]!r}, the order of day, month and year is open. "
            f"Set date_order = {options}.",
        )
    return np.array([reading[date] for date in dates.values()], float)
