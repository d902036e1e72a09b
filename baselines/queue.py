"""Schedules for a frame with backlogs. They are myopic: none considers later frames."""

import numpy as np

from ..model.frame import Frame
from ..model.program import HIGH
from ..problems import QUEUE
from .search import TIME_LIMIT, SearchResult, search


def search_queue(frame: Frame, time_limit: float | None = TIME_LIMIT) -> SearchResult:
    """Search for the set that serves the most weighted bits now, with a bound on the optimum.

    Args:
        frame: one frame or a batch, with `backlog`, of shape (..., K).
        time_limit: seconds per frame, or None for no limit.

    Returns:
        A `SearchResult` in weighted bits. No schedule serves more than its `bound`.
    """
    return search(QUEUE, frame, time_limit)


def optimal_queue(frame: Frame, time_limit: float | None = TIME_LIMIT) -> np.ndarray:
    """The per-frame optimum: the set that serves the most weighted bits now.

    It ignores later frames, so over an episode other policies can do better.

    Args:
        frame: one frame or a batch, with `backlog`, of shape (..., K).
        time_limit: seconds per frame, or None for no limit.

    Returns:
        The schedule, booleans of the frame's shape.

    Warns:
        UnprovedWarning: if the time limit ended the search before optimality was proved.
    """
    return search_queue(frame, time_limit).schedule_or_warning("search_queue")


def max_weight(frame: Frame, time_limit: float | None = TIME_LIMIT) -> np.ndarray:
    """MaxWeight scheduling: the per-frame optimum with each weight multiplied by the backlog.

    The env still allocates by weight alone, so MaxWeight's stability guarantee does not carry over.

    Args:
        frame: one frame or a batch, with `backlog`, of shape (..., K).
        time_limit: seconds per frame, or None for no limit.

    Returns:
        The schedule, booleans of the frame's shape.

    Warns:
        UnprovedWarning: if the time limit ended the search before optimality was proved.
    """
    return optimal_queue(frame.replace(weight=frame.weight * _backlog(frame)), time_limit)


def offload_backlogged(frame: Frame) -> np.ndarray:
    """Give a VM to every user who has bits waiting.

    Args:
        frame: one frame or a batch, with `backlog`, of shape (..., K).

    Returns:
        The schedule, booleans of the frame's shape.
    """
    return _backlog(frame) > 0


def _backlog(frame: Frame) -> np.ndarray:
    return QUEUE.program_of(frame).terms[HIGH].reshape(frame.shape)
