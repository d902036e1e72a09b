"""How things are timed."""

import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

import mec_gym
from mec_gym.problems import EnvConfig


class Workload(NamedTuple):
    run: Callable[[], Any]
    items: int  # steps or frames in one run


def seconds_per_item(*workloads: Workload, repeats: int = 7) -> list[float]:
    """Medians after a warm-up. The workloads take turns, so that drift hits all alike."""
    times: list[list[float]] = [[] for _ in workloads]
    for _ in range(repeats + 1):
        for workload, own in zip(workloads, times, strict=True):
            started = time.perf_counter()
            workload.run()
            own.append((time.perf_counter() - started) / workload.items)
    return [statistics.median(own[1:]) for own in times]


def _random_actions(env: Any, steps: int) -> list[Any]:
    """Drawn ahead of time. Schedules obey any masks: a wrong schedule is cheaper."""
    env.action_space.seed(0)
    config = getattr(env.unwrapped, "config", None)
    if not isinstance(config, EnvConfig) or not (config.problem.has_masks and config.is_yes_or_no):
        return [env.action_space.sample() for _ in range(steps)]
    env.reset(seed=0)
    actions = []
    for _ in range(steps):
        masks = env.action_masks()
        action = (env.action_space.sample() & masks[..., 1::2]) | ~masks[..., ::2]
        actions.append(action)
        if env.step(action)[3] is True:
            env.reset()
    return actions


def single_env(env_id: str, steps: int, wrap: Any = lambda env: env, **keywords: Any) -> Workload:
    env = wrap(gym.make(env_id, **keywords))
    actions = _random_actions(env, steps)

    def run() -> None:
        env.reset(seed=0)
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return Workload(run, steps)


def vector_env(env_id: str, steps: int = 603, num_envs: int = 1024, **keywords: Any) -> Workload:
    env = gym.make_vec(env_id, num_envs, vectorization_mode="vector_entry_point", **keywords)
    actions = _random_actions(env, steps)

    def run() -> None:
        env.reset(seed=0)
        for action in actions:
            env.step(action)

    return Workload(run, steps * num_envs)


def frames_of(env_id: str, count: int, seed: int = 0, **keywords: Any) -> mec_gym.Frame:
    env: Any = gym.make_vec(env_id, count, **keywords)
    env.reset(seed=seed * count)
    return env.frame


def each_frame(function: Callable[[Any], Any], frames: mec_gym.Frame) -> Workload:
    singles = [frames[index] for index in range(frames.shape[0])]
    return Workload(lambda: [function(frame) for frame in singles], len(singles))


def random_schedules(frames: mec_gym.Frame) -> np.ndarray:
    return mec_gym.baselines.random_schedule(frames, seed=0)
