"""From an env's keywords to its config."""

from typing import Any

from ..problems import EnvConfig, problem_named
from ..problems.base import new_config

__all__ = ["EnvConfig", "configure"]


def configure(objective: str, scenario: Any = None, **keywords: Any) -> EnvConfig:
    """The config of the problem named `objective`, with the keywords that `gym.make` takes."""
    return new_config(problem_named(objective), keywords | {"scenario": scenario})
