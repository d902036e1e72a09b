"""Rules for the delay problem. Each compares sets by the cost of their optimal allocation."""

from collections.abc import Callable

import numpy as np

from ...model.checks import check_size
from ...model.compiled import inner_kernel, kernel
from ...model.frame import Frame
from ...model.program import VALUE
from ...model.threads import run_batch
from ...problems import DELAY
from ...problems.delay.kernels import (
    LOCAL_TIME,
    LOCAL_TOTAL,
    Members,
    add_member,
    can_offload,
    cost_of,
    new_members,
    solve_members,
)

MAX_RULE_USERS = 2_000
_GAIN = 1e-13  # the least decrease in cost that counts; a smaller one is a rounding error


def greedy_delay(frame: Frame) -> np.ndarray:
    """Add the user who lowers the cost most, for as long as one does.

    Args:
        frame: one frame or a batch, with the task fields, of shape (..., K), with at most 2,000
            users.

    Returns:
        The schedule, booleans of the frame's shape.
    """
    return _follow(frame, "greedy_delay", _add_greedily)


def slowest_first(frame: Frame) -> np.ndarray:
    """Sort the users by local computing time, longest first, and take the prefix of least cost.

    At an `energy_weight` of 0 that is the optimum.

    Args:
        frame: one frame or a batch, with the task fields, of shape (..., K), with at most 2,000
            users.

    Returns:
        The schedule, booleans of the frame's shape.
    """
    return _follow(frame, "slowest_first", _take_best_prefix)


def _follow(frame: Frame, name: str, rule: Callable[..., None]) -> np.ndarray:
    check_size(name, frame.num_users, MAX_RULE_USERS, "optimal_delay")
    program = DELAY.program_of(frame)
    by_time = np.argsort(-program.terms[LOCAL_TIME], axis=-1, kind="stable")
    schedules = np.zeros(by_time.shape, np.bool_)
    batched = np.arange(len(by_time)), by_time, schedules
    run_batch(rule, program.arrays, batched, 2000 * by_time.size)
    return schedules.reshape(frame.shape)


@kernel
def _cost(
    shared: np.ndarray,
    curve: np.ndarray,
    row: int,
    members: Members,
    count: int,
    size: int,
    others: float,
) -> float:
    """The cost if the first `count` members offload, with `size` VMs running.

    `others` is the longest local time of all other users, so the run time of this function does not
    grow with their number.
    """
    delay, _ = solve_members(shared, curve, row, members, count, size, others)
    energy = shared[LOCAL_TOTAL, row]
    for member in range(count):
        energy -= members.terms[VALUE, 0, member] * members.bits[member]
    return cost_of(shared, row, delay, energy)


@inner_kernel
def _slowest_other(times: np.ndarray, by_time: np.ndarray, schedule: np.ndarray) -> float:
    """The longest local time among the users who are not scheduled."""
    for user in by_time:
        if not schedule[user]:
            return times[user]
    return 0.0


@kernel
def _add_greedily(
    terms: np.ndarray,
    shared: np.ndarray,
    curve: np.ndarray,
    rows: np.ndarray,
    by_time: np.ndarray,
    schedules: np.ndarray,
) -> None:
    members = new_members(terms.shape[2])
    for item, row in enumerate(rows):
        schedule, cost = schedules[item], 1.0
        for size in range(1, len(schedule) + 1):
            best, to_beat = -1, cost - _GAIN
            for user in by_time[item]:
                if schedule[user] or not can_offload(terms, row, user):
                    continue
                add_member(terms, row, user, members, size - 1)
                schedule[user] = True
                others = _slowest_other(terms[LOCAL_TIME, row], by_time[item], schedule)
                schedule[user] = False
                trial = _cost(shared, curve, row, members, size, size, others)
                if trial < to_beat:
                    best, cost, to_beat = user, trial, trial - _GAIN
            if best < 0:
                break
            add_member(terms, row, best, members, size - 1)
            schedule[best] = True


@kernel
def _take_best_prefix(
    terms: np.ndarray,
    shared: np.ndarray,
    curve: np.ndarray,
    rows: np.ndarray,
    by_time: np.ndarray,
    schedules: np.ndarray,
) -> None:
    users, members = terms.shape[2], new_members(terms.shape[2])
    for item, row in enumerate(rows):
        order, able, stuck = by_time[item], 0, 0.0
        for user in order:
            if can_offload(terms, row, user):
                add_member(terms, row, user, members, able)
                able += 1
            else:
                stuck = max(stuck, terms[LOCAL_TIME, row, user])
        best, least, count = 0, 1.0, 0
        for size in range(1, users + 1):
            count += can_offload(terms, row, order[size - 1])
            others = max(stuck, terms[LOCAL_TIME, row, order[size]] if size < users else 0.0)
            cost = _cost(shared, curve, row, members, count, size, others)
            if cost < least - _GAIN:
                best, least = size, cost
            # Lower bound for all longer prefixes: every user offloads, at this size's slowdown.
            if (
                size % 8 == 0
                and _cost(shared, curve, row, members, able, size, stuck) >= least - _GAIN
            ):
                break
        for user in order[:best]:
            schedules[item, user] = True
