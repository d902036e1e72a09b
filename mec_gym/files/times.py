"""Read a column of numbers, times of day or dates as seconds. Ambiguous times are refused."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .clock_digits import CLOCK_UNITS, clock_seconds, clock_unit_of
from .columns import Key, distinct
from .entries import text_of
from .numbers import MISSING
from .table import Table
from .text import warn
from .timestamps import DATE_ORDERS, DAY, Timestamp, day_number, split_timestamp, to_the_hour
from .units import unit_factor

_DATE_OR_CLOCK = re.compile(
    r"\d:\d|\d[-/_]\d|\d\.\d\d?\.\d|\d[tT]\d"
    r"|^(19|20)\d\d[01]\d[0-3]\d ?([0-2]\d[0-5]\d)(\d\d)?([.,]|$)"
)
_SINCE_1970 = {"ms": 1e3, "us": 1e6, "ns": 1e9}
_MOST_DAYS = 40_000

# Finds the column of dates, if any, for times that have no date. Its argument is True for times of
# day, and False for plain numbers.
DateFinder = Callable[[bool], Key | None]


class Times(NamedTuple):
    """A column in seconds from any origin, with NaN for missing values."""

    seconds: np.ndarray
    date: Key | None = None  # the column that gave the days
    lacks_days: bool = False  # whether they may be times of day whose dates are unknown
    is_clock: bool = False  # whether they certainly are such times of day


def read_times(
    table: Table, key: Key, unit: str | None, date_order: str | None, find_date: DateFinder
) -> Times:
    """The times in the column `key`, which has the dimension "clock".

    Args:
        table, key: The table, and the column's name or position.
        unit: The unit of numeric times, or of the last part of times such as 11:49. Or one of
            `CLOCK_UNITS`.
        date_order: One of `DATE_ORDERS`, for dates such as 01/02/2024.
        find_date: Finds the column of dates. It is called only if these may be times of day.
    """
    texts = (text for text in map(text_of, table.columns[key]) if text.lower() not in MISSING)
    if _DATE_OR_CLOCK.search(next(texts, "")):
        return _from_text(table, key, unit, date_order, find_date)
    seconds, is_clock = _from_numbers(table, key, unit)
    of_a_day = not ((seconds < 0) | (seconds > DAY)).any()
    if of_a_day and (date := find_date(is_clock)) is not None:
        days = _days_in(table, date, date_order, ~np.isnan(seconds))
        if not is_clock and _runs_through_midnight(seconds, days):
            return Times(seconds)
        return Times(days * DAY + seconds, date)
    if date_order:
        raise ValueError(f"{table.where(key)} contains numbers, so date_order would have no effect")
    return Times(_past_midnight(seconds) if is_clock else seconds, None, of_a_day, is_clock)


def _runs_through_midnight(seconds: np.ndarray, days: np.ndarray) -> bool:
    """Whether the seconds continue from each day to the next, as a count from the start does."""
    order = np.lexsort((seconds, days))
    order = order[~np.isnan(seconds[order])]
    steps = np.diff(seconds[order])[np.diff(days[order]) > 0]
    return len(steps) > 0 and bool(((steps >= 0) & (steps < 3600)).all())


def _from_numbers(table: Table, key: Key, unit: str | None) -> tuple[np.ndarray, bool]:
    """Seconds, and whether the numbers are the digits of a clock."""
    if (spelled := str(unit).lower()) in CLOCK_UNITS:
        seconds = clock_seconds(numbers := table.numbers(key), spelled)
        for at in np.flatnonzero(np.isnan(seconds) & ~np.isnan(numbers))[:1].tolist():
            problem = f"{table.columns[key].text(at)!r} is not a time in the format {unit}"
            raise table.error(at, key, problem)
        return seconds, True
    seconds = table.numbers(key, unit)
    given = seconds[~np.isnan(seconds)]
    if unit or table.columns[key].unit or not len(given):
        return seconds, False
    where, first = table.where(key), given[0]
    steps = np.diff(np.unique(given)) if 2e4 < first < 8e4 else given[:0]
    if len(steps) and (np.median(steps) < 5e-3 or steps.sum() < 0.5):
        raise ValueError(
            f"{where}: {first:.12g} looks like a spreadsheet's count of days. "
            'Set time_unit = "days", or "s" if it is in seconds.'
        )
    typical = np.median(given[:: len(given) // 10_000 + 1])
    for name, per_second in _SINCE_1970.items():
        if 5e8 < typical / per_second < 4e9:  # the years 1985 to 2096
            warn(
                f"{where}: {first:.0f} is read as {name} since 1970. "
                f'Set time_unit = "{name}" to confirm that.'
            )
            return (seconds - given.min()) / per_second, False
    is_padded = bool(re.match(r"0\d{5}", table.columns[key].text(0)))
    if unit := clock_unit_of(where, given, is_padded):
        warn(
            f"{where}: {table.columns[key].text(0)} is read as hours, minutes and seconds. Set "
            f'time_unit = "{unit}" to confirm that, or "s" if it counts seconds.'
        )
        return clock_seconds(seconds, unit), True
    return seconds, False


def _from_text(
    table: Table, key: Key, unit: str | None, date_order: str | None, find_date: DateFinder
) -> Times:
    hours, whole, fractions = zip(*map(to_the_hour, table.columns[key].blocks), strict=True)
    timestamps, codes = _timestamps(table, key, *distinct(hours))
    _check_alike(table, key, timestamps)

    def of_rows(values: Sequence[float]) -> np.ndarray:
        by_first_row = np.full(len(codes), np.nan)
        by_first_row[list(timestamps)] = values
        return by_first_row[codes]

    clock = of_rows([timestamp.seconds or 0.0 for timestamp in timestamps.values()])
    clock += np.concatenate(whole)
    clock += np.concatenate(fractions)
    dates = {at: timestamp.date for at, timestamp in timestamps.items()}
    date = None if any(dates.values()) else find_date(True)
    has_dates = date is not None or any(dates.values())
    if not has_dates and any(timestamp.is_short for timestamp in timestamps.values()):
        is_short = of_rows([timestamp.is_short for timestamp in timestamps.values()]) == 1
        clock = _short_clock(table, key, is_short, clock, unit)
    elif unit:
        raise ValueError(f"{table.where(key)} contains dates, so time_unit would have no effect")
    if date is not None:
        return Times(_days_in(table, date, date_order, ~np.isnan(clock)) * DAY + clock, date)
    if has_dates:
        return Times(of_rows(_days(table, key, dates, date_order)) * DAY + clock)
    if date_order:
        raise ValueError(f"{table.where(key)} has no dates, so date_order would have no effect")
    return Times(_past_midnight(clock), None, True, True)


def _timestamps(
    table: Table, key: Key, entries: list[Any], codes: np.ndarray
) -> tuple[dict[int, Timestamp], np.ndarray]:
    """The distinct timestamps by their first row, and for each row that first row's index."""
    firsts = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
    timestamps = {}
    for at, entry in zip(firsts.tolist(), entries, strict=True):
        text = text_of(entry.decode() if isinstance(entry, bytes) else entry)
        if text.lower() not in MISSING:
            try:
                timestamps[at] = split_timestamp(text)
            except ValueError as error:
                raise table.error(
                    at, key, f"{table.columns[key].text(at)[:40]!r}: {error}"
                ) from None
    return timestamps, firsts[codes]


