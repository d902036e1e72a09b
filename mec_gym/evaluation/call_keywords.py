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
    """Select the `given` keywords that are for a `wrap` or for a `Method.per_setting` function.

    Args:
        given: the names of the call's keywords.
        entries, wrap: the call's policies, and its own `wrap`.
        envs: the envs or ids of the call. If there are none, the envs of stored runs are used.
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
    """Decide whether the argument `interval_method` is meant for mec-gym or for the user's code.

    A user's problem, `wrap` or `per_setting` function may have its own keyword of that name, and
    then gets the value. Returns the method for confidence intervals, and the keywords to pass on.
    """
    if value is None:
        return STUDENT, {}
    is_for_function = function_keywords([_INTERVAL_METHOD], entries, wrap, envs)
    if is_for_function or _INTERVAL_METHOD in _env_keywords(entries, envs):
        return STUDENT, {_INTERVAL_METHOD: value}
    return value, {}  # `Evaluator` checks it


def _parts(entries: Iterable[Named]) -> list[Named]:
    return [part for entry in entries for part in entry.parts()]


def _wraps_of(entries: Sequence[Named], call_wrap: Wrap) -> list[Wrap]:
    """The `wrap` of each method, and that of the call unless every method replaces it."""
    own = [part.options.get("wrap") for part in _parts(entries)]
    return own if entries and all("wrap" in each.options for each in entries) else [call_wrap, *own]


def _env_keywords(entries: Sequence[Named], envs: Sequence[Any]) -> Collection[str]:
    if envs:
        return keywords_for(map(id_or_config, envs))
    runs = [run for part in _parts(entries) if part.kind == "runs" for run in part.source]
    names = {run.settings.objective for run in runs}
    return known_keywords(*(PROBLEMS[name] for name in names if name in PROBLEMS))
