"""Plans that know the future of an episode, and bounds on all plans."""

import math
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Protocol

import numpy as np

from ..model.frame import Frame, check_is_frame
from ..model.threads import run_batch
from ..problems import NETWORK
from .network.hindsight import NetworkPlanner
from .search import SearchResult, UnprovedWarning, WorkLimit, seconds_of
from .tasks.hindsight import TaskPlanner

_MIN_LINKS_FOR_BAR = 40_000
_NANOSECONDS_PER_LINK = 10_000

Progress = bool | Callable[[float], None]


class Planner(Protocol):
    """One problem's search, on frames (..., steps, M, K). The constructor checks the frames."""

    def __init__(self, frames: Frame) -> None: ...

    def plan(self, index: tuple[int, ...], run: Callable[[Iterator[float]], None]) -> None:
        """Plan one episode, on any thread.

        `run` gets the search as an iterator, which yields the share of the work that is done.
        It may stop the search early.
        """

    def results(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The plans, their mean objectives per step, the bounds on those, and which are proved."""

    @staticmethod
    def small_episode() -> Frame:
        """A small episode that calls every kernel, for compiling them."""


@dataclass(frozen=True, eq=False)
class PlanResult(SearchResult):
    """The best plan that `plan_in_hindsight` found, with a bound on all plans.

    With several episodes, each field has the episodes' axes in front.

    Attributes:
        schedule: the best plan found, an action for each step: integers of shape (steps, K).
        objective: that plan's mean objective per step: on the network in weighted bit/s, and for
            tasks a cost in seconds.
        bound: a mean objective that no plan can beat, so an upper bound on the network and a lower
            bound for tasks. It equals `objective` where `proved`.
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
        """The relative optimality gap, which is 1 minus the plan's score.

        That score is objective / bound, or bound / objective for a cost.
        """
        larger = np.where(self.proved, 1.0, np.maximum(self.bound, self.objective))
        return np.abs(self.bound - self.objective) / larger


def plan_in_hindsight(
    frames: Frame, time_limit: float | None = None, progress: Progress = True
) -> PlanResult:
    """Plan an episode with full knowledge of its future, and bound every plan.

    No online policy can expect to reach the bound, since it does not know the future. The work is
    fixed by the frames, so every run gives the same result, unless `time_limit` ends it first.

    Args:
        frames: an episode of the network or of the task problem, of shape (steps, M, K). Further
            leading axes are episodes, which run on several threads. What earlier actions left in
            later frames, such as `hosted`, is not read. An episode of tasks starts with empty
            queues. docs/network.md and docs/tasks.md give the size limits.
        time_limit: seconds per episode, not counting compilation, or None for no limit.
        progress: whether a long search shows a progress bar. Or a function that is called, from
            any thread, with the number of episodes done since its last call, usually a fraction.

    Returns:
        A `PlanResult` with the plan, its mean objective per step, and the bound.

    Raises:
        ValueError: for frames of another shape, or past the size limits.

    Warns:
        UnprovedWarning: if `time_limit` ended the search on any episode.
    """
    check_is_frame(frames)
    if len(frames.shape) < 3 or not frames.shape[-3]:
        raise ValueError(
            "plan_in_hindsight needs an episode of shape (steps, servers, users), "
            f"got {frames.shape}"
        )
    is_tasks = frames.task_deadline is not None and not NETWORK.is_its_frame(frames)
    kind: type[Planner] = TaskPlanner if is_tasks else NetworkPlanner
    seconds = math.inf if isinstance(time_limit, WorkLimit) else seconds_of(time_limit)
    planner, batch, links = kind(frames), frames.shape[:-3], math.prod(frames.shape)
    indices, timed_out = list(np.ndindex(batch)), np.zeros(batch, np.bool_)
    interrupted = threading.Event()
    if seconds < math.inf:
        _compile(kind)

    def run(
        index: tuple[int, ...], advance: Callable[[float], None], work: Iterator[float]
    ) -> None:
        timed_out[index] = _search(work, seconds, advance, interrupted)

    def plan_each(advance: Callable[[float], None], numbers: np.ndarray) -> None:
        for index in (indices[number] for number in numbers):
            if not interrupted.is_set():
                planner.plan(index, partial(run, index, advance))

    with _reporter(progress, len(indices), links) as advance:
        try:
            numbers = np.arange(len(indices))
            run_batch(plan_each, (advance,), (numbers,), _NANOSECONDS_PER_LINK * links)
        finally:
            interrupted.set()  # after Ctrl-C, the other threads must stop too

    plans, objectives, bounds, proved = planner.results()
    fields = (objectives, np.where(proved, objectives, bounds), proved, timed_out & ~proved)
    result = PlanResult(plans, *(each if batch else each.item() for each in fields))
    if np.any(result.timed_out):
        warnings.warn(
            f"The time limit of {seconds:g} s ended the search on {np.sum(result.timed_out)} "
            f"episode(s), with plans up to {np.max(result.gap):.1%} from their bound. The bound "
            "holds, but is looser and depends on this machine's speed. Raise time_limit.",
            UnprovedWarning,
            stacklevel=2,
        )
    return result


def _search(
    work: Iterator[float], seconds: float, advance: Callable[[float], None], stop: threading.Event
) -> bool:
    """Work on one episode, and return whether that was cut short."""
    end, shown, cut_short = time.perf_counter() + seconds, 0.0, False
    for share in work:
        if cut_short := stop.is_set() or time.perf_counter() >= end:
            break
        if share > shown + 0.02:
            advance(share - shown)
            shown = share
    advance(1.0 - shown)
    return cut_short


@cache
def _compile(kind: type[Planner]) -> None:
    """Run every kernel once, so that compiling does not count against a time limit."""
    plan_in_hindsight(kind.small_episode(), progress=False)


@contextmanager
def _reporter(progress: Progress, episodes: int, links: int) -> Iterator[Callable[[float], None]]:
    if callable(progress):
        yield progress
    elif progress and links >= _MIN_LINKS_FOR_BAR:
        from ..terminal import progress_bar  # Rich is slow to import

        with progress_bar("Planning in hindsight", episodes) as bar:
            yield bar.advance
    else:
        yield lambda episodes: None
