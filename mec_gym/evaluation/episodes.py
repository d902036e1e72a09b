"""Record the evaluation episodes, and play a policy or the reference on the bare env."""

import math
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..baselines.catalogue import Reference, baselines_of
from ..baselines.search import UnprovedWarning, WorkLimit
from ..envs.simulation import Simulation
from ..envs.start import Start
from ..model.checks import quantity
from ..model.frame import Frame, arrays_of, shape_of
from ..problems import EnvConfig, Step
from ..problems.metrics import jain_index
from .policies import Policy
from .randomness import generators_restored, seed_generators, short_seed

_USERS_AT_ONCE = 100_000
_TIMED_FRAMES, _TIMED_SECONDS, MOST_TIMES_KEPT = 100, 0.3, 100_000

Advance = Callable[[float], None]  # a progress callback, given the number of frames just played
# From a simulation to its actions, and to further values to record about its frames.
Act = Callable[[Simulation], tuple[np.ndarray, dict[str, np.ndarray]]]
# Users times servers times steps, of all episodes that are planned together.
_LINKS_AT_ONCE = 1_000_000
# Seconds for a search, None for no limit, or "auto" for the reference's own default.
TimeLimit = float | None | Literal["auto"]


@dataclass(frozen=True)
class Record:
    """What happened in each frame."""

    values: dict[str, np.ndarray]  # (episodes, steps)
    fairness: np.ndarray | None  # per episode, or None if the users' bits are not known
    seconds: float = math.nan  # per decision, or NaN if it was not measured during play
    notes: tuple[str, ...] = ()  # notes on the policy and its wrappers that arose during play
    cdf_values: np.ndarray | None = None  # of all episodes, if the problem has a `cdf_metric`
    actions: np.ndarray | None = None  # (episodes, steps, K), if they were kept


class Recording(Simulation):
    """A simulation that records the results of the actions that it is given."""

    keeps_actions = False

    def reset(self, seeds: Sequence[int | None] | None = None, start: Start | None = None) -> None:
        super().reset(seeds, start)
        self.warns = False  # infeasible frames are counted instead
        self.last_actions: np.ndarray | None = None
        self.columns: dict[str, list[np.ndarray]] = defaultdict(list)
        self._actions: list[np.ndarray] = []
        self._cdf_values: list[tuple[np.ndarray, np.ndarray]] = []
        self._bits: np.ndarray | None = np.zeros((self.num_envs, self.config.num_users))
        if self.config.problem.why_no_fairness:
            self._bits = None

    def step(self, actions: np.ndarray) -> Step:
        config, self.last_actions = self.config, self.in_effect(actions)
        frames = None if config.problem.independent_frames else self.frames()
        step = super().step(actions)
        if self.keeps_actions:
            self._actions.append(self.last_actions.copy())
        for name, values in config.problem.record(config, frames, step).items():
            self.columns[name].append(values)
        if config.problem.cdf_metric:
            self._cdf_values.append(config.problem.cdf_values(config, step))
        if self._bits is not None and np.shape(step.details.get("bits", 0)) == self._bits.shape:
            self._bits += step.details["bits"]
        else:
            self._bits = None
        return step

    def record(self, envs: slice = slice(None)) -> Record:
        """The record of these envs' episodes, up to the current step."""
        values = {name: np.stack(each, 1)[envs].copy() for name, each in self.columns.items()}
        fairness, cdf_values = None if self._bits is None else jain_index(self._bits[envs]), None
        if self._cdf_values:
            every, owners = map(np.concatenate, zip(*self._cdf_values, strict=True))
            cdf_values = every[np.isin(owners, np.arange(self.num_envs)[envs])]
        actions = np.stack(self._actions, 1)[envs] if self._actions else None
        return Record(values, fairness, cdf_values=cdf_values, actions=actions)


def batches(seeds: Sequence[int], at_once: int) -> Iterator[Sequence[int]]:
    """The seeds in groups of at most `at_once`."""
    return (seeds[first : first + at_once] for first in range(0, len(seeds), at_once))


