"""Rules for (P1) that sort the users and keep a prefix.

The special cases of III-C are optimal where their premise holds, and heuristics elsewhere. No
rule schedules more than `max_vms` users.
"""

import warnings

import numpy as np

from ..model.compiled import inner_kernel, kernel
from ..model.frame import Frame
from ..model.program import AIRTIME, DEGRADATION, SERVICE, VALUE
from ..model.rate import solve_rate
from ..model.sharing import INTERFERENCE, ServerModel, slowdown
from ..problems import RATE


class _Ranking:
    """The users of each frame in descending order of w/u or of w r."""

    def __init__(self, frame: Frame, by: str, has_slowdown: bool = True) -> None:
        self.shape = frame.shape
        self.program = RATE.program_of(frame)
        weight, airtime, service = (self.program.terms[term] for term in (VALUE, AIRTIME, SERVICE))
        self.server, self.degradation = self.program.server, self.program.shared[DEGRADATION]
        if not has_slowdown:
            self.server = ServerModel(INTERFERENCE, self.server.max_vms)
            self.degradation = np.zeros_like(self.degradation)
        self.most_users = min(frame.num_users, self.server.max_vms or frame.num_users)
        key = weight / airtime if by == "transmission" else weight * service
        self.order = np.argsort(-key, axis=-1, kind="stable")
        self.keys = np.take_along_axis(key, self.order, axis=-1)

    def rates(self) -> np.ndarray:
        """The weighted rate (14) of each prefix."""
        rates = np.empty(self.order.shape)
        _prefix_rates(self.program.terms, self.server.curve, self.degradation, self.order, rates)
        return rates

    def prefix(self, sizes: np.ndarray) -> np.ndarray:
        schedules = np.empty(self.order.shape, np.bool_)
        kept = np.arange(self.shape[-1]) < np.minimum(sizes, self.most_users)[:, None]
        np.put_along_axis(schedules, self.order, kept, axis=-1)
        return schedules.reshape(self.shape)

    def prefix_while(self, condition: np.ndarray) -> np.ndarray:
        return self.prefix(np.logical_and.accumulate(condition, axis=-1).sum(axis=-1))

    def warn_if_other_model(self, rule: str) -> None:
        if self.server.sharing != INTERFERENCE:
            warnings.warn(
                f"{rule} assumes the paper's slowdown (1 + d)^(n - 1), but sharing is "
                f"{self.server.sharing}. best_prefix_by_service works with any model.",
                stacklevel=3,
            )


def greedy_rate(frame: Frame) -> np.ndarray:
    """The paper's greedy rule: add users, best weighted link first, while each still helps.

    The order is by w/u, weight over airtime. A user helps if its w/u is at least the set's rate,
    which is condition (15).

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
    takes those with the highest weight times service rate, and is only a rule. It assumes the
    paper's formula for the slowdown, and warns under another `sharing`.

    Args:
        frame: one frame or a batch, of shape (..., K).

    Returns:
        The schedule, booleans of the frame's shape.
    """
    ranking = _Ranking(frame, "service")
    ranking.warn_if_other_model("homogeneous_users")
    with np.errstate(divide="ignore", over="ignore"):
        ideal = np.clip(1 / np.log1p(ranking.degradation), 1, ranking.most_users)
    below, above = np.floor(ideal).astype(int), np.ceil(ideal).astype(int)
    rates, rows = ranking.rates(), np.arange(len(ideal))
    return ranking.prefix(np.where(rates[rows, above - 1] > rates[rows, below - 1], above, below))


def homogeneous_transmission(frame: Frame) -> np.ndarray:
    """Add users, fastest weighted VM first, while each gains more than it slows the others.

    This is Proposition 3 of section III-C2, which is optimal if all links are equal. It assumes the
    paper's formula for the slowdown, and warns under another `sharing`.

    Args:
        frame: one frame or a batch, of shape (..., K).

    Returns:
        The schedule, booleans of the frame's shape.
    """
    ranking = _Ranking(frame, "service")
    ranking.warn_if_other_model("homogeneous_transmission")
    before = np.cumsum(ranking.keys, axis=-1) - ranking.keys
    return ranking.prefix_while(ranking.keys >= ranking.degradation[:, None] * before)


def no_interference(frame: Frame) -> np.ndarray:
    """Schedule as if VMs did not slow each other: everyone whose link is good enough.

    This is Proposition 4 of section III-C3, with the threshold (31). It is optimal if there is no
    slowdown and no `max_vms`.

    Args:
        frame: one frame or a batch, of shape (..., K).

    Returns:
        The schedule, booleans of the frame's shape.
    """
    ranking = _Ranking(frame, "transmission", has_slowdown=False)
    return ranking.prefix_while(ranking.rates() <= ranking.keys)


def best_prefix_by_transmission(frame: Frame) -> np.ndarray:
    """Sort the users by weighted link speed, and keep the prefix with the highest reward.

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
    """Sort the users by weighted VM speed, and keep the prefix with the highest reward.

    The order is by w r, weight times service rate, and each prefix is judged by its reward, (13).

    Args:
        frame: one frame or a batch, of shape (..., K).

    Returns:
        The schedule, booleans of the frame's shape.
    """
    ranking = _Ranking(frame, "service")
    return ranking.prefix(_best_sizes(*ranking.program.arrays, ranking.order))


@inner_kernel
def _prefix_rates(
    terms: np.ndarray,
    curve: np.ndarray,
    degradations: np.ndarray,
    order: np.ndarray,
    rates: np.ndarray,
) -> None:
    for row in range(len(order)):
        gain, time = 0.0, 0.0
        for rank in range(order.shape[1]):
            user = order[row, rank]
            if terms[SERVICE, row, user] > 0:
                gain += terms[SERVICE, row, user] * terms[VALUE, row, user]
                time += terms[SERVICE, row, user] * terms[AIRTIME, row, user]
            rates[row, rank] = gain / (slowdown(curve, degradations[row], rank + 1) + time)


@kernel
def _best_sizes(
    terms: np.ndarray, shared: np.ndarray, curve: np.ndarray, order: np.ndarray
) -> np.ndarray:
    num_users = order.shape[1]
    sizes, bits = np.zeros(len(order), np.int64), np.empty(num_users)
    for row in range(len(order)):
        degradation = shared[DEGRADATION, row]
        schedule, best_rate, gain = np.zeros(num_users, np.bool_), 0.0, 0.0
        for size in range(1, num_users + 1):
            user = order[row, size - 1]
            schedule[user] = True
            gain += terms[SERVICE, row, user] * terms[VALUE, row, user]
            # Skip what cannot win: at the same slowdown a longer prefix is never worse, and
            # no prefix does better than with free airtime.
            slow = slowdown(curve, degradation, size)
            next_is_free = size < num_users and slowdown(curve, degradation, size + 1) == slow
            if next_is_free or gain / slow <= best_rate:
                continue
            rate, _ = solve_rate(terms, shared, curve, row, schedule, bits)
            if rate > best_rate:
                best_rate, sizes[row] = rate, size
    return sizes
