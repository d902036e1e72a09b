"""Read measured speeds of jobs that share a machine into a `Speeds` curve."""

import os
import reprlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..model.checks import about, check_version
from ..model.sharing import MAX_SPEEDS, Speeds
from .columns import Key, NoHeaderError, column_key
from .numbers import clean, parse_quantity
from .table import Table
from .text import warn
from .units import is_unit

SPEEDS_FORMAT = 1  # of the table that `mec-gym calibrate` writes
MAX_SPEED_ROWS = 1_000_000
_DIMENSION_OF = {"speed": "ratio", "time": "time", "total": "ratio"}
_COUNT, _VERSION = "vms", "format_version"
MOST_SPREAD = 1.25  # the largest allowed ratio between repeated measurements at one count
_MOST_SILENT_RISE = 1.1  # a speed that rises by a larger factor gets a warning
_VALUES_SHOWN = 10


def read_speeds(
    path: str | os.PathLike[str],
    count: Key | None = None,
    speed: Key | None = None,
    time: Key | None = None,
    total: Key | None = None,
    where: Mapping[Key, Any] | None = None,
) -> Speeds:
    """Read how fast jobs ran side by side, for the keyword `sharing`.

    Repeated measurements give their median, and missing counts are interpolated linearly in the
    slowdown. A speed that rises with the count is replaced by the lowest one before it. Zeros at
    the highest counts end the curve.

    Args:
        path: a CSV or .xlsx table, of up to 1,000,000 rows.
        count: the column with the number of jobs, by its name or its position from 1. The default
            is `vms`. It must have a row for one job, and may go up to 10,000.
        speed, time, total: the column with each job's speed, with its time, or with the throughput
            of all jobs together, in any unit. Give one, unless a column has that name.
        where: the rows to use, as in {"Batch size": 8}, if the table contains several curves.

    Returns:
        The `Speeds`, relative to that of one job alone.

    Raises:
        ValueError: naming the row and the column of a value that is negative or missing, or the
            reason why the rows are not one curve.

    Warns:
        FileContentWarning: if a speed rises by more than 10%, or zeros end the curve.
    """
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must name a file, got {reprlib.repr(path)}")
    if not isinstance(where, Mapping | None):
        raise ValueError(f"where must be a dict such as {{'Batch size': 8}}, got {where!r}")
    count_key = _COUNT if count is None else column_key("count", count)
    wanted = {column_key("where", key): value for key, value in (where or {}).items()}
    given = {"speed": speed, "time": time, "total": total}
    table, kind, key = _open(Path(path), count_key, given, wanted)
    rows = _rows_where(table, wanted)
    counts, values = _counts(table, count_key, rows), _values(table, key, rows)
    with about(path):
        sizes, medians = _medians(counts, values, table.columns[key].header or kind)
        sizes, medians = _without_last_zeros(path, sizes, medians)
        speeds = {"speed": medians, "time": 1 / medians, "total": medians / sizes}[kind]
        return curve_through(sizes, speeds, os.fspath(path))


def curve_through(sizes: np.ndarray, speeds: np.ndarray, source: str) -> Speeds:
    """Interpolate a `Speeds` curve from per-job `speeds` at the rising job counts `sizes`.

    The first count must be 1. `source` names where the measurement comes from.
    """
    flattened = np.minimum.accumulate(speeds)
    rises = speeds / flattened
    if rises.max() > _MOST_SILENT_RISE:
        warn(
            f"{source}: at {sizes[rises.argmax()]:,} jobs each is {rises.max() - 1:.0%} faster "
            "than at fewer jobs. A job's speed must not rise with the count, so the lower speed is "
            "used. Is this column the total throughput, or a time?"
        )
    slowdowns = np.interp(np.arange(1, sizes[-1] + 1), sizes, speeds[0] / flattened)
    curve = Speeds(np.minimum.accumulate(1 / slowdowns).tolist())  # also after rounding
    object.__setattr__(curve, "source", source)
    return curve


def _open(
    path: Path, count: Key, given: Mapping[str, Key | None], where: Mapping[Key, Any]
) -> tuple[Table, str, Key]:
    """The table, which of speed, time and total it gives, and the key of that column."""
    named = {kind: column_key(kind, key) for kind, key in given.items() if key is not None}
    if len(named) > 1:
        raise ValueError(f"Give only one of speed, time and total, got {' and '.join(named)}")
    keys: dict[str, Key] = named or {kind: kind for kind in given if kind not in (count, *where)}
    if count in named.values():
        raise ValueError(f"count and {next(iter(named))} are the same column, {count!r}")
    wanted: dict[Key, str | None] = {_VERSION: "count", **dict.fromkeys(where), count: "count"}
    wanted |= {key: _DIMENSION_OF[kind] for kind, key in keys.items()}
    required = [key for key in (count, *named.values(), *where) if key != _COUNT]
    try:
        table = Table(path, wanted, required, MAX_SPEED_ROWS)
    except NoHeaderError as error:
        raise error.suggesting({"count": count} | (named or {"speed": "speed"})) from None
    if _VERSION in table.columns:
        version = np.nan_to_num(table.numbers(_VERSION), nan=1).max()
        check_version(str(path), int(version), SPEEDS_FORMAT)
    if count not in table.columns:
        raise _column_error(table, f"no column {_COUNT} with the number of jobs", "count")
    found = [kind for kind, key in keys.items() if key in table.columns]
    if len(found) != 1:
        has = f"columns for {' and '.join(found)}" if found else "no column speed, time or total"
        raise _column_error(table, has, "speed, time or total")
    return table, found[0], keys[found[0]]


