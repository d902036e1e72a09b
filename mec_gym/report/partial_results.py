"""Keep a benchmark's finished results on the disk while it runs."""

import itertools
import os
import shutil
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from ..files.writing import replace_files
from .folder import number_files, table_files
from .outcomes import Outcomes

# Each save writes all results. Once saving has taken _FREE_SECONDS in total, it is limited to
# _SHARE_OF_TIME of the running time.
_FREE_SECONDS, _SHARE_OF_TIME = 2.0, 0.1


class PartialResults:
    """Saves the finished results in `out`, or beside it if `out` contains earlier results.

    Args:
        out: the folder for the complete results. The caller must be its only writer.
        so_far: a function that returns the results that have finished.
        has_earlier: whether `out` contains earlier results, which must be kept.

    Attributes:
        folder: the folder that the partial results are saved in.
        is_saved: whether anything has been saved there.
    """

    def __init__(self, out: Path, so_far: Callable[[], Outcomes], has_earlier: bool) -> None:
        self._out, self._so_far = out, so_far
        self.folder, self.is_saved = _new_folder_beside(out) if has_earlier else out, False
        self._began, self._seconds_spent = time.monotonic(), 0.0
        self._lock, self._has_warned = threading.RLock(), False
        self._timer: threading.Timer | None = None

    def update(self) -> None:
        """Save the numbers now, or if saving has taken too much of the time, a little later."""
        with self._lock:
            due = self._began + (self._seconds_spent - _FREE_SECONDS) / _SHARE_OF_TIME
            if self._timer is None and due <= time.monotonic():
                self._save(with_tables=False)
            elif self._timer is None:
                self._timer = threading.Timer(due - time.monotonic(), self._save_later)
                self._timer.daemon = True
                self._timer.start()

    def stop(self) -> None:
        """Save the numbers and the tables for the last time."""
        with self._lock:
            if self._timer is not None:
                self._timer.cancel()
                self._timer = None
            self._save(with_tables=True)
        if self.folder != self._out and not self.is_saved:
            with suppress(OSError):
                self.folder.rmdir()

    def discard(self) -> None:
        """Delete the folder beside `out`, once `out` contains the complete results."""
        if self.folder != self._out:
            shutil.rmtree(self.folder, ignore_errors=True)

    def _save_later(self) -> None:
        with self._lock:
            if self._timer is not None:  # otherwise `stop` was called meanwhile
                self._timer = None
                self._save(with_tables=False)

    def _save(self, with_tables: bool) -> None:
        began, results = time.monotonic(), self._so_far()
        if not any(comparison.results for comparison in results):
            return
        try:
            replace_files(self.folder, number_files(results))
            self.is_saved = True
            if with_tables:
                replace_files(self.folder, table_files(results))
        except OSError as error:  # the disk may have room again by the end
            if not self._has_warned:
                warnings.warn(f"The results so far could not be saved: {error}", stacklevel=2)
            self._has_warned = True
        self._seconds_spent += time.monotonic() - began


def _new_folder_beside(out: Path) -> Path:
    """Create a folder such as report-partial beside report, or if that fails, within `out`."""
    named = out if out.name not in ("", "..") else Path(os.path.abspath(out))
    try:
        return _new_folder(named.parent, f"{named.name}-partial")
    except OSError:
        return _new_folder(out, "partial")


def _new_folder(parent: Path, stem: str) -> Path:
    for number in itertools.count(1):
        folder = parent / (f"{stem}-{number}" if number > 1 else stem)
        with suppress(FileExistsError):
            folder.mkdir()
            break
    return folder
