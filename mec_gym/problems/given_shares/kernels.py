"""The delay, the energy and the outcomes for given offloading ratios (shares), in compiled code.

A schedule of booleans is the special case in which each share is 0 or 1.
"""

import numpy as np

from ...model.allocation import record
from ...model.compiled import inner_kernel, subroutine
from ...model.program import (
    AIRTIME,
    DEADLINE,
    DEGRADATION,
    HIGH,
    LOW,
    SERVICE,
    Fields,
    Program,
    least_bits,
)
from ...model.sharing import exceeds_max_vms, slowdown
from ...model.walk import total_time
from ..delay.kernels import DELAY_COLUMN, ENERGY_COLUMN, LOCAL_TIME, cost_of, fill_local_times
from ..energy.kernels import UPLOAD_ENERGY, energy_terms, lateness, weighted_energy

# With a deadline, the plane LOCAL_TIME contains lo, so the local times get a plane of their own.
LOCAL_TIME_WITH_DEADLINE = UPLOAD_ENERGY + 1


def deadline_program(fields: Fields, shape: tuple[int, ...]) -> Program:
    """The energy problem's program, and the time that each task takes on its user's CPU."""
    terms, shared = program = energy_terms(fields, shape, LOCAL_TIME_WITH_DEADLINE + 1)
    fill_local_times(fields, shape, terms[LOCAL_TIME_WITH_DEADLINE])
    _fill_least_bits(terms, shared)
    return program


@inner_kernel
def _fill_least_bits(terms: np.ndarray, shared: np.ndarray) -> None:
    """Fill lo from the local times, so that rounding cannot make a mask contradict the deadline."""
    for row in range(terms.shape[1]):
        for user in range(terms.shape[2]):
            seconds = terms[LOCAL_TIME_WITH_DEADLINE, row, user]
            least_share = least_bits(1.0, seconds, 1.0, shared[DEADLINE, row])
            terms[LOW, row, user] = least_share * terms[HIGH, row, user]


@subroutine
def offloading_times(terms: np.ndarray, row: int, user: int, bits: float) -> tuple[float, float]:
    """The seconds that these bits take on the link, and on a VM that runs alone."""
    on_link, on_vm = bits * terms[AIRTIME, row, user], bits / terms[SERVICE, row, user]
    return (on_link, on_vm) if bits > 0 else (0.0, 0.0)


@subroutine
def _evaluate(
    terms: np.ndarray,
    shared: np.ndarray,
    curve: np.ndarray,
    local_time_plane: int,
    row: int,
    shares: np.ndarray,
    bits: np.ndarray,
) -> tuple[float, float, float]:
    """Fill `bits` with the given shares of the tasks, and return the delay, the energy and t_e."""
    size = 0
    for user in range(len(shares)):
        size += shares[user] > 0
    is_served = not exceeds_max_vms(curve, size)
    airtime, solo_time, local_time, energy = 0.0, 0.0, 0.0, 0.0
    for user in range(len(shares)):
        share = 1.0 * shares[user] * is_served
        bits[user] = share * terms[HIGH, row, user]
        on_link, on_vm = offloading_times(terms, row, user, bits[user])
        on_cpu = (1 - share) * terms[local_time_plane, row, user] if share < 1 else 0.0
        airtime, solo_time = airtime + on_link, max(solo_time, on_vm)
        local_time = max(local_time, on_cpu)
        energy += weighted_energy(terms, row, user, bits[user])
    compute_time = total_time(0.0, solo_time, slowdown(curve, shared[DEGRADATION, row], size))
    return max(airtime + compute_time, local_time), energy, compute_time


@subroutine
def _can_meet_deadline(terms: np.ndarray, shared: np.ndarray, curve: np.ndarray, row: int) -> bool:
    """Whether the users who must offload are done in time if no other user offloads."""
    airtime, solo_time, size = 0.0, 0.0, 0
    for user in range(terms.shape[2]):
        if terms[LOCAL_TIME_WITH_DEADLINE, row, user] > shared[DEADLINE, row]:
            on_link, on_vm = offloading_times(terms, row, user, terms[HIGH, row, user])
            airtime, solo_time, size = airtime + on_link, max(solo_time, on_vm), size + 1
    slow = slowdown(curve, shared[DEGRADATION, row], size)
    return total_time(airtime, solo_time, slow) <= shared[DEADLINE, row]


@subroutine
def _worst_energy(terms: np.ndarray, row: int) -> float:
    """The energy if each user makes the costlier of its two choices that is finite."""
    energy = 0.0
    for user in range(terms.shape[2]):
        local = weighted_energy(terms, row, user, 0.0)
        offloaded = weighted_energy(terms, row, user, terms[HIGH, row, user])
        energy += max(local, offloaded if offloaded < np.inf else 0.0)
    return energy


@inner_kernel
def deadline_outcomes(
    terms: np.ndarray,
    shared: np.ndarray,
    curve: np.ndarray,
    rows: np.ndarray,
    shares: np.ndarray,
    bits: np.ndarray,
    outcomes: np.ndarray,
) -> None:
    """The batch kernel of binary energy. The objective is the energy, or inf past the deadline."""
    for item in range(len(rows)):
        row, outcome = rows[item], outcomes[item]
        delay, energy, time = _evaluate(
            terms, shared, curve, LOCAL_TIME_WITH_DEADLINE, row, shares[item], bits[item]
        )
        outcome[DELAY_COLUMN], outcome[ENERGY_COLUMN] = delay, energy
        if delay <= shared[DEADLINE, row]:
            worst = _worst_energy(terms, row)
            record(outcome, energy, time, 1.0 - energy / worst if worst > 0 else 0.0, True, True)
        elif _can_meet_deadline(terms, shared, curve, row):
            record(outcome, np.inf, time, -lateness(delay, shared[DEADLINE, row]), False, True)
        else:
            record(outcome, np.inf, time, 0.0, False, False)


@inner_kernel
def cost_outcomes(
    terms: np.ndarray,
    shared: np.ndarray,
    curve: np.ndarray,
    rows: np.ndarray,
    shares: np.ndarray,
    bits: np.ndarray,
    outcomes: np.ndarray,
) -> None:
    """The batch kernel for the delay problem's cost, which is inf if a task is never done."""
    for item in range(len(rows)):
        row, outcome = rows[item], outcomes[item]
        delay, energy, time = _evaluate(
            terms, shared, curve, LOCAL_TIME, row, shares[item], bits[item]
        )
        outcome[DELAY_COLUMN], outcome[ENERGY_COLUMN] = delay, energy
        cost = cost_of(shared, row, delay, energy) if delay < np.inf else np.inf
        reward = 1.0 - cost if cost <= 1 else 1.0 / cost - 1.0
        record(outcome, cost, time, reward, cost < np.inf, True)
