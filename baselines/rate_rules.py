"""Rules for (P1) that sort the users and keep a prefix.

The special cases of III-C are optimal where their premise holds, and heuristics elsewhere.
"""

import numpy as np

from ..model.compiled import inner_kernel, kernel
from ..model.frame import Frame
from ..model.program import (
    AIRTIME,
    DEADLINE,
    DEGRADATION,
    SERVICE,
    VALUE,
    Program,
    slowdown,
)
from ..model.rate import solve_rate
from ..problems import RATE


class _Ranking:
    """The users of each frame in descending order of w/u or of w r."""

    def __init__(self, frame: Frame, by: str, degradation: float | None = None) -> None:
        self.shape = frame.shape
        self.program = RATE.program_of(frame)
        weight, airtime, service = (self.program.terms[term] for term in (VALUE, AIRTIME, SERVICE))
        self.degradation = self.program.shared[DEGRADATION]
        if degradation is not None:
            self.degradation = np.full_like(self.degradation, degradation)
        key = weight / airtime if by == "transmission" else weight * service
        self.order = np.argsort(-key, axis=-1, kind="stable")
        self.keys = np.take_along_axis(key, self.order, axis=-1)

    def rates(self) -> np.ndarray:
        """(14) for each prefix."""
        rates = np.empty(self.order.shape)
        _prefix_rates(self.program.terms, self.degradation, self.order, rates)
        return rates

    def prefix(self, sizes: np.ndarray) -> np.ndarray:
        schedules = np.empty(self.order.shape, np.bool_)
        kept = np.arange(self.shape[-1]) < sizes[:, None]
        np.put_along_axis(schedules, self.order, kept, axis=-1)
        return schedules.reshape(self.shape)

    def prefix_while(self, condition: np.ndarray) -> np.ndarray:
        return self.prefix(np.logical_and.accumulate(condition, axis=-1).sum(axis=-1))


def greedy_rate(frame: Frame) -> np.ndarray:
    """The paper's greedy rule: add users, best weighted link first, while each still helps.

    The order is by w/u, weight over airtime. A user helps if that is at least the rate, (15).

    Args:
        frame: one frame or a batch, of shape (..., K).

    Returns:
        The schedule, booleans of the frame's shape.
    """
    ranking = _Ranking(frame, "transmission")
    return ranking.prefix_while(ranking.rates() <= ranking.keys)


def homogeneous_users(frame: Frame) -> np.ndarray:
    """Schedule as many users as is best if all are identical: about 1 / ln(1 + d) of them.

    This is section III-C1: the better of the two integers next to (29). Where users differ, it
    takes those with the highest weight times service rate, and is only a rule.

    Args:
        frame: one frame or a batch, of shape (..., K).

    Returns:
        The schedule, booleans of the frame's shape.
    """
    ranking = _Ranking(frame, "service")
    with np.errstate(divide="ignore", over="ignore"):
        ideal = np.clip(1 / np.log1p(ranking.degradation), 1, frame.num_users)
    below, above = np.floor(ideal).astype(int), np.ceil(ideal).astype(int)
    rates, rows = ranking.rates(), np.arange(len(ideal))
    return ranking.prefix(np.where(rates[rows, above - 1] > rates[rows, below - 1], above, below))


def homogeneous_transmission(frame: Frame) -> np.ndarray:
    """Add users, fastest weighted VM first, while each gains more than it slows the others.

    This is Proposition 3 of section III-C2, which is optimal if all links are equal.

    Args:
        frame: one frame or a batch, of shape (..., K).

    Returns:
        The schedule, booleans of the frame's shape.
    """
    ranking = _Ranking(frame, "service")
    before = np.cumsum(ranking.keys, axis=-1) - ranking.keys
    return ranking.prefix_while(ranking.keys >= ranking.degradation[:, None] * before)


def no_interference(frame: Frame) -> np.ndarray:
    """Schedule as if VMs did not slow each other: everyone whose link is good enough.

    This is Proposition 4 of section III-C3, with the threshold (31). It is optimal if d = 0.

    Args:
        frame: one frame or a batch, of shape (..., K).

    Returns:
        The schedule, booleans of the frame's shape.
    """
    ranking = _Ranking(frame, "transmission", degradation=0.0)
    return ranking.prefix_while(ranking.rates() <= ranking.keys)


def best_prefix_by_transmission(frame: Frame) -> np.ndarray:
    """Sort the users by weighted link speed, and keep as many of the first as pays best.

    The order is by w/u, weight over airtime.

    Args:
        frame: one frame or a batch, of shape (..., K).

    Returns:
        The schedule, booleans of the frame's shape.
    """
    ranking = _Ranking(frame, "transmission")
    # In this order those who offload are a shorter prefix, so (14) and (13) peak together.
    return ranking.prefix(ranking.rates().argmax(axis=-1) + 1)


def best_prefix_by_service(frame: Frame) -> np.ndarray:
    """Sort the users by weighted VM speed, and keep as many of the first as pays best.

    The order is by w r, weight times service rate, and each prefix is judged by its reward, (13).

    Args:
        frame: one frame or a batch, of shape (..., K).

    Returns:
        The schedule, booleans of the frame's shape.
    """
    ranking = _Ranking(frame, "service")
    return ranking.prefix(_best_sizes(ranking.program, ranking.order))


@inner_kernel
def _prefix_rates(
    terms: np.ndarray, degradations: np.ndarray, order: np.ndarray, rates: np.ndarray
) -> None:
    for row in range(len(order)):
        gain, time = 0.0, 0.0
        for rank in range(order.shape[1]):
            user = order[row, rank]
            if terms[SERVICE, row, user] > 0:
                gain += terms[SERVICE, row, user] * terms[VALUE, row, user]
                time += terms[SERVICE, row, user] * terms[AIRTIME, row, user]
            rates[row, rank] = gain / (slowdown(degradations[row], rank + 1) + time)


@kernel
def _best_sizes(program: Program, order: np.ndarray) -> np.ndarray:
    terms, shared = program
    num_users = order.shape[1]
    sizes, bits = np.zeros(len(order), np.int64), np.empty(num_users)
    for row in range(len(order)):
        degradation, deadline = shared[DEGRADATION, row], shared[DEADLINE, row]
        schedule, best_rate, gain = np.zeros(num_users, np.bool_), 0.0, 0.0
        for size in range(1, num_users + 1):
            user = order[row, size - 1]
            schedule[user] = True
            gain += terms[SERVICE, row, user] * terms[VALUE, row, user]
            # Skip what cannot win: without interference a longer prefix is never worse, and
            # no prefix does better than with free airtime.
            if (degradation == 0 and size < num_users) or (
                gain / slowdown(degradation, size) <= best_rate
            ):
                continue
            rate, _ = solve_rate(terms, row, degradation, deadline, schedule, bits)
            if rate > best_rate:
                best_rate, sizes[row] = rate, size
    return sizes
