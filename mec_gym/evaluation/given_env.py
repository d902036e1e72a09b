"""The settings of what a user names as the env to score on."""

from typing import Any

import gymnasium as gym

from ..envs.registry import config_of
from ..envs.shared import SimulatedEnv
from ..problems import EnvConfig


def settings_of(env: Any, keywords: dict[str, Any]) -> tuple[str, dict[str, Any], EnvConfig]:
    """The id, the keywords to report and the config, of an id or an env changed by `keywords`."""
    if isinstance(env, gym.Wrapper):
        raise ValueError(f"evaluate cannot honour the wrapper {type(env).__name__}")
    if not isinstance(env, SimulatedEnv):
        return env, keywords, config_of(env, **keywords)
    config = env.config.replace(**keywords)
    return env.spec.id if env.spec else type(env).__name__, dict(config.given), config
