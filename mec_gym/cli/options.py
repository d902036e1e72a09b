"""Options that several commands share, and how their texts are read.

Attributes:
    DEFAULT_ENV: the id that commands and functions use if they are given none.
"""

import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated, TypeVar

from typer import Option

from ..agents.recipes import AGENT_NAMED
from ..agents.tuning import Tuning, shown_name
from ..envs.registry import DEFAULT_ENV
from ..files.writing import refuse_existing, write_atomically

__all__ = ["DEFAULT_ENV"]

Episodes = Annotated[
    int | None,
    Option(
        help="The number of evaluation episodes. Default: 50, but 200 for the queue problem, 20 "
        "for the tasks problem, and up to 100 for the network problem."
    ),
]
Steps = Annotated[
    int | None, Option(help="The number of env steps to train for. Default: depends on the agent.")
]
FRAME_SEED_HELP = "The random seed of the evaluation frames. Training never uses these frames."
FrameSeed = Annotated[int, Option(help=FRAME_SEED_HELP)]
Json = Annotated[bool, Option("--json", help="Print JSON instead of tables.")]
Csv = Annotated[
    Path | None, Option(metavar="FILE", help="Write CSV to this file, or - to print it.")
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace files that already exist.")]

AGENTS_HELP = " ".join(f"{name}: {agent.summary}" for name, agent in AGENT_NAMED.items())
LEARNING_RATE_HELP = (
    "The optimiser's learning rate, or its peak if it varies. Default: depends on the agent."
)
HIDDEN_HELP = (
    "The widths of the neural network's hidden layers, as in 128,128. Default: depends on the "
    "agent."
)
# click keeps the lines of a paragraph that starts with \b.
TUNING_NAMES = (
    "\b\nHyperparameters for --tune. One that the agent does not use is refused.\n"
    + "\n".join(
        f"  {shown_name(name):<17}{field.description}"
        for name, field in Tuning.model_fields.items()
    )
)
Ranges = Annotated[
    list[str] | None,
    Option(
        "--range",
        metavar="NAME=LOW:HIGH",
        help="Vary an env keyword during training (domain randomisation), so that one policy suits "
        "many settings: num_users=3:100, deadline=25ms:120ms, or a list such as "
        "scenario=cell,paper. May be repeated. The run is still scored at the one setting that the "
        "other flags give.",
    ),
]
InitFrom = Annotated[
    str | None,
    Option(
        metavar="RUN",
        help="Fine-tune: start from the weights in a finished run's folder, or from 'pretrained', "
        "the policy that comes with mec-gym. Default: random weights.",
    ),
]
Value = TypeVar("Value")
_THOUSANDS = re.compile(r"0\d\d(?!\d).*")  # the 000 of 200,000 is not a value of a list
_UNIT = re.compile(r"[\d.]\s*(?![eE][-+]?\d)([^\d\s.].*)")


class CsvTarget:
    """The --csv option. It is checked before the work starts."""

    def __init__(self, path: Path | None, as_json: bool, overwrite: bool) -> None:
        self.path, self.prints = path, str(path) == "-"
        if self.prints and as_json:
            raise ValueError("--json and --csv - both print; give --csv a file name")
        if path and not self.prints:
            refuse_existing([path], overwrite)

    def write(self, text: str) -> None:
        if self.prints:
            sys.stdout.write(text)
        elif self.path:
            write_atomically(self.path, text)


def assignments(
    flag: str, texts: Sequence[str] | None, keep_case: bool = False
) -> Iterator[tuple[str, str]]:
    """The name and the value's text in each NAME=VALUE that `flag` was given."""
    for text in texts or ():
        name, _, value = (part.strip() for part in text.partition("="))
        if not name or not value:
            raise ValueError(f"{flag} takes NAME=VALUE, got {text!r}")
        yield (name if keep_case else name.lower()).replace("-", "_"), value


def once_each(pairs: Iterable[tuple[str, str | None]]) -> dict[str, str]:
    """The values that were given, by name. A name with two values is refused."""
    values: dict[str, str] = {}
    for name, value in pairs:
        if value is not None and values.setdefault(name, value) != value:
            raise ValueError(f"{name} is given twice, as {values[name]} and as {value}")
    return values


def split_list(
    flag: str, texts: Iterable[str], parse: Callable[[str], Value], keep_whole: bool = True
) -> list[Value]:
    """The values of a flag, in order and each once.

    Args:
        flag: the flag's name, for messages.
        texts: the flag's text, once for each time that it was given.
        parse: reads one value, or raises ValueError.
        keep_whole: whether text that reads as one number, such as 0,2 or 20,000,000, stays one.
            A warning then says how to write a list.
    """
    values: list[Value] = []
    for text in texts:
        values += _values(flag, text, parse, keep_whole)
    return list(dict.fromkeys(values))


def _values(flag: str, text: str, parse: Callable[[str], Value], keep_whole: bool) -> list[Value]:
    pieces = [piece.strip() for piece in text.split(",") if piece.strip()]
    if keep_whole and len(pieces) > 1 and parse is not str:
        with suppress(ValueError):
            whole = parse(text)
            warnings.warn(
                f"{flag} {text} is read as the one value {whole:,.12g}. For a list, put a space "
                f'after each comma, as in {flag} "1, 2".',
                stacklevel=3,
            )
            return [whole]
    if len(pieces) < 2 or any(_THOUSANDS.fullmatch(piece) for piece in pieces[1:]):
        pieces = pieces if len(pieces) == 1 else [text]
    values = [_parsed(flag, piece, parse) for piece in pieces]
    *earlier, unit = [_UNIT.search(piece) for piece in pieces]
    if unit and not any(earlier) and any(isinstance(each, float) and each for each in values[:-1]):
        written = ",".join([*(piece + unit[1] for piece in pieces[:-1]), pieces[-1]])
        raise ValueError(f"{flag} {text} gives only its last value a unit. Is it {written}?")
    return values


def _parsed(flag: str, text: str, parse: Callable[[str], Value]) -> Value:
    try:
        return parse(text)
    except ValueError as error:
        if parse in (int, float):
            wanted = "whole numbers" if parse is int else "numbers"
            raise ValueError(f"{flag} takes {wanted} with commas between, got {text!r}") from None
        raise ValueError(f"{flag}: {error}") from None
