"""Baselines for offloading ratios.

The optimal ratios are the optimal bits of the delay problem, divided by the tasks' sizes.
"""

import dataclasses

import numpy as np

from ..model.checks import quantity
from ..model.frame import Frame
from ..model.program import HIGH
from ..problems import DELAY, DELAY_RATIO
from ..problems.delay.kernels import LOCAL_DELAY
from .delay.exact import search_delay
from .delay.rules import greedy_delay
from .search import TIME_LIMIT, SearchResult


def search_delay_ratio(frame: Frame, time_limit: float | None = TIME_LIMIT) -> SearchResult:
    """Search for the offloading ratios of least cost, with a bound on the optimum.

    Args:
        frame: one frame or a batch, with the task fields, of shape (..., K).
        time_limit: seconds per frame, or None for no limit.

    Returns:
        A `SearchResult` whose `schedule` contains the ratios. No ratios cost less than its
        `bound`.
    """
    found = search_delay(frame, time_limit)
    return dataclasses.replace(found, schedule=_best_ratios(frame, found.schedule))


def optimal_delay_ratio(frame: Frame, time_limit: float | None = TIME_LIMIT) -> np.ndarray:
    """The offloading ratios of least cost: the exact optimum, from the bits of `optimal_delay`.

    Args:
        frame: one frame or a batch, with the task fields, of shape (..., K).
        time_limit: seconds per frame, or None for no limit.

    Returns:
        The ratios from 0 to 1, as float64 in the frame's shape.

    Warns:
        UnprovedWarning: if the time limit ended the search before optimality was proved.
    """
    return search_delay_ratio(frame, time_limit).schedule_or_warning("search_delay_ratio")


def greedy_delay_ratio(frame: Frame) -> np.ndarray:
    """The best offloading ratios for the set of `greedy_delay`.

    Args:
        frame: one frame or a batch, with the task fields, of shape (..., K), with at most 2,000
            users.

    Returns:
        The ratios from 0 to 1, as float64 in the frame's shape.
    """
    return _best_ratios(frame, greedy_delay(frame))


def fixed_ratio(frame: Frame, ratio: float | None = None) -> np.ndarray:
    """The same offloading ratio for all users: by default the one that costs least on the frame.

    Args:
        frame: one frame or a batch, with the task fields, of shape (..., K).
        ratio: the offloading ratio to use on every frame, from 0 to 1.

    Returns:
        The ratios, as float64 in the frame's shape.
    """
    if ratio is not None:
        if (ratio := quantity("ratio", ratio)) > 1:
            raise ValueError(f"ratio must be between 0 and 1, got {ratio:g}")
        return np.full(frame.shape, ratio)
    # The cost is piecewise linear in the ratio, with one breakpoint, at which the users' CPUs and
    # the server finish together. So the best ratio is 0, that breakpoint or 1.
    local = DELAY_RATIO.program_of(frame).shared[LOCAL_DELAY].reshape(frame.shape[:-1])
    offloaded = DELAY_RATIO.allocate(frame, np.ones(frame.shape)).delay
    balanced = np.divide(local, local + offloaded, out=np.zeros_like(local), where=local > 0)
    ratios = np.stack(np.broadcast_arrays(0.0, balanced, 1.0))[..., None].repeat(
        frame.num_users, -1
    )
    best = DELAY_RATIO.allocate(frame, ratios).objective.argmin(0)
    return np.take_along_axis(ratios, best[None, ..., None], 0)[0]


def _best_ratios(frame: Frame, schedule: np.ndarray) -> np.ndarray:
    bits, tasks = DELAY.allocate(frame, schedule).bits, DELAY.program_of(frame).terms[HIGH]
    return np.divide(bits, tasks.reshape(frame.shape), out=np.zeros(frame.shape), where=bits > 0)
