"""The set with the most relief, by trying all sets that a bound cannot rule out.

Take a set size and a range of solo times x = t_e / slowdown. Each VM then serves at most r x bits,
and the radio has at most T - t_e seconds. With a price on those seconds, each user has a score of
its own, and a set's relief is at most its scores plus the price of the seconds. So only sets with
high scores are tried. Idle VMs are tried too: they change the allocation, now and then for the
better.
"""

from typing import NamedTuple

import numpy as np

from ...model.compiled import inner_kernel, subroutine
from ...model.program import AIRTIME, DEADLINE, DEGRADATION, HIGH, SERVICE, VALUE, slowdown
from ...model.ranking import rank_descending
from ...model.walk import can_gain
from .relief import ROUNDING, Waiting, gather, relief

MAX_EXACT_USERS = 16
_CELLS = 64  # the range of solo times is halved down to this many parts
_PRICES_TRIED = 5


class Search(NamedTuple):
    scores: np.ndarray
    sums: np.ndarray  # of the highest 0, 1, 2... scores
    order: np.ndarray
    picks: np.ndarray  # the ranks of the users in the set being built
    tried: np.ndarray  # for each set, the last frame and size at which it was tried


def new_search(num_users: int) -> Search:
    floats, indices = np.zeros((2, num_users + 1)), np.empty((2, num_users + 1), np.uint32)
    return Search(floats[0], floats[1], indices[0], indices[1], np.zeros(2**num_users, np.int64))


@inner_kernel
def make_exact(
    terms: np.ndarray,
    shared: np.ndarray,
    rows: np.ndarray,
    schedules: np.ndarray,
    reliefs: np.ndarray,
    waiting: Waiting,
    search: Search,
) -> None:
    """Replace each schedule, whose relief is given, by the best one. Skips crowded frames."""
    stamp, most_users = 0, len(search.scores) - 1
    for item, row in enumerate(rows):
        degradation, deadline = shared[DEGRADATION, row], shared[DEADLINE, row]
        count, best, longest = gather(terms, row, deadline, waiting), reliefs[item], 0.0
        if not 0 < count <= most_users:
            continue
        for user in range(count):
            longest = max(longest, waiting.terms[HIGH, 0, user] / waiting.terms[SERVICE, 0, user])
        idle = most_users - count if degradation > 0 else 0
        for size in range(1, count + idle + 1):
            slow, stamp = slowdown(degradation, size), stamp + 1
            cell, first, width = min(longest, deadline / slow) / _CELLS, 0, _CELLS
            while first < _CELLS and cell > 0:
                seconds, x = deadline - slow * cell * first, cell * (first + width)
                bound, rent = _bound(waiting, count, min(size, count), x, seconds, best, search)
                if bound > best * ROUNDING and width > 1:
                    width //= 2
                    continue
                for served in range(max(size - idle, 1), min(size, count) + 1):
                    best, members = _try_sets(
                        waiting, count, served, slow, deadline, rent, best, stamp, search
                    )
                    if members:
                        _write(terms, row, members, size - served, schedules[item])
                first += width
                width = first & -first


@subroutine
def _bound(
    waiting: Waiting, count: int, size: int, x: float, seconds: float, best: float, search: Search
) -> tuple[float, float]:
    """A bound on the relief, and the part of it that pays for the seconds. Fills the scores.

    The bound is convex in the price, so the next price is where two tangents cross.
    """
    terms, scores, order, sums = waiting.terms, search.scores, search.order, search.sums
    airtimes, price, bound, rent = waiting.bits, 0.0, 0.0, 0.0
    fall_at, fall, rise_at, rise = 0.0, 0.0, 0.0, seconds
    for _ in range(_PRICES_TRIED):
        for user in range(count):
            weight, airtime = terms[VALUE, 0, user], terms[AIRTIME, 0, user]
            most = min(terms[HIGH, 0, user], terms[SERVICE, 0, user] * x)
            urgent = min(most, waiting.urgent[user]) * (2 * weight > price * airtime)
            bits = most if weight > price * airtime else urgent
            airtimes[user] = airtime * bits
            scores[user] = weight * (bits + urgent) - price * airtimes[user]
        rank_descending(scores, count, order, count)
        slope, rent = seconds, price * seconds
        for rank in range(count):
            sums[rank + 1] = sums[rank] + scores[order[rank]]
            slope -= airtimes[order[rank]] * (rank < size)
        bound = sums[size] + rent
        if bound <= best * ROUNDING or (slope >= 0 and price == 0):
            break
        if slope < 0:
            fall_at, fall = bound - price * slope, slope
        else:
            rise_at, rise = bound - price * slope, slope
        price = max((fall_at - rise_at) / (rise - fall), 0.0)
    return bound, rent


@subroutine
def _try_sets(
    waiting: Waiting,
    count: int,
    size: int,
    slow: float,
    deadline: float,
    rent: float,
    best: float,
    stamp: int,
    search: Search,
) -> tuple[float, int]:
    """Try the sets whose scores could beat `best`. Return the best, and a new set as bits or 0."""
    picks, order, sums = search.picks, search.order, search.sums
    depth, rank, score, members, winner = 0, 0, rent, 0, 0
    while True:
        end = rank + size - depth
        if end <= count and score + sums[end] - sums[rank] > best * ROUNDING:
            if depth < size:
                score, members = score + search.scores[order[rank]], members | 1 << order[rank]
                picks[depth], depth, rank = rank, depth + 1, rank + 1
                continue
            if search.tried[members] != stamp:
                search.tried[members] = stamp
                for user in range(count):
                    waiting.chosen[user] = members >> user & 1
                value = relief(waiting, count, slow, deadline)
                if value > best * ROUNDING:
                    best, winner = value, members
        if not depth:
            return best, winner
        depth -= 1
        user, rank = order[picks[depth]], picks[depth] + 1
        score, members = score - search.scores[user], members ^ 1 << user


@subroutine
def _write(terms: np.ndarray, row: int, members: int, idle: int, schedule: np.ndarray) -> None:
    """The schedule of those `members` of the waiting users, and of `idle` others."""
    for user in range(len(schedule)):
        if can_gain(terms, row, user):
            schedule[user], members = members & 1, members >> 1
        else:
            schedule[user], idle = idle > 0, idle - 1
