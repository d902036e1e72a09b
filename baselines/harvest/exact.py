"""The optimum of the wireless-powered problem: by search, and by enumeration."""

import numpy as np

from ...model.frame import Frame
from ...problems import HARVEST
from ..search import TIME_LIMIT, SearchResult, search
from ..simple import exhaustive
from . import branch_and_bound


def search_harvest(frame: Frame, time_limit: float | None = TIME_LIMIT) -> SearchResult:
    """Search for the set with the highest weighted rate, with a bound on the optimum.

    Args:
        frame: one frame or a batch, with `channel_gain`, of shape (..., K).
        time_limit: seconds per frame, or None for no limit.

    Returns:
        A `SearchResult` in weighted bit/s. No schedule has a higher rate than its `bound`.
    """
    return search(HARVEST, frame, time_limit, branch_and_bound)


def optimal_harvest(frame: Frame, time_limit: float | None = TIME_LIMIT) -> np.ndarray:
    """The set with the highest weighted rate: the exact optimum, by branch and bound.

    Args:
        frame: one frame or a batch, with `channel_gain`, of shape (..., K).
        time_limit: seconds per frame, or None for no limit.

    Returns:
        The schedule, booleans of the frame's shape.

    Warns:
        UnprovedWarning: if the time limit ended the search before optimality was proved.
    """
    return search_harvest(frame, time_limit).schedule_or_warning("search_harvest")


def exhaustive_harvest(frame: Frame) -> np.ndarray:
    """The set with the highest weighted rate, by trying all 2^K sets.

    Args:
        frame: one frame or a batch, with `channel_gain`, of shape (..., K), with at most 20 users.

    Returns:
        The schedule, booleans of the frame's shape.
    """
    return exhaustive(HARVEST, frame)
