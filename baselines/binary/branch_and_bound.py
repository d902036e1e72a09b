"""The best set for the knapsack of `knapsack.py`, by branch and bound.

A node fixes some users as in or out, and the rest are open (undecided). It limits three numbers to
ranges: the size n of the set, its longest solo time x (on a VM that runs alone), and the delay T.
Its relaxation takes the least x of the range, and asks only that the offloaded tasks are done by T.
With a Lagrange multiplier (`price`) on that time, the best set is simply the most profitable users,
and that gives a lower bound. A node is pruned if its bound cannot beat the incumbent, the best set
found so far.

The best price is found by cutting planes. At that price, the relaxation's solution mixes one set
that is late with one that is in time. Branching splits the first range that is too wide for these
two sets, in the order T, x, n. If none is, it branches on one user.
"""

from typing import NamedTuple

import numpy as np

from ...model.compiled import inner_kernel, kernel, subroutine
from ...model.program import DEGRADATION, Program
from ...model.ranking import rank_descending
from ...model.sharing import slowdown
from ...model.walk import total_time
from ..branch_and_bound import IN, IN_TIME, LATE, OPEN, OUT, TRIAL, copy
from .knapsack import (
    LINK,
    LOCAL,
    LOCAL_COST,
    MAX_DELAY,
    OFFLOAD_COST,
    SOLO,
    TIME_COST,
    cost_of_set,
    gain_of,
)

_TOLERANCE = 1.0 - 1e-12
_ROUNDING = 1e-14  # of a sum of times, relative
_MAX_CUTS = 1000

# Columns of a node. On entering the node, the user USER (unless -1) gets the status STATUS.
MIN_SIZE, MAX_SIZE, MIN_X, MAX_X, MIN_T, MAX_T, BOUND, DEPTH, USER, STATUS = range(10)
# Entries of `Tree.totals`. LEAST_COST sums each user's cheaper choice, without the cost of time.
BEST_COST, STACK_SIZE, LEAST_COST = range(3)


class Tree(NamedTuple):
    """The whole state of a depth-first search, so that it can be paused and resumed."""

    stack: np.ndarray
    totals: np.ndarray
    status: np.ndarray
    fixed_at: np.ndarray  # the depth at which each status was set
    best_set: np.ndarray
    choices: np.ndarray  # the sets LATE, IN_TIME and TRIAL of the relaxation
    slowdowns: np.ndarray  # by the size of a set
    open_users: np.ndarray
    profits: np.ndarray
    order: np.ndarray


class Fixed(NamedTuple):
    """Sums over the users who are not open at a node, and the number of those who are."""

    size: int
    link: float
    cost: float
    open_count: int


@kernel
def new_tree(num_users: int) -> Tree:
    """Allocate the arrays for one search over this many users. `start_search` starts it."""
    # A path from the root splits each of the three ranges, and the set, at most once per user.
    return Tree(
        np.empty((4 * num_users + 2, STATUS + 1)),
        np.empty(LEAST_COST + 1),
        np.empty(num_users, np.int64),
        np.empty(num_users, np.int64),
        np.empty(num_users, np.bool_),
        np.empty((TRIAL + 1, num_users), np.bool_),
        np.empty(num_users + 2),
        np.empty(num_users, np.int64),
        np.empty(num_users),
        np.empty(num_users, np.int64),
    )


@kernel
def search_batch(
    terms: np.ndarray,
    shared: np.ndarray,
    curve: np.ndarray,
    nodes: int,
    rows: np.ndarray,
    schedules: np.ndarray,
    proved: np.ndarray,
) -> None:
    """Search each of the `rows` for up to `nodes` nodes, into `schedules` and `proved`."""
    tree = new_tree(terms.shape[2])
    for item in range(len(rows)):
        start_search(terms, shared, curve, rows[item], tree)
        proved[item] = explore(terms, shared, curve, rows[item], tree, nodes)
        copy(tree.best_set, schedules[item])


