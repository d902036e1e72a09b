"""The paper's two benchmarks that call a general solver, here HiGHS through SciPy."""

import numpy as np

from ..model.allocation import FEASIBLE, OBJECTIVE
from ..model.checks import check_size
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
    slowdown,
)
from ..model.rate import PRICE_MARGIN
from ..problems import ENERGY, RATE

MAX_SOLVER_USERS = 500
_VARIABLES_PER_LP = 4_000
_LARGEST_COST = 1e9


def lp_relaxation(frame: Frame) -> np.ndarray:
    """LR of section V: relax x in each slave problem (20) to [0, 1], and round.

    Each relaxed fractional program is solved as a sequence of the linear programs (21), stacked
    over sizes and frames. Their vertices are integral, so the result is the optimum.
    """
    num_users = frame.num_users
    check_size("lp_relaxation", num_users, MAX_SOLVER_USERS, "optimal_rate")
    program = RATE.program_of(frame)
    schedules = np.empty(program.terms.shape[1:], np.bool_)
    frames_at_once = max(_VARIABLES_PER_LP // num_users**2, 1)
    for first in range(0, len(schedules), frames_at_once):
        rows = np.arange(first, min(first + frames_at_once, len(schedules)))
        schedules[rows] = _relax_all_sizes(program, rows)
    return schedules.reshape(frame.shape)


def _relax_all_sizes(program: Program, frames: np.ndarray) -> np.ndarray:
    num_users = program.terms.shape[2]
    rows, sizes = np.repeat(frames, num_users), np.tile(np.arange(1, num_users + 1), len(frames))
    weight, airtime, service = (program.terms[term, rows] for term in (VALUE, AIRTIME, SERVICE))
    usable = airtime < np.inf
    gains, times = weight * service * usable, service * np.where(usable, airtime, 0.0)
    degradations = program.shared[DEGRADATION, rows]
    slow = np.array([slowdown(*pair) for pair in zip(degradations, sizes, strict=True)])

    rates, sets = np.zeros(len(rows)), np.zeros(gains.shape, np.bool_)
    live = np.flatnonzero((slow < np.inf) & gains.any(axis=1))
    while len(live):
        revenues = gains[live] - PRICE_MARGIN * rates[live, None] * times[live]
        # R * slowdown is at most the best numerator, so HiGHS's tolerance becomes a relative one.
        scale = np.where(rates[live] > 0, rates[live] * slow[live], gains[live].max(axis=1))
        chosen = _solve_stacked(revenues / scale[:, None], sizes[live])
        new_rates = (gains[live] * chosen).sum(1) / (slow[live] + (times[live] * chosen).sum(1))
        improved = new_rates > rates[live]
        live = live[improved]
        rates[live], sets[live] = new_rates[improved], chosen[improved]
    best_sizes = rates.reshape(-1, num_users).argmax(axis=1)
    return sets.reshape(len(frames), num_users, num_users)[np.arange(len(frames)), best_sizes]


def _solve_stacked(revenues: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """For each row, maximise revenue . x with sum x = size and 0 <= x <= 1."""
    from scipy import sparse
    from scipy.optimize import linprog

    result = linprog(
        -revenues.clip(-_LARGEST_COST, _LARGEST_COST).ravel(),
        A_eq=sparse.kron(sparse.eye(len(sizes)), np.ones((1, revenues.shape[1]))),
        b_eq=sizes,
        bounds=(0, 1),
        method="highs-ds",
        options={"presolve": False, "dual_feasibility_tolerance": 1e-10},
    )
    if not result.success:
        raise RuntimeError(f"HiGHS could not solve the relaxation: {result.message}")
    return result.x.reshape(revenues.shape) > 0.5


def milp_energy(frame: Frame) -> np.ndarray:
    """The optimum as section V-B finds it: one MILP for each set size."""
    check_size("milp_energy", frame.num_users, MAX_SOLVER_USERS, "optimal_energy")
    program = ENERGY.program_of(frame)
    schedules = program.terms[LOW] > 0
    for row, required in enumerate(schedules):
        if not ENERGY.solve(program, np.array([row]), required[None])[1][0, FEASIBLE]:
            continue
        sizes = range(max(required.sum(), 1), frame.num_users + 1)
        found = [_best_of_size(program, row, size) for size in sizes]
        candidates = np.array([required, *(each for each in found if each is not None)])
        outcomes = ENERGY.solve(program, np.full(len(candidates), row), candidates)[1]
        schedules[row] = candidates[outcomes[:, OBJECTIVE].argmin()]
    return schedules.reshape(frame.shape)


def _best_of_size(program: Program, row: int, size: int) -> np.ndarray | None:
    """The variables are x, each user's bits as a share of the most it could send, and t_e / T.

    In joules and bits the coefficients would fall outside HiGHS's tolerances.
    """
    from scipy import sparse
    from scipy.optimize import Bounds, LinearConstraint, milp

    value, airtime, service, high, low = (
        program.terms[term, row] for term in (VALUE, AIRTIME, SERVICE, HIGH, LOW)
    )
    deadline, count = program.shared[DEADLINE, row], len(value)
    computable = service * deadline / slowdown(program.shared[DEGRADATION, row], size)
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
            [ones, None, None],  # the set's size
        ]
    )
    upper = np.r_[np.zeros(2 * count), 1.0, size]
    result = milp(
        # HiGHS stops at an absolute gap of 1e-6, which this scale makes negligible.
        np.r_[np.zeros(count), -1e4 * gain / (gain.max() or 1.0), 0.0],
        constraints=LinearConstraint(matrix, np.r_[np.full(2 * count + 1, -np.inf), size], upper),
        integrality=np.r_[np.ones(count), np.zeros(count + 1)],
        bounds=Bounds(np.r_[low > 0, least, 0.0], 1.0),
        options={"mip_rel_gap": 1e-9},
    )
    if result.status not in (0, 2):  # optimal, infeasible
        raise RuntimeError(f"HiGHS could not solve the MILP of size {size}: {result.message}")
    return None if result.x is None else result.x[:count] > 0.5
