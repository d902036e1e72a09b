"""Split a batch over threads. Results never depend on the split."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from .checks import whole_number

# On a virtual machine a second thread only paid off once each had milliseconds of work.
_NANOSECONDS_PER_THREAD = 3_000_000

_usable_cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
_max_threads = min(_usable_cores or 1, 8)


def set_num_threads(count: int) -> int:
    """Limit the number of threads that a batched call or a vector env uses. No result changes.

    Args:
        count: from 1 to 1,024. The default is one per core, and at most 8.

    Returns:
        The previous number.
    """
    global _max_threads
    previous, _max_threads = _max_threads, whole_number("count", count, 1, 1024)
    return previous


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="mec-gym")


if hasattr(os, "register_at_fork"):
    # A forked child inherits the pool without its threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def run_tasks(task: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
    """`task(*each)` for each of `arguments`, on as many threads as allowed. Do not nest it."""
    threads = min(_max_threads, len(arguments))

    def share(thread: int) -> list[Any]:
        start, stop = (len(arguments) * edge // threads for edge in (thread, thread + 1))
        return [task(*each) for each in arguments[start:stop]]

    futures = [_pool(_max_threads - 1).submit(share, thread) for thread in range(1, threads)]
    try:
        results = share(0)
    finally:
        wait(futures)
    return results + [result for future in futures for result in future.result()]


def run_batch(
    kernel: Callable[..., None],
    common: tuple[Any, ...],
    batched: tuple[np.ndarray, ...],
    nanoseconds: float,
) -> None:
    """Call `kernel(*common, *batched)`, split along the first axis if it takes long enough.

    `nanoseconds` is a rough guess at the time on one thread.
    """
    size = len(batched[0])
    threads = min(_max_threads, size, int(nanoseconds / _NANOSECONDS_PER_THREAD))
    if threads < 2:
        kernel(*common, *batched)
        return
    edges = [size * part // threads for part in range(threads + 1)]
    parts = [[array[start:stop] for array in batched] for start, stop in pairwise(edges)]
    run_tasks(kernel, [(*common, *part) for part in parts])
