"""A column of times, as seconds: numbers, times of day or dates. Nothing doubtful is guessed."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .cells import text_of
from .clock_digits import CLOCK_UNITS, clock_seconds, clock_unit_of
from .columns import Key, distinct
from .moments import DATE_ORDERS, DAY, Moment, day_number, split_moment, to_the_hour
from .numbers import MISSING
from .table import Table
from .text import warn
from .units import unit_factor

_DATE_OR_CLOCK = re.compile(
    r"\d:\d|\d[-/_]\d|\d\.\d\d?\.\d|\d[tT]\d"
    r"|^(19|20)\d\d[01]\d[0-3]\d ?([0-2]\d[0-5]\d)(\d\d)?([.,]|$)"
)
_SINCE_1970 = {"ms": 1e3, "us": 1e6, "ns": 1e9}
_MOST_DAYS = 40_000

# The column of dates, if any, for times without one: for a clock's, or else for plain numbers.
DateFinder = Callable[[bool], Key | None]


class Times(NamedTuple):
    """A column in seconds from any origin, with NaN for missing values."""

    seconds: np.ndarray
    date: Key | None = None  # the column that gave the days
    lacks_days: bool = False  # whether they may be times of day, on any days
    is_clock: bool = False  # whether they are


def read_times(
    table: Table, key: Key, unit: str | None, date_order: str | None, find_date: DateFinder
) -> Times:
    """The times in the column `key`, which has the dimension "clock".

    Args:
        table, key: The table, and the column's name or position.
        unit: Of numbers, or of the last part of times such as 11:49. Or one of `CLOCK_UNITS`.
        date_order: One of `DATE_ORDERS`, for dates such as 01/02/2024.
        find_date: It is asked only if the times may be those of a day.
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
        raise ValueError(f"{table.where(key)} holds numbers, so date_order would have no effect")
    return Times(_past_midnight(seconds) if is_clock else seconds, None, of_a_day, is_clock)


def _runs_through_midnight(seconds: np.ndarray, days: np.ndarray) -> bool:
    """Whether each day goes on where the last one ended, as a count from a log's start does."""
    order = np.lexsort((seconds, days))
    order = order[~np.isnan(seconds[order])]
    steps = np.diff(seconds[order])[np.diff(days[order]) > 0]
    return len(steps) > 0 and bool(((steps >= 0) & (steps < 3600)).all())


def _from_numbers(table: Table, key: Key, unit: str | None) -> tuple[np.ndarray, bool]:
    """Seconds, and whether the numbers are the digits of a clock."""
    if (spelled := str(unit).lower()) in CLOCK_UNITS:
        seconds = clock_seconds(numbers := table.numbers(key), spelled)
        for at in np.flatnonzero(np.isnan(seconds) & ~np.isnan(numbers))[:1].tolist():
            raise table.error(at, key, f"{table.columns[key].text(at)!r} is no time as {unit}")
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
    moments, codes = _moments(table, key, *distinct(hours))
    _check_alike(table, key, moments)

    def of_rows(values: Sequence[float]) -> np.ndarray:
        by_first_row = np.full(len(codes), np.nan)
        by_first_row[list(moments)] = values
        return by_first_row[codes]

    clock = of_rows([moment.seconds or 0.0 for moment in moments.values()])
    clock += np.concatenate(whole)
    clock += np.concatenate(fractions)
    dates = {at: moment.date for at, moment in moments.items()}
    date = None if any(dates.values()) else find_date(True)
    has_dates = date is not None or any(dates.values())
    if not has_dates and any(moment.is_short for moment in moments.values()):
        is_short = of_rows([moment.is_short for moment in moments.values()]) == 1
        clock = _short_clock(table, key, is_short, clock, unit)
    elif unit:
        raise ValueError(f"{table.where(key)} holds dates, so time_unit would have no effect")
    if date is not None:
        return Times(_days_in(table, date, date_order, ~np.isnan(clock)) * DAY + clock, date)
    if has_dates:
        return Times(of_rows(_days(table, key, dates, date_order)) * DAY + clock)
    if date_order:
        raise ValueError(f"{table.where(key)} holds no dates, so date_order would have no effect")
    return Times(_past_midnight(clock), None, True, True)