@inner_kernel
def start_search(
    terms: np.ndarray, shared: np.ndarray, curve: np.ndarray, row: int, tree: Tree
) -> None:
    """Start a search from the users who must offload. If they are late, so is every set."""
    max_delay, least_cost = shared[MAX_DELAY, row], 0.0
    for user in range(terms.shape[2]):
        tree.status[user], tree.fixed_at[user] = OPEN, -1
        tree.best_set[user] = terms[LOCAL, row, user] > max_delay
        least_cost += min(terms[LOCAL_COST, row, user], terms[OFFLOAD_COST, row, user])
    for size in range(len(tree.slowdowns)):
        tree.slowdowns[size] = slowdown(curve, shared[DEGRADATION, row], size)
    totals, root = tree.totals, tree.stack[0]
    totals[BEST_COST] = cost_of_set(terms, shared, curve, row, tree.best_set)
    totals[STACK_SIZE], totals[LEAST_COST] = totals[BEST_COST] < np.inf, least_cost
    root[MIN_SIZE], root[MAX_SIZE], root[MIN_X], root[MAX_X] = 1, terms.shape[2], 0.0, np.inf
    root[MIN_T], root[MAX_T] = 0.0 if shared[TIME_COST, row] > 0 else max_delay, max_delay
    root[BOUND], root[DEPTH], root[USER] = least_cost, 0, -1


def gap(program: Program, tree: Tree) -> float:
    """The absolute optimality gap: the most by which an unexplored set may beat the incumbent."""
    best, open_nodes = tree.totals[BEST_COST], tree.stack[: int(tree.totals[STACK_SIZE])]
    return float(best - open_nodes[:, BOUND].min(initial=best))


@inner_kernel
def explore(
    terms: np.ndarray, shared: np.ndarray, curve: np.ndarray, row: int, tree: Tree, nodes: int
) -> bool:
    """Expand up to `nodes` nodes, and return whether the search is complete."""
    totals, time_cost = tree.totals, shared[TIME_COST, row]
    for _ in range(nodes):
        if totals[STACK_SIZE] == 0:
            break
        totals[STACK_SIZE] -= 1
        node = tree.stack[int(totals[STACK_SIZE])]
        if _can_prune(tree, node[BOUND]):
            continue
        if time_cost > 0:  # a set with a longer delay cannot beat the best one
            node[MAX_T] = min(node[MAX_T], (totals[BEST_COST] - totals[LEAST_COST]) / time_cost)
        _enter(terms, row, tree, node)
        fixed = _tighten(terms, row, tree, node)
        if _has_empty_range(node):
            continue
        node[BOUND] = max(node[BOUND], _bound(terms, row, tree, node, fixed, time_cost))
        for choice in (IN_TIME, LATE):
            if not _can_prune(tree, node[BOUND]):
                cost = cost_of_set(terms, shared, curve, row, tree.choices[choice])
                if cost < totals[BEST_COST]:
                    totals[BEST_COST] = cost
                    copy(tree.choices[choice], tree.best_set)
        if fixed.open_count and not _can_prune(tree, node[BOUND]):
            _branch(terms, row, tree, node, fixed)
    return totals[STACK_SIZE] == 0


@subroutine
def _can_prune(tree: Tree, bound: float) -> bool:
    return bound >= tree.totals[BEST_COST] * _TOLERANCE


@subroutine
def _has_empty_range(node: np.ndarray) -> bool:
    return node[MIN_SIZE] > node[MAX_SIZE] or node[MIN_X] > node[MAX_X] or node[MIN_T] > node[MAX_T]


@subroutine
def _enter(terms: np.ndarray, row: int, tree: Tree, node: np.ndarray) -> None:
    """Set the statuses that follow from the node's ranges, and from its decision on a user.

    Some optimal set never contains a user without those who dominate it. So fixing a user as in
    also fixes those who dominate it, and fixing it as out also fixes those whom it dominates.
    """
    decided = int(node[USER])
    for user in range(len(tree.status)):
        if tree.fixed_at[user] >= node[DEPTH]:
            tree.status[user], tree.fixed_at[user] = OPEN, -1
        if tree.status[user] != OPEN:
            continue
        better, worse = (user, decided) if node[STATUS] == IN else (decided, user)
        if terms[LOCAL, row, user] > node[MAX_T]:
            tree.status[user], tree.fixed_at[user] = IN, node[DEPTH]
        elif terms[SOLO, row, user] > node[MAX_X]:
            tree.status[user], tree.fixed_at[user] = OUT, node[DEPTH]
        elif decided >= 0 and _dominates(terms, row, better, worse):
            tree.status[user], tree.fixed_at[user] = node[STATUS], node[DEPTH]


@subroutine
def _dominates(terms: np.ndarray, row: int, better: int, worse: int) -> bool:
    """Whether `better` is at least as good in every term. In a tie, its index is not higher."""
    leads = (
        gain_of(terms, row, better) - gain_of(terms, row, worse),
        terms[LINK, row, worse] - terms[LINK, row, better],
        terms[SOLO, row, worse] - terms[SOLO, row, better],
        terms[LOCAL, row, better] - terms[LOCAL, row, worse],
    )
    return min(leads) >= 0 and (better <= worse or max(leads) > 0)


