"""How kernels are compiled and cached."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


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


_CACHE = _cache_directory()


def _compile(function: Function, **options: Any) -> Function:
    config: Any = numba.config
    previous, config.CACHE_DIR = config.CACHE_DIR, _CACHE or ""
    try:
        jit = numba.njit(cache=_CACHE is not None, nogil=True, error_model="numpy", **options)
        return cast(Function, jit(function))
    finally:
        config.CACHE_DIR = previous


def kernel(function: Function) -> Function:
    """Compile on first use. Division follows IEEE 754, and the GIL is released."""
    return _compile(function)


def inner_kernel(function: Function) -> Function:
    """A kernel that allocates nothing, and so can skip reference counting in hot loops."""
    return _compile(function, _nrt=False, forceinline=True)
