"""The benchmark suites: fixed settings on frames of their own. A released suite never changes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

# Training's env seeds lie below 2^100, and those of `seed` and of validation below 2^100 + 2^65.
_FIRST_ENV_SEED = 2**101


@dataclass(frozen=True)
class Setting:
    """An env id and its keywords. `episodes` is None where the problem's default applies."""

    env: str
    keywords: Mapping[str, Any] = field(default_factory=dict)
    episodes: int | None = None


@dataclass(frozen=True)
class Suite:
    """Settings that each change at most one keyword of an id, with a line that describes them."""

    summary: str
    settings: tuple[Setting, ...]


def suite_env_seeds(episodes: int) -> range:
    """The env seeds of a suite's episodes, which no other `seed` leads to."""
    return range(_FIRST_ENV_SEED, _FIRST_ENV_SEED + episodes)


def _one_server(cell: str, paper: str) -> tuple[Setting, ...]:
    return (
        *(Setting(cell, {"num_users": users}, 50) for users in (10, 30, 100)),
        *(Setting(cell, {"degradation": degradation}, 50) for degradation in (0.02, 0.4)),
        Setting(cell, {"deadline": 0.1}, 50),
        *(Setting(paper, {"num_users": users}, 50) for users in (10, 50)),
    )


def _binary(env: str) -> tuple[Setting, ...]:
    return (
        *(Setting(env, {"num_users": users}, 50) for users in (10, 30, 100)),
        Setting(env, {"degradation": 0.05}, 50),
        Setting(env, {"scenario": "paper"}, 50),
    )


SUITES = {
    "rate": Suite(
        "The highest weighted sum rate: 10 to 100 users, weak and strong slowdown, both scenarios.",
        _one_server("MecRateCell-v0", "MecRate-v0"),
    ),
    "energy": Suite(
        "The least energy: 10 to 100 users, weak and strong slowdown, both scenarios.",
        _one_server("MecEnergyCell-v0", "MecEnergy-v0"),
    ),
    "delay": Suite(
        "The least delay and energy: 10 to 100 users, three weights, both scenarios.",
        (
            *(Setting("MecDelayCell-v0", {"num_users": users}, 50) for users in (10, 30, 100)),
            *(Setting("MecDelayCell-v0", {"energy_weight": weight}, 50) for weight in (0.0, 0.8)),
            Setting("MecDelayCell-v0", {"degradation": 0.4}, 50),
            *(Setting("MecDelay-v0", {"num_users": users}, 50) for users in (10, 50)),
        ),
    ),
    "binary": Suite(
        "Whole tasks, for energy and for delay: 10 to 100 users, weak slowdown, both scenarios.",
        (*_binary("MecEnergyBinary-v0"), *_binary("MecDelayBinary-v0")),
    ),
    "ratio": Suite(
        "Offloading ratios, for the least delay and energy: 5 to 30 users.",
        tuple(Setting("MecDelayRatio-v0", {"num_users": users}, 50) for users in (5, 10, 30)),
    ),
    "harvest": Suite(
        "Wireless-powered users, as in DROO: 10 to 100 of them.",
        tuple(Setting("MecHarvest-v0", {"num_users": users}, 50) for users in (10, 20, 30, 100)),
    ),
    "queue": Suite(
        "The shortest queues: light, usual and heavy load, and 16 users.",
        (
            *(Setting("MecQueue-v0", {"load": load}, 600) for load in (12e6, 20e6, 28e6)),
            Setting("MecQueue-v0", {"num_users": 16}, 600),
        ),
    ),
    "network": Suite(
        "Moving users among servers: both sizes, and cheap and expensive VM starts.",
        (
            Setting("MecNetwork-v0", {}, 100),
            Setting("MecNetworkLarge-v0", {}, 20),
            *(Setting("MecNetwork-v0", {"start_cost": cost}, 100) for cost in (1e7, 1e8)),
        ),
    ),
    "tasks": Suite(
        "Whole tasks with deadlines: as published, with more tasks or fewer servers, and crowded.",
        (
            Setting("MecTasks-v0", {}, 50),
            *(Setting("MecTasks-v0", {"arrival_probability": each}, 50) for each in (0.4, 0.5)),
            Setting("MecTasks-v0", {"num_users": 100}, 50),
            Setting("MecTasks-v0", {"num_servers": 2}, 50),
            Setting("MecTasksCrowded-v0", {}, 50),
        ),
    ),
}
