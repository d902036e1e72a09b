"""`look_ahead`: local search on every frame, and then an exact search where few users wait."""

from typing import NamedTuple

import numpy as np

from ...model.checks import check_size
from ...model.compiled import inner_kernel, subroutine
from ...model.frame import Frame
from ...model.program import (
    AIRTIME,
    DEADLINE,
    DEGRADATION,
    HIGH,
    SERVICE,
    VALUE,
    slowdown,
)
from ...model.ranking import rank_descending
from ...model.threads import run_batch
from ...problems import QUEUE
from .exact import MAX_EXACT_USERS, make_exact, new_search
from .relief import ROUNDING, Waiting, gather, new_waiting, relief

MAX_LOOK_AHEAD_USERS = 2_000
_MAX_PASSES = 30
_SHORTLIST = 10  # of the users in the set and of those outside, for swaps


def look_ahead(frame: Frame) -> np.ndarray:
    """The set that leaves the least weighted backlog, counting twice the bits that will wait again.

    That is the least sum of w (b + max(0, b - r T / 2)), where b is a user's backlog after the env
    has served the set. The second term is what its VM could not clear in half of the next frame.

    Up to 16 users the result is as good as the best of all sets. Beyond, it comes from a local
    search, which docs/baselines.md compares with the exact one.

    Args:
        frame: with `backlog`, of shape (..., K), and at most 2,000 users.

    Returns:
        The schedule, booleans of the frame's shape.
    """
    program = QUEUE.program_of(frame)
    check_size("look_ahead", frame.num_users, MAX_LOOK_AHEAD_USERS, "offload_backlogged")
    schedules = np.zeros(program.terms.shape[1:], np.bool_)
    batched = (np.arange(len(schedules)), schedules)
    run_batch(_search, program, batched, 200 * frame.num_users * schedules.size)
    return schedules.reshape(frame.shape)


class _Lists(NamedTuple):
    keys: np.ndarray  # (2, K)
    orders: np.ndarray  # (3, K)


def _search(terms: np.ndarray, shared: np.ndarray, rows: np.ndarray, schedules: np.ndarray) -> None:
    num_users = terms.shape[2]
    waiting, reliefs = new_waiting(len(terms), num_users), np.empty(len(rows))
    lists = _Lists(np.empty((2, num_users)), np.empty((3, num_users), np.uint32))
    _search_locally(terms, shared, rows, schedules, reliefs, waiting, lists)
    search = new_search(min(num_users, MAX_EXACT_USERS))
    make_exact(terms, shared, rows, schedules, reliefs, waiting, search)


@inner_kernel
def _search_locally(
    terms: np.ndarray,
    shared: np.ndarray,
    rows: np.ndarray,
    schedules: np.ndarray,
    reliefs: np.ndarray,
    waiting: Waiting,
    lists: _Lists,
) -> None:
    for item, row in enumerate(rows):
        degradation, deadline = shared[DEGRADATION, row], shared[DEADLINE, row]
        count = gather(terms, row, deadline, waiting)
        _rank_by_lone_relief(waiting, count, deadline, lists)
        reliefs[item] = _climb(waiting, count, degradation, deadline, lists)
        for user in range(count):
            schedules[item, waiting.users[user]] = waiting.chosen[user]


@subroutine
def _rank_by_lone_relief(waiting: Waiting, count: int, deadline: float, lists: _Lists) -> None:
    terms, keys = waiting.terms, lists.keys[0]
    for user in range(count):
        time_per_bit = terms[AIRTIME, 0, user] + 1.0 / terms[SERVICE, 0, user]
        served = min(terms[HIGH, 0, user], deadline / time_per_bit)
        keys[user] = terms[VALUE, 0, user] * (served + min(served, waiting.urgent[user]))
    rank_descending(keys, count, lists.orders[0], count)


@subroutine
def _climb(
    waiting: Waiting, count: int, degradation: float, deadline: float, lists: _Lists
) -> float:
    """Add or drop one user at a time. When that no longer helps, swap two of the near misses."""
    chosen, best, size = waiting.chosen, 0.0, 0
    if_dropped, if_added = lists.keys[0], lists.keys[1]
    ranked, weakest, strongest = lists.orders[0], lists.orders[1], lists.orders[2]
    for _ in range(_MAX_PASSES):
        before = best
        for user in ranked[:count]:
            chosen[user] = not chosen[user]
            new_size = size + 1 if chosen[user] else size - 1
            value = relief(waiting, count, slowdown(degradation, new_size), deadline)
            if value > best * ROUNDING:
                best, size = value, new_size
            else:
                chosen[user] = not chosen[user]
            if_dropped[user], if_added[user] = (value, -1.0) if chosen[user] else (-1.0, value)
        if best > before:
            continue

        inside, outside = min(size, _SHORTLIST), min(count - size, _SHORTLIST)
        for side in range(2):
            rank_descending(lists.keys[side], count, lists.orders[side + 1], _SHORTLIST)
        for pair in range(inside * outside):
            leaving, joining = weakest[pair // outside], strongest[pair % outside]
            if chosen[leaving] and not chosen[joining]:
                chosen[leaving], chosen[joining] = False, True
                value = relief(waiting, count, slowdown(degradation, size), deadline)
                if value > best * ROUNDING:
                    best = value
                else:
                    chosen[leaving], chosen[joining] = True, False
        if best == before:
            break
    return best
