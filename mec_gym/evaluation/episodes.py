"""Play a policy through the evaluation episodes."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..envs.simulation import Simulation
from ..problems import EnvConfig
from ..problems.metrics import jain_index
from .policies import Policy

_USERS_AT_ONCE = 100_000
_TIMED_FRAMES, _TIMED_SECONDS, _MOST_TIMES_KEPT = 100, 0.3, 100_000

Advance = Callable[[float], None]  # told of the frames done
# From a simulation to its actions, and to further values to record about its frames.
Act = Callable[[Simulation], tuple[np.ndarray, dict[str, np.ndarray]]]


@dataclass(frozen=True)
class Record:
    """What happened in each frame."""

    values: dict[str, np.ndarray]  # (episodes, steps)
    fairness: np.ndarray  # per episode
    seconds: float = math.nan  # per decision, if playing has already shown it


def batches(seeds: Sequence[int], at_once: int) -> Iterator[Sequence[int]]:
    """The seeds in groups of at most `at_once`."""
    return (seeds[first : first + at_once] for first in range(0, len(seeds), at_once))


def envs_at_once(config: EnvConfig) -> int:
    """How many episodes to play side by side."""
    return max(_USERS_AT_ONCE // math.prod(config.problem.frame_shape(config)), 1)


def started(config: EnvConfig, seeds: Sequence[int]) -> Simulation:
    """A simulation at the start of these seeds' episodes."""
    simulation = Simulation(config, len(seeds))
    simulation.warns = False  # infeasible frames are counted instead
    simulation.reset(seeds)
    return simulation


def play(
    policy: Policy, config: EnvConfig, seeds: Sequence[int], advance: Advance = lambda frames: None
) -> Record:
    """A policy that takes one frame at a time sees each episode whole and in order."""
    seconds: list[float] = []

    def act(simulation: Simulation) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        actions, elapsed = policy.act(simulation, policy.batched)
        if not policy.batched and len(seconds) < _MOST_TIMES_KEPT:
            seconds.append(elapsed)
        return actions, {}

    records = []
    for batch in batches(seeds, envs_at_once(config) if policy.batched else 1):
        policy.start_episodes()
        records.append(record_episodes(started(config, batch), act, advance))
    return joined(records, float(np.median(seconds)) if seconds else math.nan)


def record_episodes(simulation: Simulation, act: Act, advance: Advance) -> Record:
    """Play a simulation's episodes to their end."""
    config, columns = simulation.config, defaultdict(list)
    bits = np.zeros((simulation.num_envs, config.num_users))
    while not simulation.truncated:
        actions, noted = act(simulation)
        frames = None if config.problem.independent_frames else simulation.frames()
        step = simulation.step(actions)
        for name, values in (config.problem.record(config, frames, step) | noted).items():
            columns[name].append(values)
        bits += step.details["bits"]
        advance(simulation.num_envs)
    return Record({name: np.stack(each, 1) for name, each in columns.items()}, jain_index(bits))


def joined(records: Sequence[Record], seconds: float) -> Record:
    """The episodes of several records, one after the other."""
    values = {
        name: np.concatenate([each.values[name] for each in records]) for name in records[0].values
    }
    return Record(values, np.concatenate([each.fairness for each in records]), seconds)


def seconds_per_decision(policy: Policy, config: EnvConfig, seed: int) -> float:
    """The median time to decide one frame alone, so that batching favours nobody."""
    simulation, end = started(config, [seed]), time.perf_counter() + _TIMED_SECONDS
    policy.start_episodes()
    seconds: list[float] = []
    while len(seconds) < 3 or (len(seconds) < _TIMED_FRAMES and time.perf_counter() < end):
        actions, elapsed = policy.act(simulation, batched=False)
        seconds.append(elapsed)
        simulation.step(actions)
    return float(np.median(seconds))
