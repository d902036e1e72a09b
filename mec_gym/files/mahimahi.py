"""Mahimahi's link traces: a line per packet that the link could deliver, with its millisecond."""

from pathlib import Path

import numpy as np

from .table import MAX_ROWS, Table

PACKET_BITS = 1500 * 8


def read_mahimahi(path: Path) -> np.ndarray:
    """The rate in each whole second of the trace at `path`, in bit/s.

    A trace of less than a second gives its mean rate, since mahimahi plays it in a loop.
    """
    table = Table(path, {1: "count"}, [1])
    if table.width > 1 or table.columns[1].header[:1].isalpha():
        raise ValueError(
            f"{path} is no mahimahi trace, which has one number per line and no header"
        )
    times = table.numbers(1)
    for wrong, problem in (
        (times != np.floor(times), "a mahimahi trace holds whole milliseconds"),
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
