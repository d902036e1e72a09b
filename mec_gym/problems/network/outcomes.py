"""The network's batch kernel: each server solves the rate problem for the users placed on it."""

import numpy as np

from ...model.allocation import OUTCOME_COLUMNS, record
from ...model.compiled import inner_kernel
from ...model.program import DEADLINE, DEGRADATION, Program
from ...model.rate import solve_rate
from ..rate import REWARD_UNIT
from ..steps import Step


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
    outcomes, now_hosted = np.empty((count, OUTCOME_COLUMNS)), np.empty(hosted.shape)
    details = {
        "bits": np.zeros((count, users)),
        "compute_time": np.empty((count, servers)),
        "rate": np.empty(count),
        "starts": np.empty(count, np.int64),
    }
    scratch = np.empty(users, np.bool_), np.empty(users)
    given = slots, hosted, start_cost, placements
    _place(*program, *given, *scratch, now_hosted, outcomes, *details.values())
    return Step(outcomes, details, {"hosted": now_hosted})


@inner_kernel
def _place(
    terms: np.ndarray,
    shared: np.ndarray,
    slots: np.ndarray,
    hosted: np.ndarray,
    start_cost: np.ndarray,
    placements: np.ndarray,
    schedule: np.ndarray,
    own_bits: np.ndarray,
    now_hosted: np.ndarray,
    outcomes: np.ndarray,
    bits: np.ndarray,
    compute_time: np.ndarray,
    rates: np.ndarray,
    starts: np.ndarray,
) -> None:
    count, servers, users = hosted.shape
    for item in range(count):
        rates[item], starts[item], price = 0.0, 0, 0.0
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
            rates[item] += rate
            starts[item] += started
            price += started * start_cost[slots[item], server]
        objective = rates[item] - price
        record(outcomes[item], objective, 0.0, objective / REWARD_UNIT, True, True)
