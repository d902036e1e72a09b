"""How fast the envs step, and how that grows with their size."""

import importlib
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
from rows import Row, at_least, at_most, beside, growth, mebibytes
from timing import (
    Workload,
    each_frame,
    frames_of,
    seconds_per_item,
    single_env,
    vector_env,
)

import mec_gym
from mec_gym import Frame, allocate_rate, baselines
from mec_gym.model.threads import run_tasks
from mec_gym.problems import Feature, Field, Rate
from mec_gym.scenarios import Uniform
from mec_gym.tables import duration
from mec_gym.wrappers import OneUserAtATime

RATE, NETWORK, TASKS = "MecRate-v0", "MecNetwork-v0", "MecTasks-v0"
ONE_SERVER = (RATE, "MecRateCell-v0", "MecEnergy-v0", "MecEnergyCell-v0", "MecQueue-v0")
SIZES = (1_000, 10_000, 100_000)


def single_envs() -> Iterator[Row]:
    importlib.import_module("mobile_env")
    others = ONE_SERVER[1:]
    cart_pole, mobile, rate, *rest = seconds_per_item(
        single_env("CartPole-v1", 20_000),
        single_env("mobile-small-central-v0", 200),
        *(single_env(env_id, 20_000) for env_id in (RATE, *others)),
    )
    yield at_least(f"{RATE} step / CartPole-v1", rate, cart_pole, 1)
    yield at_least(f"{RATE} step / mobile-env small", rate, mobile, 150)
    for env_id, seconds in zip(others[:3], rest, strict=False):
        yield at_least(f"{env_id} step / {RATE}", seconds, rate, 1 / 3)
    yield Row("MecQueue-v0 step", duration(rest[3]))


def one_user_at_a_time() -> Iterator[Row]:
    def frames(count: int, users: int) -> Workload:
        steps = single_env("MecRateCell-v0", count * users, OneUserAtATime, num_users=users)
        return Workload(steps.run, count)

    cart_pole, bare, small, large = seconds_per_item(
        single_env("CartPole-v1", 20_000),
        single_env("MecRateCell-v0", 20_000),
        frames(2000, 10),
        frames(200, 100),
    )
    what = "OneUserAtATime, a frame of K = 10 / ten CartPole steps and one of ours"
    yield at_most(what, small, 10 * cart_pole + bare, 1)
    yield from growth("OneUserAtATime, a frame of K", (10, 100), [small, large])


def vector_envs() -> Iterator[Row]:
    batches = [frames_of(RATE, 1024, seed) for seed in range(50)]
    cart_pole, optimum, rate, cell, energy, energy_cell, queue = seconds_per_item(
        vector_env("CartPole-v1"),
        Workload(lambda: [baselines.optimal_rate(batch) for batch in batches], 50 * 1024),
        *(vector_env(env_id) for env_id in ONE_SERVER),
    )
    yield at_least(f"vector {RATE} / CartPole-v1", rate, cart_pole, 0.3)
    for env_id, seconds in zip(ONE_SERVER[1:], (cell, energy, energy_cell), strict=False):
        yield at_least(f"vector {env_id} / {RATE}", seconds, rate, 1 / 3)
    yield at_least("vector MecQueue-v0 / MecRateCell-v0", queue, cell, 1 / 3)
    yield beside("batched optimal_rate / vector step", optimum, rate)


