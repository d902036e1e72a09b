"""The time and the gap of `plan_in_hindsight` on tasks. About two minutes.

    python benchmarks/task_bound.py

Times are CPU seconds per episode, for the bound and the plan together.
"""

import time
from collections.abc import Iterator
from typing import NamedTuple

from rows import Row

from mec_gym import baselines, report
from mec_gym.envs.registry import config_of
from mec_gym.evaluation.episodes import whole_episodes
from mec_gym.evaluation.suites import Setting
from mec_gym.tables import Table
from mec_gym.terminal import progress_bar, show

SUITE = report.SUITES["tasks"].settings
OTHERS = (
    Setting("MecTasks-v0", {"num_servers": 3, "server_speed": (1.5, 0.7, 0.3)}),
    Setting("MecTasks-v0", {"num_users": 100, "num_servers": 1}),
)


class Measured(NamedTuple):
    name: str
    mean_gap: float
    widest_gap: float
    most_seconds: float


def measure(setting: Setting, episodes: int) -> Measured:
    frames = whole_episodes(config_of(setting.env, **setting.keywords), range(episodes))
    baselines.plan_in_hindsight(frames[:0], time_limit=60)  # compiles
    gaps, seconds = [], []
    for index in range(episodes):
        started = time.process_time()
        gaps.append(baselines.plan_in_hindsight(frames[index], progress=False).gap)
        seconds.append(time.process_time() - started)
    name = ", ".join([setting.env, *(f"{key} = {x}" for key, x in setting.keywords.items())])
    return Measured(name, sum(gaps) / episodes, max(gaps), max(seconds))


def task_bound() -> Iterator[Row]:
    """A group of `make bench`."""
    measured = [measure(setting, 2) for setting in SUITE]
    seconds, gap = max(each.most_seconds for each in measured), measured[0].widest_gap
    for what, ours, target, met in (
        ("most CPU for an episode of the suite", f"{seconds:.2f} s", "<= 3 s", seconds <= 3),
        ("widest gap at the default", f"{gap:.2%}", "<= 2%", gap <= 0.02),
    ):
        yield Row(
            f"plan_in_hindsight on tasks, {what}", ours, "", "", target, "yes" if met else "NO"
        )


def main() -> None:
    rows = []
    with progress_bar("Planning", len(SUITE) + len(OTHERS)) as bar:
        for setting in (*SUITE, *OTHERS):
            name, mean, widest, seconds = measure(setting, 10)
            rows.append([name, f"{mean:.2%}", f"{widest:.2%}", f"{seconds:.1f}"])
            bar.advance()
    show(Table(["10 episodes of", "mean gap", "widest gap", "most seconds"], rows))


if __name__ == "__main__":
    main()
