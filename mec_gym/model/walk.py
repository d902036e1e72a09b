"""Solve the linear program with bounds on the bits, by a walk over its breakpoints.

This is a parametric method. Its parameter is the *solo time* x = t_e / slowdown, the time that a VM
would need for the same work if it ran alone. In that time a VM computes r x bits.

For a fixed x the program is a fractional knapsack problem. In descending order of v/u, the first
users are *full*, which means that they offload min(hi, r x) bits. The next user is marginal and
takes the spare time, and the rest stay at lo. The optimal value is concave and piecewise linear in
x. Its slope changes where a full user reaches hi or where the marginal user runs out of time, so x
moves from one such breakpoint to the next while the slope is positive.

A *price* is a Lagrange multiplier. `program.py` defines the other symbols.
"""

import numpy as np

from .compiled import inner_kernel, kernel, subroutine
from .program import AIRTIME, HIGH, LOW, SERVICE, VALUE
from .ranking import rank_descending

# A step costs O(K). With many users, bisection first skips most of the steps.
_BISECT_ABOVE = 32
_BISECTIONS = 48
_SHORT = 1 - 1e-3  # start a little short of a bound, so that rounding cannot pass it

Scratch = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@kernel
def new_scratch(num_users: int) -> Scratch:
    """The working arrays that `walk` needs for this many users."""
    indices = np.empty((2, num_users), np.uint32)  # unsigned: no check for negative indices
    return np.empty(num_users), np.empty(num_users), indices[0], indices[1]


@inner_kernel
def least_demand(terms: np.ndarray, row: int) -> tuple[float, float, int]:
    """The airtime and the solo time needed for the bits lo, and how many users have lo > 0."""
    airtime, solo_time, required = 0.0, 0.0, 0
    for user, low in enumerate(terms[LOW, row]):
        if low > 0:
            airtime += low * terms[AIRTIME, row, user]
            solo_time = max(solo_time, low / terms[SERVICE, row, user])
            required += 1
    return airtime, solo_time, required


@inner_kernel
def total_time(airtime: float, solo_time: float, slow: float) -> float:
    """The airtime plus the computing time, which is the left side of (4), (33) and (39)."""
    return airtime + solo_time * slow if solo_time > 0 else airtime


@inner_kernel
def can_gain(terms: np.ndarray, row: int, user: int) -> bool:
    """Whether the user can offload more than lo, and would improve the objective by doing so."""
    return (
        (terms[VALUE, row, user] > 0)
        & (terms[HIGH, row, user] > terms[LOW, row, user])
        & (terms[AIRTIME, row, user] < np.inf)
        & (terms[SERVICE, row, user] > 0)
    )