def _column_error(table: Table, has: str, arguments: str) -> ValueError:
    return ValueError(
        f"{table.path} has {has}. Say which to use, with {arguments} of read_speeds or of "
        f"calibrate --from. Its other columns are {table.ignored[:_VALUES_SHOWN]}."
    )


def _rows_where(table: Table, where: Mapping[Key, Any]) -> np.ndarray:
    """The positions of the rows that have all these values."""
    rows = np.arange(len(table.row_numbers))
    for done, (key, value) in enumerate(where.items()):
        texts = np.array(table.texts(key), object)[rows]
        present, wanted = list(dict.fromkeys(texts)), _comparable(value)
        fitting = {text for text in present if _comparable(text) == wanted}
        if not fitting:
            shown = ", ".join(map(reprlib.repr, present[:_VALUES_SHOWN]))
            shown += ", ..." if len(present) > _VALUES_SHOWN else ""
            among = " Among the rows that match the rest, it" if done else " It"
            raise ValueError(
                f"{table.where(key)}: where matches no row with {value!r}.{among} has {shown}."
            )
        rows = rows[[text in fitting for text in texts]]
    return rows


def _comparable(value: Any) -> float | str:
    """Normalise a value for comparison, so that 8 equals 8.0 and letter case is ignored."""
    with suppress(ValueError):
        return parse_quantity(str(value), "count")
    return clean(str(value)).casefold()


def _values(table: Table, key: Key, rows: np.ndarray) -> np.ndarray:
    """A column's numbers in these rows. Only their ratios matter, so any unit will do."""
    column = table.columns[key]
    if not is_unit(column.unit, column.dimension or ""):
        column.unit = ""
    usual_unit = "s" if column.dimension == "time" and not column.unit else None
    values = table.numbers(key, usual_unit)[rows]
    if np.isnan(values).any():
        raise table.error(rows[np.isnan(values).argmax()], key, "the value is missing")
    return values


def _counts(table: Table, key: Key, rows: np.ndarray) -> np.ndarray:
    counts = _values(table, key, rows)
    if (wrong := (counts % 1 > 0) | (counts < 1) | (counts > MAX_SPEEDS)).any():
        problem = f"the number of jobs must be a whole number from 1 to {MAX_SPEEDS:,}"
        raise table.error(rows[wrong.argmax()], key, f"{problem}, got {counts[wrong][0]:g}")
    return counts.astype(np.int64)


def _medians(counts: np.ndarray, values: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The different counts in rising order, and the median of the values at each."""
    order = np.argsort(counts, kind="stable")
    sizes, starts = np.unique(counts[order], return_index=True)
    if sizes[0] != 1:
        raise ValueError(
            f"there is no row for one job, which slowdowns are relative to. The least count is "
            f"{sizes[0]:,}."
        )
    if len(sizes) == 1:
        raise ValueError("all rows are for one job, but a curve needs at least two job counts.")
    groups = np.split(values[order], starts[1:])
    for size, repeats in zip(sizes, groups, strict=True):
        if repeats.max() > MOST_SPREAD * repeats.min():
            raise ValueError(
                f"at {size:,} job(s), {name} goes from {repeats.min():g} to {repeats.max():g}, so "
                "the file probably contains several curves. Pick one with where, as in "
                "read_speeds(path, where={'Batch size': 8}) or calibrate --from FILE --where "
                "'Batch size=8'."
            )
    return sizes, np.array([np.median(repeats) for repeats in groups])


def _without_last_zeros(
    path: str | os.PathLike[str], sizes: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Drop trailing zeros, which stand for jobs that did not run, as when the memory is full."""
    kept = len(np.trim_zeros(values, "b"))
    if not kept or not values[:kept].all():
        raise ValueError(
            f"the value at {sizes[values.argmin()]:,} job(s) is 0. Only the highest counts may "
            "have the value 0."
        )
    if kept == 1:
        raise ValueError("only one job alone has a value above 0. Set max_vms = 1 instead.")
    if kept < len(sizes):
        warn(
            f"{path}: from {sizes[kept]:,} jobs on the value is 0, so the curve ends at "
            f"{sizes[kept - 1]:,}. If the server cannot run more, set max_vms = {sizes[kept - 1]}."
        )
    return sizes[:kept], values[:kept]
