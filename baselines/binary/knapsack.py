"""Both binary problems as one knapsack problem, whose time also depends on the size of the set.

    minimise  the sum of each user's LOCAL_COST or OFFLOAD_COST, plus TIME_COST times T
    where     T = max(sum LINK + slowdown(n) max SOLO, the longest LOCAL of those not in the set)
    and       T <= MAX_DELAY

The energy problem has a limit on T, and a TIME_COST of 0. The delay problem has a TIME_COST, and
allows any finite T.
"""

import numpy as np

from ...model.compiled import inner_kernel, subroutine
from ...model.frame import Frame
from ...model.program import DEADLINE, DEGRADATION, HIGH, Program
from ...model.sharing import slowdown
from ...model.walk import total_time
from ...problems import DELAY_BINARY, ENERGY_BINARY
from ...problems.delay.kernels import ENERGY_WEIGHT, LOCAL_DELAY, LOCAL_TIME, LOCAL_TOTAL
from ...problems.energy.kernels import weighted_energy
from ...problems.given_shares.kernels import LOCAL_TIME_WITH_DEADLINE, offloading_times

# Planes of a knapsack's `terms`. The last three are a whole task's seconds on the link, on a VM
# that runs alone, and on its user's CPU. LINK is infinite for a user who cannot offload.
LOCAL_COST, OFFLOAD_COST, LINK, SOLO, LOCAL = range(5)
MAX_DELAY, TIME_COST = DEGRADATION + 1, DEGRADATION + 2  # planes of its `shared`
_ANY_FINITE_TIME = np.finfo(np.float64).max


def energy_knapsack(frame: Frame) -> Program:
    """Frames of the binary energy problem as knapsack problems, with costs in J."""
    program = ENERGY_BINARY.program_of(frame)
    knapsack = _new_knapsack(program)
    _fill_energy_knapsack(program.terms, program.shared, knapsack.terms, knapsack.shared)
    return knapsack


def delay_knapsack(frame: Frame) -> Program:
    """Frames of the binary delay problem as knapsack problems, with its cost up to a constant."""
    program = DELAY_BINARY.program_of(frame)
    knapsack = _new_knapsack(program)
    _fill_delay_knapsack(program.terms, program.shared, knapsack.terms, knapsack.shared)
    return knapsack


def _new_knapsack(program: Program) -> Program:
    _, frames, users = program.terms.shape
    terms, shared = np.empty((LOCAL + 1, frames, users)), np.empty((TIME_COST + 1, frames))
    shared[DEGRADATION] = program.shared[DEGRADATION]
    return Program(terms, shared).under(program.server)


@inner_kernel
def _fill_energy_knapsack(
    source: np.ndarray, source_shared: np.ndarray, terms: np.ndarray, shared: np.ndarray
) -> None:
    for row in range(terms.shape[1]):
        shared[MAX_DELAY, row], shared[TIME_COST, row] = source_shared[DEADLINE, row], 0.0
        _fill_users(source, LOCAL_TIME_WITH_DEADLINE, 1.0, row, terms)


@inner_kernel
def _fill_delay_knapsack(
    source: np.ndarray, source_shared: np.ndarray, terms: np.ndarray, shared: np.ndarray
) -> None:
    for row in range(terms.shape[1]):
        weight, local_delay = source_shared[ENERGY_WEIGHT, row], source_shared[LOCAL_DELAY, row]
        shared[MAX_DELAY, row] = _ANY_FINITE_TIME
        shared[TIME_COST, row] = (1 - weight) / local_delay if local_delay > 0 else 0.0
        joule_cost = weight / source_shared[LOCAL_TOTAL, row] if weight > 0 else 0.0
        _fill_users(source, LOCAL_TIME, joule_cost, row, terms)


@subroutine
def _fill_users(
    source: np.ndarray, local_time_plane: int, joule_cost: float, row: int, terms: np.ndarray
) -> None:
    for user in range(terms.shape[2]):
        bits = source[HIGH, row, user]
        local = weighted_energy(source, row, user, 0.0)
        offloaded = weighted_energy(source, row, user, bits)
        local_cost = joule_cost * local if local > 0 else 0.0
        offload_cost = joule_cost * offloaded if offloaded > 0 else 0.0
        link, solo = offloading_times(source, row, user, bits)
        if not link + solo + offload_cost < np.inf:
            link, offload_cost = np.inf, local_cost
        terms[LOCAL_COST, row, user], terms[OFFLOAD_COST, row, user] = local_cost, offload_cost
        terms[LINK, row, user], terms[SOLO, row, user] = link, solo
        terms[LOCAL, row, user] = source[local_time_plane, row, user]


def must_offload(knapsack: Program) -> np.ndarray:
    """The users (frames, K) whose tasks take too long on their own CPUs."""
    return knapsack.terms[LOCAL] > knapsack.shared[MAX_DELAY, :, None]


@subroutine
def gain_of(terms: np.ndarray, row: int, user: int) -> float:
    """What the user saves by offloading, apart from the cost of time."""
    return terms[LOCAL_COST, row, user] - terms[OFFLOAD_COST, row, user]


@subroutine
def cost_of_set(
    terms: np.ndarray, shared: np.ndarray, curve: np.ndarray, row: int, schedule: np.ndarray
) -> float:
    """The cost of a set, which is infinite if its T exceeds MAX_DELAY.

    T is summed in the same order as in the env, so both agree on whether a set is feasible.
    """
    cost, link, solo, local, size = 0.0, 0.0, 0.0, 0.0, 0
    for user in range(len(schedule)):
        if schedule[user]:
            cost, link = cost + terms[OFFLOAD_COST, row, user], link + terms[LINK, row, user]
            solo, size = max(solo, terms[SOLO, row, user]), size + 1
        else:
            cost, local = cost + terms[LOCAL_COST, row, user], max(local, terms[LOCAL, row, user])
    time = max(total_time(link, solo, slowdown(curve, shared[DEGRADATION, row], size)), local)
    return cost + shared[TIME_COST, row] * time if time <= shared[MAX_DELAY, row] else np.inf
