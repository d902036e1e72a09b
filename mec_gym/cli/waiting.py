"""During long work: say when Numba compiles, and end cleanly on Ctrl-C and on SLURM's SIGTERM."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from numba.core import event
from typer import Exit

from ..terminal import print_message

_SECONDS_TO_STOP = 5


class _Terminated(KeyboardInterrupt):
    """Raised on SIGTERM, so that every library cleans up as it does after Ctrl-C."""


@contextmanager
def stoppable(advice: str) -> Iterator[None]:
    """On Ctrl-C or SIGTERM, clean up, print `advice`, and exit with 128 plus the signal number."""
    # The signal is sent again, as Python drops an exception in a finaliser or a callback from C.
    again = threading.Timer(_SECONDS_TO_STOP, signal.raise_signal, [signal.SIGTERM])
    again.daemon = True

    def terminate(*_: Any) -> None:
        if again.ident is None:
            again.start()
        raise _Terminated

    in_main = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGTERM, terminate) if in_main else None
    try:
        yield
    except KeyboardInterrupt as stop:
        print_message(f"Stopped. {advice}".rstrip())
        terminated = isinstance(stop, _Terminated)
        raise Exit(128 + (signal.SIGTERM if terminated else signal.SIGINT)) from None
    finally:
        again.cancel()
        if previous is not None:
            signal.signal(signal.SIGTERM, previous)


class _Notice(event.Listener):
    def __init__(self) -> None:
        self._due = sys.stderr.isatty()

    def on_start(self, _: event.Event) -> None:
        if self._due:
            self._due = False
            print_message("Compiling kernels for first use. This takes up to half a minute.")

    def on_end(self, _: event.Event) -> None:
        pass


def compile_notice() -> AbstractContextManager[event.Listener]:
    """Within this, the first compilation prints a line, if stderr is a terminal."""
    return event.install_listener("numba:compile", _Notice())
