"""The energy problem's batch kernel: the energy and the reward of given schedules."""

import math

import numpy as np

from ...model.allocation import record
from ...model.compiled import inner_kernel, kernel
from ...model.program import DEADLINE, DEGRADATION, HIGH, LOW, slowdown
from ...model.walk import Scratch, least_demand, new_scratch, total_time, walk
from .terms import LOCAL_ENERGY, UPLOAD_ENERGY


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
            record(outcomes[item], np.inf, 0.0, reward if possible else 0.0, False, possible)
            continue
        time = walk(terms, row, slow, deadline - airtime, solo_time, schedule, bits[item], scratch)
        energy, energy_at_low = 0.0, 0.0
        for user in range(len(schedule)):
            energy += _weighted_energy(terms, row, user, bits[item, user])
            energy_at_low += _weighted_energy(terms, row, user, terms[LOW, row, user])
        reward = max(1.0 - energy / energy_at_low, 0.0) if energy_at_low > 0 else 0.0
        record(outcomes[item], energy, time, reward, True, True)


# The loop gets its scratch from outside, since a kernel that allocates counts references.
@kernel
def energy_outcomes(
    terms: np.ndarray,
    shared: np.ndarray,
    rows: np.ndarray,
    schedules: np.ndarray,
    bits: np.ndarray,
    outcomes: np.ndarray,
) -> None:
    _energy_loop(terms, shared, rows, schedules, bits, outcomes, new_scratch(terms.shape[2]))
