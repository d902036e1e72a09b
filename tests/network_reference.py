"""Random network frames, and their optima by brute force. Only `allocate_rate` is shared."""

import itertools

import gymnasium as gym
import numpy as np

from mec_gym import Frame, allocate_rate


def rough_network(seed, shape, start_cost=4e7, degradation=0.25, outages=0.1):
    """Frames (..., M, K) with dead links, worthless jobs and some VMs already running."""
    rng = np.random.default_rng(seed)

    def drifting(low, high):
        lasting, passing = rng.random(shape[-2:]), rng.random(shape)
        return low * (high / low) ** (0.6 * lasting + 0.4 * passing)

    places = rng.integers(shape[-2] + 1, size=(*shape[:-2], shape[-1]))
    return Frame(
        uplink_rate=drifting(2e6, 4e8) * (rng.random(shape) >= outages),
        downlink_rate=drifting(2e7, 4e8),
        output_ratio=drifting(0.03, 3),
        service_rate=drifting(3e6, 1e8) * (rng.random(shape) >= outages / 2),
        weight=drifting(0.5, 2) * (rng.random(shape) >= outages / 2),
        hosted=as_sets(places, shape[-2]),
        start_cost=start_cost,
        degradation=degradation,
        deadline=1,
    )


def env_episode(env_id, seed, **keywords):
    env, slots = gym.make(env_id, **keywords), []
    env.reset(seed=seed)
    truncated = False
    while not truncated:
        slots.append(env.unwrapped.frame.as_dict())
        truncated = env.step(np.zeros(env.action_space.shape, int))[3]
    return Frame(**{name: np.stack([slot[name] for slot in slots]) for name in slots[0]})


def as_sets(placement, num_servers):
    return np.stack([placement == server + 1 for server in range(num_servers)], axis=-2)


def all_placements(num_servers, num_users):
    return np.array(list(itertools.product(range(num_servers + 1), repeat=num_users)))


def slot_objective(frame, placement, share=1.0):
    sets = as_sets(placement, frame.shape[-2])
    starts = (sets & (frame.hosted == 0)).sum(axis=-1)
    return (allocate_rate(frame, sets).objective - share * frame.start_cost * starts).sum(axis=-1)


def replay(frames, plan):
    """A plan's mean objective per step."""
    hosted, total = frames.hosted[0], 0.0
    for step, placement in enumerate(plan):
        total += slot_objective(frames[step].replace(hosted=hosted), placement)
        hosted = as_sets(placement, frames.shape[1])
    return total / len(plan)


def best_mean_objective(frames):
    """Dynamic programming over every pair of placements in consecutive slots."""
    steps, num_servers, num_users = frames.shape
    placements = all_placements(num_servers, num_users)
    sets = as_sets(placements, num_servers)
    starts = (sets[None] & ~sets[:, None]).sum(axis=-1)  # from, to, server
    value = slot_objective(frames[0], placements)
    for step in range(1, steps):
        arrived = (value[:, None] - starts @ frames.start_cost[step]).max(axis=0)
        value = arrived + allocate_rate(frames[step], sets).objective.sum(axis=-1)
    return value.max() / steps


def best_mean_objective_user_by_user(frames):
    """The same for one start cost, with users changing place one at a time: it reaches 3 x 8."""
    steps, num_servers, num_users = frames.shape
    placements, shape = all_placements(num_servers, num_users), (num_servers + 1,) * num_users
    subsets, cost = all_placements(1, num_users), frames.start_cost[0, 0]
    numbers = as_sets(placements, num_servers) @ 2 ** np.arange(num_users)[::-1]
    value = slot_objective(frames[0], placements).reshape(shape)
    for step in range(1, steps):
        for _ in range(num_users):
            best = value.max(axis=0)
            value = np.stack([best, *np.maximum(value[1:], best - cost)], axis=-1)
        rates = allocate_rate(frames[step], subsets[:, None]).objective
        for server in range(num_servers):
            value += rates[:, server][numbers[:, server]].reshape(shape)
    return value.max() / steps
