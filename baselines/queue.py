"""Schedules for a frame with backlogs. None of them looks past the frame."""

import numpy as np

from ..model.frame import Frame
from ..model.program import HIGH
from ..problems import QUEUE
from ..problems.queue import allocate_queue
from .search import TIME_LIMIT, SearchResult, search


def search_queue(frame: Frame, time_limit: float | None = TIME_LIMIT) -> SearchResult:
    """Exact search for the most weighted bits served. The bound is an upper one."""
    schedules, gaps, proved = search(QUEUE.program_of(frame), time_limit)
    served = np.ravel(allocate_queue(frame, schedules.reshape(frame.shape)).objective)
    return SearchResult.of(frame, schedules, served, served + gaps, proved)


def optimal_queue(frame: Frame, time_limit: float | None = TIME_LIMIT) -> np.ndarray:
    """The per-frame optimum. Warns if the time runs out before it is proved."""
    return search_queue(frame, time_limit).schedule_or_warning("search_queue")


def max_weight(frame: Frame, time_limit: float | None = TIME_LIMIT) -> np.ndarray:
    """MaxWeight scheduling: the per-frame optimum under the weights w * backlog.

    The env still allocates by w, so MaxWeight's stability guarantee does not carry over.
    """
    return optimal_queue(frame.replace(weight=frame.weight * _backlog(frame)), time_limit)


def offload_backlogged(frame: Frame) -> np.ndarray:
    """Everyone with a backlog."""
    return _backlog(frame) > 0


def _backlog(frame: Frame) -> np.ndarray:
    return QUEUE.program_of(frame).terms[HIGH].reshape(frame.shape)
