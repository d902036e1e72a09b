"""The delay problem in compiled code: the energy problem, with the frame's length T left free.

For one set of users, the minimum energy is convex and piecewise linear in T. `walk` gives its value
at a T, and the walk's prices (Lagrange multipliers) give its slope there. So a cutting-plane method
finds the best T. It starts at the smallest T that is feasible for the set, and moves to where the
tangents on either side of the optimum cross, until the energy lies on them.

The *members* of a set are its users who can offload. `model/walk.py` defines the solo time.
"""

from typing import NamedTuple

import numpy as np

from ...model.allocation import OUTCOME_COLUMNS, record
from ...model.compiled import inner_kernel, kernel, subroutine
from ...model.program import (
    AIRTIME,
    DEADLINE,
    DEGRADATION,
    HIGH,
    LOW,
    SERVICE,
    VALUE,
    Fields,
    Program,
    flat,
    least_bits,
)
from ...model.sharing import slowdown
from ...model.walk import Scratch, new_scratch, total_time, walk
from ..energy.kernels import energy_terms, weighted_energy

# Neither lo nor T is an input here, so their planes are reused: for the seconds that a task takes
# on its user's CPU, and for the maximum of those over the users.
LOCAL_TIME, LOCAL_DELAY = LOW, DEADLINE
ENERGY_WEIGHT, LOCAL_TOTAL = DEADLINE + 1, DEADLINE + 2  # b, and E_local in J
# Further planes of `Members.terms`: the task's seconds on its user's CPU, and that CPU's bit/s.
CPU_TIME, CPU_RATE = LOW + 1, LOW + 2
# Further columns of `outcomes`.
DELAY_COLUMN, ENERGY_COLUMN = OUTCOME_COLUMNS, OUTCOME_COLUMNS + 1

LONGEST = 1e300  # s. It caps the delay, which for a huge set at b = 1 would overflow a float.
_NEXT_FLOAT = 1 + 2.0**-52
_TOLERANCE = 1e-13
_MAX_TANGENTS = 1000


def delay_program(fields: Fields, shape: tuple[int, ...]) -> Program:
    """Build the energy problem's terms, plus the delay and the energy if nobody offloads."""
    terms, given = energy_terms({**fields, "deadline": np.zeros(())}, shape)
    shared = np.empty((LOCAL_TOTAL + 1, terms.shape[1]))
    shared[DEGRADATION] = given[DEGRADATION]
    shared[ENERGY_WEIGHT] = flat(fields["energy_weight"], shape[:-1])
    fill_local_times(fields, shape, terms[LOCAL_TIME])
    _fill_local_totals(terms, shared)
    return Program(terms, shared)


def fill_local_times(fields: Fields, shape: tuple[int, ...], plane: np.ndarray) -> None:
    """Write the seconds that each task takes on its user's CPU to a plane of a program."""
    names = ("task_bits", "cycles_per_bit", "cpu_frequency")
    task, cycles, frequency = (flat(fields[name], shape) for name in names)
    _fill_local_times(task, cycles, frequency, plane.ravel())


@inner_kernel
def _fill_local_times(
    task: np.ndarray, cycles: np.ndarray, frequency: np.ndarray, seconds: np.ndarray
) -> None:
    """Fill in the local computing times, (6) with nothing offloaded. Without a CPU they are inf."""
    for user in range(len(task)):
        time = task[user] * cycles[user] / frequency[user] if frequency[user] > 0 else np.inf
        seconds[user] = time if task[user] > 0 else 0.0


@inner_kernel
def _fill_local_totals(terms: np.ndarray, shared: np.ndarray) -> None:
    for row in range(terms.shape[1]):
        delay, energy = 0.0, 0.0
        for user in range(terms.shape[2]):
            delay = max(delay, terms[LOCAL_TIME, row, user])
            energy += weighted_energy(terms, row, user, 0.0)
        shared[LOCAL_DELAY, row], shared[LOCAL_TOTAL, row] = delay, energy


class Members(NamedTuple):
    """The users of one set who can offload, as a program of one row whose lo depends on T."""

    terms: np.ndarray
    chosen: np.ndarray  # all True
    bits: np.ndarray
    users: np.ndarray
    scratch: Scratch


@kernel
def new_members(num_users: int) -> Members:
    """Allocate the arrays of `Members` for a set of up to `num_users` users."""
    return Members(
        np.empty((CPU_RATE + 1, 1, num_users)),
        np.ones(num_users, np.bool_),
        np.empty(num_users),
        np.empty(num_users, np.uint32),
        new_scratch(num_users),
    )