def _check_alike(table: Table, key: Key, timestamps: dict[int, Timestamp]) -> None:
    """Refuse a mix of time zones, or of times with and without a date, which cannot be sorted."""
    timed = {at: timestamp for at, timestamp in timestamps.items() if timestamp.seconds is not None}
    if not timed:
        at = next(iter(timestamps))
        raise table.error(at, key, f"{timestamps[at].date[:40]!r} has no time of day")
    start, first = next(iter(timed.items()))
    for at, timestamp in timestamps.items():
        if bool(timestamp.date) != bool(first.date):
            problem = "some times have a date and some have none"
        elif timestamp.zone != first.zone and timestamp.seconds is not None:
            problem = "the time zones differ; write them all as offsets, such as +01:00"
        else:
            continue
        raise table.error(at, key, f"compared with row {table.row_numbers[start]}, {problem}")


def _short_clock(
    table: Table, key: Key, is_short: np.ndarray, clock: np.ndarray, unit: str | None
) -> np.ndarray:
    factor = unit_factor(unit, "clock") if unit else None
    if factor not in (1, 60):
        at = int(is_short.argmax())
        raise table.error(
            at,
            key,
            f"{table.columns[key].text(at)!r} may be hours and minutes, or minutes and "
            'seconds. Give the unit of its last part: time_unit = "min" or "s".',
        )
    return np.where(is_short, clock * (factor or 1) / 60, clock)


