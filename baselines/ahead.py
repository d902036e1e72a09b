"""`look_ahead`, the queue env's rule to beat: local search, and exact search if few users wait.

The look-ahead cost is the sum of w (backlog + max(0, backlog - r T / 2)). A set's *saving* is how
much it lowers that cost. Serving l bits of a user saves w (l + min(l, urgent)), where `urgent` is
the part of the backlog above r T / 2. The bits l are the env's own allocation.

The exact search finds the largest saving by trying all sets that an upper bound cannot prune. Take
a set size and a range of solo times x = t_e / slowdown. Each VM then serves at most r x bits, and
the radio has at most T - t_e seconds. With a Lagrange multiplier (`price`) on those seconds, each
user has a profit of its own, and a set's saving is at most its users' profits plus the price times
the seconds. So only sets with high profits are tried. Idle VMs are tried too: they change the
allocation, now and then for the better.
"""

from typing import NamedTuple

import numpy as np

from ..model.checks import check_size
from ..model.compiled import inner_kernel, subroutine
from ..model.frame import Frame
from ..model.program import AIRTIME, DEADLINE, DEGRADATION, HIGH, SERVICE, VALUE
from ..model.ranking import rank_descending
from ..model.sharing import slowdown
from ..model.threads import run_batch
from ..model.walk import Scratch, can_gain, walk
from ..problems import QUEUE

MAX_LOOK_AHEAD_USERS = 2_000
_MAX_PASSES = 30
_SHORTLIST = 10  # swaps are tried among this many users in the set, and as many outside
ROUNDING = 1.0 + 1e-12  # a set must beat another by this factor
MAX_EXACT_USERS = 16
_INTERVALS = 64  # the range of solo times is halved down to this many parts
_PRICES_TRIED = 5


class Waiting(NamedTuple):
    """The users of one frame that can be served, moved to the front, and scratch arrays."""

    terms: np.ndarray  # a program with one row
    urgent: np.ndarray  # bit
    users: np.ndarray  # each one's index in the frame
    chosen: np.ndarray  # the set being tried
    bits: np.ndarray
    scratch: Scratch


def look_ahead(frame: Frame) -> np.ndarray:
    """The set that leaves the least weighted backlog, counting twice the bits that will wait again.

    That is the least sum of w (backlog + max(0, backlog - r T / 2)), with each user's backlog after
    the env has served the set. The second term is what the user's VM could not clear in half of the
    next frame.

    Up to 16 users the result is as good as the best of all sets. Beyond, it comes from a local
    search, which docs/baselines.md compares with the exact one.

    Args:
        frame: one frame or a batch, with `backlog`, of shape (..., K), and at most 2,000 users.

    Returns:
        The schedule, booleans of the frame's shape.
    """
    program = QUEUE.program_of(frame)
    check_size("look_ahead", frame.num_users, MAX_LOOK_AHEAD_USERS, "offload_backlogged")
    schedules = np.zeros(program.terms.shape[1:], np.bool_)
    batched = (np.arange(len(schedules)), schedules)
    run_batch(_search, program.arrays, batched, 200 * frame.num_users * schedules.size)
    return schedules.reshape(frame.shape)


class _Lists(NamedTuple):
    keys: np.ndarray  # (2, K)
    orders: np.ndarray  # (3, K)


def _search(
    terms: np.ndarray,
    shared: np.ndarray,
    curve: np.ndarray,
    rows: np.ndarray,
    schedules: np.ndarray,
) -> None:
    num_users = terms.shape[2]
    waiting, savings = new_waiting(len(terms), num_users), np.empty(len(rows))
    lists = _Lists(np.empty((2, num_users)), np.empty((3, num_users), np.uint32))
    _search_locally(terms, shared, curve, rows, schedules, savings, waiting, lists)
    search = new_search(min(num_users, MAX_EXACT_USERS))
    make_exact(terms, shared, curve, rows, schedules, savings, waiting, search)


@inner_kernel
def _search_locally(
    terms: np.ndarray,
    shared: np.ndarray,
    curve: np.ndarray,
    rows: np.ndarray,
    schedules: np.ndarray,
    savings: np.ndarray,
    waiting: Waiting,
    lists: _Lists,
) -> None:
    for item, row in enumerate(rows):
        degradation, deadline = shared[DEGRADATION, row], shared[DEADLINE, row]
        count = gather(terms, row, deadline, waiting)
        _rank_by_saving_alone(waiting, count, deadline, lists)
        savings[item] = _hill_climb(waiting, count, curve, degradation, deadline, lists)
        for user in range(count):
            schedules[item, waiting.users[user]] = waiting.chosen[user]


