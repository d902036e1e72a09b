"""Play a policy through the evaluation episodes."""

import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..envs.config import EnvConfig
from ..envs.queues import new_simulation
from ..envs.simulation import Simulation
from ..model.checks import as_schedule
from ..model.outcomes import FEASIBLE, FRAME_FEASIBLE, OBJECTIVE, REWARD
from .policies import Policy

_USERS_AT_ONCE = 100_000
_TIMED_FRAMES, _TIMED_SECONDS = 100, 0.3


@dataclass(frozen=True)
class Record:
    """What happened in each frame, as arrays (episodes, steps)."""

    values: dict[str, np.ndarray]
    seconds: list[float]  # of each call to the policy


def play(
    policy: Policy,
    config: EnvConfig,
    seeds: Sequence[int],
    advance: Callable[[int], None] = lambda frames: None,
) -> Record:
    """A policy that takes one frame at a time sees each episode whole and in order."""
    at_once = max(_USERS_AT_ONCE // config.num_users, 1) if policy.batched else 1
    parts, seconds = defaultdict(list), []
    for first in range(0, len(seeds), at_once):
        simulation = _start(policy, config, seeds[first : first + at_once])
        steps = defaultdict(list)
        while not simulation.truncated:
            schedules, elapsed = _decide(policy, simulation, policy.batched)
            seconds.append(elapsed)
            for name, values in _step(simulation, schedules).items():
                steps[name].append(values)
            advance(simulation.num_envs)
        for name, columns in steps.items():
            parts[name].append(np.stack(columns, axis=1))
    return Record({name: np.concatenate(rows) for name, rows in parts.items()}, seconds)


def seconds_per_decision(policy: Policy, config: EnvConfig, seed: int, record: Record) -> float:
    """The median time to decide one frame alone, so that batching favours nobody."""
    if not policy.batched:
        return float(np.median(record.seconds))
    simulation = _start(policy, config, [seed])
    seconds: list[float] = []
    while len(seconds) < 3 or (len(seconds) < _TIMED_FRAMES and sum(seconds) < _TIMED_SECONDS):
        schedules, elapsed = _decide(policy, simulation, batched=False)
        seconds.append(elapsed)
        simulation.step(schedules)
    return float(np.median(seconds))


def _start(policy: Policy, config: EnvConfig, seeds: Sequence[int]) -> Simulation:
    simulation = new_simulation(config, len(seeds))
    simulation.warns = False  # infeasible frames are counted instead
    simulation.reset(seeds)
    policy.start_episodes()
    return simulation


def _decide(policy: Policy, simulation: Simulation, batched: bool) -> tuple[np.ndarray, float]:
    envs = slice(None) if batched else 0
    seen = (
        simulation.frames(envs) if policy.takes == "frame" else simulation.observations[envs].copy()
    )
    started = time.perf_counter()
    action = policy.decide(seen)
    elapsed = time.perf_counter() - started
    shape = (simulation.num_envs, simulation.config.num_users)
    try:
        return as_schedule(action, "action", shape if batched else shape[1:]).reshape(
            shape
        ), elapsed
    except ValueError as error:
        raise ValueError(f"Policy {policy.name!r} returned a bad action: {error}") from None


def _step(simulation: Simulation, schedules: np.ndarray) -> dict[str, np.ndarray]:
    config = simulation.config
    if config.traffic is None:
        outcomes = simulation.step(schedules)[1]
        return {
            "objective": outcomes[:, OBJECTIVE],
            "feasible": outcomes[:, FEASIBLE] > 0,
            "frame_feasible": outcomes[:, FRAME_FEASIBLE] > 0,
        }
    duration = simulation.frames().deadline
    served, outcomes, extras = simulation.step(schedules)
    return {
        "cost": -outcomes[:, REWARD] * config.num_users * config.traffic.buffer_bits,
        "duration": duration,
        "bit_seconds": (extras["backlog"] + served).sum(axis=1) * duration,
        "served": served.sum(axis=1),
        "arrived": extras["arrived"].sum(axis=1),
        "dropped": extras["dropped"].sum(axis=1),
    }
