"""The paper's method of section V-B: one mixed-integer program per set size, solved by HiGHS."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..model.allocation import FEASIBLE, OBJECTIVE
from ..model.checks import check_size
from ..model.frame import Frame
from ..problems import Problem
from .search import SearchResult, seconds_of

MAX_SOLVER_USERS = 500
_OPTIMAL, _OUT_OF_TIME, _INFEASIBLE = range(3)  # statuses of SciPy's `milp`


class Milp(NamedTuple):
    """Minimise `costs` x with `matrix` x <= `limits`, and x from `least` to `most`.

    The first K variables are the schedule. `_solve` adds the constraints that they are integers
    and that they sum to the set's size.
    """

    costs: np.ndarray
    matrix: Any
    limits: np.ndarray
    least: Any
    most: Any


def best_of_all_sizes(
    problem: Problem,
    frame: Frame,
    time_limit: float | None,
    milp_of: Callable[[int, int], Milp | None],
    required: np.ndarray | bool = False,
) -> SearchResult:
    """Solve one mixed-integer program per set size, and return each frame's best schedule.

    The result's `objective` and `bound` are NaN. `milp_of(row, size)` is None if no set of that
    size is feasible. `required` are the users (frames, K) who must be scheduled, and the answer
    where nothing is feasible.
    """
    users, name = frame.num_users, problem.name
    check_size(f"milp_{name}", users, MAX_SOLVER_USERS, f"optimal_{name}")
    program, seconds = problem.program_of(frame), seconds_of(time_limit)
    schedules = np.full(program.terms.shape[1:], required)
    proved = np.ones(len(schedules), np.bool_)
    for row, least in enumerate(schedules):
        if not problem.solve(program, np.array([row]), least[None])[1][0, FEASIBLE]:
            continue
        found, end = [least], time.perf_counter() + seconds
        for size in range(max(least.sum(), 1), min(users, program.server.max_vms or users) + 1):
            if (milp := milp_of(row, size)) is None:
                continue
            schedule, proved[row] = _solve(milp, users, size, end - time.perf_counter())
            if schedule is not None:
                found.append(schedule)
            if not proved[row]:
                break
        candidates = np.array(found)
        outcomes = problem.solve(program, np.full(len(candidates), row), candidates)[1]
        schedules[row] = candidates[outcomes[:, OBJECTIVE].argmin()]
    return SearchResult(schedules.reshape(frame.shape), math.nan, math.nan, proved)


def _solve(milp: Milp, users: int, size: int, seconds: float) -> tuple[np.ndarray | None, bool]:
    """The best set of this size that was found, if any, and whether the search ended in time."""
    from scipy import optimize

    if seconds <= 0:
        return None, False
    is_schedule = np.arange(len(milp.costs)) < users
    result = optimize.milp(
        1e4 * milp.costs,  # makes HiGHS's absolute optimality gap of 1e-6 negligible
        constraints=[(milp.matrix, -np.inf, milp.limits), (is_schedule[None], size, size)],
        integrality=is_schedule,
        bounds=optimize.Bounds(milp.least, milp.most),
        options={"mip_rel_gap": 1e-9, "time_limit": seconds},
    )
    if result.status not in (_OPTIMAL, _OUT_OF_TIME, _INFEASIBLE):
        raise RuntimeError(f"HiGHS could not solve the MILP of size {size}: {result.message}")
    return None if result.x is None else result.x[:users] > 0.5, result.status != _OUT_OF_TIME
