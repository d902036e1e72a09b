"""The `mec-gym` command."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from ..extras import MissingExtraError, version_of
from ..terminal import print_message
from .benchmark import benchmark, evaluate
from .calibrate import calibrate
from .examples import examples
from .explain import explain
from .export import export
from .listing import list_names
from .options import TUNING_NAMES
from .reproduce import reproduce
from .solve import solve
from .sweep import sweep
from .train import train
from .waiting import compile_notice

app = typer.Typer(
    help="Train computation offloading policies for mobile edge computing, and score them against "
    "the exact optimum. For help on a command, run: mec-gym COMMAND --help",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_COMMANDS = (
    train,
    evaluate,
    explain,
    benchmark,
    solve,
    reproduce,
    sweep,
    export,
    calibrate,
    examples,
)
for command in _COMMANDS:
    app.command(epilog=TUNING_NAMES if command in (train, sweep) else None)(command)
app.command("list")(list_names)


@app.callback(invoke_without_command=True)
def _options(
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    if version:
        print(f"mec-gym {version_of()}")
        raise typer.Exit


def _show_warning(message: Warning | str, *where: Any) -> None:
    print_message(f"Warning: {message}")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run `mec-gym` with these arguments, or the process's own. It ends by raising SystemExit."""
    if hasattr(sys.stdout, "reconfigure"):
        # Files and pipes get UTF-8. A terminal keeps its code page, which must not fail on a name.
        encoding = None if sys.stdout.isatty() else "utf-8"
        # CSV brings its own \r\n, which Windows would otherwise turn into \r\r\n.
        sys.stdout.reconfigure(encoding=encoding, errors="replace", newline="\n")
    with warnings.catch_warnings(), compile_notice():
        warnings.showwarning = _show_warning  # type: ignore[assignment]
        try:
            app(args=arguments, prog_name="mec-gym")
        except (ValueError, OSError, MemoryError, MissingExtraError) as error:
            if os.environ.get("MEC_GYM_TRACEBACK"):
                raise
            print_message(f"Error: {error}")
            sys.exit(1)
