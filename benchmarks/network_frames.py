"""Episodes of the built-in network scenario, and a rule's objective on them."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from mec_gym import Frame, allocate_network
from mec_gym.baselines.network.servers import sets_of


def episodes(
    seeds: range,
    num_servers: int,
    num_users: int,
    start_cost: float = 4e7,
    degradation: float = 0.25,
    steps: int = 200,
) -> Frame:
    """The first episode of each seed, as frames of shape (episodes, steps, M, K)."""
    settings: dict[str, Any] = {
        "num_servers": num_servers,
        "start_cost": start_cost,
        "degradation": degradation,
    }
    envs: Any = gym.make_vec("MecNetwork-v0", len(seeds), num_users=num_users, **settings)
    envs.reset(seed=list(seeds))
    slots = []
    for _ in range(steps):
        slots.append(envs.frame.as_dict())
        envs.step(np.zeros((len(seeds), num_users), np.int64))
    return Frame(**{name: np.stack([slot[name] for slot in slots], 1) for name in slots[0]})


def play(rule: Callable[[Frame], np.ndarray], frames: Frame) -> np.ndarray:
    """The rule's mean objective per step in each episode."""
    hosted, total = frames[:, 0].hosted, np.zeros(frames.shape[0])
    for step in range(frames.shape[1]):
        frame = frames[:, step].replace(hosted=hosted)
        placement = rule(frame)
        total = total + allocate_network(frame, placement).objective
        hosted = sets_of(placement, frames.shape[2])
    return total / frames.shape[1]
