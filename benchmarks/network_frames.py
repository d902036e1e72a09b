"""Episodes of the built-in network scenario, and a rule's objective on them."""

from collections.abc import Callable, Sequence

import numpy as np

from mec_gym import Frame, allocate_rate
from mec_gym.baselines.network.servers import sets_of
from mec_gym.scenarios import NETWORK
from mec_gym.scenarios.network import NetworkStream
from mec_gym.scenarios.noise import Noise, seed_keys


def episodes(
    seeds: Sequence[int],
    num_servers: int,
    num_users: int,
    start_cost: float = 4e7,
    degradation: float = 0.25,
    steps: int = 200,
) -> Frame:
    """The first episode of each seed, as frames of shape (episodes, steps, M, K)."""
    settings = {"num_servers": num_servers, "start_cost": start_cost, "degradation": degradation}
    stream = NetworkStream(NETWORK.replace(num_users=num_users, **settings))
    noise = Noise.of_episodes(seed_keys(seeds), np.zeros(len(seeds), np.int64), num_users)
    stream.start(noise)
    fields = stream.draw(noise.at(0, steps))
    del fields["position"], fields["velocity"]
    return Frame(**{name: value.swapaxes(0, 1) for name, value in fields.items()}, hosted=0)


def play(rule: Callable[[Frame], np.ndarray], frames: Frame) -> np.ndarray:
    """The rule's mean objective per step in each episode."""
    hosted, total = np.zeros(frames[:, 0].shape, np.bool_), 0.0
    for step in range(frames.shape[1]):
        frame = frames[:, step].replace(hosted=hosted)
        sets = sets_of(rule(frame), frames.shape[2])
        costs = frame.start_cost * (sets & ~hosted).sum(axis=-1)
        hosted, total = sets, total + (allocate_rate(frame, sets).objective - costs).sum(axis=-1)
    return total / frames.shape[1]
