"""Train a sweep's cells on local cores or on a Dask cluster.

A cell goes to its worker with its scenario and comes back as the bytes of its run folder, so
workers need no shared disk.
"""

import tempfile
import threading
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ..envs.config import EnvConfig
from ..envs.simulation import InfeasibleFrameWarning
from ..extras import require_extra
from ..model.threads import set_num_threads
from .settings import Settings

_CONNECT_SECONDS = 10
# PyTorch's random numbers are global, so the threads of a Dask worker must take turns.
_ONE_PER_PROCESS = threading.Lock()

Files = dict[str, bytes]


def train_cell(settings: Settings, config: EnvConfig, episodes: int | None) -> Files | str:
    """On a worker: the files of the finished run, or what went wrong."""
    threads = set_num_threads(1)
    try:
        require_extra("train")
        from .training import train

        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.simplefilter("ignore", InfeasibleFrameWarning)  # its scores count them
            train(settings, folder, episodes=episodes, baselines=[], config=config)
            files = (file for file in Path(folder).rglob("*") if file.is_file())
            return {file.relative_to(folder).as_posix(): file.read_bytes() for file in files}
    except Exception as error:  # one cell must not stop the others
        return f"{type(error).__name__}: {error}"
    finally:
        set_num_threads(threads)


def _numbered(index: int, task: tuple[Any, ...]) -> tuple[int, Files | str]:
    return index, train_cell(*task)


def on_cores(tasks: Sequence[tuple[Any, ...]], jobs: int) -> Iterator[tuple[int, Files | str]]:
    from concurrent.futures import BrokenExecutor

    from joblib import Parallel, delayed

    def run(indices: Sequence[int], workers: int) -> Iterator[tuple[int, Files | str]]:
        parallel = Parallel(workers, return_as="generator_unordered", batch_size=1)
        return parallel(delayed(_numbered)(index, tasks[index]) for index in indices)

    left = list(range(len(tasks)))
    while left:
        try:
            for index, outcome in run(list(left), jobs):
                left.remove(index)
                yield index, outcome
        except BrokenExecutor:
            # A dead worker takes the pool with it. The oldest cell runs alone, to see if it is why.
            suspect = left.pop(0)
            try:
                yield from run([suspect], 2)
            except BrokenExecutor:
                yield suspect, "Its worker process died, perhaps for lack of memory"


def on_cluster(tasks: Sequence[tuple[Any, ...]], address: str) -> Iterator[tuple[int, Files | str]]:
    require_extra("cluster")
    from distributed import Client, as_completed

    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        futures = {
            client.submit(_train_alone, *task, pure=False): index
            for index, task in enumerate(tasks)
        }
        for future in as_completed(list(futures), loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:  # such as a cell that kills every worker it is given to
                outcome = f"{type(error).__name__}: {error}"
            yield futures.pop(future), outcome
            future.release()


def _train_alone(*task: Any) -> Files | str:
    with _ONE_PER_PROCESS:
        return train_cell(*task)
