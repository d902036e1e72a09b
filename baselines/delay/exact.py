"""The optimum of the delay problem: by search, by mixed-integer programs, and by enumeration."""

from functools import partial

import numpy as np

from ...model.frame import Frame
from ...model.program import Program
from ...problems import DELAY
from ...problems.delay.kernels import LOCAL_TIME
from ..milp import Milp, best_of_all_sizes
from ..search import TIME_LIMIT, SearchResult, search
from ..simple import exhaustive
from . import pieces


def search_delay(frame: Frame, time_limit: float | None = TIME_LIMIT) -> SearchResult:
    """Search for the schedule of least cost, with a bound on the optimum.

    Args:
        frame: one frame or a batch, with the task fields, of shape (..., K).
        time_limit: seconds per frame, or None for no limit.

    Returns:
        A `SearchResult`. No schedule costs less than its `bound`.
    """
    return search(DELAY, frame, time_limit, pieces)


def optimal_delay(frame: Frame, time_limit: float | None = TIME_LIMIT) -> np.ndarray:
    """The schedule of least cost: the exact optimum, by branch and bound.

    Args:
        frame: one frame or a batch, with the task fields, of shape (..., K).
        time_limit: seconds per frame, or None for no limit.

    Returns:
        The schedule, booleans of the frame's shape.

    Warns:
        UnprovedWarning: if the time limit ended the search before optimality was proved.
    """
    return search_delay(frame, time_limit).schedule_or_warning("search_delay")


def exhaustive_delay(frame: Frame) -> np.ndarray:
    """The schedule of least cost, by trying all 2^K sets.

    Args:
        frame: one frame or a batch, with the task fields, of shape (..., K), with at most 20 users.

    Returns:
        The schedule, booleans of the frame's shape.
    """
    return exhaustive(DELAY, frame)


def milp_delay(frame: Frame, time_limit: float | None = None) -> np.ndarray:
    """The schedule of least cost, by one mixed-integer program per set size.

    `optimal_delay` finds the same, much faster.

    Args:
        frame: one frame or a batch, with the task fields, of shape (..., K), with at most 500
            users.
        time_limit: seconds per frame, or None for no limit.

    Returns:
        The schedule, booleans of the frame's shape.

    Warns:
        UnprovedWarning: if the time limit ended the search before optimality was proved.
    """
    milp_of = partial(_milp_of_size, DELAY.program_of(frame))
    return best_of_all_sizes(DELAY, frame, time_limit, milp_of).schedule_or_warning("search_delay")


def _milp_of_size(program: Program, row: int, size: int) -> Milp | None:
    """The mixed-integer program for sets of this size, or None if no task takes any time.

    The variables are the schedule x, each user's bits as a share of the most it could send, t_e and
    T. Times are in units of T_local, since in seconds and bits the coefficients would fall outside
    HiGHS's tolerances.
    """
    from scipy import sparse

    value, airtime, service, task, alone = program.terms[: LOCAL_TIME + 1, row]
    _, local_delay, weight, local_energy = program.shared[:, row]
    if not local_delay:
        return None
    with np.errstate(all="ignore"):
        on_link, on_vm = airtime * task, program.slowdown(row, size) / service * task
        gain = np.where((value != 0) & (weight > 0), weight * value * task / local_energy, 0.0)
        # Beyond this share of its task, one user alone would make the frame cost more than 1.
        most = np.minimum(local_delay / ((1 - weight) * (on_link + on_vm)), 1.0)
        usable = (alone > 0) & np.isfinite(on_link + on_vm + gain)
        gain, on_link, on_vm, freed = np.where(usable, most * [gain, on_link, on_vm, alone], 0.0)
    if weight == 1:  # time is free, however much a large set takes
        on_link, on_vm = np.zeros((2, len(task)))

    count = len(task)
    each, ones = sparse.eye(count), np.ones((count, 1))
    matrix = sparse.bmat(
        [
            [-each, each, None, None],  # only the scheduled offload
            [None, sparse.diags(on_vm / local_delay), -ones, None],  # the VMs are done
            [None, on_link[None] / local_delay, ones[:1], -ones[:1]],  # the results are back
            [None, sparse.diags(-freed / local_delay), None, -ones],  # the local parts are done
        ]
    )
    return Milp(
        costs=np.r_[np.zeros(count), -gain, 0.0, 1 - weight],
        matrix=matrix,
        limits=np.r_[np.zeros(2 * count + 1), -alone / local_delay],
        least=0.0,
        most=np.r_[np.ones(2 * count), np.inf, np.inf],
    )
