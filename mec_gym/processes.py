"""The one pool of processes, for sweeps and benchmarks."""

import os
import sys
import threading
import time
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from functools import cache
from typing import Any


def in_processes(
    work: Callable[[Any], Any], tasks: Sequence[Any], jobs: int, ordered: bool = True
) -> Generator[Any, None, None]:
    """`work(task)` of each task, in their order or as they end. Closing this stops the rest.

    `jobs` is the number of processes: -1 is one per core, and 1 is this process itself.

    Raises:
        concurrent.futures.BrokenExecutor: if a worker dies.
    """
    from joblib import Parallel, delayed

    # Named, whatever joblib is configured to: threads would share PyTorch's random numbers.
    backend: dict[str, Any] = {"backend": "loky", "prefer": None, "require": None}
    kind = "generator" if ordered else "generator_unordered"
    pool = Parallel(jobs, return_as=kind, batch_size=1, **backend)
    return pool(delayed(_in_worker)(work, task, os.getpid(), sys.path) for task in tasks)


def _in_worker(work: Callable[[Any], Any], task: Any, caller: int, path: list[str]) -> Any:
    if os.getpid() != caller:
        sys.path[:] = path  # so that it can import a user's utility or scenario
        if os.name == "posix":
            _end_with(caller)
    return work(task)


@cache
def _end_with(caller: int) -> None:
    """A caller that is killed outright has no time to stop its workers, so each one watches it."""

    def watch() -> None:
        with suppress(ProcessLookupError):
            while os.getppid() == parent:
                os.kill(caller, 0)  # only asks: it may have died before `parent` was read
                time.sleep(0.5)
        os._exit(1)

    parent = os.getppid()
    threading.Thread(target=watch, daemon=True).start()
