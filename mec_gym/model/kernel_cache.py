"""Where compiled kernels are kept between processes."""

import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile

from .fingerprint import fingerprint


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:8]  # Windows wants short paths


def _cache_directory() -> str | None:
    """The first writable cache folder, or None. It is named after the compiler's options."""
    model = Path(__file__).parent
    name = f"kernels-{_digest((model / 'compiled.py').read_bytes())}"
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    for parent in filter(None, [chosen, str(model / "__pycache__"), f"{user_cache}/mec-gym"]):
        folder = os.path.join(parent, name)
        try:
            os.makedirs(folder, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


DIRECTORY = _cache_directory()


class KernelCache(FunctionCache):
    """Numba's cache of one function, in `DIRECTORY`, made safe for several processes."""

    def __init__(self, function: Callable[..., Any]) -> None:
        config: Any = numba.config
        previous, config.CACHE_DIR = config.CACHE_DIR, DIRECTORY
        try:
            super().__init__(function)
        finally:
            config.CACHE_DIR = previous
        self._cache_file: Any = _FilePerSignature(self.cache_path, function)

    def is_empty(self) -> bool:
        """Whether no process has compiled the function as its source is now."""
        return not self._cache_file.indexes()


class _FilePerSignature:
    """Numba numbers a function's signatures in one index, which it does not lock. Two processes
    can then take one number, and a later one runs the code for the wrong types.

    Here each signature has an index of its own, so all who write a file write the same thing.
    """

    def __init__(self, folder: str, function: Callable[..., Any]) -> None:
        self._folder, self._function = folder, function

    @cached_property
    def _stamp(self) -> Any:
        """Taken on first use, when all that the function calls has been defined."""
        versions = sys.version_info[:2], numba.__version__, np.__version__
        return self._function.__module__, fingerprint(self._function), versions

    @property
    def _name(self) -> str:
        return f"{self._function.__name__.strip('<>')}-{_digest(self._stamp)}"

    def load(self, key: Any) -> Any:
        return self._files(key).load(key)

    def save(self, key: Any, data: Any) -> None:
        self._files(key).save(key, data)

    def flush(self) -> None:
        for index in self.indexes():
            index.unlink(missing_ok=True)

    def indexes(self) -> list[Path]:
        return list(Path(self._folder).glob(f"{self._name}-*.nbi"))

    def _files(self, key: Any) -> IndexDataCacheFile:
        return IndexDataCacheFile(self._folder, f"{self._name}-{_digest(key)}", self._stamp)
