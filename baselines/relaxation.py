"""The paper's LP relaxation of (P1), solved by HiGHS through SciPy."""

from itertools import pairwise

import numpy as np

from ..model.checks import check_size
from ..model.frame import Frame
from ..model.rate import PRICE_MARGIN
from .network.servers import LARGEST_SLOWDOWN, Servers, servers_of
from .rate_rules import best_prefix_by_service, best_prefix_by_transmission

MAX_RELAXATION_USERS = 500
_COST_UNIT = 1e-3  # as a share of the rate; HiGHS's tolerance is 1e-7 of this
_ROUNDING = 1e-14
_USERS_PER_LP = 2_000  # frames are stacked into one LP, since each call of HiGHS has a fixed cost


def lp_relaxation(frame: Frame) -> np.ndarray:
    """The paper's benchmark LR: relax each user's binary choice to a fraction, solve, and round.

    At a trial rate, the relaxed slave problem (20) of each set size is the linear program (21).
    HiGHS solves those of all sizes as one, with the size as a variable. That needs a convex
    slowdown, so a measured curve gets one LP for each range of sizes over which it is convex.
    The rate starts at that of a simple rule, and rises to that of the LP's set. An LP is skipped
    where duality shows that the current set solves it, which ends the iteration. The LP's vertices
    are integral, so rounding loses nothing and the result is the optimum.

    Args:
        frame: one frame or a batch, of shape (..., K), with at most 500 users.

    Returns:
        The schedule, booleans of the frame's shape.
    """
    num_users = frame.num_users
    check_size("lp_relaxation", num_users, MAX_RELAXATION_USERS, "optimal_rate")
    servers = servers_of(frame)
    best_alone = (servers.gain / (1.0 + servers.time)).argmax(axis=1)
    sets = np.arange(num_users) == best_alone[:, None]
    rates = _rates(servers, sets)

    def keep_better(rows: np.ndarray, new_sets: np.ndarray) -> np.ndarray:
        new_rates = _rates(Servers(*(each[rows] for each in servers)), new_sets)
        better = new_rates > rates[rows]
        rates[rows[better]], sets[rows[better]] = new_rates[better], new_sets[better]
        return rows[better]

    for rule in (best_prefix_by_transmission, best_prefix_by_service):
        keep_better(np.arange(len(sets)), rule(frame).reshape(sets.shape))

    at_once = _USERS_PER_LP // num_users
    for least, most in _convex_ranges(servers.slow[:, :-1]):
        unsettled = np.flatnonzero(rates > 0)
        while len(unsettled):
            rows, unsettled = unsettled[:at_once], unsettled[at_once:]
            # In units of the rate, no revenue is above 1.
            revenues = servers.gain[rows] / rates[rows, None] - PRICE_MARGIN * servers.time[rows]
            vm_costs = _vm_costs(servers.slow[rows], least, most)
            needed = ~_solves(sets[rows], revenues, vm_costs)
            if needed.any():
                solutions = _solve_stacked(revenues[needed], vm_costs[needed, :-1])
                unsettled = np.r_[unsettled, keep_better(rows[needed], solutions)]
    return sets.reshape(frame.shape)


def _convex_ranges(slow: np.ndarray) -> list[tuple[int, int]]:
    """The first and last size of each range in which all slowdowns (rows, K + 1) are convex."""
    before, at, after = slow[:, :-2], slow[:, 1:-1], slow[:, 2:]
    bends_down = (after - at < at - before - _ROUNDING * at) & (at < LARGEST_SLOWDOWN)
    bends = 1 + np.flatnonzero(bends_down.any(axis=0))
    return list(pairwise([1, *bends.tolist(), slow.shape[1] - 1]))


def _vm_costs(slow: np.ndarray, least: int, most: int) -> np.ndarray:
    """What each further VM adds to the slowdown, if `least` run anyway and `most` is the limit."""
    costs = np.diff(slow)
    costs[:, :least], costs[:, most:] = 0.0, LARGEST_SLOWDOWN
    return np.maximum.accumulate(costs, axis=1)


def _rates(servers: Servers, sets: np.ndarray) -> np.ndarray:
    """The weighted rate (14) of one set per row."""
    slow = servers.slow[np.arange(len(sets)), sets.sum(axis=1)]
    return (servers.gain * sets).sum(axis=1) / (slow + (servers.time * sets).sum(axis=1))


def _solves(sets: np.ndarray, revenues: np.ndarray, vm_costs: np.ndarray) -> np.ndarray:
    """Whether each set already solves its LP, as shown by a dual variable of sum x = sum z."""
    rows, sizes = np.arange(len(sets)), sets.sum(axis=1)
    lowest = np.maximum(revenues.max(axis=1, where=~sets, initial=0.0), vm_costs[rows, sizes - 1])
    highest = np.minimum(revenues.min(axis=1, where=sets, initial=np.inf), vm_costs[rows, sizes])
    return lowest <= highest


def _solve_stacked(revenues: np.ndarray, vm_costs: np.ndarray) -> np.ndarray:
    """For each row, maximise revenue . x - vm_cost . z with sum x = sum z, and x, z in [0, 1].

    z[n] is the n-th VM. Each costs at least as much as the one before, so they fill in order.
    """
    from scipy import sparse
    from scipy.optimize import Bounds, LinearConstraint, milp

    # A user with no revenue, and a VM that costs at least the highest revenue, stay at 0.
    users, vms = revenues > 0, vm_costs < revenues.max(axis=1, keepdims=True)
    chosen, count = np.zeros_like(users), np.count_nonzero(users)
    if not count:
        return chosen
    rows = np.r_[users.nonzero()[0], vms.nonzero()[0]]
    signs = np.where(np.arange(len(rows)) < count, 1.0, -1.0)
    balance = sparse.csc_array((signs, rows, np.arange(len(rows) + 1)), (len(users), len(rows)))
    # With no integer variable `milp` solves an LP, and it has less overhead than `linprog`.
    result = milp(
        np.r_[-revenues[users], vm_costs[vms]] / _COST_UNIT,
        constraints=LinearConstraint(balance, 0.0, 0.0),
        bounds=Bounds(0.0, 1.0),
        options={"presolve": False},
    )
    if not result.success:
        raise RuntimeError(f"HiGHS could not solve the relaxation: {result.message}")
    chosen[users] = result.x[:count] > 0.5
    return chosen
