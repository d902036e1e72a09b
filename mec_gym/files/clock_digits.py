"""Read times of day that are written without separators, such as 125951 for 12:59:51."""

import numpy as np

from .text import warn
from .timestamps import DAY

# For each such time unit, how many places its last digit lies to the right of the seconds.
CLOCK_UNITS = {"hhmmss": 0, "hhmm": -2, "hhmmssfff": 3, "yymmddhhmmss": 0}
_LONGEST_STEP = 600.0  # s. With longer steps, a jump in the digits looks like a normal step


def clock_seconds(numbers: np.ndarray, unit: str) -> np.ndarray:
    """Convert numbers in one of `CLOCK_UNITS` to seconds. An invalid time gives NaN."""
    date, clock = np.divmod(_in_seconds_place(numbers, unit), 1e6)
    hours, minutes, seconds = clock // 10_000, clock // 100 % 100, clock % 100
    is_time = (clock <= 240_000) & (minutes < 60) & (seconds < 60)
    seconds += 3600 * hours + 60 * minutes
    if unit != "yymmddhhmmss":
        return np.where(is_time & (date == 0), seconds, np.nan)
    year, month, day = date // 10_000, date // 100 % 100, date % 100
    is_date = (year >= 0) & (year < 100) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    months = np.where(is_date, (year + 30) * 12 + month - 1, 0).astype(int).astype("M8[M]")
    days = months.astype("M8[D]").astype(float) + day
    return np.where(is_time & is_date, days * DAY + seconds, np.nan)


def clock_unit_of(where: str, numbers: np.ndarray, is_padded: bool) -> str | None:
    """Detect times that are a clock's digits, and return their unit in `CLOCK_UNITS`, or None.

    If they could be either a clock's digits or a count of seconds, the result is None, with a
    warning. `is_padded` says whether the first time is written with a leading zero, as 080000 is.
    """
    largest = numbers.max()
    unit = "hhmmss" if largest < 1e6 else "hhmmssfff" if largest < 1e9 else "yymmddhhmmss"
    is_since_1970 = 1e9 <= largest < 1e10
    if is_since_1970 or np.isnan(clock_seconds(numbers[:10_000], unit)).any():
        return None
    seconds = clock_seconds(numbers, unit)
    digits, firsts = np.unique(_in_seconds_place(numbers, unit), return_index=True)
    if np.isnan(seconds).any() or digits[0] // 100 == digits[-1] // 100:  # or within one minute
        return None
    steps = np.diff(seconds[firsts])
    usual = min(np.median(steps), _LONGEST_STEP)
    # From 59 to 00, and at midnight, the digits jump although only a usual step of time passes.
    jumps = np.count_nonzero((steps < 1.5 * usual) & (np.diff(digits) > 2 * usual))
    jumps += np.count_nonzero(np.abs(np.diff(seconds) + DAY) < 1.5 * usual)
    if sum([jumps > 0, digits[-1] >= 10_000, is_padded]) >= 2:
        return unit
    if unit == "hhmmss" and (digits[0] >= 10_000 or jumps >= 3 or len(set(digits % 100)) >= 12):
        warn(
            f"{where}: {numbers[0]:.15g} is read as seconds, but no time ends in 60 to 99, so "
            'they may be times of day. If so, set time_unit = "hhmmss" or "hhmm", or else "s".'
        )
    return None


def _in_seconds_place(numbers: np.ndarray, unit: str) -> np.ndarray:
    places = CLOCK_UNITS[unit]
    return numbers / 10**places if places > 0 else numbers * 10**-places  # exact for whole ones
