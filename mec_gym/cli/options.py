"""Options that several commands share."""

import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ..envs.config import KEYWORDS, TRAFFIC_KEYWORDS
from ..files.numbers import parse_quantity
from ..files.units import DIMENSIONS
from ..files.writing import refuse_existing, write_atomically

DEFAULT_ENV = "MecRateCell-v0"


def _quantity(text: str) -> Any:
    return Option(help=text, metavar="NUMBER")


ScenarioOption = Annotated[str | None, Option(help="paper, paper-literal, cell or a TOML file.")]
NumUsers = Annotated[int | None, Option(help="K.")]
Degradation = Annotated[str | None, _quantity("d, the slowdown per further VM.")]
Deadline = Annotated[str | None, _quantity("T, in seconds or with a unit, as in 35ms.")]
EpisodeLength = Annotated[int | None, Option(help="Frames per episode. Default: 200.")]
Load = Annotated[str | None, _quantity("Queue env: total arrivals, in bit/s or as in 20Mbps.")]
BufferBits = Annotated[str | None, _quantity("Queue env: each user's buffer.")]
TaskBits = Annotated[str | None, _quantity("Queue env: the size of a task.")]
Episodes = Annotated[
    int | None, Option(help="Episodes to score on. Default: 50, or 200 for queues.")
]
Steps = Annotated[int | None, Option(help="Env steps to train for. Default: the agent's own.")]
FrameSeed = Annotated[int, Option(help="Picks the frames, which no training sees.")]
Json = Annotated[bool, Option("--json", help="Print JSON instead of tables.")]
Csv = Annotated[
    Path | None, Option(metavar="FILE", help="Write CSV to this file, or - to print it.")
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace files that already exist.")]

_DIMENSIONS = DIMENSIONS | {"load": "rate", "buffer_bits": "size"}


def env_keywords(arguments: dict[str, Any]) -> dict[str, Any]:
    """Of a command's arguments, the env's keywords that were given, in SI units."""
    names = KEYWORDS + TRAFFIC_KEYWORDS
    keywords = {name: arguments[name] for name in names if arguments.get(name) is not None}
    for name in keywords.keys() & _DIMENSIONS.keys():
        try:
            keywords[name] = parse_quantity(keywords[name], _DIMENSIONS[name])
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
    return keywords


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
