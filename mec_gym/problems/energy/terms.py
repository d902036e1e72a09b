"""(7) to (9): the linear program's terms for a frame of tasks."""

import numpy as np

from ...model.compiled import inner_kernel
from ...model.program import HIGH, LOW, VALUE, Fields, Program, flat, least_bits, new_program

# Planes beyond the program's own, in weighted J per bit.
LOCAL_ENERGY = LOW + 1
UPLOAD_ENERGY = LOW + 2


def energy_program(fields: Fields, shape: tuple[int, ...]) -> Program:
    """v = -theta, hi = L and lo = L_min, for frames whose fields broadcast to `shape`."""
    program = new_program(fields, shape, UPLOAD_ENERGY + 1, {HIGH: fields["task_bits"]})
    names = ("cycles_per_bit", "cpu_frequency", "capacitance", "transmit_power", "uplink_rate")
    columns = [flat(fields[name], shape) for name in (*names, "weight")]
    deadline = flat(fields["deadline"][..., None], shape)
    _fill_terms(program.terms.reshape(len(program.terms), -1), deadline, *columns)
    return program


@inner_kernel
def _fill_terms(
    terms: np.ndarray,
    deadline: np.ndarray,
    cycles: np.ndarray,
    frequency: np.ndarray,
    capacitance: np.ndarray,
    power: np.ndarray,
    uplink: np.ndarray,
    weight: np.ndarray,
) -> None:
    """A loop per plane, since the compiler vectorises only loops over a few arrays."""
    value, high, low = terms[VALUE], terms[HIGH], terms[LOW]
    local, upload = terms[LOCAL_ENERGY], terms[UPLOAD_ENERGY]
    for user in range(len(value)):
        low[user] = least_bits(high[user], cycles[user], frequency[user], deadline[user])
    for user in range(len(value)):
        squared = frequency[user] * frequency[user]
        local[user] = capacitance[user] * (weight[user] * cycles[user] * squared)
    for user in range(len(value)):
        # A dead uplink never saves energy, not even at a power or a weight of 0.
        upload[user] = weight[user] * power[user] / uplink[user] if uplink[user] > 0 else np.inf
        value[user] = local[user] - upload[user]


@inner_kernel
def fill_positive(plane: np.ndarray, column: int, users: np.ndarray) -> None:
    """Write whether a plane (frames, K) is above 0 to a column of the features (frames, K, ...)."""
    for row in range(plane.shape[0]):
        for user in range(plane.shape[1]):
            users[row, user, np.uint64(column)] = plane[row, user] > 0