def envs_at_once(config: EnvConfig) -> int:
    """How many episodes to play side by side."""
    return max(_USERS_AT_ONCE // config.links, 1)


def started(config: EnvConfig, seeds: Sequence[int]) -> Recording:
    """A simulation at the start of these seeds' episodes."""
    simulation = Recording(config, len(seeds))
    simulation.reset(seeds)
    return simulation


@generators_restored()
def play(
    policy: Policy,
    config: EnvConfig,
    seeds: Sequence[int],
    advance: Advance = lambda frames: None,
    keeps_actions: bool = False,
) -> Record:
    """Play the policy on the episodes of these seeds, on the bare env, and return the record.

    A policy that is not batched sees one episode after the other, each in order. The global random
    generators are seeded for each episode, as they are when a policy plays through wrappers.
    """
    seconds: list[float] = []

    def act(simulation: Simulation) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        actions, elapsed = policy.act(simulation, policy.batched)
        if not policy.batched and len(seconds) < MOST_TIMES_KEPT:
            seconds.append(elapsed)
        return actions, {}

    records = []
    for batch in batches(seeds, envs_at_once(config) if policy.batched else 1):
        seed_generators(short_seed(batch[0]))
        policy.start_episodes()
        records.append(record_episodes(started(config, batch), act, advance, keeps_actions))
    return joined(records, float(np.median(seconds)) if seconds else math.nan)


def record_episodes(
    simulation: Recording, act: Act, advance: Advance, keeps_actions: bool
) -> Record:
    """Play a simulation's episodes to their end."""
    simulation.keeps_actions = keeps_actions
    while not simulation.truncated:
        actions, noted = act(simulation)
        simulation.step(actions)
        for name, values in noted.items():
            simulation.columns[name].append(values)
        advance(simulation.num_envs)
    return simulation.record()


def joined(records: Sequence[Record], seconds: float) -> Record:
    """Concatenate the episodes of several records into one record."""
    values = {
        name: np.concatenate([each.values[name] for each in records]) for name in records[0].values
    }
    fairness = _joined_if_known([each.fairness for each in records])
    cdf_values = _joined_if_known([each.cdf_values for each in records])
    actions = _joined_if_known([each.actions for each in records])
    return Record(values, fairness, seconds, cdf_values=cdf_values, actions=actions)


def _joined_if_known(parts: Sequence[np.ndarray | None]) -> np.ndarray | None:
    known = [each for each in parts if each is not None]
    return np.concatenate(known) if len(known) == len(parts) else None


@generators_restored()
def seconds_per_decision(policy: Policy, config: EnvConfig, seed: int) -> float:
    """The median time to decide a single frame, so that batched policies have no advantage."""
    simulation, end = started(config, [seed]), time.perf_counter() + _TIMED_SECONDS
    policy.start_episodes()
    seconds: list[float] = []
    while len(seconds) < 3 or (len(seconds) < _TIMED_FRAMES and time.perf_counter() < end):
        actions, elapsed = policy.act(simulation, batched=False)
        seconds.append(elapsed)
        simulation.step(actions)
    return float(np.median(seconds))


def seconds_allowed(time_limit: TimeLimit, config: EnvConfig) -> float | None:
    """Check `time_limit`, and return the seconds allowed for each search, or None for no limit."""
    if isinstance(time_limit, str) and time_limit == "auto":
        return baselines_of(config).reference.time_limit
    if isinstance(time_limit, WorkLimit):
        return time_limit
    return None if time_limit in (None, np.inf) else quantity("time_limit", time_limit)


def guided_episodes(
    reference: Reference,
    config: EnvConfig,
    seeds: Sequence[int],
    time_limit: float | None,
    advance: Advance = lambda frames: None,
) -> Iterator[tuple[Recording, Act]]:
    """Yield batches of episodes at their start, each with a function for the reference's actions.

    That function also gives each frame's `bound`, whether it is `proved` to be the optimum, and
    whether the search `timed_out`. If the reference plans whole episodes, `advance` is called with
    the number of frames as they are planned.
    """
    if not reference.whole_episodes:
        for batch in batches(seeds, envs_at_once(config)):
            yield started(config, batch), _frame_by_frame(reference, time_limit)
        return
    links = config.episode_length * config.links
    for batch in batches(seeds, max(_LINKS_AT_ONCE // links, 1)):
        yield started(config, batch), _planned(reference, config, batch, time_limit, advance)


@generators_restored()
def play_reference(
    reference: Reference,
    config: EnvConfig,
    seeds: Sequence[int],
    time_limit: float | None,
    advance: Advance,
    keeps_actions: bool = False,
) -> Record:
    """Play the reference on the episodes of these seeds, and return the record.

    If it plans whole episodes, its time per decision is the total time over the number of frames.
    """
    if planned := reference.whole_episodes:  # so that compiling is not timed
        shortest = config.replace(episode_length=config.problem.least_episode_length(config))
        _planned(reference, shortest, seeds[:1], time_limit, lambda _: None)
    seed_generators(short_seed(seeds[0]))  # a user's rule may be the reference, and may sample
    began = time.process_time()
    records = [
        record_episodes(
            simulation, act, (lambda frames: None) if planned else advance, keeps_actions
        )
        for simulation, act in guided_episodes(reference, config, seeds, time_limit, advance)
    ]
    seconds = (time.process_time() - began) / (len(seeds) * config.episode_length)
    record = joined(records, seconds if planned else math.nan)
    values = record.values
    if "frame_feasible" in values:
        # `Step.of` sees only one action. Only the search can prove that none is feasible.
        values["frame_feasible"] &= ~(np.isinf(values["bound"]) & values["proved"].astype(bool))
    return record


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
            whole_episodes(config, seeds),
            time_limit,
            progress=lambda episodes: advance(episodes * config.episode_length),
        )
    about = {name: getattr(found, name) for name in ("bound", "proved", "timed_out")}
    return lambda simulation: (found.schedule[:, simulation.elapsed].astype(np.int64), about)


def whole_episodes(config: EnvConfig, seeds: Sequence[int]) -> Frame:
    """All frames of these episodes, of shape (episodes, steps, ...), when no user offloads."""
    simulation, steps = started(config, seeds), []
    while not simulation.truncated:
        steps.append(arrays_of(simulation.frames()))
        simulation.step(simulation.idle_actions())
    arrays = {name: np.stack([step[name] for step in steps], axis=1) for name in steps[0]}
    return Frame._unchecked(arrays, shape_of(arrays), server=config.server)