@subroutine
def can_offload(terms: np.ndarray, row: int, user: int) -> bool:
    """Whether the user has a task that takes time, a link and a VM."""
    return (
        (terms[LOCAL_TIME, row, user] > 0)
        & (terms[AIRTIME, row, user] < np.inf)
        & (terms[SERVICE, row, user] > 0)
    )


@subroutine
def add_member(terms: np.ndarray, row: int, user: int, members: Members, position: int) -> None:
    """Copy a user's terms to the given position among the members."""
    for plane in range(HIGH + 1):
        members.terms[plane, 0, position] = terms[plane, row, user]
    members.terms[CPU_TIME, 0, position] = terms[LOCAL_TIME, row, user]
    members.terms[CPU_RATE, 0, position] = terms[HIGH, row, user] / terms[LOCAL_TIME, row, user]


@subroutine
def set_lower_bounds(
    terms: np.ndarray, count: int, length: float
) -> tuple[float, float, float, int]:
    """Set the lower bounds lo of the first `count` members, for a frame of this length.

    Returns the airtime of those bits, how much it decreases per further second of length, their
    solo time, and the member who needs the longest solo time, or -1 if all lo are 0.
    """
    airtime, fall, solo_time, slowest = 0.0, 0.0, 0.0, -1
    for member in range(count):
        cpu_rate, low = terms[CPU_RATE, 0, member], 0.0
        if length < terms[CPU_TIME, 0, member]:  # from this length on, lo must be exactly 0
            low = least_bits(terms[HIGH, 0, member], 1.0, cpu_rate, length)
        terms[LOW, 0, member] = low
        if low > 0:
            airtime += low * terms[AIRTIME, 0, member]
            fall += cpu_rate * terms[AIRTIME, 0, member]
            if low / terms[SERVICE, 0, member] >= solo_time:
                solo_time, slowest = low / terms[SERVICE, 0, member], member
    return airtime, fall, solo_time, slowest


@inner_kernel
def solve_members(
    shared: np.ndarray,
    curve: np.ndarray,
    row: int,
    members: Members,
    count: int,
    size: int,
    others: float,
) -> tuple[float, float]:
    """Fill `members.bits` for the first `count` members, and return T and t_e.

    `size` VMs run, and the other users take `others` seconds. Among allocations of equal cost, this
    picks the one with the least energy at b = 0, and the one with the least delay at b = 1.
    """
    terms, slow = members.terms, slowdown(curve, shared[DEGRADATION, row], size)
    weight = shared[ENERGY_WEIGHT, row]
    # How many joules cost as much as a second of delay. NaN, like inf, gives the shortest frame.
    cost_ratio = (1 - weight) * shared[LOCAL_TOTAL, row] / (weight * shared[LOCAL_DELAY, row])
    # The tangents left (short) and right (long) of the optimum. Each has a frame length, the excess
    # energy there, and the energy's decrease per further second.
    short, short_excess, short_fall = -1.0, 0.0, 0.0
    long, long_excess, long_fall = LONGEST, 0.0, 0.0
    length, tangents = others, 0
    if cost_ratio == 0:
        length = max(length, _time_for_all(terms, count, slow))
    while True:
        airtime, air_fall, solo_time, slowest = set_lower_bounds(terms, count, length)
        solo_fall = (
            terms[CPU_RATE, 0, slowest] / terms[SERVICE, 0, slowest] if slowest >= 0 else 0.0
        )
        late = total_time(airtime, solo_time, slow) - length
        if late > 0:  # Newton's method, which on a convex function never passes the root
            step = late / (1 + total_time(air_fall, solo_fall, slow))  # 0 or NaN on overflow
            root = min(length + step if step > 0 else np.inf, terms[CPU_TIME, 0, slowest])
            length = max(root, length * _NEXT_FLOAT)
            continue

        chosen, budget = members.chosen[:count], length - airtime
        time, price, solo_price = walk(
            terms, 0, slow, budget, solo_time, chosen, members.bits, members.scratch
        )
        excess, fall = _excess_energy(members, count, price)
        fall += solo_price * solo_fall
        on_tangents = long_excess + long_fall * (long - length)
        if short >= 0 and excess - on_tangents <= _TOLERANCE * (cost_ratio * length + excess):
            return length, time
        if fall > cost_ratio:
            short, short_excess, short_fall = length, excess, fall
        elif short < 0:
            return length, time
        else:
            long, long_excess, long_fall = length, excess, fall
        above = short_excess - long_excess - long_fall * (long - short)
        crossing = min(max(short + above / (short_fall - long_fall), short * _NEXT_FLOAT), long)
        tangents += 1
        if crossing == length or tangents == _MAX_TANGENTS:
            return length, time
        length = crossing


