"""How long one decision takes: each pretrained policy beside a search, and `forecast`."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from rows import Row, at_most, beside
from timing import Workload, seconds_per_item

from mec_gym import Frame, agents, baselines

Decide = Callable[[Frame, np.ndarray], Any]
# The id, the users, the peer, and how many times as long as the peer a decision may take.
PRETRAINED = (
    ("MecEnergyCell-v0", 10, "optimal_energy", 6),
    ("MecEnergyCell-v0", 100, "optimal_energy", 1),
    ("MecRateCell-v0", 10, "optimal_rate", None),
    ("MecRateCell-v0", 100, "optimal_rate", None),
    ("MecDelayCell-v0", 10, "optimal_delay", None),
    ("MecDelayCell-v0", 100, "optimal_delay", None),
    ("MecEnergyBinary-v0", 10, "optimal_energy_binary", None),
    ("MecEnergyBinary-v0", 100, "optimal_energy_binary", None),
    ("MecDelayBinary-v0", 10, "optimal_delay_binary", None),
    ("MecDelayBinary-v0", 100, "optimal_delay_binary", None),
    ("MecDelayRatio-v0", 10, "optimal_delay_ratio", None),
    ("MecDelayRatio-v0", 100, "optimal_delay_ratio", None),
    ("MecHarvest-v0", 10, "optimal_harvest", None),
    ("MecHarvest-v0", 100, "optimal_harvest", None),
    ("MecQueue-v0", 8, "look_ahead", None),
    ("MecTasks-v0", 50, "least_added_cost", None),
    ("MecTasks-v0", 50, "earliest_finish", None),
    ("MecTasks-v0", 150, "least_added_cost", None),
)


def deciding(decide: Decide, env: Any) -> Workload:
    """The decisions of a policy on the frames and observations of ten short episodes."""
    inputs = []
    for seed in range(10):
        observation, _ = env.reset(seed=seed)
        for _ in range(20):
            inputs.append((env.unwrapped.frame, observation))
            observation = env.step(decide(*inputs[-1]))[0]
    return Workload(lambda: [decide(*each) for each in inputs], len(inputs))


def on_observations(policy: Callable[[np.ndarray], Any]) -> Decide:
    return lambda _, observation: policy(observation)


def against_peer(ours: Decide, peer: Callable[[Frame], Any], env: Any) -> list[float]:
    return seconds_per_item(deciding(ours, env), deciding(lambda frame, _: peer(frame), env))


def pretrained_decisions() -> Iterator[Row]:
    for env_id, users, peer, most in PRETRAINED:
        env, policy = gym.make(env_id, num_users=users), agents.pretrained(env_id)
        times = against_peer(on_observations(policy), getattr(baselines, peer), env)
        what = f"pretrained / {peer}, {env_id} at K = {users}"
        yield at_most(what, times[0], times[1], most) if most else beside(what, *times)


def real_time() -> Iterator[Row]:
    """A decision for the tasks of one slot must take much less time than the slot."""
    env: Any = gym.make("MecTasks-v0")
    (ours,) = seconds_per_item(deciding(on_observations(agents.pretrained("MecTasks-v0")), env))
    yield at_most("pretrained / the slot, MecTasks-v0", ours, env.unwrapped.config["slot"], 0.1)


def changing_sizes() -> Iterator[Row]:
    """Decisions with a changing number of users, beside the same ones sorted by that number."""
    env_id, repeats = "MecEnergyCell-v0", 50
    policy = agents.pretrained(env_id)
    for count in (17, 100):
        seen = [gym.make(env_id, num_users=5 + k).reset(seed=0)[0] for k in range(count)]
        usual = []
        for one in seen:
            for _ in range(600):  # until this size has a session of its own
                policy(one)
            alone = Workload(partial(decide_all, policy, [one] * repeats), repeats)
            usual += seconds_per_item(alone, repeats=1)
        mixed = Workload(partial(decide_all, policy, seen * repeats), repeats * count)
        (ours,) = seconds_per_item(mixed, repeats=3)
        what = f"pretrained, {count} values of K in turn / each alone"
        yield at_most(what, ours, float(np.mean(usual)), 3)


def decide_all(policy: Callable[[np.ndarray], Any], observations: list[np.ndarray]) -> None:
    for observation in observations:
        policy(observation)


def forecast() -> Iterator[Row]:
    """The planner on both networks, beside the pretrained policy and `hysteresis`."""
    for env_id in ("MecNetwork-v0", "MecNetworkLarge-v0"):
        env: Any = gym.make(env_id)
        planner, pretrained, rule = seconds_per_item(
            deciding(partial(baselines.forecast, config=env.unwrapped.config), env),
            deciding(on_observations(agents.pretrained(env_id)), env),
            deciding(lambda frame, _: baselines.hysteresis(frame), env),
        )
        yield beside(f"pretrained / forecast, {env_id}", pretrained, planner)
        yield at_most(f"forecast / hysteresis, {env_id}", planner, rule, 200)
