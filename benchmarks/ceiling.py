"""The time and the optimality gap of `plan_in_hindsight` on the network, and of local searches.

    python benchmarks/ceiling.py

It takes about two minutes. Times are CPU seconds per episode of 200 steps.
"""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple
from unittest.mock import patch

import gymnasium as gym
import numpy as np
from network_frames import episodes, play

from mec_gym import allocate_queue, baselines
from mec_gym.baselines import ahead
from mec_gym.baselines.network import best_slot
from mec_gym.tables import Table
from mec_gym.terminal import show

# Episodes, servers, users, start cost and d.
SETTINGS = (
    (40, 3, 8, 4e7, 0.25),
    (10, 3, 8, 2e8, 0.25),
    (10, 7, 30, 4e7, 0.25),
    (3, 7, 30, 2e8, 0.25),
    (3, 7, 30, 4e7, 0.0),
    (1, 2, 100, 4e7, 0.02),
    (1, 20, 100, 4e7, 0.25),
)


class Measured(NamedTuple):
    seconds: float  # of CPU, per episode
    gaps: np.ndarray


def measure(count: int, *setting: Any) -> Measured:
    frames = episodes(range(count), *setting)
    baselines.plan_in_hindsight(frames[0, :2], time_limit=60)  # compiles
    started = time.process_time()
    result = baselines.plan_in_hindsight(frames)
    return Measured((time.process_time() - started) / count, result.gap)


def ceiling() -> Iterator[tuple[str, ...]]:
    """A group of `make bench`: what, ours, peer, ratio, target, and whether that is met."""
    seconds, gaps = measure(5, 7, 30)
    for what, ours, target, met in (
        ("CPU per episode", f"{seconds:.2f} s", "<= 10 s", seconds <= 10),
        ("widest gap of 5 episodes", f"{gaps.max():.2%}", "<= 1%", gaps.max() <= 0.01),
    ):
        yield f"plan_in_hindsight at 7 x 30, {what}", ours, "", "", target, "yes" if met else "NO"


def ceiling_rows() -> Iterator[list[str]]:
    for count, servers, users, cost, degradation in SETTINGS:
        seconds, gaps = measure(count, servers, users, cost, degradation)
        setting = [f"{servers} x {users}", f"{cost:.0e}", f"{degradation:g}", str(count)]
        yield [*setting, f"{gaps.mean():.3%}", f"{gaps.max():.3%}", f"{seconds:.2f}"]


def local_hysteresis(servers: int, users: int, count: int) -> float:
    """The objective of whole episodes with the local search, over that with the exact one."""
    frames, totals = episodes(range(count), servers, users), []
    for exact_up_to in (0, users):
        with patch.object(best_slot, "MAX_EXACT_USERS", exact_up_to):
            totals.append(play(baselines.hysteresis, frames).sum())
    return totals[0] / totals[1]


def local_look_ahead(users: int, load: float, count: int = 300) -> tuple[float, float]:
    """On frames 60 steps into an episode: the local search's share of the exact one's fall in the
    look-ahead cost, and the share of frames on which the two tie.
    """
    envs: Any = gym.make_vec("MecQueue-v0", count, num_users=users, load=load)
    envs.reset(seed=0)
    for _ in range(60):
        envs.step(baselines.look_ahead(envs.frame))
    frame, savings = envs.frame, []
    urgent = np.maximum(frame.backlog - frame.service_rate * frame.deadline[:, None] / 2, 0)
    for exact_up_to in (0, users):
        with patch.object(ahead, "MAX_EXACT_USERS", exact_up_to):
            bits = allocate_queue(frame, baselines.look_ahead(frame)).bits
        savings.append((frame.weight * (bits + np.minimum(bits, urgent))).sum(axis=1))
    return savings[0].sum() / savings[1].sum(), np.isclose(savings[0], savings[1], rtol=1e-9).mean()


def main() -> None:
    header = ["M x K", "start cost", "d", "episodes", "mean gap", "widest gap", "s per episode"]
    show(Table(header, list(ceiling_rows())))
    for size in ((3, 10, 20), (4, 14, 10)):
        show(f"hysteresis at {size[0]} x {size[1]}, local / exact: {local_hysteresis(*size):.4f}")
    for users, load in ((16, 2e7), (22, 6e7)):
        share, ties = local_look_ahead(users, load)
        show(f"look_ahead at K = {users}, {load:.0e} bit/s: {share:.4f}, exact on {ties:.0%}")


if __name__ == "__main__":
    main()
