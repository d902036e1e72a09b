"""Notice tracks that no user could have made: mixed users, wrong units, jumps and gaps."""

import numpy as np

from ..files.positions import PositionTable
from ..files.text import warn
from .network.geometry import centroid, project

_JITTER = 50.0  # m, by which a receiver may be off
_FASTEST = 350.0  # m/s
_LONG_GAP = 60.0  # s, if it is also ten times the usual step


def check_movement(
    each: PositionTable,
    seconds: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    user_is_given: bool,
) -> None:
    """Raise or warn about the steps from the rows `before` to the rows `after`, given by index."""
    if not len(before):
        return
    table, start, end = each.table, each.positions[before], each.positions[after]
    if each.degrees:
        origin = centroid(start, True)
        start, end = project(start, origin), project(end, origin)
    metres, steps = np.hypot(*(end - start).T), seconds[after] - seconds[before]
    jumps = metres > _JITTER + _FASTEST * steps

    def first(which: np.ndarray) -> tuple[str, int]:
        at = int(np.flatnonzero(which)[after[which].argmin()])
        return f"rows {table.row_numbers[before[at]]} and {table.row_numbers[after[at]]}", at

    at_once = jumps & (steps == 0)
    if at_once.sum() > max(len(steps) / 4, 2):
        rows, at = first(at_once)
        advice = (
            "Check the columns user and time."
            if user_is_given
            else ('If the file holds several users, name their column, as in user = "...".')
        )
        raise ValueError(
            f"{table.path}: {at_once.sum():,} times, a user is in two places at once, first "
            f"{metres[at]:,.0f} m apart in {rows}. {advice}"
        )
    if jumps.any():
        rows, at = first(jumps)
        advice = " Check the units, and the column user." * bool(jumps.mean() > 0.25)
        warn(
            f"{table.path}: {jumps.sum():,} jump(s) are replayed as they are, the first of "
            f"{metres[at]:,.0f} m in {steps[at]:g} s between {rows}.{advice}"
        )
    if not steps.any():
        warn(f"{table.path}: no time passes within any track, so the users stay put.")
    elif (gaps := steps > max(_LONG_GAP, 10 * np.median(steps[steps > 0]))).any():
        rows, at = first(gaps)
        warn(
            f"{table.path}: {gaps.sum():,} gap(s) are crossed in a straight line, the first of "
            f"{steps[at]:,.0f} s between {rows}."
        )