@subroutine
def _tighten(terms: np.ndarray, row: int, tree: Tree, node: np.ndarray) -> Fixed:
    """Fix the users who no longer fit as out, list the open ones, and narrow the node's ranges."""
    size, link, least_x = 0, 0.0, node[MIN_X]
    for user in range(len(tree.status)):
        if tree.status[user] == IN:
            size, link = size + 1, link + terms[LINK, row, user]
            least_x = max(least_x, terms[SOLO, row, user])
    min_size = max(int(node[MIN_SIZE]), size)
    slow = tree.slowdowns[max(min_size, size + 1)]
    cost, open_count, least_open_x = 0.0, 0, np.inf
    for user in range(len(tree.status)):
        solo = terms[SOLO, row, user]
        if tree.status[user] == OPEN:
            if _fits(node, total_time(link + terms[LINK, row, user], max(least_x, solo), slow)):
                tree.open_users[open_count] = user
                open_count, least_open_x = open_count + 1, min(least_open_x, solo)
                continue
            tree.status[user], tree.fixed_at[user] = OUT, node[DEPTH]
        cost += terms[OFFLOAD_COST if tree.status[user] == IN else LOCAL_COST, row, user]
        if tree.status[user] == OUT:
            node[MIN_T] = max(node[MIN_T], terms[LOCAL, row, user])
    node[MIN_SIZE], node[MIN_X] = min_size, least_x if size else max(least_x, least_open_x)
    most, node[MAX_SIZE] = min(int(node[MAX_SIZE]), size + open_count), min_size - 1
    for max_size in range(min_size, most + 1):
        if not _fits(node, total_time(link, node[MIN_X], tree.slowdowns[max_size])):
            break
        node[MAX_SIZE] = max_size
    return Fixed(size, link, cost, open_count)


@subroutine
def _fits(node: np.ndarray, time: float) -> bool:
    return time * (1 - _ROUNDING) <= node[MAX_T]


@subroutine
def _bound(
    terms: np.ndarray, row: int, tree: Tree, node: np.ndarray, fixed: Fixed, time_cost: float
) -> float:
    """The Lagrangian bound: cost + price * excess time, at the best price. Fills LATE, IN_TIME."""
    for user in range(len(tree.status)):
        tree.choices[:, user] = tree.status[user] == IN
    # The quickest set is in time if any is.
    in_time_cost, time = _most_profitable(terms, row, tree, node, fixed, 0.0, 1.0)
    if not _fits(node, time):
        return np.inf
    copy(tree.choices[TRIAL], tree.choices[IN_TIME])
    in_time_cost += time_cost * node[MAX_T]
    in_time_excess, late_cost, late_excess = min(time - node[MAX_T], 0.0), 0.0, 0.0
    price, bound, value = 0.0, 0.0, 0.0
    for _ in range(_MAX_CUTS):
        cost, time = _most_profitable(terms, row, tree, node, fixed, 1.0, price)
        delay = node[MIN_T] if price <= time_cost else node[MAX_T]
        cost, excess = cost + time_cost * delay, time - delay
        value = cost + price * (excess - _ROUNDING * time)
        bound = max(bound, value)
        is_highest = cost + price * excess >= (in_time_cost + price * in_time_excess) * _TOLERANCE
        if (is_highest and price > 0) or _can_prune(tree, bound):
            break
        copy(tree.choices[TRIAL], tree.choices[LATE if excess > 0 else IN_TIME])
        if excess > 0:
            late_cost, late_excess = cost, excess
        elif price == 0:
            copy(tree.choices[TRIAL], tree.choices[LATE])
            break
        else:
            in_time_cost, in_time_excess = cost, excess
        previous, price = price, (in_time_cost - late_cost) / (late_excess - in_time_excess)
        if price == previous or not 0 < price < np.inf:
            break
    if node[MIN_SIZE] == node[MAX_SIZE]:
        _fix_by_profit(tree, node, fixed, value)
    return bound


