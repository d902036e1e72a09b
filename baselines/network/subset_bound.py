"""A proved upper bound on the servers' subproblem of the Lagrangian relaxation in `pricing.py`.

The value of a set is its rate minus the prices (Lagrange multipliers) of its users. A branch and
bound finds the highest value, or an upper bound on it.

For a set S of n users let F(R) = sum over S of max(gain - R time, 0) - R slow[n]. It is convex in
R, and 0 at the set's rate. So if that rate lies between `low` and `high`, then for any x >= 0

    rate - prices(S)  <=  the larger, for R = low and R = high, of  R + x F(R) - prices(S).

The right side is a sum over users minus a cost that depends on n, so the best prefix of the sorted
users maximises it over all sets. Each set and R give a line in x, and the search looks for the x
where the highest line is lowest. If that is above the incumbent (the best set found so far), it
branches: it splits the range of rates, or fixes a user in or out.
"""

from typing import NamedTuple

import numpy as np

from ...model.compiled import inner_kernel, subroutine
from ...model.ranking import rank_descending
from .servers import offloading_sums

_FREE, _IN, _OUT = range(3)
_RISING, _FALLING, _NEWEST = range(3)  # lines, each with its set
_LINES_PER_NODE = 8
_NARROW = 0.8  # with low above this share of high, fixing users helps more than splitting
_ROUNDING = 1e-13
_MAX_DEPTH = 96
_EXTRA_BUDGETS = 19  # after this many further node budgets, the margin prunes every node


class Scratch(NamedTuple):
    boxes: np.ndarray  # the stack of open nodes: low, high, x and the parent's bound
    states: np.ndarray  # and for each of them, who is free, in or out
    terms: np.ndarray  # gain, time and price of the users that could be in the best set
    profits: np.ndarray
    lists: np.ndarray  # those users; positions with a profit; their order
    members: np.ndarray  # of the sets of the three lines, and of one more
    flags: np.ndarray


def new_scratch(num_users: int) -> Scratch:
    return Scratch(
        np.empty((_MAX_DEPTH, 4)),
        np.empty((_MAX_DEPTH, num_users), np.int8),
        np.empty((3, num_users)),
        np.empty(num_users + 1),
        np.empty((3, num_users + 1), np.uint32),
        np.empty((3, num_users + 1), np.uint32),
        np.zeros(num_users, np.int8),
    )


@inner_kernel
def bound_sets(
    gain: np.ndarray,
    time: np.ndarray,
    slow: np.ndarray,
    prices: np.ndarray,
    best_rates: np.ndarray,
    sets: np.ndarray,
    node_budget: int,
    scratch: Scratch,
) -> float:
    """The sum over rows of an upper bound on the value of any set.

    The bound is exact where `node_budget` nodes are enough. After those, the search prunes with an
    ever wider margin over the incumbent, which ends it within 20 times as many nodes. `best_rates`
    is each row's optimum without prices. Any better set that is found is written to `sets`.
    """
    total = 0.0
    terms, users, members = scratch.terms, scratch.lists[0], scratch.members[0]
    for row in range(len(sets)):
        count, size, paid, negative_prices = 0, 0, 0.0, 0.0
        for user in range(sets.shape[1]):
            price = prices[row, user]
            if sets[row, user]:
                members[size], size, paid = user, size + 1, paid + price
            if price * (1.0 + time[row, user]) < gain[row, user]:  # else it never earns its price
                terms[0, count], terms[1, count] = gain[row, user], time[row, user]
                terms[2, count], users[count] = price, user
                count, negative_prices = count + 1, negative_prices - min(price, 0.0)
        sums = offloading_sums(gain[row], time[row], members, size, slow[row, size])
        busy = slow[row, size] + sums[1]
        value, box = sums[0] / busy - paid, scratch.boxes[0]
        box[0], box[1] = min(max(value - negative_prices, 0.0), best_rates[row]), best_rates[row]
        box[2], box[3] = max(1.0 / busy, 1e-3), best_rates[row] + negative_prices
        total += _search(slow[row], count, value, sets[row], node_budget, scratch)
    return total