def delay_envs() -> Iterator[Row]:
    for label, workload in (("step", partial(single_env, steps=20_000)), ("vector", vector_env)):
        for cell in ("", "Cell"):
            ids = f"MecDelay{cell}-v0", f"MecEnergy{cell}-v0"
            delay, energy = seconds_per_item(*map(workload, ids))
            yield at_least(f"{label} of {' / '.join(ids)}", delay, energy, 1 / 2)
    sizes, env_id = (100, 1_000, 10_000), "MecDelayCell-v0"
    # At the usual d, half of so many users slow the VMs to a halt, which is cheap to evaluate.
    steps = [single_env(env_id, 400_000 // n, num_users=n, degradation=2 / n) for n in sizes]
    yield from growth("delay step, K", sizes, seconds_per_item(*steps))


def given_shares_envs() -> Iterator[Row]:
    peer, ids = "MecEnergyCell-v0", ("MecEnergyBinary-v0", "MecDelayBinary-v0", "MecDelayRatio-v0")
    for label, workload in (("step", partial(single_env, steps=20_000)), ("vector", vector_env)):
        energy, *ours = seconds_per_item(*map(workload, (peer, *ids)), repeats=15)
        for env_id, seconds in zip(ids, ours, strict=True):
            yield at_least(f"{label} of {env_id} / {peer}", seconds, energy, 1)


def harvest_envs() -> Iterator[Row]:
    env_id = "MecHarvest-v0"
    cart_pole, ours = seconds_per_item(*(single_env(x, 20_000) for x in ("CartPole-v1", env_id)))
    yield at_least(f"{env_id} step / CartPole-v1", ours, cart_pole, 1 / 4)
    cart_pole, ours = seconds_per_item(*(vector_env(x, 201) for x in ("CartPole-v1", env_id)))
    yield beside(f"vector {env_id} / CartPole-v1", ours, cart_pole)
    sizes = (10, 100, 1_000, 10_000)
    steps = [single_env(env_id, 200_000 // size, num_users=size) for size in sizes]
    yield from growth("harvest step, K", sizes, seconds_per_item(*steps))


def network() -> Iterator[Row]:
    importlib.import_module("mobile_env")
    mobile, single, vector = seconds_per_item(
        single_env("mobile-small-central-v0", 200),
        single_env(NETWORK, 10_000, num_users=5),
        vector_env(NETWORK, 201, num_users=5),
    )
    yield at_least("network step, 3 x 5 / mobile-env small", single, mobile, 100)
    yield beside("the same in a vector env", vector, mobile)
    for keyword, sizes, other in (
        ("num_users", (100, 1_000, 10_000), {"num_servers": 7}),
        ("num_servers", (10, 100, 1_000), {"num_users": 100}),
    ):
        settings = [other | {keyword: size} for size in sizes]
        steps = [single_env(NETWORK, 200, **each) for each in settings]
        yield from growth(f"network step, {keyword}", sizes, seconds_per_item(*steps, repeats=3))
        peaks = [peak_bytes(partial(first_steps, NETWORK, **each)) for each in settings]
        yield from growth(f"network memory, {keyword}", sizes, peaks, mebibytes)


def task_envs() -> Iterator[Row]:
    for env_id, users, servers in ((TASKS, 50, 5), ("MecTasksCrowded-v0", 30, 3), (TASKS, 8, 3)):
        sizes = {"num_users": users, "num_servers": servers}
        for label, workload in (("step", single_env), ("vector", vector_env)):
            steps = 4400 if workload is single_env else 111
            ours, peer = seconds_per_item(*(workload(x, steps, **sizes) for x in (env_id, NETWORK)))
            yield at_least(f"{label} of {env_id} / network, {servers} x {users}", ours, peer, 1)
    # Ten times the slots: a longer episode, or shorter slots with the same tasks per second.
    for what, larger in (
        ("num_users", {"num_users": 500}),
        ("num_servers", {"num_servers": 50}),
        ("episode_length", {"episode_length": 1100}),
        ("slots", {"episode_length": 1100, "slot": 0.01, "arrival_probability": 0.03}),
    ):
        settings: list[dict[str, Any]] = [{}, larger]
        usual, ours = seconds_per_item(*(single_env(TASKS, 2200, **each) for each in settings))
        yield at_most(f"tasks step, 10 times the {what} / the default", ours, usual, 15)
        usual, ours = (peak_bytes(partial(one_episode, TASKS, **each)) for each in settings)
        yield at_most("the same for an episode's peak memory", ours, usual, 15, mebibytes)


def one_episode(env_id: str, **keywords: Any) -> None:
    env, truncated = gym.make(env_id, **keywords), False
    env.reset(seed=0)
    while not truncated:
        truncated = env.step(env.action_space.sample())[3]


def net_of_rent(frame: Frame, schedule: np.ndarray) -> np.ndarray:
    return (allocate_rate(frame, schedule).objective - 2e6 * schedule.sum(-1)) / 1e8


def utility() -> Iterator[Row]:
    cell = "MecRateCell-v0"
    for label, workload in (("step", partial(single_env, steps=4000)), ("vector", vector_env)):
        own, built_in = seconds_per_item(workload(cell, utility=net_of_rent), workload(cell))
        yield beside(f"{label} with a utility / the built-in reward", own, built_in)


class WithOwnField(Rate):
    """The rate problem with one more number per user, which the agent sees."""

    name = "with-own-field"
    env_ids: ClassVar = {"WithOwnField-v0": {"scenario": "cell"}}
    own_fields = (Field("file_bits", Uniform(100e3, 200e3)),)
    features = (*Rate.features, Feature("file_bits", 1e5))


class WithBuiltInField(Rate):
    """The same, where that number is the scenario's `task_bits`."""

    name = "with-built-in-field"
    env_ids: ClassVar = {"WithBuiltInField-v0": {"scenario": "cell"}}
    fields = (*Rate.fields, "task_bits")
    features = (*Rate.features, Feature("task_bits", 1e5))


def own_field() -> Iterator[Row]:
    for problem in (WithOwnField(), WithBuiltInField()):
        mec_gym.register_problem(problem)
    ids = "WithOwnField-v0", "WithBuiltInField-v0", "MecRateCell-v0"
    own, built_in, without = seconds_per_item(*map(vector_env, ids))
    yield at_least("vector with an own Field / a built-in field", own, built_in, 1 / 2)
    yield at_least("the same / MecRateCell-v0, which has one field fewer", own, without, 1 / 2)


def threads() -> Iterator[Row]:
    def on(count: int, workload: Workload) -> Workload:
        def run() -> None:
            previous = mec_gym.set_num_threads(count)
            workload.run()
            mec_gym.set_num_threads(previous)

        return Workload(run, workload.items)

    # A step is limited by memory bandwidth, so it can be expected to gain what a plain copy gains.
    halves = [(*np.ones((2, 4_000_000)),) for _ in range(2)]
    copying = Workload(lambda: [run_tasks(np.copyto, halves) for _ in range(20)], 20)
    for env_id in (RATE, "MecRateCell-v0"):
        stepping = vector_env(env_id, 30, num_envs=32_768)
        copy_on_two, copy_on_one, two, one = seconds_per_item(
            on(2, copying), on(1, copying), on(2, stepping), on(1, stepping), repeats=15
        )
        yield beside("copying 64 MB, two threads / one", copy_on_two, copy_on_one)
        gain_of_copy = copy_on_one / copy_on_two
        yield at_least(f"32,768 of {env_id}, two threads / one", two, one, gain_of_copy)


def first_steps(env_id: str, **keywords: Any) -> None:
    single_env(env_id, 3, **keywords).run()


def peak_bytes(work: Callable[[], Any]) -> float:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def scaling() -> Iterator[Row]:
    def step_and_solve(size: int) -> None:
        first_steps(RATE, num_users=size)
        baselines.optimal_rate(frames_of(RATE, 1, num_users=size))

    steps = [single_env(RATE, 4_000_000 // size, num_users=size) for size in SIZES]
    yield from growth("step, K", SIZES, seconds_per_item(*steps))
    batches = [frames_of(RATE, 1_000_000 // size, num_users=size) for size in SIZES]
    optima = [each_frame(baselines.optimal_rate, batch) for batch in batches]
    yield from growth("optimal_rate, K", SIZES, seconds_per_item(*optima))
    peaks = [peak_bytes(partial(step_and_solve, size)) for size in SIZES]
    yield from growth("peak memory, K", SIZES, peaks, mebibytes)
