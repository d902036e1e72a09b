"""Which keywords of a call are for the env, and which are for the user's own functions."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

from ..envs.registry import keywords_for
from ..files.modules import signature_of, takes_keyword
from ..problems import PROBLEMS, known_keywords
from .given_env import Wrap, id_or_config, wrap_keywords
from .naming import Named
from .statistics import STUDENT

_INTERVAL_METHOD = "interval_method"


def function_keywords(
    given: Collection[str], entries: Sequence[Named], wrap: Wrap, envs: Sequence[Any]
) -> list[str]:
    """Those of the `given` keywords that are for a `wrap` or for a `Method.per_setting` function.

    Args:
        given: the names of the call's keywords.
        entries, wrap: the call's policies, and its own `wrap`.
        envs: the envs or ids of the call. If there is none, a stored run may bring its env.
    """
    of_wraps = wrap_keywords(given, _wraps_of(entries, wrap), envs)
    functions = [part.source for part in _parts(entries) if part.kind == "per_setting"]
    asked = {
        each.name
        for function in functions
        for each in signature_of(function)
        if takes_keyword(each)
    }
    if asked & {*given}:
        asked -= {"env", *_env_keywords(entries, envs)}
    return [name for name in given if name in of_wraps or name in asked]


def split_interval_method(
    value: str | None, entries: Sequence[Named], wrap: Wrap, envs: Sequence[Any]
) -> tuple[str, dict[str, Any]]:
    """The method for intervals, and the keyword to pass on if that name is the user's own.

    Released programs may have a keyword or a parameter `interval_method`, and theirs wins.
    """
    if value is None:
        return STUDENT, {}
    is_for_function = function_keywords([_INTERVAL_METHOD], entries, wrap, envs)
    if is_for_function or _INTERVAL_METHOD in _env_keywords(entries, envs):
        return STUDENT, {_INTERVAL_METHOD: value}
    return value, {}  # `Evaluator` checks it


def _parts(entries: Iterable[Named]) -> list[Named]:
    return [part for entry in entries for part in entry.parts()]


def _wraps_of(entries: Sequence[Named], calls: Wrap) -> list[Wrap]:
    """Those that their methods have, and the call's unless each replaces it."""
    own = [part.options.get("wrap") for part in _parts(entries)]
    return own if entries and all("wrap" in each.options for each in entries) else [calls, *own]


def _env_keywords(entries: Sequence[Named], envs: Sequence[Any]) -> Collection[str]:
    if envs:
        return keywords_for(map(id_or_config, envs))
    runs = [run for part in _parts(entries) if part.kind == "runs" for run in part.source]
    names = {run.settings.objective for run in runs}
    return known_keywords(*(PROBLEMS[name] for name in names if name in PROBLEMS))
