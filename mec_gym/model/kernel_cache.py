"""Store compiled kernels on disk, and use them for as long as their source is unchanged.

A kernel's machine code contains the kernels that it calls and the constants that it reads, from any
file. Numba looks only at the date of the kernel's own file, so it would run stale code.
"""

import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile

_LIBRARIES = ("numpy", "numba", "math")  # Numba has its own code for these
_MAX_NAME_LENGTH = 16  # of a kernel's name in a file name, as Windows limits the length of paths


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:8]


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
        # Numba's own subfolder has a name of about 50 characters, and ours need no subfolder.
        self._cache_file: Any = _FilePerSignature(str(DIRECTORY), function)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Load the compiled code. Return None if it is missing or damaged, so Numba compiles."""
        with suppress(Exception):  # unpickling a damaged file may raise anything
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        """Store the compiled code. If the disk is full, the next process compiles again."""
        with suppress(OSError):
            super().save_overload(sig, data)

    def is_empty(self) -> bool:
        """Whether no process has compiled the function as its source is now."""
        return not self._cache_file.indexes()


class _FilePerSignature:
    """A function's cache files, with an index file for each signature.

    Numba numbers all signatures in one index, which it does not lock. Two processes can then take
    the same number, and a later process runs the code for the wrong types. With an index for each
    signature, all processes that write a file write the same content.
    """

    def __init__(self, folder: str, function: Callable[..., Any]) -> None:
        self._folder, self._function = folder, function

    @cached_property
    def _stamp(self) -> Any:
        """What the compiled code depends on. It is computed once all callees are defined."""
        versions = sys.version_info[:2], numba.__version__, np.__version__
        return self._function.__module__, fingerprint(self._function), versions

    @property
    def _name(self) -> str:
        name = self._function.__name__.strip("<>")[:_MAX_NAME_LENGTH]
        return f"{name}-{_digest(self._stamp)}"

    def load(self, key: Any) -> Any:
        return self._files(key).load(key)

    def save(self, key: Any, data: Any) -> None:
        files = self._files(key)
        try:
            files.save(key, data)
        except Exception:  # it reads the index first, which may be damaged
            files.flush()
            files.save(key, data)

    def flush(self) -> None:
        for index in self.indexes():
            index.unlink(missing_ok=True)

    def indexes(self) -> list[Path]:
        return list(Path(self._folder).glob(f"{self._name}-*.nbi"))

    def _files(self, key: Any) -> IndexDataCacheFile:
        return IndexDataCacheFile(self._folder, f"{self._name}-{_digest(key)}", self._stamp)


def fingerprint(function: Callable[..., Any]) -> str:
    """A checksum of the function's code, and of all the code and constants that it reaches."""
    return hashlib.sha256("\n".join(_parts(function, set())).encode()).hexdigest()


def _parts(value: Any, seen: set[Any]) -> Iterator[str]:
    if hasattr(value, "py_func"):  # a kernel
        yield repr(sorted(value.targetoptions.items()))
        yield from _parts(value.py_func, seen)
    elif isinstance(value, FunctionType):
        yield value.__qualname__
        if value not in seen and not _is_library(value.__module__):
            seen.add(value)
            closure = [cell.cell_contents for cell in value.__closure__ or ()]
            names = _names(value.__code__)
            reached = list(_looked_up(value.__globals__, names, set()))
            yield from _parts((value.__code__, value.__defaults__, closure, reached), seen)
    elif isinstance(value, CodeType):
        yield repr((value.co_code, value.co_names, value.co_varnames))
        yield from _parts(value.co_consts, seen)
    elif isinstance(value, tuple | list):
        yield f"{len(value)} items {getattr(value, '_fields', '')}"
        for item in value:
            yield from _parts(item, seen)
    elif isinstance(value, np.ndarray):
        yield repr((value.dtype, value.shape, hashlib.sha256(value.tobytes()).hexdigest()))
    elif isinstance(value, type):
        yield repr((value, getattr(value, "_fields", ())))
    elif isinstance(value, frozenset):  # of an `in {...}`, whose order may differ between runs
        yield repr(sorted(map(repr, value)))
    else:
        yield repr(value)


def _names(code: CodeType) -> list[str]:
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    return [*code.co_names, *(name for each in inner for name in _names(each))]


def _looked_up(namespace: dict[str, Any], names: list[str], seen: set[str]) -> Iterator[Any]:
    """The values that `names` may have, as globals or as attributes of an imported module."""
    for value in (namespace[name] for name in names if name in namespace):
        if not isinstance(value, ModuleType):
            yield value
        elif value.__name__ not in seen and not _is_library(value.__name__):
            yield from _looked_up(vars(value), names, seen | {value.__name__})


def _is_library(module: str | None) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES
