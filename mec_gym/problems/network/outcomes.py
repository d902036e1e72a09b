"""The network's batch kernel: each server solves the rate problem for the users placed on it."""

import numpy as np

from ...model.allocation import OUTCOME_COLUMNS, record
from ...model.compiled import kernel
from ...model.program import DEADLINE, DEGRADATION, Program
from ...model.rate import solve_rate
from ..rate import REWARD_UNIT
from ..steps import Step

# Further columns of the outcomes.
TOTAL_RATE, STARTS = OUTCOME_COLUMNS, OUTCOME_COLUMNS + 1


def place(
    program: Program,
    slots: np.ndarray,
    hosted: np.ndarray,
    start_cost: np.ndarray,
    placements: np.ndarray,
) -> Step:
    """What placements (n, K) bring about in the given slots.

    Slot s has the program's rows s M to s M + M - 1, and `start_cost[s]`. `hosted` is (n, M, K).
    """
    count, servers, users = hosted.shape
    outcomes, now_hosted = np.empty((count, STARTS + 1)), np.empty(hosted.shape)
    bits, compute_time = np.zeros((count, users)), np.empty((count, servers))
    _place(
        *program, slots, hosted, start_cost, placements, now_hosted, outcomes, bits, compute_time
    )
    return Step(outcomes, {"bits": bits, "compute_time": compute_time}, {"hosted": now_hosted})


@kernel
def _place(
    terms: np.ndarray,
    shared: np.ndarray,
    slots: np.ndarray,
    hosted: np.ndarray,
    start_cost: np.ndarray,
    placements: np.ndarray,
    now_hosted: np.ndarray,
    outcomes: np.ndarray,
    bits: np.ndarray,
    compute_time: np.ndarray,
) -> None:
    count, servers, users = hosted.shape
    schedule, own_bits = np.empty(users, np.bool_), np.empty(users)
    for item in range(count):
        total, starts, price = 0.0, 0, 0.0
        for server in range(servers):
            row, started = slots[item] * servers + server, 0
            for user in range(users):
                schedule[user] = placements[item, user] == server + 1
                started += schedule[user] & (hosted[item, server, user] == 0)
                now_hosted[item, server, user] = schedule[user]
            rate, compute_time[item, server] = solve_rate(
                terms, row, shared[DEGRADATION, row], shared[DEADLINE, row], schedule, own_bits
            )
            for user in range(users):
                bits[item, user] += own_bits[user]
            total += rate
            starts += started
            price += started * start_cost[slots[item], server]
        objective, outcomes[item, TOTAL_RATE], outcomes[item, STARTS] = total - price, total, starts
        record(outcomes[item], objective, 0.0, objective / REWARD_UNIT, True, True)
