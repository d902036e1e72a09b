"""The exact optimum of (P1), by Dinkelbach's method."""

from collections.abc import Callable

import numpy as np

from ..model.checks import check_size
from ..model.compiled import inner_kernel, kernel
from ..model.frame import Frame
from ..model.program import AIRTIME, DEGRADATION, SERVICE, VALUE, slowdown
from ..model.ranking import rank_descending
from ..model.rate import PRICE_MARGIN
from ..model.threads import run_batch
from ..problems import RATE

MAX_DINKELBACH_USERS = 5_000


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
    run_batch(search, program, (rows, schedules), nanoseconds_per_user * schedules.size)
    return schedules.reshape(frame.shape)


@inner_kernel
def _fill_revenues(terms: np.ndarray, row: int, rate: float, revenues: np.ndarray) -> None:
    """r (w - R u), the per-user revenue of (23)."""
    price = rate * PRICE_MARGIN
    for user in range(len(revenues)):
        net = terms[VALUE, row, user] - price * terms[AIRTIME, row, user]
        usable = terms[AIRTIME, row, user] < np.inf
        revenues[user] = terms[SERVICE, row, user] * net if usable else -np.inf


@inner_kernel
def _rate_of(terms: np.ndarray, row: int, order: np.ndarray, size: int, slow: float) -> float:
    """(14) for the users order[:size]."""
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
    terms: np.ndarray, shared: np.ndarray, rows: np.ndarray, schedules: np.ndarray
) -> None:
    num_users = terms.shape[2]
    revenues, order = np.empty(num_users), np.empty(num_users, np.uint32)
    for item in range(len(rows)):
        row, best_rate = rows[item], 0.0
        for size in range(1, num_users + 1):
            slow, rate = slowdown(shared[DEGRADATION, row], size), 0.0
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
    terms: np.ndarray, shared: np.ndarray, rows: np.ndarray, schedules: np.ndarray
) -> None:
    """For a given R, revenues fall with rank and each VM costs more than the last.

    So the best set is the prefix that ends where a revenue no longer pays for its VM.
    """
    num_users = terms.shape[2]
    revenues, order = np.empty(num_users), np.empty(num_users, np.uint32)
    slowdowns, tabulated = np.empty(num_users + 1), -1.0
    for item in range(len(rows)):
        row = rows[item]
        degradation = shared[DEGRADATION, row]
        if degradation != tabulated:
            tabulated = degradation
            slowdowns[:] = np.inf
            for size in range(num_users + 1):
                slowdowns[size] = slowdown(degradation, size)
                if slowdowns[size] == np.inf:
                    break

        rate, best_rate = _first_guess(terms, row, float(slowdowns[num_users])), 0.0
        while True:
            _fill_revenues(terms, row, rate, revenues)
            vm_cost = rate * degradation
            if best_rate > 0 and _still_best(schedules[item], revenues, vm_cost, slowdowns):
                break
            most = _largest_size(revenues, vm_cost, slowdowns)
            rank_descending(revenues, num_users, order, most)
            size = 1
            for rank in range(1, most):
                size += revenues[order[rank]] > vm_cost * slowdowns[rank]
            new_rate = _rate_of(terms, row, order, size, slowdowns[size])
            if not new_rate > best_rate:
                break
            _choose(schedules[item], order, size)
            rate = best_rate = new_rate


@inner_kernel
def _still_best(
    schedule: np.ndarray, revenues: np.ndarray, vm_cost: float, slowdowns: np.ndarray
) -> bool:
    """Whether sorting would give this set again. It spares the last pass."""
    size, weakest_in, strongest_out = 0, np.inf, -np.inf
    for user in range(len(schedule)):
        size += schedule[user]
        weakest_in = min(weakest_in, revenues[user] if schedule[user] else np.inf)
        strongest_out = max(strongest_out, -np.inf if schedule[user] else revenues[user])
    pays = size == 1 or weakest_in > vm_cost * slowdowns[size - 1]
    return pays and strongest_out <= min(weakest_in, vm_cost * slowdowns[size])


@inner_kernel
def _first_guess(terms: np.ndarray, row: int, slow: float) -> float:
    """A rate that can be reached: that of all users, or of the best one alone."""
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


@inner_kernel
def _largest_size(revenues: np.ndarray, vm_cost: float, slowdowns: np.ndarray) -> int:
    """The size past which not even the best revenue pays for a VM. It limits the sorting."""
    best = revenues[0]
    for user in range(1, len(revenues)):
        best = max(best, revenues[user])
    size = 1
    while size < len(revenues) and best > vm_cost * slowdowns[size]:
        size += 1
    return size
