"""The exact optimum of (P1), by Dinkelbach's method."""

from collections.abc import Callable

import numpy as np

from ..model.checks import check_size
from ..model.compiled import inner_kernel, kernel
from ..model.frame import Frame
from ..model.program import AIRTIME, DEGRADATION, SERVICE, VALUE
from ..model.ranking import rank_descending
from ..model.rate import PRICE_MARGIN
from ..model.sharing import slowdown
from ..model.threads import run_batch
from ..problems import RATE
from .dinkelbach_step import Buckets, best_prefix, new_buckets

MAX_DINKELBACH_USERS = 5_000
_MANY_USERS = 64  # with this many or more, samples of the users are solved first
_SAMPLE_DIVISORS = (64, 8, 1)  # the first 1/64 of the users, the first 1/8, and then all
_SURELY_BELOW = 0.999  # a factor on a rate, since the rate may have been rounded up

# Rows of the table that `_all_sizes` keeps, with a column for each number n of VMs. The step to n
# is the slowdown of n VMs minus that of n - 1.
_SLOWDOWN, _LARGEST_STEP_SO_FAR = range(2)


def dinkelbach(frame: Frame) -> np.ndarray:
    """The schedule of the highest weighted rate, by the paper's Algorithm 1 as printed.

    It runs one Dinkelbach iteration for each set size. `optimal_rate` finds the same, faster.

    Args:
        frame: one frame or a batch, of shape (..., K), with at most 5,000 users.

    Returns:
        The schedule, booleans of the frame's shape.
    """
    check_size("dinkelbach", frame.num_users, MAX_DINKELBACH_USERS, "optimal_rate")
    return _schedule(_each_size, frame, 20 * frame.num_users)


def optimal_rate(frame: Frame) -> np.ndarray:
    """The schedule of the highest weighted rate: the exact optimum, at any number of users.

    It solves (P1) by one Dinkelbach iteration over all set sizes at once.

    Args:
        frame: one frame or a batch, of shape (..., K).

    Returns:
        The schedule, booleans of the frame's shape.
    """
    return _schedule(_all_sizes, frame, 20)


def _schedule(search: Callable[..., None], frame: Frame, nanoseconds_per_user: int) -> np.ndarray:
    program = RATE.program_of(frame)
    schedules = np.zeros(program.terms.shape[1:], np.bool_)
    rows = np.arange(len(schedules))
    run_batch(search, program.arrays, (rows, schedules), nanoseconds_per_user * schedules.size)
    return schedules.reshape(frame.shape)


@inner_kernel
def _fill_revenues(terms: np.ndarray, row: int, rate: float, revenues: np.ndarray) -> None:
    """Fill `revenues` with r (w - R u), the per-user revenue of (23)."""
    price = rate * PRICE_MARGIN
    for user in range(len(revenues)):
        net = terms[VALUE, row, user] - price * terms[AIRTIME, row, user]
        usable = terms[AIRTIME, row, user] < np.inf
        revenues[user] = terms[SERVICE, row, user] * net if usable else -np.inf


@inner_kernel
def _rate_of(terms: np.ndarray, row: int, order: np.ndarray, size: int, slow: float) -> float:
    """The weighted rate (14) of the users order[:size]."""
    gain, time = 0.0, slow
    for rank in range(size):
        service = terms[SERVICE, row, order[rank]]
        gain += service * terms[VALUE, row, order[rank]]
        time += service * terms[AIRTIME, row, order[rank]]
    return gain / time


@inner_kernel
def _choose(schedule: np.ndarray, order: np.ndarray, size: int) -> None:
    for user in range(len(schedule)):
        schedule[user] = False
    for rank in range(size):
        schedule[order[rank]] = True


@kernel
def _each_size(
    terms: np.ndarray,
    shared: np.ndarray,
    curve: np.ndarray,
    rows: np.ndarray,
    schedules: np.ndarray,
) -> None:
    num_users = terms.shape[2]
    revenues, order = np.empty(num_users), np.empty(num_users, np.uint32)
    for item in range(len(rows)):
        row, best_rate = rows[item], 0.0
        for size in range(1, num_users + 1):
            slow, rate = slowdown(curve, shared[DEGRADATION, row], size), 0.0
            while True:
                _fill_revenues(terms, row, rate, revenues)
                rank_descending(revenues, num_users, order, size)  # (26)
                new_rate = _rate_of(terms, row, order, size, slow)  # (27)
                if not new_rate > rate:  # g(R) = 0
                    break
                rate = new_rate
                if rate > best_rate:  # (28)
                    best_rate = rate
                    _choose(schedules[item], order, size)


