"""What Gymnasium's `EnvSpec` holds, and what its settings mean for our keywords."""

from contextlib import suppress
from typing import Any

from ..files.writing import plain, plain_scalar
from ..model.checks import whole_number
from ..problems import EnvConfig
from ..problems.keywords import EPISODE_LENGTH
from ..problems.utility import UtilityName
from ..scenarios import scenario_to_json


def storable(keywords: dict[str, Any]) -> dict[str, Any]:
    """Keywords that build the same env, as far as possible in JSON's types: Minari stores them."""
    return {name: _storable(name, value) for name, value in keywords.items()}


def _storable(name: str, value: Any) -> Any:
    with suppress(ValueError):  # it is no scenario, or holds a class of the user's own
        return scenario_to_json(value)
    if name == "utility" and callable(value):
        return UtilityName.of(value)
    return value if (scalar := plain_scalar(value)) is None else scalar


def with_step_limit(keywords: dict[str, Any], max_episode_steps: int | None) -> dict[str, Any]:
    """The keywords, with episodes cut as Gymnasium's `max_episode_steps` asks."""
    if max_episode_steps in (None, -1):
        return keywords
    limit = whole_number("max_episode_steps", max_episode_steps, 1, int(EPISODE_LENGTH.most))
    length = EPISODE_LENGTH.checked(keywords.get("episode_length", limit))
    return keywords | {"episode_length": min(length, limit)}


def differences(one: EnvConfig, other: EnvConfig) -> list[str]:
    """The settings in which two configs differ."""
    ones, others = (
        {"objective": each.objective, **each.values, "scenario": each.scenario}
        for each in (one, other)
    )
    return [name for name in ones if not alike(ones[name], others.get(name))]


def alike(one: Any, other: Any) -> bool:
    """Whether two values of a keyword are the same."""
    return one is other or _content(one) == _content(other)


def _content(value: Any) -> Any:
    """Something that == compares by content, also between copies from different processes."""
    return plain(
        _storable("", value), lambda own: getattr(own, "__qualname__", type(own).__qualname__)
    )