def _moments(
    table: Table, key: Key, cells: list[Any], codes: np.ndarray
) -> tuple[dict[int, Moment], np.ndarray]:
    """Each different moment by its first row, and for each row the first one with its moment."""
    firsts = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
    moments = {}
    for at, cell in zip(firsts.tolist(), cells, strict=True):
        text = text_of(cell.decode() if isinstance(cell, bytes) else cell)
        if text.lower() not in MISSING:
            try:
                moments[at] = split_moment(text)
            except ValueError as error:
                raise table.error(
                    at, key, f"{table.columns[key].text(at)[:40]!r}: {error}"
                ) from None
    return moments, firsts[codes]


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
    """A step of almost a day from one row to the next is a short one across midnight."""
    given = ~np.isnan(clock)
    if given.any() and clock[given].max() < DAY:
        clock[given] = np.unwrap(clock[given], discont=20 * 3600, period=DAY)
    return clock


def holds_dates(table: Table, key: Key) -> bool:
    """Whether each cell of a column is a date with no time of day, or is missing."""
    blocks = table.columns[key].blocks
    if not all(map(_is_date, _given(blocks[0][:100]))):
        return False
    cells = _given(distinct(blocks, _MOST_DAYS)[0])
    return bool(cells) and all(map(_is_date, cells))


def _given(cells: Iterable[Any]) -> list[Any]:
    return [cell for cell in cells if text_of(cell).lower() not in MISSING]


def _is_date(cell: Any) -> bool:
    try:
        moment = split_moment(_whole(cell))
    except ValueError:
        return False
    is_any_number = moment.date.isdecimal() and not re.fullmatch(r"(19|20)\d{6}", moment.date)
    fits = any(day_number(moment.date, order) for order in DATE_ORDERS)
    return fits and not (moment.seconds or is_any_number)


def _whole(cell: Any) -> str:
    return text_of(cell).removesuffix(".0")


def _days_in(table: Table, key: Key, date_order: str | None, is_timed: np.ndarray) -> np.ndarray:
    """Each row's days since the first date, in a column of dates or of numbers of days."""
    cells, codes = distinct(table.columns[key].blocks)
    used, firsts = np.unique(codes[is_timed], return_index=True)
    rows = np.flatnonzero(is_timed)[firsts]
    dates = {}
    for at, code in sorted(zip(rows.tolist(), used.tolist(), strict=True)):
        try:
            dates[at] = re.sub(r"^\d{1,5}$", r"\g<0> days", split_moment(_whole(cells[code])).date)
        except ValueError as error:
            raise table.error(at, key, f"{text_of(cells[code])[:40]!r}: {error}") from None
    if _span_two_months(dates.values()):
        raise ValueError(
            f"{table.where(key)} seems to hold the days of two months. Give whole dates."
        )
    days = np.full(len(cells), np.nan)
    days[codes[list(dates)]] = _days(table, key, dates, date_order)
    return days[codes]


def _span_two_months(dates: Iterable[str]) -> bool:
    """Whether numbers of days are those of a month's end and of the next one's start."""
    days = sorted({int(date.split()[0]) for date in dates if re.fullmatch(r"\d+ days", date)})
    return len(days) > 1 and days[0] == 1 and 28 <= days[-1] <= 31 and int(max(np.diff(days))) > 14


def _days(table: Table, key: Key, dates: dict[int, str], date_order: str | None) -> list[int]:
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
        at, text = max(unfit), table.columns[key].text(max(unfit))[:40]
        compared = "like those above it" if at > min(dates) else "that is known"
        how = f"in the order {date_order}" if date_order else compared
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
    return [reading[date] for date in dates.values()]
