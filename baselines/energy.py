"""Schedules for (P2). On an infeasible frame each returns the users with lo > 0."""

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
    slowdown,
)
from ..model.walk import total_time
from ..problems import ENERGY
from ..problems.energy import allocate_energy
from .search import TIME_LIMIT, SearchResult, search


def search_energy(frame: Frame, time_limit: float | None = TIME_LIMIT) -> SearchResult:
    """Search for the schedule of least energy, and say how far the proof got.

    Args:
        frame: with the task fields, of shape (..., K).
        time_limit: seconds per frame, or None for no limit.

    Returns:
        A `SearchResult` in weighted joules. No schedule needs less energy than its `bound`.
    """
    schedules, gaps, proved = search(ENERGY.program_of(frame), time_limit)
    energy = np.ravel(allocate_energy(frame, schedules.reshape(frame.shape)).objective)
    return SearchResult.of(frame, schedules, energy, np.maximum(energy - gaps, 0.0), proved)


def optimal_energy(frame: Frame, time_limit: float | None = TIME_LIMIT) -> np.ndarray:
    """The schedule of least energy: the exact optimum, by branch and bound.

    Args:
        frame: with the task fields, of shape (..., K).
        time_limit: seconds per frame, or None for no limit.

    Returns:
        The schedule, booleans of the frame's shape. On an infeasible frame, the users who must
        offload.

    Warns:
        UnprovedWarning: if the time ran out before a proof.
    """
    return search_energy(frame, time_limit).schedule_or_warning("search_energy")


def greedy_energy(frame: Frame) -> np.ndarray:
    """The paper's Algorithm 2: those who must offload, then those who save most, while they fit.

    Users are added by the energy that they save per second of airtime. `allocate_energy` on the set
    solves (41) in the algorithm's third branch.

    Args:
        frame: with the task fields, of shape (..., K).

    Returns:
        The schedule, booleans of the frame's shape. On an infeasible frame, the users who must
        offload.
    """
    terms, shared = ENERGY.program_of(frame)
    with np.errstate(invalid="ignore"):
        by_efficiency = np.argsort(-terms[VALUE] / terms[AIRTIME], axis=-1, kind="stable")
    schedules = terms[LOW] > 0
    _add_while_in_time(terms, shared, by_efficiency, schedules)
    return schedules.reshape(frame.shape)


@inner_kernel
def _add_while_in_time(
    terms: np.ndarray, shared: np.ndarray, by_efficiency: np.ndarray, schedules: np.ndarray
) -> None:
    """The latency D of (39) grows with the set, so removing the least efficient users of N1
    until D <= T leaves the same set as adding the most efficient ones while D <= T.

    All of N1 fits in the first branch, some in the second and none in the third.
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
            latency = total_time(airtime, solo_time, slowdown(shared[DEGRADATION, row], size))
            if latency > shared[DEADLINE, row]:
                break
            schedules[row, user] = True
