"""The energy problem in compiled code: its terms (7) to (9), its outcomes, and T_min (IV-A)."""

import math

import numpy as np

from ...model.allocation import record
from ...model.compiled import inner_kernel, kernel
from ...model.program import (
    DEADLINE,
    DEGRADATION,
    HIGH,
    LOW,
    VALUE,
    Fields,
    Program,
    flat,
    least_bits,
    new_program,
)
from ...model.sharing import slowdown
from ...model.walk import Scratch, least_demand, new_scratch, total_time, walk

# Planes beyond the program's own, in weighted J per bit.
LOCAL_ENERGY = LOW + 1
UPLOAD_ENERGY = LOW + 2


def energy_terms(
    fields: Fields, shape: tuple[int, ...], planes: int = UPLOAD_ENERGY + 1
) -> Program:
    """Build the program with v = -theta and hi = L, for frames whose fields broadcast to `shape`.

    -theta is the weighted energy saved by offloading a bit. The caller must fill in lo.
    """
    program = new_program(fields, shape, planes, {HIGH: fields["task_bits"]})
    names = ("cycles_per_bit", "cpu_frequency", "capacitance", "transmit_power", "uplink_rate")
    columns = [flat(fields[name], shape) for name in (*names, "weight")]
    _fill_energies(program.terms.reshape(len(program.terms), -1), *columns)
    return program


def energy_program(fields: Fields, shape: tuple[int, ...]) -> Program:
    """Build the energy problem's whole program, which is `energy_terms` with lo = L_min."""
    program = energy_terms(fields, shape)
    cycles, frequency = (flat(fields[name], shape) for name in ("cycles_per_bit", "cpu_frequency"))
    high, low = program.terms[HIGH].ravel(), program.terms[LOW].ravel()
    _fill_least_bits(high, cycles, frequency, flat(fields["deadline"][..., None], shape), low)
    return program


@inner_kernel
def _fill_least_bits(
    high: np.ndarray,
    cycles: np.ndarray,
    frequency: np.ndarray,
    deadline: np.ndarray,
    low: np.ndarray,
) -> None:
    for user in range(len(low)):
        low[user] = least_bits(high[user], cycles[user], frequency[user], deadline[user])


@inner_kernel
def _fill_energies(
    terms: np.ndarray,
    cycles: np.ndarray,
    frequency: np.ndarray,
    capacitance: np.ndarray,
    power: np.ndarray,
    uplink: np.ndarray,
    weight: np.ndarray,
) -> None:
    """Fill the planes of the local energy, the upload energy and the value v, all per bit.

    There are two loops, since the compiler vectorises only loops over a few arrays.
    """
    value, local, upload = terms[VALUE], terms[LOCAL_ENERGY], terms[UPLOAD_ENERGY]
    for user in range(len(value)):
        squared = frequency[user] * frequency[user]
        local[user] = capacitance[user] * (weight[user] * cycles[user] * squared)
    for user in range(len(value)):
        # An uplink rate of 0 never saves energy, not even at a power or a weight of 0.
        upload[user] = weight[user] * power[user] / uplink[user] if uplink[user] > 0 else np.inf
        value[user] = local[user] - upload[user]


@inner_kernel
def fill_positive(plane: np.ndarray, column: int, users: np.ndarray) -> None:
    """Write whether a plane (frames, K) is above 0 to a column of the features (frames, K, ...)."""
    for row in range(plane.shape[0]):
        for user in range(plane.shape[1]):
            users[row, user, np.uint64(column)] = plane[row, user] > 0


@inner_kernel
def weighted_energy(terms: np.ndarray, row: int, user: int, bits: float) -> float:
    """One user's weighted energy in (9), as local plus upload energy to avoid cancellation."""
    upload = terms[UPLOAD_ENERGY, row, user] * bits
    local = terms[LOCAL_ENERGY, row, user] * (terms[HIGH, row, user] - bits)
    return local + (upload if bits > 0 else 0.0)


@inner_kernel
def lateness(time: float, deadline: float) -> float:
    """The penalty for missing a deadline, z / (1 + z) with z = ln(time / deadline).

    It is 0 up to the deadline, and 1 at an infinite time.
    """
    overrun = math.log1p(max(time - deadline, 0.0) / deadline)
    return overrun / (1.0 + overrun) if overrun < np.inf else 1.0


@inner_kernel
def _energy_loop(
    terms: np.ndarray,
    shared: np.ndarray,
    curve: np.ndarray,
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
        slow = slowdown(curve, degradation, size + missing)
        time_needed = total_time(airtime, solo_time, slow)

        if missing or time_needed > deadline:
            bits[item] = 0.0
            least_time = total_time(airtime, solo_time, slowdown(curve, degradation, required))
            possible = least_time <= deadline
            reward = -0.5 * (missing / required + lateness(time_needed, deadline))
            record(outcomes[item], np.inf, 0.0, reward if possible else 0.0, False, possible)
            continue
        budget = deadline - airtime
        time = walk(terms, row, slow, budget, solo_time, schedule, bits[item], scratch)[0]
        energy, energy_at_low = 0.0, 0.0
        for user in range(len(schedule)):
            energy += weighted_energy(terms, row, user, bits[item, user])
            energy_at_low += weighted_energy(terms, row, user, terms[LOW, row, user])
        reward = max(1.0 - energy / energy_at_low, 0.0) if energy_at_low > 0 else 0.0
        record(outcomes[item], energy, time, reward, True, True)


# The working arrays are allocated here, so that the loop itself needs no reference counting.
@kernel
def energy_outcomes(
    terms: np.ndarray,
    shared: np.ndarray,
    curve: np.ndarray,
    rows: np.ndarray,
    schedules: np.ndarray,
    bits: np.ndarray,
    outcomes: np.ndarray,
) -> None:
    _energy_loop(terms, shared, curve, rows, schedules, bits, outcomes, new_scratch(terms.shape[2]))


def least_deadlines(program: Program, fields: Fields) -> np.ndarray:
    """T_min of each row, in seconds.

    The left side of (33) jumps when a user stops needing to offload, so T_min need not be a root.
    """
    terms, shared, curve = program.arrays
    cycles, frequency = (
        fields[name].reshape(terms.shape[1:]).copy() for name in ("cycles_per_bit", "cpu_frequency")
    )
    return _bisect(terms.copy(), curve, shared[DEGRADATION], cycles, frequency)


@kernel
def _bisect(
    terms: np.ndarray,
    curve: np.ndarray,
    degradations: np.ndarray,
    cycles: np.ndarray,
    frequency: np.ndarray,
) -> np.ndarray:
    """Find each row's T_min by bisection on the bit patterns of floats.

    Positive floats are ordered as their bit patterns are, so 63 halvings end on adjacent floats.
    """
    deadlines = np.full(len(degradations), np.inf)
    patterns = deadlines.view(np.int64)
    for row in range(len(deadlines)):
        too_short, enough = -1, patterns[row]
        while enough - too_short > 1:
            patterns[row] = too_short + (enough - too_short) // 2
            for user in range(terms.shape[2]):
                terms[LOW, row, user] = least_bits(
                    terms[HIGH, row, user], cycles[row, user], frequency[row, user], deadlines[row]
                )
            airtime, solo_time, required = least_demand(terms, row)
            slow = slowdown(curve, degradations[row], required)
            if total_time(airtime, solo_time, slow) <= deadlines[row]:
                enough = patterns[row]
            else:
                too_short = patterns[row]
        patterns[row] = enough
    return deadlines