@subroutine
def _rank_by_saving_alone(waiting: Waiting, count: int, deadline: float, lists: _Lists) -> None:
    terms, keys = waiting.terms, lists.keys[0]
    for user in range(count):
        time_per_bit = terms[AIRTIME, 0, user] + 1.0 / terms[SERVICE, 0, user]
        served = min(terms[HIGH, 0, user], deadline / time_per_bit)
        keys[user] = terms[VALUE, 0, user] * (served + min(served, waiting.urgent[user]))
    rank_descending(keys, count, lists.orders[0], count)


@subroutine
def _hill_climb(
    waiting: Waiting,
    count: int,
    curve: np.ndarray,
    degradation: float,
    deadline: float,
    lists: _Lists,
) -> float:
    """Local search from the empty set. Fills `waiting.chosen`, and returns its saving.

    It adds or drops one user at a time. When that no longer helps, it tries swaps between the users
    who came closest to being dropped and those who came closest to being added.
    """
    chosen, best, size = waiting.chosen, 0.0, 0
    if_dropped, if_added = lists.keys[0], lists.keys[1]
    ranked, weakest, strongest = lists.orders[0], lists.orders[1], lists.orders[2]
    for _ in range(_MAX_PASSES):
        before = best
        for user in ranked[:count]:
            chosen[user] = not chosen[user]
            new_size = size + 1 if chosen[user] else size - 1
            value = saving_of(waiting, count, slowdown(curve, degradation, new_size), deadline)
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
                value = saving_of(waiting, count, slowdown(curve, degradation, size), deadline)
                if value > best * ROUNDING:
                    best = value
                else:
                    chosen[leaving], chosen[joining] = True, False
        if best == before:
            break
    return best


def new_waiting(planes: int, num_users: int) -> Waiting:
    floats, indices = np.empty((4, num_users)), np.empty((3, num_users), np.uint32)
    scratch = floats[2], floats[3], indices[1], indices[2]
    terms, chosen = np.empty((planes, 1, num_users)), np.empty(num_users, np.bool_)
    return Waiting(terms, floats[0], indices[0], chosen, floats[1], scratch)


@subroutine
def gather(terms: np.ndarray, row: int, deadline: float, waiting: Waiting) -> int:
    """Fill `waiting` from a frame, with nobody chosen, and return how many users it contains."""
    count = 0
    for user in range(terms.shape[2]):
        if can_gain(terms, row, user):
            for plane in range(len(terms)):
                waiting.terms[plane, 0, count] = terms[plane, row, user]
            half_a_frame = 0.5 * deadline * terms[SERVICE, row, user]
            waiting.urgent[count] = max(terms[HIGH, row, user] - half_a_frame, 0.0)
            waiting.users[count], waiting.chosen[count] = user, False
            count += 1
    return count


@subroutine
def saving_of(waiting: Waiting, count: int, slow: float, deadline: float) -> float:
    """The saving of the set `waiting.chosen`, in weighted bits."""
    bits, total = waiting.bits, 0.0
    walk(waiting.terms, 0, slow, deadline, 0.0, waiting.chosen[:count], bits, waiting.scratch)
    for user in range(count):
        served = bits[user]
        total += waiting.terms[VALUE, 0, user] * (served + min(served, waiting.urgent[user]))
    return total


