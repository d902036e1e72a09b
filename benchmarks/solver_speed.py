"""The allocation and the exact search, beside SciPy's general solvers."""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from rows import Row, at_least, at_most, beside, growth
from scipy.optimize import linprog, minimize
from timing import (
    Workload,
    each_frame,
    frames_of,
    random_schedules,
    seconds_per_item,
)

from mec_gym import Frame, allocate_harvest, allocate_rate, baselines
from mec_gym.scenarios import Speeds
from mec_gym.tables import duration

RATE = "MecRate-v0"
ID_OF = {
    "energy": "MecEnergyCell-v0",
    "delay": "MecDelayCell-v0",
    "energy_binary": "MecEnergyBinary-v0",
    "delay_binary": "MecDelayBinary-v0",
    "harvest": "MecHarvest-v0",
}
# Both are rounded from public measurements, which docs/servers.md credits.
SHARED_GPU = Speeds(1 / np.array([1, 1.39, 1.92, 2.45, 3.09]))
BATCHING = Speeds(
    1 / np.interp(range(1, 65), 2 ** np.arange(7), [1, 1.02, 1.09, 1.18, 1.34, 1.69, 2.43])
)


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
        yield _against_milp("energy", num_users, count, target)
    yield from _proofs("energy", 100, 500)


def delay_search() -> Iterator[Row]:
    for num_users, count in ((10, 20), (30, 5)):
        yield _against_milp("delay", num_users, count, 100)
    yield from _proofs("delay", 100, 500)
    yield from _proofs("delay", 1000, 100)


def binary_offloading() -> Iterator[Row]:
    for problem in ("energy_binary", "delay_binary"):
        for num_users, count in ((10, 40), (30, 10)):
            yield _against_milp(problem, num_users, count, 100)
        yield from _proofs(problem, 100, 500)
        yield from _proofs(problem, 1000, 100)
        yield from _proofs(problem, 1000, 100, ", d = 0.02", degradation=0.02)


def slsqp_harvest(frame: Frame, schedule: np.ndarray) -> float:
    """The same allocation by SciPy, in Mbit/s, which is given the gradient too."""
    harvested = frame.harvest_efficiency * frame.charge_power * frame.channel_gain
    local_rates = np.cbrt(harvested / frame.energy_coefficient) / frame.cycles_per_bit
    local = (frame.weight * local_rates)[~schedule].sum() / 1e6
    weights = frame.weight[schedule] * frame.bandwidth / frame.overhead / np.log(2) / 1e6
    gains = (harvested * frame.channel_gain / frame.noise_power)[schedule]

    def loss(shares: np.ndarray) -> tuple[float, np.ndarray]:
        charge, uploads = shares[0], shares[1:]
        snr = gains * charge / uploads
        by_charge = local / 3 * charge ** (-2 / 3) + (weights * gains / (1 + snr)).sum()
        by_upload = weights * (np.log1p(snr) - snr / (1 + snr))
        rate = local * np.cbrt(charge) + (weights * uploads * np.log1p(snr)).sum()
        return -rate, -np.r_[by_charge, by_upload]

    size = 1 + len(gains)
    whole = {"type": "eq", "fun": lambda x: x.sum() - 1, "jac": np.ones_like}
    options = {"bounds": [(1e-12, 1)] * size, "constraints": whole, "tol": 1e-9}
    return -minimize(loss, np.full(size, 1 / size), method="SLSQP", jac=True, **options).fun * 1e6


def harvest_solvers() -> Iterator[Row]:
    def batch(count: int, num_users: int) -> tuple[Frame, np.ndarray]:
        frames = frames_of(ID_OF["harvest"], count, num_users=num_users)
        return frames, random_schedules(frames)

    def solving(frames: Frame, schedules: np.ndarray) -> Workload:
        return Workload(partial(allocate_harvest, frames, schedules), len(schedules))

    frames, schedules = batch(2000, 10)  # too few for a second thread
    pairs = [(frames[index], schedules[index]) for index in range(100)]
    for pair in pairs:
        ours = allocate_harvest(*pair).objective
        np.testing.assert_allclose(ours, slsqp_harvest(*pair), rtol=1e-5)
    peer, single, batched = seconds_per_item(
        Workload(lambda: [slsqp_harvest(*pair) for pair in pairs], len(pairs)),
        Workload(lambda: [allocate_harvest(*pair) for pair in pairs], len(pairs)),
        solving(frames, schedules),
    )
    yield beside("allocate_harvest / SLSQP", single, peer)
    yield at_least("batched allocate_harvest / SLSQP", batched, peer, 500)
    sizes = (10, 100, 1_000)
    times = seconds_per_item(*(solving(*batch(20_000 // size, size)) for size in sizes))
    yield from growth("batched allocate_harvest, K", sizes, times)
    yield from _proofs("harvest", 100, 500)
    yield from _proofs("harvest", 1000, 500)


def server_models() -> Iterator[Row]:
    counts = np.arange(1, 10_001)
    models: dict[str, dict[str, Any]] = {
        "equal": {"sharing": "equal"},
        "a shared GPU": {"sharing": SHARED_GPU},
        "batching": {"sharing": BATCHING},
        "linear": {"sharing": "linear", "degradation": 0.01},
        "capped": {"sharing": "linear", "degradation": 0.001, "max_vms": 200},
        "concave": {"sharing": Speeds(1 / np.sqrt(counts))},
        "stepped": {"sharing": Speeds(1 / np.ceil(counts / 8))},
    }
    sizes, slowest = (10, 100, 1_000, 10_000, 100_000), []
    for size in sizes:
        frames = frames_of("MecRateCell-v0", 1_000_000 // size, num_users=size)
        batches = [frames, *(frames.replace(**keywords) for keywords in models.values())]
        paper, *others = seconds_per_item(
            *(Workload(partial(baselines.optimal_rate, x), x.shape[0]) for x in batches)
        )
        seconds, name = max(zip(others, models, strict=True))
        slowest.append(seconds)
        yield at_most(f"optimal_rate, K = {size:,}: {name} / the paper's", seconds, paper, 2)
    yield from growth("the slowest model, K", sizes[2:], slowest[2:])
    for problem in ("energy", "delay"):
        for name in ("equal", "a shared GPU", "batching"):
            yield from _proofs(problem, 100, 200, f", {name}", **models[name])


def _against_milp(problem: str, num_users: int, count: int, target: float) -> Row:
    frames = frames_of(ID_OF[problem], count, num_users=num_users)
    names = f"optimal_{problem}", f"milp_{problem}"
    ours, peer = seconds_per_item(
        *(each_frame(getattr(baselines, name), frames) for name in names), repeats=1
    )
    return at_least(f"{' / '.join(names)}, K = {num_users}", ours, peer, target)


def _proofs(
    problem: str, num_users: int, count: int, note: str = "", **keywords: Any
) -> Iterator[Row]:
    frames = frames_of(ID_OF[problem], count, num_users=num_users, **keywords)
    search = getattr(baselines, f"search_{problem}")
    what = f"search_{problem}, K = {num_users:,}{note}"
    search(frames[0])  # compiles
    seconds, proved = [], []
    for index in range(count):
        started = time.perf_counter()
        result = search(frames[index], time_limit=1.0)
        seconds.append(time.perf_counter() - started)
        proved.append(result.proved and seconds[-1] <= 1)
    yield Row(f"{what}: proved within 1 s", f"{np.mean(proved):.1%}")
    yield Row(f"{what}: mean", duration(float(np.mean(seconds))))
    yield Row(f"{what}: slowest of {count}", duration(max(seconds)))