def _past_midnight(clock: np.ndarray) -> np.ndarray:
    """Unwrap times of day, taking a step of almost a day for a short step across midnight."""
    given = ~np.isnan(clock)
    if given.any() and clock[given].max() < DAY:
        clock[given] = np.unwrap(clock[given], discont=20 * 3600, period=DAY)
    return clock


def holds_dates(table: Table, key: Key) -> bool:
    """Whether each entry of a column is a date with no time of day, or is missing."""
    blocks = table.columns[key].blocks
    if not all(map(_is_date, _given(blocks[0][:100]))):
        return False
    entries = _given(distinct(blocks, _MOST_DAYS)[0])
    return bool(entries) and all(map(_is_date, entries))


def _given(entries: Iterable[Any]) -> list[Any]:
    return [entry for entry in entries if text_of(entry).lower() not in MISSING]


def _is_date(entry: Any) -> bool:
    try:
        timestamp = split_timestamp(_whole(entry))
    except ValueError:
        return False
    is_any_number = timestamp.date.isdecimal() and not re.fullmatch(r"(19|20)\d{6}", timestamp.date)
    fits = any(day_number(timestamp.date, order) for order in DATE_ORDERS)
    return fits and not (timestamp.seconds or is_any_number)


def _whole(entry: Any) -> str:
    return text_of(entry).removesuffix(".0")


def _days_in(table: Table, key: Key, date_order: str | None, is_timed: np.ndarray) -> np.ndarray:
    """Each row's days since the first date, in a column of dates or of numbers of days."""
    entries, codes = distinct(table.columns[key].blocks)
    used, firsts = np.unique(codes[is_timed], return_index=True)
    rows = np.flatnonzero(is_timed)[firsts]
    dates = {}
    for at, code in sorted(zip(rows.tolist(), used.tolist(), strict=True)):
        try:
            dates[at] = re.sub(
                r"^\d{1,5}$", r"\g<0> days", split_timestamp(_whole(entries[code])).date
            )
        except ValueError as error:
            raise table.error(at, key, f"{text_of(entries[code])[:40]!r}: {error}") from None
    if _span_two_months(dates.values()):
        raise ValueError(
            f"{table.where(key)} seems to contain the days of two months. Give whole dates."
        )
    days = np.full(len(entries), np.nan)
    days[codes[list(dates)]] = _days(table, key, dates, date_order)
    return days[codes]


def _span_two_months(dates: Iterable[str]) -> bool:
    """Whether numbers of days are those of a month's end and of the next one's start."""
    days = sorted({int(date.split()[0]) for date in dates if re.fullmatch(r"\d+ days", date)})
    return len(days) > 1 and days[0] == 1 and 28 <= days[-1] <= 31 and int(max(np.diff(days))) > 14


def _days(table: Table, key: Key, dates: dict[int, str], date_order: str | None) -> list[int]:
    """Days since the first date. All date orders that fit every date must give the same result."""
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
        at, text = max(unfit), table.columns[key].text(max(unfit))[:40]
        compared = "like those above it" if at > min(dates) else "in a known format"
        how = f"in the order {date_order}" if date_order else compared
        problem = f"{text!r} is not a date {how}; write it as 2024-05-31 14:00:00"
        raise table.error(at, key, problem)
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
            f"in {dates[at]!r}, the order of day, month and year is ambiguous. "
            f"Set date_order = {options}.",
        )
    return [reading[date] for date in dates.values()]
