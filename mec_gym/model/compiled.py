"""The decorators that make a function a kernel, which Numba compiles on first use and caches.

In all of them division follows IEEE 754, and the GIL is released.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core import types
from numba.core.registry import CPUDispatcher
from numba.extending import overload, register_jitable

from .kernel_cache import DIRECTORY, KernelCache
from .uncompiled import uncompiled_version

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
_INNER = {"_nrt": False, "forceinline": True}


def kernel(function: Function) -> Function:
    """Compile `function` as a kernel that may allocate arrays."""
    return _compile(function)


def inner_kernel(function: Function) -> Function:
    """Compile `function` as a kernel that allocates nothing, and so skips reference counting."""
    return _compile(function, **_INNER)


def subroutine(function: Function) -> Function:
    """Compile `function` as an inner kernel that only other kernels call.

    Called from Python, it runs as plain Python. It compiles faster than with `inner_kernel`, since
    no code is generated to unpack Python's arguments.
    """
    return cast(Function, register_jitable(**_OPTIONS, **_INNER)(function))


def power(base: float, exponent: int) -> float:
    """`base ** exponent` for an exponent of 0 or more, rounded alike in Python and in a kernel."""
    if exponent > 2**16:
        return base**exponent
    result = 1.0
    while exponent:  # by squaring, as Numba does
        result *= base if exponent & 1 else 1.0
        base, exponent = base * base, exponent >> 1
    return result


@overload(power, jit_options=cast(Any, _OPTIONS | _INNER))
def _compiled_power(base: float, exponent: int) -> Callable[[float, int], float]:
    def implementation(base: float, exponent: int) -> float:
        return base**exponent

    return implementation


class _Kernel(CPUDispatcher):
    _cache: Any

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Treat literal arguments as plain types, so that a kernel is compiled only once.

        Numba would otherwise compile it again for each constant passed, and for a counter's initial
        0.
        """
        plain = (types.unliteral(arg) if isinstance(arg, types.Literal) else arg for arg in args)
        return super().get_call_template(tuple(plain), kws)

    def _compile_for_args(self, *args: Any, **kws: Any) -> Any:
        """Numba calls this when Python passes new types, and then calls what it returns."""
        has_cache = isinstance(self._cache, KernelCache)
        uncompiled = uncompiled_version(
            self.py_func, lambda: not has_cache or self._cache.is_empty()
        )
        return uncompiled or super()._compile_for_args(*args, **kws)  # type: ignore[misc]


def _compile(function: Function, **options: Any) -> Function:
    if cast(Any, numba.config).DISABLE_JIT:
        return function
    options |= {"nopython": True, "nogil": True, **_OPTIONS}
    compiled = _Kernel(function, locals={}, targetoptions=options)
    if DIRECTORY is not None:
        with suppress(OSError, RuntimeError):  # Numba finds no writable folder
            compiled._cache = KernelCache(function)
    return cast(Function, compiled)
