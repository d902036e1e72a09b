"""What one user sees when each decides alone. `parallel_env` and `takes="user"` both use it."""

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
    counted = len(config.action.users_per_choice(np.zeros(users)))
    low = np.append(central.low.reshape(users, -1)[0], np.zeros(counted))
    high = np.append(central.high.reshape(users, -1)[0], np.full(counted, users))
    space = spaces.Box(low.astype(np.float32), high.astype(np.float32))
    return label_space(space, config.problem.features, config.picks_server)


def user_observations(
    config: EnvConfig, central: np.ndarray, last_actions: np.ndarray | None
) -> np.ndarray:
    """Each user's observation: its own features, and then each server's VM count in the last step.

    Args:
        central: flat observations (..., size).
        last_actions: shape (..., K), or None at the start of an episode.

    Returns:
        A new float32 array (..., K, a user's features + counts).
    """
    own = central.reshape(*central.shape[:-1], config.num_users, -1)
    actions = np.zeros(own.shape[:-1]) if last_actions is None else last_actions
    counts = config.action.users_per_choice(actions)[..., None, :]
    for_each_user = np.broadcast_to(counts, (*own.shape[:-1], counts.shape[-1]))
    return np.concatenate([own, for_each_user], axis=-1, dtype=np.float32)
