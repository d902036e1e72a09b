"""Batch kernels: from schedules to bits, objectives and rewards.

Each solves `schedules[i]` on frame `rows[i]` of a program, and fills `bits[i]` and `outcomes[i]`.
"""

import math

import numpy as np

from .compiled import inner_kernel, kernel
from .program import (
    DEADLINE,
    DEGRADATION,
    HIGH,
    LOCAL_ENERGY,
    LOW,
    UPLOAD_ENERGY,
    VALUE,
    Program,
    slowdown,
)
from .rate import solve_rate
from .threads import run_batch
from .walk import Scratch, least_demand, new_scratch, total_time, walk

# Columns of `outcomes`.
OBJECTIVE, COMPUTE_TIME, REWARD, FEASIBLE, FRAME_FEASIBLE = range(5)
RATE_REWARD_UNIT = 1e8  # bit/s


@inner_kernel
def _record(
    outcome: np.ndarray,
    objective: float,
    compute_time: float,
    reward: float,
    feasible: bool,
    frame_feasible: bool,
) -> None:
    outcome[OBJECTIVE], outcome[COMPUTE_TIME], outcome[REWARD] = objective, compute_time, reward
    outcome[FEASIBLE], outcome[FRAME_FEASIBLE] = feasible, frame_feasible


@inner_kernel
def _rate_outcomes(
    terms: np.ndarray,
    shared: np.ndarray,
    rows: np.ndarray,
    schedules: np.ndarray,
    bits: np.ndarray,
    outcomes: np.ndarray,
) -> None:
    for item in range(len(rows)):
        row = rows[item]
        rate, compute_time = solve_rate(
            terms, row, shared[DEGRADATION, row], shared[DEADLINE, row], schedules[item], bits[item]
        )
        _record(outcomes[item], rate, compute_time, rate / RATE_REWARD_UNIT, True, True)


@inner_kernel
def _weighted_energy(terms: np.ndarray, row: int, user: int, bits: float) -> float:
    """One user's part of (9), as local plus upload energy so that nothing cancels."""
    upload = terms[UPLOAD_ENERGY, row, user] * bits
    local = terms[LOCAL_ENERGY, row, user] * (terms[HIGH, row, user] - bits)
    return local + (upload if bits > 0 else 0.0)


@inner_kernel
def _infeasible_reward(missing_share: float, time_needed: float, deadline: float) -> float:
    """In [-1, 0): half for the required users left out, half for the time beyond the deadline."""
    overrun = math.log1p(max(time_needed - deadline, 0.0) / deadline)
    return -0.5 * (missing_share + (overrun / (1.0 + overrun) if overrun < np.inf else 1.0))


@inner_kernel
def _energy_loop(
    terms: np.ndarray,
    shared: np.ndarray,
    rows: np.ndarray,
    schedules: np.ndarray,
    bits: np.ndarray,
    outcomes: np.ndarray,
    scratch: Scratch,
) -> None:
    for item in range(len(rows)):
        row, schedule = rows[item], schedules[item]
        degradation, deadline = shared[DEGRADATION, row], shared[DEADLINE, row]
        airtime, solo_time, required = least_demand(terms, row)
        size, missing = 0, 0
        for user in range(len(schedule)):
            size += schedule[user]
            if required:
                missing += (terms[LOW, row, user] > 0) & (not schedule[user])
        slow = slowdown(degradation, size + missing)
        time_needed = total_time(airtime, solo_time, slow)

        if missing or time_needed > deadline:
            bits[item] = 0.0
            possible = total_time(airtime, solo_time, slowdown(degradation, required)) <= deadline
            reward = _infeasible_reward(missing / required, time_needed, deadline)
            _record(outcomes[item], np.inf, 0.0, reward if possible else 0.0, False, possible)
            continue
        time = walk(terms, row, slow, deadline - airtime, solo_time, schedule, bits[item], scratch)
        energy, energy_at_low = 0.0, 0.0
        for user in range(len(schedule)):
            energy += _weighted_energy(terms, row, user, bits[item, user])
            energy_at_low += _weighted_energy(terms, row, user, terms[LOW, row, user])
        reward = max(1.0 - energy / energy_at_low, 0.0) if energy_at_low > 0 else 0.0
        _record(outcomes[item], energy, time, reward, True, True)


@inner_kernel
def _queue_loop(
    terms: np.ndarray,
    shared: np.ndarray,
    rows: np.ndarray,
    schedules: np.ndarray,
    bits: np.ndarray,
    outcomes: np.ndarray,
    scratch: Scratch,
) -> None:
    """The reward is left at 0: it depends on arrivals, which are no part of a frame."""
    for item in range(len(rows)):
        row, schedule = rows[item], schedules[item]
        slow = slowdown(shared[DEGRADATION, row], schedule.sum())
        time = walk(terms, row, slow, shared[DEADLINE, row], 0.0, schedule, bits[item], scratch)
        served = 0.0
        for user in range(len(schedule)):
            served += terms[VALUE, row, user] * bits[item, user]
        _record(outcomes[item], served, time, 0.0, True, True)


# The loops get their scratch from outside, since a kernel that allocates counts references.
@kernel
def _energy_outcomes(
    terms: np.ndarray,
    shared: np.ndarray,
    rows: np.ndarray,
    schedules: np.ndarray,
    bits: np.ndarray,
    outcomes: np.ndarray,
) -> None:
    _energy_loop(terms, shared, rows, schedules, bits, outcomes, new_scratch(terms.shape[2]))


@kernel
def _queue_outcomes(
    terms: np.ndarray,
    shared: np.ndarray,
    rows: np.ndarray,
    schedules: np.ndarray,
    bits: np.ndarray,
    outcomes: np.ndarray,
) -> None:
    _queue_loop(terms, shared, rows, schedules, bits, outcomes, new_scratch(terms.shape[2]))


# With rough nanoseconds per user, to decide on threads.
_KERNELS = {
    "rate": (_rate_outcomes, 5),
    "energy": (_energy_outcomes, 20),
    "queue": (_queue_outcomes, 20),
}


def solve(
    objective: str, program: Program, rows: np.ndarray, schedules: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The bits (n, K) and outcomes (n, 5) of boolean schedules (n, K) on the given rows."""
    solver, nanoseconds = _KERNELS[objective]
    bits, outcomes = np.empty(schedules.shape), np.empty((len(rows), 5))
    if len(rows) == 1:
        solver(*program, rows, schedules, bits, outcomes)
    else:
        run_batch(solver, program, (rows, schedules, bits, outcomes), nanoseconds * bits.size)
    return bits, outcomes
