"""Every speed target beside its peer, measured in one run. `make bench` runs this."""

import argparse
import importlib
import os
import platform
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog
from timing import (
    Workload,
    each_frame,
    frames_of,
    random_schedules,
    seconds_per_item,
    single_env,
    vector_env,
)

import mec_gym
from mec_gym import Frame, allocate_rate, baselines
from mec_gym.evaluation.tables import duration
from mec_gym.scenarios import read_trace
from mec_gym.terminal import progress_bar, show, table

RATE = "MecRate-v0"
SIZES = (1_000, 10_000, 100_000)
# The least that any Gymnasium env on Numba takes to start.
FLOOR = """
import gymnasium, numba
env = gymnasium.make("CartPole-v1"); env.reset(); env.step(0)
@numba.njit(cache=True)
def one(): return 1
one()
"""


class Row(NamedTuple):
    what: str
    ours: str
    peer: str = ""
    ratio: str = ""
    target: str = ""
    met: str = ""


def at_least(what: str, ours: float, peer: float, target: float) -> Row:
    ratio, met = peer / ours, "yes" if peer / ours >= target else "NO"
    shown = f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.2f}"
    return Row(what, duration(ours), duration(peer), shown, f">= {round(target, 2):,}", met)


def growth(
    what: str, values: list[float], unit: Callable[[float], str] = duration
) -> Iterator[Row]:
    for size, (before, after) in zip(SIZES[1:], pairwise(values), strict=True):
        met = "yes" if after / before <= 15 else "NO"
        label = f"{what}, K = {size:,} / a tenth of that"
        yield Row(label, unit(after), unit(before), f"{after / before:.1f}", "<= 15", met)


def single_envs() -> Iterator[Row]:
    importlib.import_module("mobile_env")
    others = mec_gym.ENV_IDS[1:]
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


def vector_envs() -> Iterator[Row]:
    batches = [frames_of(RATE, 1024, seed) for seed in range(50)]
    cart_pole, optimum, rate, cell, energy, energy_cell, queue = seconds_per_item(
        vector_env("CartPole-v1"),
        Workload(lambda: [baselines.optimal_rate(batch) for batch in batches], 50 * 1024),
        *(vector_env(env_id) for env_id in mec_gym.ENV_IDS),
    )
    yield at_least(f"vector {RATE} / CartPole-v1", rate, cart_pole, 0.3)
    for env_id, seconds in zip(mec_gym.ENV_IDS[1:], (cell, energy, energy_cell), strict=False):
        yield at_least(f"vector {env_id} / {RATE}", seconds, rate, 1 / 3)
    yield at_least("vector MecQueue-v0 / MecRateCell-v0", queue, cell, 1 / 3)
    yield at_least("batched optimal_rate / vector step", optimum, rate, 1)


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


def peak_bytes(num_users: int) -> float:
    tracemalloc.start()
    single_env(RATE, 3, num_users=num_users).run()
    baselines.optimal_rate(frames_of(RATE, 1, num_users=num_users))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def scaling() -> Iterator[Row]:
    steps = [single_env(RATE, 4_000_000 // size, num_users=size) for size in SIZES]
    yield from growth("step", seconds_per_item(*steps))
    batches = [frames_of(RATE, 1_000_000 // size, num_users=size) for size in SIZES]
    optima = [each_frame(baselines.optimal_rate, batch) for batch in batches]
    yield from growth("optimal_rate", seconds_per_item(*optima))
    peaks = [peak_bytes(size) for size in SIZES]
    yield from growth("peak memory", peaks, lambda size: f"{size / 2**20:.1f} MiB")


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


def start_up() -> Iterator[Row]:
    first_step = (
        f"import mec_gym, gymnasium; e = gymnasium.make('{RATE}'); e.reset(); e.step([1]*10)"
    )
    with tempfile.TemporaryDirectory() as cache:

        def python(code: str) -> None:
            variables = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONDONTWRITEBYTECODE": ""}
            subprocess.run([sys.executable, "-c", code], env=variables, check=True)

        started = time.perf_counter()
        python(first_step)
        yield Row("import and first step, cold cache", duration(time.perf_counter() - started))
        Path(cache, "floor.py").write_text(FLOOR)
        codes = (first_step, f"import sys; sys.path.append({cache!r}); import floor")
        warm, peer = seconds_per_item(*(Workload(partial(python, code), 1) for code in codes))
    yield Row(
        "the same, warm / CartPole and one cached kernel",
        duration(warm),
        duration(peer),
        f"{peer / warm:.2f}",
    )


def trace_loading() -> Iterator[Row]:
    rates = np.random.default_rng(0).uniform(0, 1e8, (1_000_000, 2))
    with tempfile.TemporaryDirectory() as folder:
        for rows in (100_000, 1_000_000):
            path = Path(folder, f"{rows}.csv")
            np.savetxt(
                path, rates[:rows], "%.1f", ",", header="uplink_rate,downlink_rate", comments=""
            )
            ours, peer = seconds_per_item(
                Workload(partial(read_trace, [path]), 1),
                Workload(partial(np.genfromtxt, path, delimiter=",", skip_header=1), 1),
                repeats=1,
            )
            what = f"trace of {rows:,} rows / numpy.genfromtxt"
            yield Row(what, duration(ours), duration(peer), f"{peer / ours:.2f}")


def main() -> None:
    everything = (
        single_envs,
        vector_envs,
        allocations,
        scaling,
        energy_search,
        start_up,
        trace_loading,
    )
    groups = {group.__name__: group for group in everything}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(groups), default=list(groups))
    chosen, rows = parser.parse_args().only, []
    warnings.simplefilter("ignore")  # a rare infeasible frame, and the peers' own
    with progress_bar("Measuring", len(chosen)) as bar:
        for name in chosen:
            bar.describe(f"Measuring {name}")
            rows += list(groups[name]())
            bar.advance()
    show(
        f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}. "
        "Times are per step or frame. A ratio is a speed-up, or for K a growth.",
        table(["what / peer", *Row._fields[1:]], rows),
    )


if __name__ == "__main__":
    main()
