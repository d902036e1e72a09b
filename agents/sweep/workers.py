"""Train a sweep's runs on local cores or on a Dask cluster.

A run goes to its worker with all that it needs and comes back as the bytes of its folder, so
workers need no shared disk. Closing either iterator stops the runs that are still training.
"""

import pickle
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import closing, suppress
from functools import partial
from pathlib import Path, PurePath
from types import ModuleType
from typing import Any, NamedTuple

import cloudpickle

from ...envs.simulation import InfeasibleFrameWarning
from ...extras import require_extra
from ...files.modules import import_users_module
from ...model.threads import set_num_threads
from ...processes import in_processes
from ..runs.locks import LOCK
from ..runs.stored_settings import Settings

_CONNECT_SECONDS = 10
# PyTorch's random numbers are global, so the threads of a Dask worker must take turns.
_ONE_PER_PROCESS = threading.Lock()

Files = dict[str, bytes]
# Each task's index, with the files of its finished run or what went wrong.
Outcomes = Generator[tuple[int, Files | str], None, None]
_INSTALLED = {"site-packages", "dist-packages"}


class Task(NamedTuple):
    """A run to train. `inputs` are keywords of `train`, packed if they leave this process."""

    settings: Settings
    inputs: dict[str, Any] | bytes
    episodes: int | None


def train_run(
    task: Task, scratch: str | None = None, on_update: Callable[[], None] | None = None
) -> Files | str:
    """Train one run within the folder `scratch`, and return its files or the error's text."""
    threads = set_num_threads(1)
    try:
        require_extra("train")
        from ..training import train

        settings, inputs, episodes = task
        if isinstance(inputs, bytes):
            inputs = unpack(inputs, settings.env)
        with tempfile.TemporaryDirectory(dir=scratch) as folder, warnings.catch_warnings():
            warnings.simplefilter("ignore", InfeasibleFrameWarning)  # its scores count them
            train(settings, folder, episodes=episodes, baselines=[], on_update=on_update, **inputs)
            files = (each for each in Path(folder).rglob("*") if each.is_file())
            return {
                file.relative_to(folder).as_posix(): file.read_bytes()
                for file in files
                if file.name != LOCK
            }
    except Exception as error:  # one run must not stop the others
        return f"{type(error).__name__}: {error}"
    finally:
        set_num_threads(threads)


def on_cores(tasks: Sequence[Task], jobs: int) -> Outcomes:
    """Train in `jobs` processes: -1 is one per core, and 1 is this process itself."""

    def start(indices: Sequence[int], workers: int) -> Outcomes:
        numbered = [(index, tasks[index]) for index in indices]
        return in_processes(partial(_train_numbered, scratch), numbered, workers, ordered=False)

    left = list(range(len(tasks)))
    # A killed worker cannot remove its own files.
    with tempfile.TemporaryDirectory(prefix="mec-gym-", ignore_cleanup_errors=True) as scratch:
        while left:
            try:
                with closing(start(left, jobs)) as outcomes:
                    for index, outcome in outcomes:
                        left.remove(index)
                        yield index, outcome
            except BrokenExecutor:
                # One dead worker breaks the whole pool. The oldest run is then trained alone, to
                # see whether it was the cause.
                suspect = left.pop(0)
                try:
                    yield from start([suspect], 2)
                except BrokenExecutor:
                    yield suspect, "Its worker process died, perhaps for lack of memory"


def _train_numbered(scratch: str, numbered: tuple[int, Task]) -> tuple[int, Files | str]:
    return numbered[0], train_run(numbered[1], scratch)


def on_cluster(tasks: Sequence[Task], address: str) -> Outcomes:
    """Train on the workers of the Dask scheduler at `address`."""
    require_extra("cluster")
    from distributed import Client, as_completed

    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    with client:  # Dask cancels the runs of a client that leaves
        futures = {
            client.submit(_train_on_dask, *task, pure=False): index
            for index, task in enumerate(tasks)
        }
        for future in as_completed(list(futures), loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:  # such as a run that kills every worker it is given to
                outcome = f"{type(error).__name__}: {error}"
            yield futures.pop(future), outcome
            future.release()


def _train_on_dask(*task: Any) -> Files | str:
    from distributed import get_worker

    worker = get_worker()
    state = worker.state.tasks[worker.get_current_task()]

    def stop_if_cancelled() -> None:
        """Dask only marks a running task as cancelled, and would let it train to the end."""
        if state.state == "cancelled":
            raise InterruptedError("The sweep has stopped")

    with _ONE_PER_PROCESS:
        stop_if_cancelled()
        return train_run(Task(*task), on_update=stop_if_cancelled)


def pack(value: Any, env_id: str) -> bytes:
    """Pickle `value` with the code of the user's functions and classes, and not just their names.

    If that fails, as for a function that uses an open file, they are pickled by name.
    """
    before = cloudpickle.list_registry_pickle_by_value()
    modules = [each for each in _own_modules(env_id) if each.__name__ not in before]
    try:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        with suppress(Exception):
            return cloudpickle.dumps(value)
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    try:
        return cloudpickle.dumps(value)
    except Exception as error:
        raise ValueError(f"{env_id} cannot be sent to a worker process: {error}") from error


def unpack(packed: bytes, env_id: str) -> Any:
    """Unpickle what `pack` gave. The module in `env_id` is imported only if that is needed."""
    try:
        return pickle.loads(packed)
    except ImportError:
        if not (module := env_id.rpartition(":")[0]):
            raise
    import_users_module(module)
    return pickle.loads(packed)


def _named_module(env_id: str) -> str:
    module = env_id.rpartition(":")[0]
    return PurePath(module).stem if module.endswith(".py") else module


def _own_modules(env_id: str) -> Iterator[ModuleType]:
    """The module that the id names, and those that are neither installed nor part of Python."""
    for name, module in list(sys.modules.items()):
        top = name.partition(".")[0]
        if type(module) is not ModuleType or module.__name__ != name:
            continue
        file = vars(module).get("__file__")
        if not isinstance(file, str) or top == "mec_gym" or top in sys.stdlib_module_names:
            continue
        if name == _named_module(env_id) or _INSTALLED.isdisjoint(PurePath(file).parts):
            yield module
