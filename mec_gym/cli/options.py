"""Options that several commands share."""

import functools
import inspect
import sys
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ..envs.registry import DEFAULT_ENV
from ..files.units import UNITS, dimension_of
from ..files.writing import refuse_existing, write_atomically
from ..problems import PROBLEMS, Keyword, all_keywords

__all__ = ["DEFAULT_ENV"]

Episodes = Annotated[
    int | None,
    Option(help="Episodes to score on. Default: 50; 200 for queues; up to 100 for the network."),
]
Steps = Annotated[int | None, Option(help="Env steps to train for. Default: the agent's own.")]
FrameSeed = Annotated[int, Option(help="Picks the frames, which no training sees.")]
Json = Annotated[bool, Option("--json", help="Print JSON instead of tables.")]
Csv = Annotated[
    Path | None, Option(metavar="FILE", help="Write CSV to this file, or - to print it.")
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace files that already exist.")]

Command = Callable[..., None]


def with_env_flags(
    only: Collection[str] | None = None, repeatable: bool = False
) -> Callable[[Command], Command]:
    """Give a command a flag for each of the envs' keywords, in place of its parameter `flags`.

    `flags` gets the text of those that were given, by keyword: for `env_keywords`, or with
    `repeatable` a list of texts, of which `Keyword.parsed` reads one value.
    """
    keywords = [each for each in all_keywords().values() if each.kind is not object]
    keywords = [each for each in keywords if only is None or each.name in only]

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_flags(**arguments: Any) -> None:
            texts = {each.name: arguments.pop(each.name) for each in keywords}
            command(
                flags={name: text for name, text in texts.items() if text not in (None, [])},
                **arguments,
            )

        parameters = []
        for name, parameter in inspect.signature(command).parameters.items():
            own = [_flag(each, repeatable) for each in keywords] if name == "flags" else [parameter]
            parameters += [each.replace(kind=inspect.Parameter.KEYWORD_ONLY) for each in own]
        with_flags.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        with_flags.__annotations__ = {each.name: each.annotation for each in parameters}
        return with_flags

    return decorate


def _flag(keyword: Keyword, repeatable: bool) -> inspect.Parameter:
    """Its help names the problems that take it, and their defaults."""
    by_default: dict[Any, list[str]] = {}
    for problem in PROBLEMS.values():
        for each in filter(lambda each: each.name == keyword.name, problem.keywords):
            by_default.setdefault(each.default, []).append(problem.name)
    owners = [name for names in by_default.values() for name in names]
    text = f"{keyword.help} {UNITS[dimension_of(keyword.unit)].hint}".strip()
    if len(owners) < len(PROBLEMS):
        text += f" Only for {', '.join(owners)}."
    if keyword.kind is str or len(by_default) > 1:
        text += " Default: the env's own."
    else:
        text += f" Default: {keyword.default:g}" + ", or the env's own" * keyword.in_scenario + "."
    option = Option(help=text, metavar="NAME" if keyword.kind is str else "NUMBER")
    annotation = (
        Annotated[list[str] | None, option] if repeatable else Annotated[str | None, option]
    )
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(keyword.name, kind, default=None, annotation=annotation)


def env_keywords(flags: Mapping[str, str]) -> dict[str, Any]:
    """The env's keywords in SI units, from the text of their flags."""
    keywords = {}
    for name, text in flags.items():
        try:
            keywords[name] = all_keywords()[name].parsed(text)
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


def flag_of(name: str) -> str:
    """The flag of a keyword or an argument."""
    return "--" + name.replace("_", "-")
