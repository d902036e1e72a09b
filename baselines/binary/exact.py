"""The optima of the binary problems: by search, by mixed-integer programs, and by enumeration."""

from functools import partial

import numpy as np

from ...model.frame import Frame
from ...model.program import Program
from ...problems import DELAY_BINARY, ENERGY_BINARY, Problem
from ..milp import Milp, best_of_all_sizes
from ..search import TIME_LIMIT, SearchResult, search
from ..simple import exhaustive
from . import branch_and_bound
from .knapsack import MAX_DELAY, TIME_COST, delay_knapsack, energy_knapsack, must_offload


def search_energy_binary(frame: Frame, time_limit: float | None = TIME_LIMIT) -> SearchResult:
    """Search for the whole tasks to offload for the least energy, with a bound on the optimum.

    Args:
        frame: one frame or a batch, with the task fields, of shape (..., K).
        time_limit: seconds per frame, or None for no limit.

    Returns:
        A `SearchResult` in weighted joules. No schedule needs less energy than its `bound`.
    """
    return search(ENERGY_BINARY, frame, time_limit, branch_and_bound, energy_knapsack(frame))


def search_delay_binary(frame: Frame, time_limit: float | None = TIME_LIMIT) -> SearchResult:
    """Search for the whole tasks to offload for the least cost, with a bound on the optimum.

    Args:
        frame: one frame or a batch, with the task fields, of shape (..., K).
        time_limit: seconds per frame, or None for no limit.

    Returns:
        A `SearchResult`. No schedule costs less than its `bound`.
    """
    return search(DELAY_BINARY, frame, time_limit, branch_and_bound, delay_knapsack(frame))


def optimal_energy_binary(frame: Frame, time_limit: float | None = TIME_LIMIT) -> np.ndarray:
    """The whole tasks to offload for the least energy: the exact optimum, by branch and bound.

    Args:
        frame: one frame or a batch, with the task fields, of shape (..., K).
        time_limit: seconds per frame, or None for no limit.

    Returns:
        The schedule, booleans of the frame's shape. On an infeasible frame, the users who must
        offload.

    Warns:
        UnprovedWarning: if the time limit ended the search before optimality was proved.
    """
    return search_energy_binary(frame, time_limit).schedule_or_warning("search_energy_binary")


def optimal_delay_binary(frame: Frame, time_limit: float | None = TIME_LIMIT) -> np.ndarray:
    """The whole tasks to offload for the least cost: the exact optimum, by branch and bound.

    Args:
        frame: one frame or a batch, with the task fields, of shape (..., K).
        time_limit: seconds per frame, or None for no limit.

    Returns:
        The schedule, booleans of the frame's shape.

    Warns:
        UnprovedWarning: if the time limit ended the search before optimality was proved.
    """
    return search_delay_binary(frame, time_limit).schedule_or_warning("search_delay_binary")


def exhaustive_energy_binary(frame: Frame) -> np.ndarray:
    """The whole tasks to offload for the least energy, by trying all 2^K sets.

    Args:
        frame: one frame or a batch, with the task fields, of shape (..., K), with at most 20 users.

    Returns:
        The schedule, as from `optimal_energy_binary`.
    """
    return exhaustive(ENERGY_BINARY, frame, fallback=must_offload(energy_knapsack(frame)))


def exhaustive_delay_binary(frame: Frame) -> np.ndarray:
    """The whole tasks to offload for the least cost, by trying all 2^K sets.

    Args:
        frame: one frame or a batch, with the task fields, of shape (..., K), with at most 20 users.

    Returns:
        The schedule, booleans of the frame's shape.
    """
    return exhaustive(DELAY_BINARY, frame)


def milp_energy_binary(frame: Frame, time_limit: float | None = None) -> np.ndarray:
    """The whole tasks to offload for the least energy, by one mixed-integer program per set size.

    Args:
        frame: one frame or a batch, with the task fields, of shape (..., K), with at most 500
            users.
        time_limit: seconds per frame, or None for no limit.

    Returns:
        The schedule, as from `optimal_energy_binary`, which is much faster.

    Warns:
        UnprovedWarning: if the time limit ended the search before optimality was proved.
    """
    result = _by_milp(ENERGY_BINARY, frame, time_limit, energy_knapsack(frame))
    return result.schedule_or_warning("search_energy_binary")


def milp_delay_binary(frame: Frame, time_limit: float | None = None) -> np.ndarray:
    """The whole tasks to offload for the least cost, by one mixed-integer program per set size.

    Args:
        frame: one frame or a batch, with the task fields, of shape (..., K), with at most 500
            users.
        time_limit: seconds per frame, or None for no limit.

    Returns:
        The schedule, as from `optimal_delay_binary`, which is much faster.

    Warns:
        UnprovedWarning: if the time limit ended the search before optimality was proved.
    """
    result = _by_milp(DELAY_BINARY, frame, time_limit, delay_knapsack(frame))
    return result.schedule_or_warning("search_delay_binary")


def _by_milp(
    problem: Problem, frame: Frame, time_limit: float | None, knapsack: Program
) -> SearchResult:
    milp_of = partial(_milp_of_size, knapsack)
    return best_of_all_sizes(problem, frame, time_limit, milp_of, must_offload(knapsack))


def _milp_of_size(knapsack: Program, row: int, size: int) -> Milp | None:
    """The mixed-integer program for sets of this size, or None if no such set can fit.

    The variables are the schedule, t_e and T. Times are in units of the longest useful delay, since
    in seconds the coefficients would fall outside HiGHS's tolerances.
    """
    from scipy import sparse

    local_cost, offload_cost, link, solo, local = knapsack.terms[:, row]
    longest, time_cost = knapsack.shared[MAX_DELAY, row], knapsack.shared[TIME_COST, row]
    if time_cost:  # any longer delay costs more than offloading nothing
        longest = local.max() + local_cost.sum() / time_cost
    with np.errstate(all="ignore"):
        on_link, on_vm = link / longest, knapsack.slowdown(row, size) * solo / longest
    fits, required = (solo > 0) & (on_link + on_vm <= 1), local > longest
    if fits.sum() < size or (required & ~fits).any():
        return None
    on_link, on_vm, gain = np.where(fits, [on_link, on_vm, local_cost - offload_cost], 0.0)
    on_cpu = np.where(required, 0.0, local / longest)

    ones = np.ones((len(local), 1))
    matrix = sparse.bmat(
        [
            [sparse.diags(on_vm), -ones, None],  # the VMs are done
            [on_link[None], ones[:1], -ones[:1]],  # the results are back
            [sparse.diags(-on_cpu), None, -ones],  # the local tasks are done
        ]
    )
    costs = np.r_[-gain, 0.0, time_cost * longest]
    return Milp(
        costs=costs / (np.abs(costs).max() or 1.0),
        matrix=matrix,
        limits=np.r_[np.zeros(len(local) + 1), -on_cpu],
        least=np.r_[required, 0.0, 0.0],
        most=np.r_[fits, 1.0, 1.0],
    )