@inner_kernel
def walk(
    terms: np.ndarray,
    row: int,
    slow: float,
    budget: float,
    least_solo_time: float,
    schedule: np.ndarray,
    bits: np.ndarray,
    scratch: Scratch,
) -> tuple[float, float, float]:
    """Fill `bits` with a feasible schedule's best allocation, and return t_e and two prices.

    `slow` is the slowdown, and `budget` is the deadline minus the airtime of the bits lo. The
    prices are Lagrange multipliers: the objective's gain per further second of `budget`, and per
    second by which `least_solo_time` is lowered.
    """
    efficiency, done_at, users, order = scratch
    value, airtime, service = terms[VALUE, row], terms[AIRTIME, row], terms[SERVICE, row]
    low, high = terms[LOW, row], terms[HIGH, row]
    count = 0
    for user in range(len(schedule)):
        bits[user] = low[user]
        users[count] = user
        count += schedule[user] & can_gain(terms, row, user)
    if slow == np.inf:
        return 0.0, 0.0, 0.0

    all_airtime, all_done, most_time_per_x = 0.0, least_solo_time, slow
    for position in range(count):
        user = users[position]
        efficiency[position] = value[user] / airtime[user]
        done_at[user] = high[user] / service[user]
        all_airtime += airtime[user] * (high[user] - low[user])
        all_done = max(all_done, done_at[user])
        most_time_per_x += airtime[user] * service[user]
    if total_time(all_airtime, all_done, slow) <= budget:
        for position in range(count):
            bits[users[position]] = high[users[position]]
        return all_done * slow, 0.0, 0.0

    rank_descending(efficiency, count, order, count)
    for rank in range(count):
        order[rank] = users[order[rank]]
    ranked = order[:count]

    # Up to either of these points everyone is full with time to spare, so the value rises.
    x = max(least_solo_time, max(budget / most_time_per_x, (budget - all_airtime) / slow) * _SHORT)
    if count > _BISECT_ABOVE:
        beyond = min(all_done, budget / slow)
        for _ in range(_BISECTIONS):
            middle = 0.5 * (x + beyond)
            full, spare = _pack(terms, row, ranked, done_at, middle, budget - slow * middle)
            if _next_piece(terms, row, ranked, done_at, middle, full, slow)[0] > 0:
                x = middle
            else:
                beyond = middle

    full, spare = _pack(terms, row, ranked, done_at, x, budget - slow * x)
    slope, price, time_per_x, next_done = _next_piece(terms, row, ranked, done_at, x, full, slow)
    prices = price, -slope
    while slope > 0:
        if (next_done - x) * time_per_x <= spare:
            spare -= (next_done - x) * time_per_x
            x, prices = next_done, (price, 0.0)
        else:
            prices = price + slope / time_per_x, 0.0  # makes the slope up to here 0
            x += spare / time_per_x
            full -= 1
            user = ranked[full]
            spare = airtime[user] * (_capacity(terms, row, user, done_at, x) - low[user])
        slope, price, time_per_x, next_done = _next_piece(
            terms, row, ranked, done_at, x, full, slow
        )

    for rank in range(min(full + 1, count)):
        user = ranked[rank]
        bits[user] = _capacity(terms, row, user, done_at, x)
        if rank == full and spare < airtime[user] * (bits[user] - low[user]):
            bits[user] = min(bits[user], low[user] + spare / airtime[user])
    return x * slow, prices[0], prices[1]


@subroutine
def _capacity(terms: np.ndarray, row: int, user: int, done_at: np.ndarray, x: float) -> float:
    """The most bits that a user can offload at x, min(hi, r x), safe from rounding errors."""
    high = terms[HIGH, row, user]
    computable = min(max(terms[SERVICE, row, user] * x, terms[LOW, row, user]), high)
    return high if x >= done_at[user] else computable


@subroutine
def _pack(
    terms: np.ndarray, row: int, ranked: np.ndarray, done_at: np.ndarray, x: float, time: float
) -> tuple[int, float]:
    """Fill the knapsack: the number of full users, and the time left for the next."""
    spare = max(time, 0.0)
    for rank in range(len(ranked)):
        user = ranked[rank]
        extra = _capacity(terms, row, user, done_at, x) - terms[LOW, row, user]
        if terms[AIRTIME, row, user] * extra > spare:
            return rank, spare
        spare -= terms[AIRTIME, row, user] * extra
    return len(ranked), spare


@subroutine
def _next_piece(
    terms: np.ndarray,
    row: int,
    ranked: np.ndarray,
    done_at: np.ndarray,
    x: float,
    full: int,
    slow: float,
) -> tuple[float, float, float, float]:
    """Describe the linear piece of the objective that starts at x.

    Returns its slope in x, the price of a second, the time used per unit of x, and the next x at
    which a full user reaches hi. The sums are recomputed each time, because running sums lose all
    precision when a large term is subtracted.
    """
    price = 0.0
    if full < len(ranked):
        price = terms[VALUE, row, ranked[full]] / terms[AIRTIME, row, ranked[full]]
    slope, time_per_x, next_done = -price * slow, slow, np.inf
    for rank in range(full):
        user = ranked[rank]
        growing = done_at[user] > x
        service, airtime = terms[SERVICE, row, user] * growing, terms[AIRTIME, row, user]
        slope += service * (terms[VALUE, row, user] - price * airtime)
        time_per_x += service * airtime
        next_done = min(next_done, done_at[user] if growing else np.inf)
    return slope, price, time_per_x, next_done