@kernel
def _all_sizes(
    terms: np.ndarray,
    shared: np.ndarray,
    curve: np.ndarray,
    rows: np.ndarray,
    schedules: np.ndarray,
) -> None:
    num_users = terms.shape[2]
    revenues, order = np.empty(num_users), np.empty(num_users + 1, np.uint32)
    buckets = new_buckets(num_users)
    candidates, users = np.empty((3, 1, num_users)), np.empty(num_users, np.uint32)
    chosen = np.empty(num_users, np.bool_)
    table, tabulated = np.empty((2, num_users + 1)), -1.0
    for item in range(len(rows)):
        row = rows[item]
        if shared[DEGRADATION, row] != tabulated:
            tabulated = shared[DEGRADATION, row]
            _tabulate(curve, tabulated, table)

        rate = _first_guess(terms, row, float(table[_SLOWDOWN, num_users]))
        if num_users < _MANY_USERS:
            _iterate(terms, row, rate, table, revenues, order, buckets, schedules[item])
            continue
        # The best rate of the first users is a cheap lower bound, which rules out many others.
        count = 0
        for divisor in _SAMPLE_DIVISORS:
            count = _copy_candidates(terms, row, num_users // divisor, rate, candidates, users)
            found = _iterate(candidates, 0, rate, table, revenues, order, buckets, chosen[:count])
            rate = max(rate, found)
        for place in range(count):
            schedules[item, users[place]] = chosen[place]


@inner_kernel
def _copy_candidates(
    terms: np.ndarray, row: int, first: int, rate: float, candidates: np.ndarray, users: np.ndarray
) -> int:
    """Of the `first` users, copy those who may meet (15) at this rate. Returns how many do."""
    count = 0
    for user in range(first):
        users[count] = user
        for term in (VALUE, AIRTIME, SERVICE):
            candidates[term, 0, count] = terms[term, row, user]
        count += terms[VALUE, row, user] > _SURELY_BELOW * rate * terms[AIRTIME, row, user]
    return count


@inner_kernel
def _iterate(
    terms: np.ndarray,
    row: int,
    rate: float,
    table: np.ndarray,
    revenues: np.ndarray,
    order: np.ndarray,
    buckets: Buckets,
    schedule: np.ndarray,
) -> float:
    """Dinkelbach's method from this guess, on as many users as `schedule` has. Returns its rate."""
    best_rate, own = 0.0, revenues[: len(schedule)]
    _choose(schedule, order, 0)
    while len(schedule):
        _fill_revenues(terms, row, rate, own)
        if best_rate > 0 and _still_best(schedule, own, rate, table):
            break
        size = best_prefix(own, rate, table[_SLOWDOWN], order, buckets)
        new_rate = _rate_of(terms, row, order, size, table[_SLOWDOWN, size])
        if not new_rate > best_rate:
            break
        _choose(schedule, order, size)
        rate = best_rate = new_rate
    return best_rate


@inner_kernel
def _tabulate(curve: np.ndarray, degradation: float, table: np.ndarray) -> None:
    slow, largest = table[_SLOWDOWN], table[_LARGEST_STEP_SO_FAR]
    slow[0], largest[0] = 1.0, 0.0
    for size in range(1, len(slow)):
        if slow[size - 1] == np.inf:
            slow[size] = largest[size] = np.inf
        else:
            slow[size] = slowdown(curve, degradation, size)
            largest[size] = max(largest[size - 1], slow[size] - slow[size - 1])


@inner_kernel
def _still_best(schedule: np.ndarray, revenues: np.ndarray, rate: float, table: np.ndarray) -> bool:
    """Whether the best set at a lower rate is surely the best at this rate, with no sorting.

    A superset cannot become better, since it takes more time, and the price of time has risen.
    """
    size, weakest_in, strongest_out = 0, np.inf, -np.inf
    for user in range(len(schedule)):
        size += schedule[user]
        weakest_in = min(weakest_in, revenues[user] if schedule[user] else np.inf)
        strongest_out = max(strongest_out, -np.inf if schedule[user] else revenues[user])
    pays = size == 1 or weakest_in > rate * table[_LARGEST_STEP_SO_FAR, size]
    return pays and strongest_out <= weakest_in


@inner_kernel
def _first_guess(terms: np.ndarray, row: int, slow: float) -> float:
    """A lower bound on the optimal rate: the rate of all users, or of the best one alone."""
    gain, time, lone_gain, lone_time = 0.0, slow, 0.0, 1.0
    for user in range(terms.shape[2]):
        user_gain = terms[SERVICE, row, user] * terms[VALUE, row, user]
        user_time = terms[SERVICE, row, user] * terms[AIRTIME, row, user]
        gain, time = gain + user_gain, time + user_time
        better = user_gain * lone_time > lone_gain * (1.0 + user_time)
        lone_gain = user_gain if better else lone_gain
        lone_time = 1.0 + user_time if better else lone_time
    alone = lone_gain / lone_time
    return gain / time if gain / time > alone else alone
