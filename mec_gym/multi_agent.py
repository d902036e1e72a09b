"""One agent per user, as a PettingZoo env. See docs/multi-agent.md."""

from typing import TYPE_CHECKING, Any

from .envs.registry import DEFAULT_ENV, config_of, keywords_for
from .extras import require_extra

if TYPE_CHECKING:
    from .envs.parallel import MecParallelEnv

__all__ = ["parallel_env"]


def parallel_env(
    env_id: str = DEFAULT_ENV,
    *,
    render_mode: str | None = None,
    reset_info: bool = True,
    rewards: Any = None,
    **keywords: Any,
) -> "MecParallelEnv":
    """A PettingZoo `ParallelEnv` in which each user decides alone.

    Args:
        env_id: any id of mec-gym, or one that you registered.
        render_mode: None, "rgb_array", "human" or "ansi".
        reset_info: whether the `info` of `reset` has the same keys as that of a step, with zeros as
            values. Pass False under SuperSuit's vector env, which would overwrite the `info` of an
            episode's last step with them.
        rewards: "team", the default, gives every agent the whole reward. On the task problem, "own"
            gives each agent its own part, and the parts add up to the whole.
        **keywords: the env's keywords, such as `num_users`.

    Returns:
        An env with the agents user_0, user_1 and so on. With the same seed and actions it gives
        the rewards of `gym.make(env_id, **keywords)`.

    Raises:
        ImportError: without the `pettingzoo` extra.
        ValueError: for an unknown id, or a keyword that it refuses.
    """
    require_extra("pettingzoo")
    from .envs.parallel import MecParallelEnv

    if rewards is not None and "rewards" in keywords_for([env_id]):  # the problem's own keyword
        keywords["rewards"], rewards = rewards, None
    config = config_of(env_id, **keywords)
    return MecParallelEnv(config, render_mode, reset_info, "team" if rewards is None else rewards)
