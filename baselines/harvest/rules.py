"""Rules for the wireless-powered problem. Each compares sets by their optimal allocation."""

import numpy as np

from ...model.checks import check_size
from ...model.compiled import kernel
from ...model.frame import Frame
from ...model.threads import run_batch
from ...problems import HARVEST
from ...problems.harvest.kernels import CHANNEL_GAIN, WEIGHT, solve_set

MAX_RULE_USERS = 1_000
_LEAST_IMPROVEMENT = 1 + 1e-13  # a smaller one is a rounding error


def coordinate_descent(frame: Frame) -> np.ndarray:
    """Start with nobody, and flip the user who raises the rate most, for as long as one does.

    DROO's authors compare with this method when there are more than 10 users.

    Args:
        frame: one frame or a batch, with `channel_gain`, of shape (..., K), with at most 1,000
            users.

    Returns:
        The schedule, booleans of the frame's shape.
    """
    check_size("coordinate_descent", frame.num_users, MAX_RULE_USERS, "optimal_harvest")
    program = HARVEST.program_of(frame)
    schedules = np.zeros(program.terms.shape[1:], np.bool_)
    batched = np.arange(len(schedules)), schedules
    run_batch(_descend, tuple(program), batched, 500 * frame.num_users * schedules.size)
    return schedules.reshape(frame.shape)


def best_prefix(frame: Frame) -> np.ndarray:
    """Sort the users by weight times squared channel gain, and offload the top n, for the best n.

    Args:
        frame: one frame or a batch, with `channel_gain`, of shape (..., K), with at most 1,000
            users.

    Returns:
        The schedule, booleans of the frame's shape.
    """
    check_size("best_prefix", frame.num_users, MAX_RULE_USERS, "optimal_harvest")
    program = HARVEST.program_of(frame)
    keys = program.terms[WEIGHT] * program.terms[CHANNEL_GAIN] ** 2
    orders, schedules = np.argsort(-keys, axis=-1, kind="stable"), np.zeros(keys.shape, np.bool_)
    batched = np.arange(len(schedules)), orders, schedules
    run_batch(_take_best_prefix, tuple(program), batched, 200 * frame.num_users * schedules.size)
    return schedules.reshape(frame.shape)


@kernel
def _descend(
    terms: np.ndarray, shared: np.ndarray, rows: np.ndarray, schedules: np.ndarray
) -> None:
    scratch = np.empty((2, terms.shape[2]))
    for item, row in enumerate(rows):
        schedule = schedules[item]
        best = solve_set(terms, shared, row, schedule, scratch[0], scratch[1])[0]
        while True:
            chosen, needed = -1, best * _LEAST_IMPROVEMENT
            for user in range(len(schedule)):
                schedule[user] = not schedule[user]
                rate = solve_set(terms, shared, row, schedule, scratch[0], scratch[1])[0]
                schedule[user] = not schedule[user]
                if rate > max(best, needed):
                    chosen, best = user, rate
            if chosen < 0:
                break
            schedule[chosen] = not schedule[chosen]


@kernel
def _take_best_prefix(
    terms: np.ndarray,
    shared: np.ndarray,
    rows: np.ndarray,
    orders: np.ndarray,
    schedules: np.ndarray,
) -> None:
    scratch = np.empty((2, terms.shape[2]))
    for item, row in enumerate(rows):
        schedule, order = schedules[item], orders[item]
        best, size = solve_set(terms, shared, row, schedule, scratch[0], scratch[1])[0], 0
        for rank, user in enumerate(order):
            schedule[user] = True
            rate = solve_set(terms, shared, row, schedule, scratch[0], scratch[1])[0]
            if rate > best:
                best, size = rate, rank + 1
        for user in order[size:]:
            schedule[user] = False
