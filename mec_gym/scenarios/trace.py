"""Replay measured link rates, from tables or from mahimahi's traces."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..files.columns import Key, NoHeaderError, column_key
from ..files.table import MAX_ROWS, Table
from ..files.text import Files, expand, suffix_of, warn
from ..model.checks import unknown, whole_number
from .distributions import Shared, Source
from .noise import TRACE_FILE, TRACE_OFFSET, Noise

_MAHIMAHI_SUFFIXES = {".up": "uplink", ".down": "downlink"}
PACKET_BITS = 1500 * 8


@dataclass(frozen=True, eq=False, repr=False)
class TraceLink(Source, Shared):
    """One column of some files, joined end to end. Both directions read the same row.

    Users are assigned the files in turn, from a random first one. Each starts at a random row and
    wraps around. Both choices depend on the seed.
    """

    rates: np.ndarray  # bit/s
    lengths: np.ndarray  # rows of each file
    frames_per_row: int

    def draw(self, noise: Noise, channel: int, memory: dict[Any, Any]) -> np.ndarray:
        if TRACE_OFFSET not in memory:
            once, count = noise.once(), len(self.lengths)
            first = once.per_frame().uniform(TRACE_FILE, 0.0, float(count)).astype(np.int64)
            files = (first + np.arange(noise.streams.shape[1])) % count
            lengths, starts = self.lengths[files], (self.lengths.cumsum() - self.lengths)[files]
            memory[TRACE_OFFSET] = (
                starts,
                lengths,
                (once.uniform(TRACE_OFFSET) * lengths).astype(np.int64),
            )
        starts, lengths, offsets = memory[TRACE_OFFSET]
        rows_played = (noise.first_step + np.arange(noise.steps)) // self.frames_per_row
        return self.rates[starts + (offsets + rows_played[:, None, None]) % lengths]


def read_trace(
    files: Files | None = None,
    uplink: Key | None = None,
    downlink: Key | None = None,
    unit: str | None = None,
    frames_per_row: int = 1,
    *,
    format: str | None = None,
    uplink_files: Files | None = None,
    downlink_files: Files | None = None,
) -> dict[str, TraceLink]:
    """Scenario fields that replay measured rates: `CELL.replace(**read_trace(...))`.

    Args:
        files: Names or patterns, such as `logs/*.csv`, which are expanded in sorted order.
        uplink, downlink: The column of each direction: its name, or its position from 1. With
            neither given, they are uplink_rate and downlink_rate.
        unit: The rates' unit where a file gives none, such as "kbit/s". The default is bit/s.
        frames_per_row: For how many frames each row is used.
        format: "table" (CSV or .xlsx, the default) or "mahimahi", which gives a row per second.
        uplink_files, downlink_files: Separate files for a direction, in place of `files`. They
            are paired in order, and each pair is cut to the shorter of the two.

    Returns:
        `uplink_rate`, `downlink_rate` or both, in bit/s.
    """
    frames_per_row = whole_number("frames_per_row", frames_per_row, 1, 10**12)
    if not isinstance(unit, str | None):
        raise ValueError(f"unit must be text in quotes, got {unit}")
    if format is not None and str(format).lower() not in ("table", "csv", "xlsx", "mahimahi"):
        raise unknown("format", format, ["table", "mahimahi"])
    named = {"uplink": uplink, "downlink": downlink}
    columns = {way: column_key(way, key) for way, key in named.items() if key not in (None, "")}
    separate = {"uplink": uplink_files, "downlink": downlink_files}
    is_mahimahi = str(format).lower() == "mahimahi"
    paths = _paths(files, separate, columns, is_mahimahi)
    if is_mahimahi:
        if unit or set(columns.values()) - {1}:
            raise ValueError("a mahimahi trace has no unit and no columns to choose from")
        rates = {way: [read_mahimahi(path) for path in paths[way]] for way in paths}
    else:
        columns = {way: columns.get(way, f"{way}_rate") for way in paths}
        rates = _read_tables(paths, columns, unit, is_declared=format is not None)
    lengths = _paired_lengths(paths, rates, expect_equal=not is_mahimahi)
    return {
        f"{way}_rate": TraceLink(
            np.concatenate([part[:length] for part, length in zip(parts, lengths, strict=True)]),
            lengths,
            frames_per_row,
        )
        for way, parts in rates.items()
    }


def _paths(
    files: Files | None, separate: dict[str, Any], columns: dict[str, Key], is_mahimahi: bool
) -> dict[str, list[Path]]:
    """The files of each direction that is replayed."""
    paths = {way: expand(own, f"{way}_files") for way, own in separate.items() if own is not None}
    named = [way for way in columns if way not in paths]
    if files is None:
        if named or not paths:
            raise ValueError(
                'files must list the trace files, as in files = ["drive.csv"]'
                + "".join(f", or {way}_files those of the {way}" for way in named)
            )
    elif len(paths) == 2:
        raise ValueError("files has no use beside both uplink_files and downlink_files")
    elif is_mahimahi and not named and not paths:
        for path in expand(files):
            if suffix_of(path) not in _MAHIMAHI_SUFFIXES:
                raise ValueError(
                    f"{path} ends in neither .up nor .down, so list it under uplink_files or "
                    "downlink_files"
                )
            paths.setdefault(_MAHIMAHI_SUFFIXES[suffix_of(path)], []).append(path)
    else:
        paths |= dict.fromkeys(named or separate.keys() - paths.keys(), expand(files))
    counts = [len(paths[way]) for way in separate if way in paths]
    if counts[0] != counts[-1]:
        raise ValueError(
            f"the files are paired, but the uplink has {counts[0]} and the downlink {counts[1]}"
        )
    return {way: paths[way] for way in separate if way in paths}


def _read_tables(
    paths: dict[str, list[Path]], columns: dict[str, Key], unit: str | None, is_declared: bool
) -> dict[str, list[np.ndarray]]:
    rates: dict[str, list[np.ndarray]] = {way: [] for way in paths}
    for pair in zip(*paths.values(), strict=True):
        for path in dict.fromkeys(pair):  # a file with both directions is read once
            keys = {way: columns[way] for way, own in zip(paths, pair, strict=True) if own == path}
            may_be_mahimahi = suffix_of(path) in _MAHIMAHI_SUFFIXES and not is_declared
            table = _open(path, keys, may_be_mahimahi)
            read = {key: _rates(table, key, unit, may_be_mahimahi) for key in table.columns}
            for way, key in keys.items():
                rates[way].append(read[key])
    return rates


def _open(path: Path, keys: dict[str, Key], may_be_mahimahi: bool) -> Table:
    try:
        return Table(path, dict.fromkeys(keys.values(), "rate"), list(keys.values()))
    except NoHeaderError as error:
        if may_be_mahimahi:
            raise ValueError(f'{error} For a mahimahi trace, set format = "mahimahi".') from None
        raise error.suggesting(keys) from None


def _rates(table: Table, key: Key, unit: str | None, may_be_mahimahi: bool) -> np.ndarray:
    rates = _hold_missing(table, key, table.numbers(key, unit, example='unit = "{}"'))
    if not table.has_header and rates[0] < rates[-1] and (np.diff(rates) >= 0).all():
        problem = f"{table.where(key)}: the values never fall, so they look like times, not rates."
        advice = ' For a mahimahi trace, set format = "mahimahi".'
        mahimahi = advice if table.width == 1 else ""
        if may_be_mahimahi and mahimahi and (not unit or len(rates) >= 50):
            raise ValueError(f'{problem}{mahimahi} If they are rates, set format = "table".')
        if len(rates) >= 50:
            warn(problem + mahimahi)
    return rates


def _hold_missing(table: Table, key: Key, rates: np.ndarray) -> np.ndarray:
    missing = np.isnan(rates)
    if missing.all():
        raise table.error(0, key, "the whole column has no value")
    if not missing.any():
        return rates
    warn(
        f"{table.where(key)}: {missing.sum():,} missing value(s), the first in row "
        f"{table.row_numbers[missing.argmax()]}, are replaced by the previous value"
        + (" (or, at the start, the first one given)." if missing[0] else ".")
    )
    given = np.where(missing, missing.argmin(), np.arange(len(rates)))
    return rates[np.maximum.accumulate(given)]


def _paired_lengths(
    paths: dict[str, list[Path]], rates: dict[str, list[np.ndarray]], expect_equal: bool
) -> np.ndarray:
    """The number of rows to use from each pair of files, which is that of the shorter file."""
    lengths = np.array([[len(part) for part in parts] for parts in rates.values()])
    if len(paths) == 2:
        stems = {path.stem for path in paths["downlink"]}
        for up, down, rows in zip(*paths.values(), lengths.T, strict=True):
            if up.stem != down.stem and up.stem in stems:
                warn(f"{up} is paired with {down}, not with the file of its own name.")
            if rows.min() < rows.max() * (1 if expect_equal else 0.9):
                warn(
                    f"{up} has {rows[0]:,} rows and {down} has {rows[1]:,}, so both are cut to "
                    f"{rows.min():,}."
                )
    return lengths.min(axis=0)


def read_mahimahi(path: Path) -> np.ndarray:
    """The rate in each whole second of the trace at `path`, in bit/s.

    It has a line per packet that the link could deliver, with its millisecond.
    A trace of less than a second gives its mean rate, since mahimahi plays it in a loop.
    """
    table = Table(path, {1: "count"}, [1])
    if table.width > 1 or table.columns[1].header[:1].isalpha():
        raise ValueError(
            f"{path} is not a mahimahi trace, which has one number per line and no header"
        )
    times = table.numbers(1)
    for wrong, problem in (
        (times != np.floor(times), "a mahimahi trace must contain whole milliseconds"),
        (np.diff(times, prepend=0) < 0, "the times of a mahimahi trace never fall"),
        (times > MAX_ROWS * 1000, f"times count from 0, for at most {MAX_ROWS:,} seconds"),
    ):
        if wrong.any():
            raise table.error(int(wrong.argmax()), 1, problem)
    if times[-1] == 0:
        raise table.error(len(times) - 1, 1, "the last time must be above 0")
    seconds = int(times[-1] + 1) // 1000
    if not seconds:
        return np.array([len(times) * PACKET_BITS * 1000 / times[-1]])
    return np.bincount(times.astype(np.int64) // 1000)[:seconds] * float(PACKET_BITS)
