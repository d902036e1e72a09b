"""One agent per user, as a PettingZoo env. See docs/multi-agent.md."""

from typing import TYPE_CHECKING, Any

from .envs.registry import DEFAULT_ENV, config_of
from .extras import require_extra

if TYPE_CHECKING:
    from .envs.parallel import MecParallelEnv

__all__ = ["parallel_env"]


def parallel_env(
    env_id: str = DEFAULT_ENV,
    *,
    render_mode: str | None = None,
    reset_info: bool = True,
    **keywords: Any,
) -> "MecParallelEnv":
    """A PettingZoo `ParallelEnv` in which each user decides alone, and all get the team's reward.

    Args:
        env_id: any id of mec-gym, or one that you registered.
        render_mode: None, "rgb_array", "human" or "ansi".
        reset_info: whether `reset` gives a step's `info` keys, with zeros. Pass False under
            SuperSuit's vector env, which writes them over those of an episode's last step.
        **keywords: the env's, such as `num_users`.

    Returns:
        An env with the agents user_0, user_1 and so on. With the same seed and actions it gives
        the rewards of `gym.make(env_id, **keywords)`.

    Raises:
        ImportError: without the `pettingzoo` extra.
        ValueError: for an unknown id, or a keyword that it refuses.
    """
    require_extra("pettingzoo")
    from .envs.parallel import MecParallelEnv

    return MecParallelEnv(config_of(env_id, **keywords), render_mode, reset_info)