@subroutine
def _search(
    slow: np.ndarray,
    count: int,
    best: float,
    chosen: np.ndarray,
    node_budget: int,
    scratch: Scratch,
) -> float:
    """Search depth first from boxes[0]. Returns the highest bound of the closed nodes.

    The result is at least the incumbent's value.
    """
    boxes, states, terms, members = scratch.boxes, scratch.states, scratch.terms, scratch.members
    for user in range(count):
        states[0, user] = _FREE
    top, nodes, closed_bound, most = 0, 0, best, boxes[0, 3]
    while top >= 0:
        low, high, x, bound = boxes[top, 0], boxes[top, 1], boxes[top, 2], boxes[top, 3]
        nodes += 1
        margin = most * (
            _ROUNDING + (max(nodes - node_budget, 0) / (_EXTRA_BUDGETS * node_budget)) ** 4
        )
        rise_at = rise = fall_at = fall = 0.0
        rise_size = fall_size = -1
        for _ in range(_LINES_PER_NODE):
            if bound <= best + margin:
                break
            height = -np.inf
            for end in range(2):
                rate = high if end else low
                at_zero, slope, size = _highest_line(slow, count, states[top], rate, x, scratch)
                if not at_zero + x * slope > height:
                    continue
                height, newest = at_zero + x * slope, members[_NEWEST]
                kept = members[_RISING if slope > 0 else _FALLING]
                if slope > 0:
                    rise_at, rise, rise_size = at_zero, slope, size
                else:
                    fall_at, fall, fall_size = at_zero, slope, size
                for place in range(size):
                    kept[place] = newest[place]
                if height > best:
                    sums = offloading_sums(terms[0], terms[1], newest, size, slow[size])
                    value = sums[0] / (slow[size] + sums[1]) + at_zero - rate
                    if value > best + most * _ROUNDING:
                        best = value
                        for user in range(len(chosen)):
                            chosen[user] = False
                        for place in range(size):
                            chosen[scratch.lists[0, newest[place]]] = True
            bound = min(bound, height)
            if rise_size < 0 or fall_size < 0:
                x *= 1.5 if rise_size < 0 else 0.6
                continue
            x = max((fall_at - rise_at) / (rise - fall), 0.0)
            lowest = rise_at + x * rise
            if lowest > best + margin and lowest - best > 0.5 * (bound - best):
                break

        if bound <= best + margin or top + 1 == _MAX_DEPTH:
            closed_bound, top = max(closed_bound, bound), top - 1
            continue
        for user in range(count):
            states[top + 1, user] = states[top, user]
        for child in (top, top + 1):
            boxes[child, 0], boxes[child, 1], boxes[child, 2], boxes[child, 3] = low, high, x, bound
        user = -1
        if low >= _NARROW * high - most * _ROUNDING and rise_size >= 0 and fall_size >= 0:
            user = _branching_user(rise_size, fall_size, scratch)
        if user >= 0:
            states[top, user], states[top + 1, user] = _OUT, _IN
        else:
            boxes[top, 1] = boxes[top + 1, 0] = 0.5 * (low + high)
        top += 1
    return max(closed_bound, best)


@subroutine
def _highest_line(
    slow: np.ndarray, count: int, state: np.ndarray, rate: float, x: float, scratch: Scratch
) -> tuple[float, float, int]:
    """The set with the highest R + x F(R) - prices: that value at x = 0, F(R), and its size."""
    gain, time, prices = scratch.terms[0], scratch.terms[1], scratch.terms[2]
    profits, gaining, order = scratch.profits, scratch.lists[1], scratch.lists[2]
    members, size, gainers = scratch.members[_NEWEST], 0, 0
    for user in range(count):
        profit = x * max(gain[user] - rate * time[user], 0.0) - prices[user]
        members[size], gaining[gainers], profits[gainers] = user, user, profit
        size += state[user] == _IN
        gainers += (state[user] == _FREE) & (profit > 0)
    rank_descending(profits, gainers, order, gainers)
    fixed, lead = size, 0.0  # the present prefix's value minus the best one's
    for rank in range(gainers):
        place = fixed + rank
        members[place] = gaining[order[rank]]
        lead += profits[order[rank]] - x * rate * (slow[place + 1] - slow[place])
        if lead > 0:
            size, lead = place + 1, 0.0
    at_zero, slope = rate, -rate * slow[size]
    for place in range(size):
        user = members[place]
        at_zero, slope = at_zero - prices[user], slope + max(gain[user] - rate * time[user], 0.0)
    return at_zero, slope, size


@subroutine
def _branching_user(rise_size: int, fall_size: int, scratch: Scratch) -> int:
    """The user with the most gain that is in just one of the two lines' sets, or -1."""
    flags, gain, best = scratch.flags, scratch.terms[0], -1
    for line, size in ((0, rise_size), (1, fall_size)):
        for place in range(size):
            flags[scratch.members[line, place]] ^= 1
    for user in range(len(flags)):
        if flags[user] and (best < 0 or gain[user] > gain[best]):
            best = user
        flags[user] = 0
    return best
