"""The process pool that both sweeps and benchmarks use."""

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
    """Run `work(task)` for each task in worker processes, and yield the results.

    Results come in the order of the tasks, or with `ordered=False` as they finish. Closing the
    generator stops the remaining tasks.

    `jobs` is the number of processes: -1 is one per core, and 1 is this process itself.

    Raises:
        concurrent.futures.BrokenExecutor: if a worker dies.
    """
    from joblib import Parallel, delayed

    # Always use processes, however joblib is configured: threads would share PyTorch's generator.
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
    """Start a thread that ends this worker when the calling process dies.

    A caller that is killed has no time to stop its workers, so each worker watches it.
    """

    def watch() -> None:
        with suppress(ProcessLookupError):
            while os.getppid() == parent:
                # Signal 0 only tests that the caller exists. It may have died before `parent` was
                # read.
                os.kill(caller, 0)
                time.sleep(0.5)
        os._exit(1)

    parent = os.getppid()
    threading.Thread(target=watch, daemon=True).start()
