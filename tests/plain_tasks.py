"""The task problem stated afresh, with one list for each queue, and random settings of it."""

import math
from collections import defaultdict
from dataclasses import dataclass
from fractions import Fraction
from functools import partial

import gymnasium as gym
import numpy as np
from reference import share_of_speed

from mec_gym import Frame, baselines
from mec_gym.scenarios import TASKS, Choice, LogUniform, Speeds, Uniform
from mec_gym.scenarios.trace import TraceLink


@dataclass(eq=False)
class Task:
    user: int
    arrival: int
    choice: int
    bits: float
    cycles: float
    slots: int
    seconds: float  # still needed of the CPU or the uplink
    power: float
    energy: float = 0.0
    end: int | None = None
    is_dropped: bool = False

    @property
    def last(self):
        return self.arrival + self.slots - 1

    @property
    def delay(self):
        return self.end - self.arrival + 1

    def cost(self, frame):
        slots = frame.drop_penalty[0] * self.slots if self.is_dropped else self.delay
        return slots * frame.slot[0] + frame.energy_price[0] * self.energy


def new_task(frame, user, now, choice):
    bits, frequency = frame.task_bits[0, user], frame.cpu_frequency[0, user]
    cycles = bits * frame.cycles_per_bit[0, user]
    slots = Fraction(str(frame.task_deadline[0, user])) // Fraction(str(frame.slot[0]))
    if choice:
        amount, speed, power = bits, frame.uplink_rate[0, user], frame.transmit_power[0, user]
    else:
        amount, speed, power = cycles, frequency, frame.capacitance[0, user] * frequency**3
    return Task(
        user, now, choice, bits, cycles, slots, amount / speed if speed else math.inf, power
    )


def play(frames, actions, watch=lambda now, queues: None):
    """Every task of an episode, after its end. `watch` sees the queues before each slot."""
    tasks, queues = [], defaultdict(list)
    for now, (frame, action) in enumerate(zip(frames, actions, strict=True)):
        watch(now, queues)
        for user in np.flatnonzero(frame.task_bits[0]):
            tasks.append(new_task(frame, user, now, action[user]))
            queues["uplink" if action[user] else "cpu", user].append(tasks[-1])
        running = [key for key, queue in queues.items() if queue]
        for place, user in sorted(running, key=lambda key: isinstance(key[0], str)):
            if isinstance(place, str):
                _work_at_user(queues, place, user, frame.slot[0], now)
            else:
                vms = sum(key[0] == place for key in running)
                _work_at_server(queues[place, user], frame[place - 1], vms, now)
        for (place, _), queue in queues.items():
            for task in [task for task in queue if task.last <= now]:
                if task.end is None:
                    task.end, task.is_dropped = now, True
                just_uploaded = not isinstance(place, str) and task.seconds == -now
                if not just_uploaded:
                    queue.remove(task)
    return tasks


def _work_at_user(queues, place, user, slot, now):
    task = queues[place, user][0]
    task.energy += task.power * min(task.seconds, slot)
    task.seconds -= slot
    if task.seconds <= 1e-9 * slot:
        queues[place, user].pop(0)
        if place == "cpu":
            task.end = now
        else:
            task.seconds = -now  # from here on, this tells when its upload ended
            queues[task.choice, user].append(task)


def _work_at_server(queue, server, vms, now):
    task = queue[0]
    if task.end is None:
        alone = server.server_frequency * server.server_speed * server.slot
        task.cycles -= alone * share_of_speed(server, vms)
        if task.cycles <= 1e-12 * alone:
            task.end = now
            queue.pop(0)


def total_cost(frames, actions):
    return sum(task.cost(frames[0]) for task in play(frames, actions))


def at_random(seed):
    return partial(baselines.random_schedule, seed=np.random.default_rng(seed))


def episode(env, policy, seed=0, **options):
    """The frames, actions, observations, rewards and infos of one episode, each as a list."""
    observation, steps, truncated = env.reset(seed=seed, options=options)[0], [], False
    while not truncated:
        frame = env.unwrapped.frame
        action = np.asarray(policy(frame), int)
        following, reward, _, truncated, info = env.step(action)
        steps.append((frame, action, observation, reward, info))
        observation = following
    return [list(each) for each in zip(*steps, strict=True)]


def stacked(frames):
    fields = [frame.as_dict() for frame in frames]
    names = fields[0].keys() - {"sharing"}
    arrays = {name: np.stack([each[name] for each in fields]) for name in names}
    return Frame(**arrays, sharing=frames[0].sharing)


def wild_env(rng, users=(1, 2, 5, 12), servers=(1, 2, 3), arrival_slots=25, **keywords):
    """An env in which anything may differ between tasks, users and servers."""

    def pick(*options):
        return options[rng.integers(len(options))]

    num_users, num_servers, slot = pick(*users), pick(*servers), pick(0.1, 0.1, 0.05, 0.3)
    deadline = pick(1.0, 0.6, 0.3, Uniform(0.3, 1.2), Choice([0.3, 0.9, 1.2]))
    rates = rng.choice([0, 5e6, 14e6, 4e7, 2e8], 30)
    trace = TASKS.replace(uplink_rate=TraceLink(rates, np.array([10, 20]), 2))
    links = pick({}, {"scenario": trace}, {"uplink_rate": LogUniform(8e6, 1e8)})
    model = pick(
        {"sharing": "equal"},
        {"sharing": "interference", "degradation": pick(0, 0.2, 1.5)},
        {"sharing": "linear", "degradation": pick(0.05, 0.7)},
        {"sharing": Speeds([1, 0.97, 0.5, 0.5])},
        {"sharing": "linear", "scenario": trace.replace(degradation=Uniform(0, 1, redraw="frame"))},
    )
    usual = {
        "num_users": num_users,
        "num_servers": num_servers,
        "slot": slot,
        "task_deadline": deadline,
        "episode_length": arrival_slots
        + int(np.max(getattr(deadline, "sizes", deadline)) / slot + 1e-9),
        "arrival_probability": pick(0.2, 0.6, 1.0, Uniform(0, 1)),
        "task_bits": pick(Uniform(2e6, 5e6), LogUniform(2e5, 8e6), Choice([1.4e6, 2.8e6])),
        "cpu_frequency": pick(2.5e9, Uniform(1e9, 6e9), rng.uniform(0, 5e9, num_users)),
        "transmit_power": pick(0.1, Uniform(0.05, 2)),
        "server_frequency": pick(41.8e9, 1e10, 3e9),
        "server_speed": pick(1, LogUniform(0.3, 3), rng.choice([0.5, 2], num_servers)),
        "drop_penalty": pick(2, 2, 1, 0.4, 7.5),
        "energy_price": pick(0, 0, 0.5, 20),
    }
    return gym.make("MecTasks-v0", **usual | links | model | keywords)
