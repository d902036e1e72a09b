"""The settings of a benchmark: a grid along axes or a suite, each with the runs to score there."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..envs.grid import axis, check_grid, grid
from ..envs.registry import DEFAULT_ENV, stored_config
from ..evaluation.given_env import GivenEnv, read_env
from ..evaluation.suites import Suite
from .contestants import Contestants
from .runs import Run

MAX_SETTINGS = 1000


class Stage(NamedTuple):
    """A setting, its number of episodes if that is not the default, and the runs to score on it."""

    env: GivenEnv
    episodes: int | None
    runs: list[Run]


def suite_stages(suite: Suite, contestants: Contestants) -> list[Stage]:
    """A suite's settings, which no run's own keywords change."""
    stages = []
    for setting in suite.settings:
        env = read_env(setting.env, dict(setting.keywords))
        runs = contestants.runs_for({"env": setting.env, **env.config.values}, may_lack=True)
        stages.append(Stage(env, setting.episodes, runs))
    return stages


def axes_of(given: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Each keyword's values, once each and in order. A lone value is a list of one."""
    axes = {}
    for name, value in given.items():
        is_list = isinstance(value, list | tuple | range) or np.ndim(value) > 0
        axes[name] = axis(name, value if is_list else [value], MAX_SETTINGS)
    check_grid(axes.values(), MAX_SETTINGS, "benchmark", "settings")
    return axes


def grid_stages(
    axes: Mapping[str, Sequence[Any]], episodes: int | None, contestants: Contestants
) -> list[Stage]:
    """Every combination of `axes`, of which `env` may be one. The first run fills in the rest."""
    points = list(grid(axes))
    read: dict[int, GivenEnv] = {}  # the user's envs, whose settings no run changes
    for index, given in enumerate(points):
        if not isinstance(given.get("env", ""), str):
            read[index] = env = read_env(given.pop("env"), dict(given))
            given.update(env.keywords, env=env.env_id)
    picked = [contestants.runs_for(given, may_lack=len(points) > 1) for given in points]
    first = next((run.settings for runs in picked for run in runs), None)
    stages = []
    for index, (given, runs) in enumerate(zip(points, picked, strict=True)):
        name, keywords = given.get("env"), {k: v for k, v in given.items() if k != "env"}
        # Along an axis of envs, no env may take keywords that the others lack.
        if first and len(axes.get("env", ())) < 2 and _bare(name or first.env) == _bare(first.env):
            keywords = first.env_keywords | keywords
        if name is None and first:
            env = GivenEnv(first.env, keywords, stored_config(first.env, **keywords))
        else:
            env = read.get(index) or read_env(DEFAULT_ENV if name is None else name, keywords)
        stages.append(Stage(env, episodes, runs))
    if len({stage.env.config.problem.metrics for stage in stages}) > 1:
        raise ValueError(
            f"The envs {', '.join(dict.fromkeys(stage.env.env_id for stage in stages))} pose "
            "different problems, whose results fit in no one table. Benchmark each by itself."
        )
    return stages


def _bare(env_id: str) -> str:
    return env_id.rpartition(":")[2]
