"""Follow an env's reference through the evaluation episodes."""

import math
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np

from ..baselines.catalogue import Reference, rivals_of
from ..baselines.search import UnprovedWarning
from ..envs.simulation import Simulation
from ..model.checks import quantity
from ..model.frame import Frame
from ..problems import EnvConfig
from .episodes import (
    Act,
    Advance,
    Record,
    Recording,
    batches,
    envs_at_once,
    joined,
    record_episodes,
    started,
)

# Users times servers times steps, of all episodes that are planned together.
_LINKS_AT_ONCE = 1_000_000

# Seconds for a search, None for no limit, or "auto" for the reference's own default.
TimeLimit = float | None | Literal["auto"]


def seconds_allowed(time_limit: TimeLimit, config: EnvConfig) -> float | None:
    """The time limit of this env's searches: checked, and None for no limit."""
    if isinstance(time_limit, str) and time_limit == "auto":
        return rivals_of(config).reference.time_limit
    return None if time_limit in (None, np.inf) else quantity("time_limit", time_limit)


def guided_episodes(
    reference: Reference,
    config: EnvConfig,
    seeds: Sequence[int],
    time_limit: float | None,
    advance: Advance = lambda frames: None,
) -> Iterator[tuple[Recording, Act]]:
    """Batches of episodes at their start, each with a function that gives the reference's actions.

    It also gives each frame's `bound`, whether that is `proved` to be the optimum, and whether the
    search `timed_out`. `advance` hears of the frames as whole episodes are planned.
    """
    if not reference.whole_episodes:
        for batch in batches(seeds, envs_at_once(config)):
            yield started(config, batch), _frame_by_frame(reference, time_limit)
        return
    links = config.episode_length * config.links
    for batch in batches(seeds, max(_LINKS_AT_ONCE // links, 1)):
        yield started(config, batch), _planned(reference, config, batch, time_limit, advance)


def play_reference(
    reference: Reference,
    config: EnvConfig,
    seeds: Sequence[int],
    time_limit: float | None,
    advance: Advance,
) -> Record:
    """The reference's record. A plan's time per decision is its share of the episode's."""
    if planned := reference.whole_episodes:  # so that compiling is not timed
        _planned(reference, config.replace(episode_length=1), seeds[:1], time_limit, lambda _: None)
    began = time.process_time()
    records = [
        record_episodes(simulation, act, (lambda frames: None) if planned else advance)
        for simulation, act in guided_episodes(reference, config, seeds, time_limit, advance)
    ]
    seconds = (time.process_time() - began) / (len(seeds) * config.episode_length)
    return joined(records, seconds if planned else math.nan)


def _frame_by_frame(reference: Reference, time_limit: float | None) -> Act:
    def act(simulation: Simulation) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        config, count = simulation.config, simulation.num_envs
        found = reference.search(simulation.frames(), time_limit)
        bound, proved = np.full(count, found.bound), np.full(count, found.proved)
        shape = count, config.num_users
        actions = config.problem.checked_actions(config, found.schedule, reference.name, shape)
        return actions, {"bound": bound, "proved": proved, "timed_out": ~proved & ~np.isnan(bound)}

    return act


def _planned(
    reference: Reference,
    config: EnvConfig,
    seeds: Sequence[int],
    time_limit: float | None,
    advance: Advance,
) -> Act:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UnprovedWarning)  # the results count those frames
        found = reference.search(
            _whole_episodes(config, seeds),
            time_limit,
            progress=lambda episodes: advance(episodes * config.episode_length),
        )
    about = {name: getattr(found, name) for name in ("bound", "proved", "timed_out")}
    return lambda simulation: (found.schedule[:, simulation.elapsed].astype(np.int64), about)


def _whole_episodes(config: EnvConfig, seeds: Sequence[int]) -> Frame:
    """Frames (episodes, steps, ...), as they come if nobody offloads."""
    simulation, steps = started(config, seeds), []
    while not simulation.truncated:
        steps.append(simulation.frames().as_dict())
        simulation.step(simulation.idle_actions())
    arrays = {name: np.stack([step[name] for step in steps], axis=1) for name in steps[0]}
    return Frame._unchecked(arrays, arrays["uplink_rate"].shape)
