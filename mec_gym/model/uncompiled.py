"""Run a small job's kernels as plain Python, which takes far less time than compiling them."""

import time
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

Result = TypeVar("Result")


class _MustCompileError(Exception):
    pass


@dataclass
class _Attempt:
    seconds_left: float
    end: float | None = None  # set while a kernel runs as Python

    def run(self, function: Callable[..., Any], *args: Any, **keywords: Any) -> Any:
        outermost = self.end is None
        if self.end is None:
            self.end = time.perf_counter() + self.seconds_left
        if time.perf_counter() >= self.end:
            raise _MustCompileError
        # NumPy's floats divide by zero as a kernel's do.
        args = tuple(np.float64(each) if type(each) is float else each for each in args)
        if not outermost:
            return function(*args, **keywords)
        try:
            with np.errstate(all="ignore"):
                return function(*args, **keywords)
        except ArithmeticError:  # Python's numbers raise where a compiled kernel would not
            raise _MustCompileError from None
        finally:
            self.seconds_left, self.end = self.end - time.perf_counter(), None


_attempt: ContextVar[_Attempt | None] = ContextVar("attempt", default=None)


def without_compiling(job: Callable[[], Result], seconds: float) -> Result:
    """The result of `job()`, with the kernels that are not in the cache run as Python.

    If those take more than `seconds`, the job starts again and compiles them. So it must have no
    side effects, and its kernels must give bit-identical results either way: write `power` for
    `**`.
    """
    token = _attempt.set(_Attempt(seconds))
    try:
        return job()
    except _MustCompileError:
        pass
    finally:
        _attempt.reset(token)
    return job()


def uncompiled_version(function: Callable[..., Any], is_cold: Callable[[], bool]) -> Any:
    """A plain Python replacement for the kernel `function`, or None if it should be compiled.

    `is_cold()` says whether the cache has no compiled version of it.
    """
    attempt = _attempt.get()
    if attempt is not None and (attempt.end is not None or is_cold()):
        return partial(attempt.run, function)
    return None
