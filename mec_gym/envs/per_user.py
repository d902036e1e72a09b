"""What one user sees when each decides alone. `parallel_env` and `takes="user"` both use it."""

import reprlib

import numpy as np
from gymnasium import spaces

from ..problems import EnvConfig
from ..problems.features import label_space


def agent_names(config: EnvConfig) -> list[str]:
    """The name of each user as an agent: user_0, user_1 and so on."""
    return [f"user_{user}" for user in range(config.num_users)]


def user_observation_space(config: EnvConfig) -> spaces.Box:
    """The bounds of one row of `user_observations`."""
    central, users = config.problem.observation_space(config), config.num_users
    counted = len(_counted_choices(config))
    low = np.append(central.low.reshape(users, -1)[0], np.zeros(counted))
    high = np.append(central.high.reshape(users, -1)[0], np.full(counted, users))
    space = spaces.Box(low.astype(np.float32), high.astype(np.float32))
    return label_space(space, config.problem.features, config.picks_server)


def _counted_choices(config: EnvConfig) -> np.ndarray:
    """All but 0, which is no VM."""
    return np.arange(1, config.choices)


def user_observations(
    config: EnvConfig, central: np.ndarray, last_actions: np.ndarray | None
) -> np.ndarray:
    """For each user its own features, and then how many made each choice of a VM in the last step.

    Args:
        central: flat observations (..., size).
        last_actions: shape (..., K), or None at the start of an episode.

    Returns:
        A new float32 array (..., K, a user's features + counts).
    """
    own = central.reshape(*central.shape[:-1], config.num_users, -1)
    counted = _counted_choices(config)
    counts = np.zeros((*own.shape[:-1], len(counted)), np.float32)
    if last_actions is not None:
        counts[:] = (last_actions[..., None] == counted).sum(axis=-2, keepdims=True)
    return np.concatenate([own, counts], axis=-1)


def user_choice(action: object, choices: int, agent: str) -> int:
    """One user's action as an int, from one number of any type, or a ValueError."""
    array = np.asarray(action)
    if array.size != 1 or array.dtype.kind not in "biuf" or array.item() not in range(choices):
        raise ValueError(
            f"the action of {agent} must be one whole number from 0 to {choices - 1}, "
            f"got {reprlib.repr(action)}"
        )
    return int(array.item())
