"""Where compiled kernels are kept between processes."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile


def _cache_directory() -> str | None:
    """The first writable cache folder, or None.

    Numba notices changes to a kernel's own file only. Kernels everywhere call those of this
    package, so the folder is named after its source.
    """
    model = Path(__file__).parent
    source = b"".join(path.read_bytes() for path in sorted(model.glob("*.py")))
    name = f"kernels-{hashlib.sha256(source).hexdigest()[:12]}"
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
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file: Any = _FilePerSignature(self.cache_path, self._impl.filename_base, stamp)

    def is_empty(self) -> bool:
        """Whether no process has compiled the function as its source is now."""
        return not self._cache_file.indexes()


class _FilePerSignature:
    """Numba numbers a function's signatures in one index, which it does not lock. Two processes
    can then take one number, and a later one runs the code for the wrong types.

    Here each signature has an index of its own, so all who write a file write the same thing.
    """

    def __init__(self, folder: str, name: str, source_stamp: Any) -> None:
        self._folder, self._stamp = folder, source_stamp
        self._name = f"{name}-{_digest((source_stamp, numba.__version__))}"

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


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:8]  # Windows wants short paths