@subroutine
def _most_profitable(
    terms: np.ndarray,
    row: int,
    tree: Tree,
    node: np.ndarray,
    fixed: Fixed,
    gain_weight: float,
    price: float,
) -> tuple[float, float]:
    """The users' costs and the offloading time of the best set at this price. Fills TRIAL."""
    trial, open_users = tree.choices[TRIAL], tree.open_users[: fixed.open_count]
    for position, user in enumerate(open_users):
        trial[user], gain = False, gain_weight * gain_of(terms, row, user)
        tree.profits[position] = gain - price * terms[LINK, row, user]
    least, most = int(node[MIN_SIZE]) - fixed.size, int(node[MAX_SIZE]) - fixed.size
    rank_descending(tree.profits, fixed.open_count, tree.order, most)
    least_slowdown, taken, profit, best = tree.slowdowns[fixed.size + least], least, 0.0, 0.0
    for rank in range(least, most):
        profit += tree.profits[tree.order[rank]]
        further = tree.slowdowns[fixed.size + rank + 1] - least_slowdown
        if profit - price * node[MIN_X] * further > best:
            taken, best = rank + 1, profit - price * node[MIN_X] * further
    for rank in range(taken):
        trial[open_users[tree.order[rank]]] = True
    cost, link = fixed.cost, fixed.link
    for user in open_users:
        cost += terms[OFFLOAD_COST if trial[user] else LOCAL_COST, row, user]
        link += terms[LINK, row, user] * trial[user]
    return cost, total_time(link, node[MIN_X], tree.slowdowns[fixed.size + taken])


@subroutine
def _fix_by_profit(tree: Tree, node: np.ndarray, fixed: Fixed, bound: float) -> None:
    """Reduced-cost fixing: fix a user as in TRIAL if any swap of it would allow pruning."""
    trial, open_users = tree.choices[TRIAL], tree.open_users[: fixed.open_count]
    worst_in, best_out = np.inf, -np.inf
    for position, user in enumerate(open_users):
        if trial[user]:
            worst_in = min(worst_in, tree.profits[position])
        else:
            best_out = max(best_out, tree.profits[position])
    for position, user in enumerate(open_users):
        profit = tree.profits[position]
        if _can_prune(tree, bound + (profit - best_out if trial[user] else worst_in - profit)):
            tree.status[user], tree.fixed_at[user] = IN if trial[user] else OUT, node[DEPTH]


@subroutine
def _branch(terms: np.ndarray, row: int, tree: Tree, node: np.ndarray, fixed: Fixed) -> None:
    """Push two children of the node just popped. The one explored second takes its place."""
    late, in_time = tree.choices[LATE], tree.choices[IN_TIME]
    open_users = tree.open_users[: fixed.open_count]
    solo, local, late_size, in_time_size = node[MIN_X], node[MIN_T], fixed.size, fixed.size
    branching_user, longest_link = open_users[0], 0.0
    for user in open_users:
        late_size, in_time_size = late_size + late[user], in_time_size + in_time[user]
        if late[user] or in_time[user]:
            solo = max(solo, terms[SOLO, row, user])
        if not (late[user] and in_time[user]):
            local = max(local, terms[LOCAL, row, user])
        if late[user] != in_time[user] and terms[LINK, row, user] > longest_link:
            branching_user, longest_link = user, terms[LINK, row, user]

    node[DEPTH], node[USER] = node[DEPTH] + 1, -1
    first = tree.stack[int(tree.totals[STACK_SIZE]) + 1]
    copy(node, first)
    tree.totals[STACK_SIZE] += 2
    if local > node[MIN_T]:
        split = _value_between(terms[LOCAL, row], open_users, node[MIN_T], local)
        first[MAX_T], node[MIN_T] = np.nextafter(split, 0.0), split
    elif solo > node[MIN_X]:
        split = _value_between(terms[SOLO, row], open_users, node[MIN_X], solo)
        first[MIN_X], node[MAX_X] = split, np.nextafter(split, 0.0)
    elif node[MIN_SIZE] < node[MAX_SIZE]:
        middle = min((late_size + in_time_size) // 2, node[MAX_SIZE] - 1)
        first[MAX_SIZE], node[MIN_SIZE] = middle, middle + 1
    else:
        first[USER], first[STATUS], node[USER], node[STATUS] = (
            branching_user,
            IN,
            branching_user,
            OUT,
        )


@subroutine
def _value_between(values: np.ndarray, users: np.ndarray, low: float, high: float) -> float:
    """The least of these users' values in the upper half of a range. One of them is `high`."""
    least, middle = high, low + (high - low) / 2
    for user in users:
        if low < values[user] < least and values[user] >= middle:
            least = values[user]
    return least
