"""The flags for an env's keywords. Those of built-in problems have one each, and --set sets any."""

import functools
import inspect
import os
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Annotated, Any

from typer import Option

from ..envs.registry import keywords_for
from ..files.units import UNITS, dimension_of
from ..model.checks import about, unknown
from ..problems import BUILT_IN_PROBLEMS, Keyword, Problem, known_keywords
from ..problems.keywords import ServerKeyword, flag_of, is_scenario_number
from ..tables import joined_with_and
from .options import assignments, once_each, split_list

Command = Callable[..., None]
_BETWEEN_COMMAS = re.compile(r"\s*Speeds\([^()]*\)|[^,]+")
_SET_HELP = (
    "Set any keyword of the env, such as a parameter of its scenario: bandwidth=10MHz. May be "
    "repeated. If the command takes lists, separate their values with commas."
)


def _keywords_with_flag() -> dict[str, Keyword]:
    """The keywords that get a flag, each as first declared. A scenario's numbers need --set."""
    known, found = known_keywords(), dict[str, Keyword]()
    for problem in BUILT_IN_PROBLEMS:
        for name, keyword in problem.keyword_named.items():
            if keyword.kind is not object and not is_scenario_number(known.get(name)):
                found.setdefault(name, keyword)
    return found


_WITH_FLAG = _keywords_with_flag()


class Assigned(str):
    """A text that came by --set, in which a comma is never a decimal mark."""


def with_env_flags(
    only: Collection[str] | None = None,
    repeatable: bool = False,
    problems: Collection[Problem] = BUILT_IN_PROBLEMS,
) -> Callable[[Command], Command]:
    """A decorator that gives a command the env's flags, in place of its parameter `flags`.

    `flags` gets the text of each keyword that was given, for `env_keywords` or `env_axes`. With
    `repeatable` it gets a list of texts. `only` limits the flags to these keywords, for a command
    that reads its users from a table. `problems` are those that the command accepts, which the
    help of each flag refers to.
    """
    known = known_keywords()
    keywords = [each for each in _WITH_FLAG.values() if only is None or each.name in only]
    options = [_flag(each, problems, repeatable, of_table=only is not None) for each in keywords]
    text = _SET_HELP if only is None else f"Another way to give: {', '.join(only)}."
    option = Option("--set", metavar="NAME=VALUE", help=text)
    options.append(_parameter("assigned", Annotated[list[str] | None, option]))

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_flags(assigned: list[str] | None, **arguments: Any) -> None:
            flags = {each.name: arguments.pop(each.name) for each in keywords}
            flags = {name: text for name, text in flags.items() if text not in (None, [])}
            for name, text in once_each(assignments("--set", assigned, keep_case=True)).items():
                name = name.lower() if name.lower() in known else name
                if name in flags:
                    raise ValueError(f"{name} is given twice. Leave out one of the two flags.")
                if only is not None and name not in only:
                    raise unknown("name for this command's --set", name, only)
                flags[name] = [Assigned(text)] if repeatable else Assigned(text)
            command(flags=flags, **arguments)

        parameters = []
        for name, parameter in inspect.signature(command).parameters.items():
            own = options if name == "flags" else [parameter]
            parameters += [each.replace(kind=inspect.Parameter.KEYWORD_ONLY) for each in own]
        with_flags.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        with_flags.__annotations__ = {each.name: each.annotation for each in parameters}
        return with_flags

    return decorate


def _parameter(name: str, annotation: Any) -> inspect.Parameter:
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(name, kind, default=None, annotation=annotation)


