"""Explain the wait while Numba compiles, which it does only on a miss in the kernel cache."""

import sys
from contextlib import AbstractContextManager

from numba.core import event


class _Notice(event.Listener):
    def __init__(self) -> None:
        self._due = sys.stderr.isatty()

    def on_start(self, _: event.Event) -> None:
        if self._due:
            self._due = False
            print("Compiling kernels for first use, in up to half a minute.", file=sys.stderr)

    def on_end(self, _: event.Event) -> None:
        pass


def compile_notice() -> AbstractContextManager[event.Listener]:
    """Within this, the first compilation prints a line, if stderr is a terminal."""
    return event.install_listener("numba:compile", _Notice())
