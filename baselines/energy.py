"""Schedules for (P2): the exact search, Algorithm 2 and the paper's mixed-integer programs."""

from functools import partial

import numpy as np

from ..model.compiled import inner_kernel
from ..model.frame import Frame
from ..model.program import (
    AIRTIME,
    DEADLINE,
    DEGRADATION,
    HIGH,
    LOW,
    SERVICE,
    VALUE,
    Program,
)
from ..model.sharing import slowdown
from ..model.walk import total_time
from ..problems import ENERGY
from .milp import Milp, best_of_all_sizes
from .search import TIME_LIMIT, SearchResult, search


def search_energy(frame: Frame, time_limit: float | None = TIME_LIMIT) -> SearchResult:
    """Search for the schedule of least energy, with a bound on the optimum.

    Args:
        frame: one frame or a batch, with the task fields, of shape (..., K).
        time_limit: seconds per frame, or None for no limit.

    Returns:
        A `SearchResult` in weighted joules. No schedule needs less energy than its `bound`.
    """
    return search(ENERGY, frame, time_limit)


def optimal_energy(frame: Frame, time_limit: float | None = TIME_LIMIT) -> np.ndarray:
    """The schedule of least energy: the exact optimum, by branch and bound.

    Args:
        frame: one frame or a batch, with the task fields, of shape (..., K).
        time_limit: seconds per frame, or None for no limit.

    Returns:
        The schedule, booleans of the frame's shape. On an infeasible frame, the users who must
        offload.

    Warns:
        UnprovedWarning: if the time limit ended the search before optimality was proved.
    """
    return search_energy(frame, time_limit).schedule_or_warning("search_energy")


def greedy_energy(frame: Frame) -> np.ndarray:
    """The paper's Algorithm 2: those who must offload, then those who save most, while they fit.

    Users are added by the energy that they save per second of airtime. `allocate_energy` on the set
    solves (41) in the algorithm's third branch.

    Args:
        frame: one frame or a batch, with the task fields, of shape (..., K).

    Returns:
        The schedule, booleans of the frame's shape. On an infeasible frame, the users who must
        offload.
    """
    terms, shared, curve = ENERGY.program_of(frame).arrays
    with np.errstate(invalid="ignore"):
        by_efficiency = np.argsort(-terms[VALUE] / terms[AIRTIME], axis=-1, kind="stable")
    schedules = terms[LOW] > 0
    _add_while_in_time(terms, shared, curve, by_efficiency, schedules)
    return schedules.reshape(frame.shape)


@inner_kernel
def _add_while_in_time(
    terms: np.ndarray,
    shared: np.ndarray,
    curve: np.ndarray,
    by_efficiency: np.ndarray,
    schedules: np.ndarray,
) -> None:
    """Add users in the order of `by_efficiency`, while the set meets the deadline.

    The latency D of (39) grows with the set. So removing the least efficient users of N1 until D <=
    T, as Algorithm 2 does, leaves the same set as adding the most efficient ones while D <= T. All
    of N1 fits in the algorithm's first branch, some in the second and none in the third.
    """
    for row in range(len(schedules)):
        airtime, solo_time, size = 0.0, 0.0, 0
        for user in range(terms.shape[2]):
            if schedules[row, user]:
                bits = terms[HIGH if terms[VALUE, row, user] > 0 else LOW, row, user]
                airtime += bits * terms[AIRTIME, row, user]
                solo_time = max(solo_time, bits / terms[SERVICE, row, user])
                size += 1
        for user in by_efficiency[row]:
            bits = terms[HIGH, row, user]
            if schedules[row, user] or not terms[VALUE, row, user] > 0 or bits == 0:
                continue
            airtime += bits * terms[AIRTIME, row, user]
            solo_time = max(solo_time, bits / terms[SERVICE, row, user])  # (40)
            size += 1
            slow = slowdown(curve, shared[DEGRADATION, row], size)
            if total_time(airtime, solo_time, slow) > shared[DEADLINE, row]:
                break
            schedules[row, user] = True


def milp_energy(frame: Frame, time_limit: float | None = None) -> np.ndarray:
    """The schedule of least energy, by one mixed-integer program per set size, as in the paper.

    This is the method of section V-B. `optimal_energy` finds the same, much faster.

    Args:
        frame: one frame or a batch, with the task fields, of shape (..., K), with at most 500
            users.
        time_limit: seconds per frame, or None for no limit.

    Returns:
        The schedule, booleans of the frame's shape. On an infeasible frame, the users who must
        offload.

    Warns:
        UnprovedWarning: if the time limit ended the search before optimality was proved.
    """
    program = ENERGY.program_of(frame)
    milp_of, required = partial(_milp_of_size, program), program.terms[LOW] > 0
    result = best_of_all_sizes(ENERGY, frame, time_limit, milp_of, required)
    return result.schedule_or_warning("search_energy")


def _milp_of_size(program: Program, row: int, size: int) -> Milp | None:
    """The mixed-integer program for sets of this size, or None if a user's lo cannot be met.

    The variables are the schedule x, each user's bits as a share of the most it could send, and t_e
    / T. In joules and bits the coefficients would fall outside HiGHS's tolerances.
    """
    from scipy import sparse

    value, airtime, service, high, low = (
        program.terms[term, row] for term in (VALUE, AIRTIME, SERVICE, HIGH, LOW)
    )
    deadline, count = program.shared[DEADLINE, row], len(value)
    computable = service * deadline / program.slowdown(row, size)
    most = np.minimum(np.minimum(high, deadline / airtime), computable)
    if (low > most).any():
        return None
    most = np.where(value > 0, most, low)
    with np.errstate(invalid="ignore"):
        gain, air_share, compute_share, least = np.where(
            most > 0, [value * most, airtime * most / deadline, most / computable, low / most], 0.0
        )
    gain = gain.clip(min=0.0)  # the others stay at lo, whatever the schedule

    each, ones = sparse.eye(count), np.ones((1, count))
    matrix = sparse.bmat(
        [
            [-each, each, None],  # only the scheduled offload
            [None, sparse.diags(compute_share), -ones.T],  # (10c)
            [None, air_share[None], np.ones((1, 1))],  # (10b)
        ]
    )
    return Milp(
        costs=np.r_[np.zeros(count), -gain / (gain.max() or 1.0), 0.0],
        matrix=matrix,
        limits=np.r_[np.zeros(2 * count), 1.0],
        least=np.r_[low > 0, least, 0.0],
        most=1.0,
    )