def _flag(
    keyword: Keyword, problems: Collection[Problem], repeatable: bool, of_table: bool
) -> inspect.Parameter:
    """The flag for a keyword. Its help says which of `problems` take it, and gives the default."""
    defaults = {
        problem.name: problem.settable[keyword.name].default
        for problem in problems
        if keyword.name in (*problem.keyword_named, *problem.fields)
        and keyword.name not in problem.refused
    }
    text = f"{keyword.help} {UNITS[dimension_of(keyword.unit)].hint}".strip()
    others = [problem.name for problem in problems if problem.name not in defaults]
    if len(others) >= len(defaults):
        text += f" Only for {_problems_text(defaults)}."
    elif others:
        text += f" Not for {_problems_text(others)}."
    if isinstance(keyword, ServerKeyword):
        ending = "." if of_table else ", unless the env sets another."
        text += f" Default: {keyword.default or 'no limit'}{ending}"
    elif of_table:
        text += f" Default: the table's column of this name, or else {keyword.default:g}."
    elif not isinstance(keyword.default, int | float) or len(set(defaults.values())) > 1:
        text += " Default: depends on the env."
    elif keyword.in_scenario:
        text += f" Default: {keyword.default:g}, unless the env sets another."
    else:
        text += f" Default: {keyword.default:g}."
    option = Option(help=text, metavar="NAME" if keyword.kind is str else "NUMBER")
    annotation = (
        Annotated[list[str] | None, option] if repeatable else Annotated[str | None, option]
    )
    return _parameter(keyword.name, annotation)


def _problems_text(names: Collection[str]) -> str:
    return f"the {joined_with_and(names)} {'problems' if len(names) > 1 else 'problem'}"


def spelled(name: str, text: str) -> str:
    """The flag that gave this text, for messages."""
    return f"--set {name}" if isinstance(text, Assigned) else flag_of(name)


def keywords_of_flags(flags: Mapping[str, str], envs: Iterable[str | None]) -> dict[str, Keyword]:
    """The envs' keywords, and any other whose flag was given, so that the env can refuse it."""
    given = (name for name, text in flags.items() if not isinstance(text, Assigned))
    return {name: _WITH_FLAG[name] for name in given} | keywords_for(envs)


def env_keywords(flags: Mapping[str, str], env: str | None = None) -> dict[str, Any]:
    """The env's keywords in SI units, for a command that takes one value of each."""
    keywords, values = keywords_of_flags(flags, [env]), {}
    for name, text in flags.items():
        if name not in keywords:
            raise unknown("keyword", name, keywords)
        if isinstance(text, Assigned) and len(_axis(name, text, keywords)) > 1:
            raise ValueError(f"This command takes one value of {name}, got {text}")
        with about(name):
            values[name] = _parser(keywords[name])(text)
    return values


def env_axes(flags: Mapping[str, str], envs: Iterable[str]) -> dict[str, list[Any]]:
    """Each keyword's values in SI units. A keyword that no env has is kept, for the user's code."""
    keywords = keywords_of_flags(flags, envs)
    return {name: _axis(name, text, keywords) for name, text in flags.items()}


def _axis(name: str, text: str, keywords: Mapping[str, Keyword]) -> list[Any]:
    keyword, is_flag = keywords.get(name), not isinstance(text, Assigned)
    if isinstance(keyword, ServerKeyword) and keyword.kind is str:
        return _sharing_values(text)
    if is_flag and keywords[name].kind is str:  # a file's name may contain a comma
        return [text]
    is_both_ends = keyword and text == f"{keyword.least:g},{keyword.most:g}"  # 0,1 is not 0.1
    keep_whole = is_flag and not is_both_ends
    return split_list(spelled(name, text), [str(text)], _parser(keyword), keep_whole)


def _sharing_values(text: str) -> list[Any]:
    """Split the text of --sharing at commas, except within Speeds([...]) or a file's name."""
    if os.path.isfile(text):
        return [str(text)]
    pieces = (piece.strip() for piece in _BETWEEN_COMMAS.findall(text))
    return list(dict.fromkeys(_plain_value(piece) for piece in pieces if piece))


def _parser(keyword: Keyword | None) -> Callable[[str], Any]:
    return _plain_value if keyword is None or keyword.kind is object else keyword.parsed


def _plain_value(text: str) -> Any:
    """A number, true or false, or else the text."""
    for read in (int, float):
        try:
            return read(text)
        except ValueError:
            continue
    return {"true": True, "false": False}.get(text.lower(), str(text))
