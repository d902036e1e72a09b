"""Time copies of a command that run in parallel, and leave none of their processes behind."""

import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import suppress
from typing import IO

from ..files.writing import printable

_SECONDS_BETWEEN_CHECKS = 0.1  # on Windows, Ctrl-C does not interrupt a wait
_BYTES_SHOWN, _LINES_SHOWN = 2_000, 5  # from the end of a failed command's error output


def time_copies(command: Sequence[str], copies: int, time_limit: float) -> float:
    """The seconds from the start of the first copy to the end of the last.

    Raises:
        OSError: if a copy cannot start, fails, or is still running after `time_limit` seconds.
    """
    processes, start = _Processes(command), time.perf_counter()
    # Ctrl-C is raised in the main thread only, so it cannot lose a process that is just starting.
    with ThreadPoolExecutor(copies) as threads:
        try:
            ends = [threads.submit(processes.run_one) for _ in range(copies)]
            while True:
                done, running = wait(ends, _SECONDS_BETWEEN_CHECKS, FIRST_EXCEPTION)
                finished_at = [each.result() for each in done]  # raises if one has failed
                if not running:
                    return max(finished_at) - start
                if time.perf_counter() - start > time_limit:
                    raise TimeoutError(
                        f"{command[0]} was still running after {time_limit:g} s. The job must end "
                        "by itself. If it needs longer, raise --time-limit."
                    )
        finally:
            processes.kill_all()


class _Processes:
    """The copies of one run. Any thread may call its methods."""

    def __init__(self, command: Sequence[str]) -> None:
        self._command, self._lock = command, threading.Lock()
        self._running: set[subprocess.Popen[bytes]] = set()
        self._is_killed = False

    def run_one(self) -> float:
        """Run a copy to its end, and return the clock's time then."""
        with tempfile.TemporaryFile() as errors:
            with self._lock:
                if self._is_killed:
                    return time.perf_counter()
                process = self._start(errors)
                self._running.add(process)
            status, finished_at = process.wait(), time.perf_counter()
            with self._lock:
                self._running.remove(process)
                _kill_with_children(process)
            if status:
                raise ChildProcessError(_failure(self._command[0], status, errors))
        return finished_at

    def kill_all(self) -> None:
        with self._lock:
            self._is_killed = True
            for process in self._running:
                _kill_with_children(process)

    def _start(self, errors: IO[bytes]) -> subprocess.Popen[bytes]:
        program, nothing = self._command[0], subprocess.DEVNULL
        try:
            return subprocess.Popen(
                self._command, stdin=nothing, stdout=nothing, stderr=errors, start_new_session=True
            )
        except FileNotFoundError:
            raise FileNotFoundError(
                f"the command {program!r} was not found. It runs without a shell, so give the "
                "program and its arguments as separate words, as in -- python job.py"
            ) from None
        except OSError as error:
            raise OSError(f"the command {program!r} cannot be run: {error.strerror}.") from None


def _kill_with_children(process: subprocess.Popen[bytes]) -> None:
    if sys.platform != "win32":
        with suppress(ProcessLookupError, PermissionError):  # macOS raises the second if it is gone
            os.killpg(process.pid, signal.SIGKILL)
    elif process.poll() is None:
        import psutil  # Windows has no signal for a group of processes

        with suppress(psutil.Error):
            for child in psutil.Process(process.pid).children(recursive=True):
                with suppress(psutil.Error):
                    child.kill()
        process.kill()


def _failure(program: str, status: int, errors: IO[bytes]) -> str:
    errors.seek(max(errors.seek(0, os.SEEK_END) - _BYTES_SHOWN, 0))
    lines = errors.read().decode(errors="replace").strip().splitlines()[-_LINES_SHOWN:]
    ending = f"was ended by signal {-status}" if status < 0 else f"failed with exit status {status}"
    said = "".join(f"\n  {printable(line)}" for line in lines)
    if not lines:
        return f"{program} {ending}."
    return f"{program} {ending}. Its error output ends with:{said}"