@subroutine
def _time_for_all(terms: np.ndarray, count: int, slow: float) -> float:
    """The time needed if all members who save energy offload their whole tasks.

    If the delay costs nothing, the best T is at least this.
    """
    airtime, solo_time = 0.0, 0.0
    for member in range(count):
        if terms[VALUE, 0, member] > 0:
            airtime += terms[AIRTIME, 0, member] * terms[HIGH, 0, member]
            solo_time = max(solo_time, terms[HIGH, 0, member] / terms[SERVICE, 0, member])
    return min(total_time(airtime, solo_time, slow), LONGEST) if slow < np.inf else 0.0


@subroutine
def _excess_energy(members: Members, count: int, price: float) -> tuple[float, float]:
    """The energy above its minimum for an unlimited T, and its decrease per further second of T.

    The solo time is fixed. A further second saves `price` joules, and also lets the members who are
    at their lower bound lo send fewer bits.
    """
    terms, excess, fall = members.terms, 0.0, price
    for member in range(count):
        value, bits = terms[VALUE, 0, member], members.bits[member]
        excess += value * ((terms[HIGH, 0, member] if value > 0 else 0.0) - bits)
        if terms[LOW, 0, member] > 0:
            fall += terms[CPU_RATE, 0, member] * max(price * terms[AIRTIME, 0, member] - value, 0.0)
    return excess, fall


@subroutine
def cost_of(shared: np.ndarray, row: int, delay: float, energy: float) -> float:
    """The cost of an allocation. A part whose weight is 0 does not count, even if infinite."""
    weight = shared[ENERGY_WEIGHT, row]
    delay_part = (1 - weight) * _relative(delay, shared[LOCAL_DELAY, row]) if weight < 1 else 0.0
    energy_part = weight * _relative(energy, shared[LOCAL_TOTAL, row]) if weight > 0 else 0.0
    return delay_part + energy_part


@subroutine
def _relative(value: float, local_value: float) -> float:
    """`value / local_value`, where 0 / 0 counts as 1 so that offloading nothing always costs 1."""
    return 1.0 if value == local_value else value / local_value


@inner_kernel
def solve_set(
    terms: np.ndarray,
    shared: np.ndarray,
    curve: np.ndarray,
    row: int,
    schedule: np.ndarray,
    bits: np.ndarray,
    members: Members,
) -> tuple[float, float, float]:
    """Fill `bits` with a schedule's best allocation, and return its delay, energy and t_e."""
    size, count, others = 0, 0, 0.0
    for user in range(len(schedule)):
        is_member = schedule[user] & can_offload(terms, row, user)
        members.users[count], bits[user] = user, 0.0
        size, count = size + schedule[user], count + is_member
        others = max(others, terms[LOCAL_TIME, row, user] * (not is_member))
    for member in range(count):
        add_member(terms, row, members.users[member], members, member)
    delay, time = solve_members(shared, curve, row, members, count, size, others)
    for member in range(count):
        bits[members.users[member]] = members.bits[member]
    energy = 0.0
    for user in range(len(schedule)):
        energy += weighted_energy(terms, row, user, bits[user])
    return delay, energy, time


@inner_kernel
def _delay_loop(
    terms: np.ndarray,
    shared: np.ndarray,
    curve: np.ndarray,
    rows: np.ndarray,
    schedules: np.ndarray,
    bits: np.ndarray,
    outcomes: np.ndarray,
    members: Members,
) -> None:
    for item in range(len(rows)):
        row = rows[item]
        delay, energy, time = solve_set(
            terms, shared, curve, row, schedules[item], bits[item], members
        )
        cost = min(cost_of(shared, row, delay, energy), 1.0)  # also after rounding
        record(outcomes[item], cost, time, 1.0 - cost, True, True)
        outcomes[item, DELAY_COLUMN], outcomes[item, ENERGY_COLUMN] = delay, energy


# The working arrays are allocated here, so that the loop itself needs no reference counting.
@kernel
def delay_outcomes(
    terms: np.ndarray,
    shared: np.ndarray,
    curve: np.ndarray,
    rows: np.ndarray,
    schedules: np.ndarray,
    bits: np.ndarray,
    outcomes: np.ndarray,
) -> None:
    _delay_loop(terms, shared, curve, rows, schedules, bits, outcomes, new_members(terms.shape[2]))
