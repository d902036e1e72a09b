"""What playing through wrappers and `explain` cost, beside scoring on the bare env."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from rows import Row, at_most, beside
from timing import Workload, seconds_per_item, single_env

import mec_gym

ENV, EPISODES = "MecRateCell-v0", 20
FRAMES = EPISODES * gym.make(ENV).get_wrapper_attr("episode_length")


def strong_links(observation: np.ndarray) -> np.ndarray:
    return observation[1::5] < 0.3


def scored(policy: Any, env: Any = ENV, **options: Any) -> Workload:
    return Workload(partial(mec_gym.evaluate, policy, env, episodes=EPISODES, **options), FRAMES)


def scoring() -> Iterator[Row]:
    from stable_baselines3 import PPO  # so that the groups before this run without PyTorch

    step, bare, wrapped, given = seconds_per_item(
        single_env(ENV, FRAMES),
        scored(strong_links),
        scored(strong_links, wrap=gym.Wrapper),
        scored(strong_links, gym.Wrapper(gym.make(ENV))),
    )
    yield beside("scoring a function / a step of the env", bare, step)
    yield at_most("behind a wrap that does nothing / bare", wrapped, bare, 2)
    yield at_most("on an env with such a wrapper / bare", given, bare, 2)
    model = PPO("MlpPolicy", gym.make(ENV), seed=0, device="cpu")
    batched, played = seconds_per_item(scored(model), scored(model, wrap=gym.Wrapper), repeats=3)
    yield beside("an SB3 model behind that wrap / bare", played, batched)


def printed(function: Callable[..., Any], policy: Any, env: str, episodes: int | None) -> Workload:
    """A call of `explain` or `evaluate`, and the printing of its result."""
    frames = mec_gym.evaluate(policy, env, episodes=episodes).frames
    return Workload(lambda: str(function(policy, env, episodes=episodes)), frames)


def explaining() -> Iterator[Row]:
    for policy, env, episodes in (
        (strong_links, ENV, None),
        ("greedy", ENV, None),
        ("greedy", "MecDelayCell-v0", 10),
        ("offload_backlogged", "MecQueue-v0", None),
        ("pretrained", "MecQueue-v0", None),
        ("hysteresis", "MecNetwork-v0", 10),
        ("earliest_finish", "MecTasks-v0", 4),
    ):
        both = (
            printed(each, policy, env, episodes) for each in (mec_gym.explain, mec_gym.evaluate)
        )
        explained, evaluated = seconds_per_item(*both, repeats=3)
        name = getattr(policy, "__name__", policy)
        yield at_most(f"explain {name} on {env} / evaluate", explained, evaluated, 2)
