"""The allocation and the exact search, beside SciPy's general solvers."""

import time
from collections.abc import Iterator

import numpy as np
from rows import Row, at_least
from scipy.optimize import linprog
from timing import (
    Workload,
    each_frame,
    frames_of,
    random_schedules,
    seconds_per_item,
)

from mec_gym import Frame, allocate_rate, baselines
from mec_gym.tables import duration

RATE = "MecRate-v0"


def linprog_rate(frame: Frame, schedule: np.ndarray) -> float:
    """The same allocation by SciPy, in Mbit and seconds."""
    airtime = (1 / frame.uplink_rate + frame.output_ratio / frame.downlink_rate)[schedule] * 1e6
    size = len(airtime)
    speed = frame.service_rate[schedule] * (1 + frame.degradation) ** (1 - size) / 1e6
    matrix = np.block([[airtime, 1.0], [np.eye(size), -speed[:, None]]])
    limits = np.r_[frame.deadline, np.zeros(size)]
    return -linprog(np.r_[-frame.weight[schedule], 0], matrix, limits).fun * 1e6 / frame.deadline


def allocations() -> Iterator[Row]:
    frames = frames_of(RATE, 10_000)
    schedules = random_schedules(frames)
    pairs = [(frames[index], schedules[index]) for index in range(2000)]
    for pair in pairs[:20]:
        np.testing.assert_allclose(allocate_rate(*pair).objective, linprog_rate(*pair), rtol=1e-7)
    peer, single, batched = seconds_per_item(
        Workload(lambda: [linprog_rate(*pair) for pair in pairs[:100]], 100),
        Workload(lambda: [allocate_rate(*pair) for pair in pairs], len(pairs)),
        Workload(
            lambda: [allocate_rate(frames, schedules) for _ in range(20)], 20 * len(schedules)
        ),
    )
    yield at_least("allocate_rate / linprog", single, peer, 200)
    yield at_least("batched allocate_rate / linprog", batched, peer, 10_000)


def energy_search() -> Iterator[Row]:
    for num_users, count, target in ((10, 20, 300), (30, 5, 100)):
        frames = frames_of("MecEnergyCell-v0", count, num_users=num_users)
        ours, peer = seconds_per_item(
            each_frame(baselines.optimal_energy, frames),
            each_frame(baselines.milp_energy, frames),
            repeats=1,
        )
        yield at_least(f"optimal_energy / milp_energy, K = {num_users}", ours, peer, target)
    frames = frames_of("MecEnergyCell-v0", 500, num_users=100)
    seconds, proved = [], []
    for index in range(500):
        started = time.perf_counter()
        result = baselines.search_energy(frames[index], time_limit=1.0)
        seconds.append(time.perf_counter() - started)
        proved.append(result.proved and seconds[-1] <= 1)
    yield Row("search_energy, K = 100: proved within 1 s", f"{np.mean(proved):.1%}")
    yield Row("search_energy, K = 100: mean", duration(float(np.mean(seconds))))
    yield Row("search_energy, K = 100: slowest of 500", duration(max(seconds)))