class Search(NamedTuple):
    profits: np.ndarray
    sums: np.ndarray  # of the highest 0, 1, 2... profits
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
    curve: np.ndarray,
    rows: np.ndarray,
    schedules: np.ndarray,
    savings: np.ndarray,
    waiting: Waiting,
    search: Search,
) -> None:
    """Replace each schedule, whose saving is given, by an optimal one.

    Frames in which more users wait than `search` has room for are skipped.
    """
    stamp, most_users = 0, len(search.profits) - 1
    for item, row in enumerate(rows):
        degradation, deadline = shared[DEGRADATION, row], shared[DEADLINE, row]
        count, best, longest = gather(terms, row, deadline, waiting), savings[item], 0.0
        if not 0 < count <= most_users:
            continue
        for user in range(count):
            longest = max(longest, waiting.terms[HIGH, 0, user] / waiting.terms[SERVICE, 0, user])
        idle = most_users - count if slowdown(curve, degradation, most_users) > 1 else 0
        for size in range(1, count + idle + 1):
            slow, stamp = slowdown(curve, degradation, size), stamp + 1
            interval, first, width = min(longest, deadline / slow) / _INTERVALS, 0, _INTERVALS
            while first < _INTERVALS and interval > 0:
                seconds, x = deadline - slow * interval * first, interval * (first + width)
                bound, price_term = _bound(
                    waiting, count, min(size, count), x, seconds, best, search
                )
                if bound > best * ROUNDING and width > 1:
                    width //= 2
                    continue
                for served in range(max(size - idle, 1), min(size, count) + 1):
                    best, members = _try_sets(
                        waiting, count, served, slow, deadline, price_term, best, stamp, search
                    )
                    if members:
                        _write(terms, row, members, size - served, schedules[item])
                first += width
                width = first & -first


@subroutine
def _bound(
    waiting: Waiting, count: int, size: int, x: float, seconds: float, best: float, search: Search
) -> tuple[float, float]:
    """An upper bound on the saving, and its term price * seconds. Fills `search.profits`.

    The bound is convex in the price, so the next price is where two tangents cross.
    """
    terms, profits, order, sums = waiting.terms, search.profits, search.order, search.sums
    airtimes, price, bound, price_term = waiting.bits, 0.0, 0.0, 0.0
    fall_at, fall, rise_at, rise = 0.0, 0.0, 0.0, seconds
    for _ in range(_PRICES_TRIED):
        for user in range(count):
            weight, airtime = terms[VALUE, 0, user], terms[AIRTIME, 0, user]
            most = min(terms[HIGH, 0, user], terms[SERVICE, 0, user] * x)
            urgent = min(most, waiting.urgent[user]) * (2 * weight > price * airtime)
            bits = most if weight > price * airtime else urgent
            airtimes[user] = airtime * bits
            profits[user] = weight * (bits + urgent) - price * airtimes[user]
        rank_descending(profits, count, order, count)
        slope, price_term = seconds, price * seconds
        for rank in range(count):
            sums[rank + 1] = sums[rank] + profits[order[rank]]
            slope -= airtimes[order[rank]] * (rank < size)
        bound = sums[size] + price_term
        if bound <= best * ROUNDING or (slope >= 0 and price == 0):
            break
        if slope < 0:
            fall_at, fall = bound - price * slope, slope
        else:
            rise_at, rise = bound - price * slope, slope
        price = max((fall_at - rise_at) / (rise - fall), 0.0)
    return bound, price_term


@subroutine
def _try_sets(
    waiting: Waiting,
    count: int,
    size: int,
    slow: float,
    deadline: float,
    price_term: float,
    best: float,
    stamp: int,
    search: Search,
) -> tuple[float, int]:
    """Try the sets whose profits could beat `best`.

    Returns the best saving, and its set as a bit mask, which is 0 if no set was better.
    """
    picks, order, sums = search.picks, search.order, search.sums
    depth, rank, profit, members, winner = 0, 0, price_term, 0, 0
    while True:
        end = rank + size - depth
        if end <= count and profit + sums[end] - sums[rank] > best * ROUNDING:
            if depth < size:
                profit, members = profit + search.profits[order[rank]], members | 1 << order[rank]
                picks[depth], depth, rank = rank, depth + 1, rank + 1
                continue
            if search.tried[members] != stamp:
                search.tried[members] = stamp
                for user in range(count):
                    waiting.chosen[user] = members >> user & 1
                value = saving_of(waiting, count, slow, deadline)
                if value > best * ROUNDING:
                    best, winner = value, members
        if not depth:
            return best, winner
        depth -= 1
        user, rank = order[picks[depth]], picks[depth] + 1
        profit, members = profit - search.profits[user], members ^ 1 << user


@subroutine
def _write(terms: np.ndarray, row: int, members: int, idle: int, schedule: np.ndarray) -> None:
    """Schedule the waiting users in the bit mask `members`, and `idle` of the other users."""
    for user in range(len(schedule)):
        if can_gain(terms, row, user):
            schedule[user], members = members & 1, members >> 1
        else:
            schedule[user], idle = idle > 0, idle - 1
