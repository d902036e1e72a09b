"""Tell whether a cached kernel is still what its source says.

A kernel's machine code holds the kernels that it calls and the constants that it reads, from any
file. Numba looks only at the date of the kernel's own file, so it would run stale code.
"""

import hashlib
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_LIBRARIES = ("numpy", "numba", "math")  # Numba has its own code for these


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
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            names = _names(value.__code__)
            reached = list(_looked_up(value.__globals__, names, set()))
            yield from _parts((value.__code__, value.__defaults__, cells, reached), seen)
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
    """What `names` may stand for, as globals or as attributes of an imported module."""
    for value in (namespace[name] for name in names if name in namespace):
        if not isinstance(value, ModuleType):
            yield value
        elif value.__name__ not in seen and not _is_library(value.__name__):
            yield from _looked_up(vars(value), names, seen | {value.__name__})


def _is_library(module: str | None) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES
