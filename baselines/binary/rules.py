"""The greedy rule for both binary problems."""

import numpy as np

from ...model.checks import check_size
from ...model.compiled import inner_kernel, subroutine
from ...model.frame import Frame
from ...model.program import DEGRADATION, Program
from ...model.sharing import slowdown
from ...model.threads import run_batch
from ...model.walk import total_time
from ..delay.rules import MAX_RULE_USERS
from .knapsack import (
    LINK,
    LOCAL,
    MAX_DELAY,
    SOLO,
    TIME_COST,
    cost_of_set,
    delay_knapsack,
    energy_knapsack,
    gain_of,
    must_offload,
)


def greedy_energy_binary(frame: Frame) -> np.ndarray:
    """Take those who must offload, and add the user who saves the most energy, while one fits.

    Args:
        frame: one frame or a batch, with the task fields, of shape (..., K), with at most 2,000
            users.

    Returns:
        The schedule, booleans of the frame's shape. On an infeasible frame, the users who must
        offload.
    """
    check_size("greedy_energy_binary", frame.num_users, MAX_RULE_USERS, "optimal_energy_binary")
    return _greedy(energy_knapsack(frame)).reshape(frame.shape)


def greedy_delay_binary(frame: Frame) -> np.ndarray:
    """Add the user whose whole task lowers the cost most, for as long as one does.

    Args:
        frame: one frame or a batch, with the task fields, of shape (..., K), with at most 2,000
            users.

    Returns:
        The schedule, booleans of the frame's shape.
    """
    check_size("greedy_delay_binary", frame.num_users, MAX_RULE_USERS, "optimal_delay_binary")
    return _greedy(delay_knapsack(frame)).reshape(frame.shape)


def _greedy(knapsack: Program) -> np.ndarray:
    schedules = must_offload(knapsack)
    batched = np.arange(len(schedules)), schedules
    run_batch(_add_greedily, knapsack.arrays, batched, 50 * schedules.size)
    return schedules


@inner_kernel
def _add_greedily(
    terms: np.ndarray,
    shared: np.ndarray,
    curve: np.ndarray,
    rows: np.ndarray,
    schedules: np.ndarray,
) -> None:
    for item, row in enumerate(rows):
        schedule = schedules[item]
        cost = cost_of_set(terms, shared, curve, row, schedule)
        while True:
            user = _best_to_add(terms, shared, curve, row, schedule)
            if user < 0:
                break
            schedule[user] = True
            previous, cost = cost, cost_of_set(terms, shared, curve, row, schedule)
            if not cost < previous:
                schedule[user] = False
                break


@subroutine
def _best_to_add(
    terms: np.ndarray, shared: np.ndarray, curve: np.ndarray, row: int, schedule: np.ndarray
) -> int:
    """The user with whom the set would cost least, or -1 if no further user is done in time."""
    size, link, solo, longest_local, next_local = 0, 0.0, 0.0, 0.0, 0.0
    for user in range(len(schedule)):
        if schedule[user]:
            size, link = size + 1, link + terms[LINK, row, user]
            solo = max(solo, terms[SOLO, row, user])
        else:
            next_local = max(next_local, min(longest_local, terms[LOCAL, row, user]))
            longest_local = max(longest_local, terms[LOCAL, row, user])
    slow = slowdown(curve, shared[DEGRADATION, row], size + 1)
    best, least_cost = -1, np.inf
    for user in range(len(schedule)):
        time = total_time(link + terms[LINK, row, user], max(solo, terms[SOLO, row, user]), slow)
        time = max(time, next_local if terms[LOCAL, row, user] == longest_local else longest_local)
        cost = shared[TIME_COST, row] * time - gain_of(terms, row, user)
        if not schedule[user] and time <= shared[MAX_DELAY, row] and cost < least_cost:
            best, least_cost = user, cost
    return best
