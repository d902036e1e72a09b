"""Replay measured link rates."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..files.table import Table
from ..files.text import FileContentWarning
from ..model.checks import whole_number
from .distributions import Source
from .noise import TRACE_FILE, TRACE_OFFSET, Noise


@dataclass(frozen=True, eq=False, repr=False)
class TraceLink(Source):
    """One column of some files, joined end to end. Both directions read the same row.

    Users take the files in turn from a seeded first one, start at a seeded row, and wrap around.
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

    def __deepcopy__(self, memo: dict[int, Any]) -> "TraceLink":
        return self  # it never changes, and may be large


def read_trace(
    files: Sequence[str | os.PathLike[str]],
    uplink: str | None = None,
    downlink: str | None = None,
    unit: str | None = None,
    frames_per_row: int = 1,
) -> dict[str, TraceLink]:
    """Scenario fields that replay the named columns: `CELL.replace(**read_trace(...))`.

    With neither column named, they are uplink_rate and downlink_rate.
    """
    frames_per_row = whole_number("frames_per_row", frames_per_row, 1, 10**12)
    paths = [files] if isinstance(files, str | os.PathLike) else files
    if not paths:
        raise ValueError("files must list at least one file")
    named = {"uplink_rate": uplink, "downlink_rate": downlink}
    columns = {field: name for field, name in named.items() if name} or {
        field: field for field in named
    }
    names = list(dict.fromkeys(columns.values()))
    rates: dict[str, list[np.ndarray]] = {name: [] for name in names}
    for path in paths:
        table = Table(Path(path), dict.fromkeys(names, "rate"), names)
        for name in names:
            rates[name].append(_hold_missing(table, name, table.numbers(name, unit)))
    lengths = np.array([len(part) for part in rates[names[0]]])
    return {
        field: TraceLink(np.concatenate(rates[name]), lengths, frames_per_row)
        for field, name in columns.items()
    }


def _hold_missing(table: Table, name: str, rates: np.ndarray) -> np.ndarray:
    missing = np.isnan(rates)
    if missing.all():
        raise table.error(0, name, "the whole column has no value")
    if missing.any():
        warnings.warn(
            f"{table.path}, column {table.columns[name].header!r}: {missing.sum():,} missing "
            f"value(s), the first in row {table.row_numbers[missing.argmax()]}, hold the one before"
            + (" (or, at the start, the first one given)." if missing[0] else "."),
            FileContentWarning,
            stacklevel=3,
        )
    given = np.where(missing, missing.argmin(), np.arange(len(rates)))
    return rates[np.maximum.accumulate(given)]
