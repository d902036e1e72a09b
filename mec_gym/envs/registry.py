"""The env ids. A change to an id's frames, observation or reward needs a new version of it."""

from typing import Any

import gymnasium as gym

from ..model.checks import unknown
from .config import EnvConfig, configure

_DEFAULTS: dict[str, dict[str, Any]] = {
    "MecRate-v0": {"objective": "rate", "scenario": "paper"},
    "MecRateCell-v0": {"objective": "rate", "scenario": "cell"},
    "MecEnergy-v0": {"objective": "energy", "scenario": "paper"},
    "MecEnergyCell-v0": {"objective": "energy", "scenario": "cell"},
    "MecQueue-v0": {"objective": "queue", "scenario": "cell"},
}
ENV_IDS = tuple(_DEFAULTS)


def register_envs() -> None:
    for env_id, keywords in _DEFAULTS.items():
        gym.register(
            env_id,
            entry_point="mec_gym.envs.single:MecEnv",
            vector_entry_point="mec_gym.envs.vector:MecVectorEnv",
            kwargs=dict(keywords),
            # The env checks order and actions itself. Unwrapped, `env.action_masks()` just works.
            order_enforce=False,
            disable_env_checker=True,
        )


def config_of(env_id: str, **keywords: Any) -> EnvConfig:
    """What `gym.make(env_id, **keywords)` would simulate."""
    name = env_id.removeprefix("mec_gym:") if isinstance(env_id, str) else repr(env_id)
    if name not in _DEFAULTS:
        raise unknown("env id", env_id, ENV_IDS)
    return configure(**_DEFAULTS[name] | keywords)
