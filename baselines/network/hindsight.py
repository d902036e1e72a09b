"""The network's ceiling: the best plan found for a known episode, and a proved bound on any."""

import math
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from itertools import chain
from typing import Any

import numpy as np

from ...model.checks import check_size
from ...model.frame import Frame
from ...model.threads import run_batch
from ...problems.network import network_shape
from ...problems.rate import allocate_rate
from ..rate import optimal_rate
from ..search import SearchResult, UnprovedWarning, WorkLimit, seconds_of
from .episode import Episode, close_the_gap
from .pricing import lower_the_bound
from .servers import sets_of

MAX_PLAN_USERS = 1_000
MAX_PLAN_LINKS = 4_000_000  # steps x M x K of one episode
_LINKS_WORTH_A_BAR = 40_000
_NANOSECONDS_PER_LINK = 10_000
_ROUNDING = 1e-12

Progress = bool | Callable[[float], None]


@dataclass(frozen=True, eq=False)
class PlanResult(SearchResult):
    """What `plan_in_hindsight` found. With several episodes, each field has their axes in front.

    Attributes:
        schedule: the best plan found, a placement for each step: integers of shape (steps, K).
        objective: that plan's mean objective per step, in weighted bit/s.
        bound: no plan has a higher mean objective. Equal to `objective` where `proved`.
        proved: whether the plan is known to be optimal.
        timed_out: whether `time_limit` cut the search short. The bound then still holds, but it is
            looser, and depends on the machine's speed.
    """

    timed_out: Any

    @property
    def plan(self) -> np.ndarray:
        """Another name for `schedule`."""
        return self.schedule

    @property
    def gap(self) -> Any:
        """The share of the bound that a better plan might gain, 1 - objective / bound."""
        return (self.bound - self.objective) / np.where(self.proved, 1.0, self.bound)


def plan_in_hindsight(
    frames: Frame, time_limit: float | None = None, progress: Progress = True
) -> PlanResult:
    """Plan an episode of the network with full knowledge of its future, and bound every plan.

    No online policy can expect to reach the bound, since it does not know the future. The work is
    fixed by the frames, so every run gives the same result, unless `time_limit` ends it first.

    Args:
        frames: an episode of shape (steps, M, K), with `start_cost`. It starts from the first
            step's `hosted`, and the later steps' is not read. Further leading axes are episodes,
            which run on several threads. An episode may have up to 1,000 users, and steps x M x K
            may be up to 4,000,000.
        time_limit: a cap in seconds per episode, compiling aside, or None for no cap.
        progress: whether long work shows a bar. Or a function that is called, from any thread,
            with the number of episodes done since its last call, usually a fraction.

    Returns:
        A `PlanResult` with the plan, its mean objective per step, and the bound.

    Raises:
        ValueError: for frames of another shape, or past the size limits.

    Warns:
        UnprovedWarning: if `time_limit` ended the search on any episode.
    """
    _check(frames)
    seconds = math.inf if isinstance(time_limit, WorkLimit) else seconds_of(time_limit)
    batch, links = frames.shape[:-3], math.prod(frames.shape)
    indices = list(np.ndindex(batch))
    plans = np.empty((*frames.shape[:-2], frames.num_users), np.int64)
    bounds, timed_out = np.empty(batch), np.empty(batch, np.bool_)
    best_rates = allocate_rate(frames, optimal_rate(frames)).objective
    interrupted = threading.Event()
    if seconds < math.inf:
        _compile()

    def plan_each(advance: Callable[[float], None], numbers: np.ndarray) -> None:
        for index in (indices[number] for number in numbers):
            episode = Episode(frames[index], best_rates[index])
            timed_out[index] = _search(episode, seconds, advance, interrupted)
            plans[index], bounds[index] = episode.plan, episode.bound / len(episode.plan)

    with _reporter(progress, len(indices), links) as advance:
        try:
            numbers = np.arange(len(indices))
            run_batch(plan_each, (advance,), (numbers,), _NANOSECONDS_PER_LINK * links)
        finally:
            interrupted.set()  # after Ctrl-C, the other threads must not go on

    objectives = _mean_objective(frames, plans)
    proved = bounds - objectives <= _ROUNDING * best_rates.sum(axis=-1).mean(axis=-1)
    fields = (objectives, np.where(proved, objectives, bounds), proved, timed_out & ~proved)
    result = PlanResult(plans, *(each if batch else each.item() for each in fields))
    if np.any(result.timed_out):
        warnings.warn(
            f"The time limit of {seconds:g} s ended the search on {np.sum(result.timed_out)} "
            f"episode(s), with plans up to {np.max(result.gap):.1%} below their bound. The bound "
            "holds, but is looser and depends on this machine's speed. Raise time_limit.",
            UnprovedWarning,
            stacklevel=2,
        )
    return result


def check_plan_size(steps: int, num_servers: int, num_users: int) -> None:
    """Raise ValueError for an episode that is too large for `plan_in_hindsight`."""
    check_size("plan_in_hindsight", num_users, MAX_PLAN_USERS, "fewer users")
    if steps * num_servers * num_users > MAX_PLAN_LINKS:
        raise ValueError(
            f"plan_in_hindsight handles steps x servers x users up to {MAX_PLAN_LINKS:,}, got "
            f"{steps:,} x {num_servers:,} x {num_users:,}. Use shorter episodes."
        )


def _check(frames: Frame) -> None:
    network_shape(frames, "hosted", "start_cost")
    if len(frames.shape) < 3 or not frames.shape[-3]:
        raise ValueError(
            "plan_in_hindsight needs an episode of shape (steps, servers, users), "
            f"got {frames.shape}"
        )
    check_plan_size(*frames.shape[-3:])


def _search(
    episode: Episode, seconds: float, advance: Callable[[float], None], stop: threading.Event
) -> bool:
    """Work on one episode, and return whether that was cut short."""
    end, shown, cut_short = time.perf_counter() + seconds, 0.0, False
    for share in chain(lower_the_bound(episode), close_the_gap(episode)):
        if cut_short := stop.is_set() or time.perf_counter() >= end:
            break
        if share > shown + 0.02:
            advance(share - shown)
            shown = share
    advance(1.0 - shown)
    return cut_short


def _mean_objective(frames: Frame, plans: np.ndarray) -> np.ndarray:
    """By the env's own allocation, so that replaying a plan gives the same."""
    assert frames.hosted is not None and frames.start_cost is not None
    sets = sets_of(plans, frames.shape[-2])
    hosted = np.concatenate([frames.hosted[..., :1, :, :] > 0, sets[..., :-1, :, :]], axis=-3)
    costs = frames.start_cost * (sets & ~hosted).sum(axis=-1)
    return (allocate_rate(frames, sets).objective - costs).sum(axis=-1).mean(axis=-1)


@cache
def _compile() -> None:
    """Run every kernel once, so that compiling does not count against a time limit."""
    rates = np.full((1, 2, 1), 1e7)
    links = {"uplink_rate": rates, "downlink_rate": rates, "service_rate": rates}
    plan_in_hindsight(Frame(**links, output_ratio=1, hosted=0, start_cost=0), progress=False)


@contextmanager
def _reporter(progress: Progress, episodes: int, links: int) -> Iterator[Callable[[float], None]]:
    if callable(progress):
        yield progress
    elif progress and links >= _LINKS_WORTH_A_BAR:
        from ...terminal import progress_bar  # Rich is slow to import

        with progress_bar("Planning in hindsight", episodes) as bar:
            yield bar.advance
    else:
        yield lambda episodes: None
