"""The best set of the wireless-powered problem, by branch and bound.

The bound is a Lagrangian relaxation of a + sum tau <= 1. At a given price of time, a user earns
G a from offloading, net of that price, or L a^(1/3) from computing. So for any a, the best set is a
prefix of the users in the order of G / L. The bound is convex in the price. If its minimum lies
where two sets tie, the search branches on a user who is in only one of them.
"""

import math
from typing import NamedTuple

import numpy as np

from ...model.compiled import inner_kernel, kernel, subroutine
from ...model.program import Program
from ...model.ranking import rank_descending
from ...problems.harvest.kernels import (
    SNR,
    best_snr,
    solve_set,
    upload_weight,
    weighted_local_rate,
)
from ..branch_and_bound import copy

_TOLERANCE = 1.0 + 1e-12
_MAX_PRICES = 40  # that one node tries

OPEN, LOCAL, OFFLOADS = range(3)
# Columns of a node. USER, if not -1, becomes STATUS on entering it.
BOUND, PRICE, DEPTH, USER, STATUS = range(5)
# Entries of `Tree.totals`.
BEST_RATE, STACK_SIZE = range(2)
# Rows of `Tree.sets`: the relaxation's set below the best price, above it, and at the last price.
BELOW, ABOVE, TRIAL = range(3)


class Tree(NamedTuple):
    """The whole state of a depth-first search, so that it can pause and go on."""

    stack: np.ndarray
    totals: np.ndarray
    status: np.ndarray
    fixed_at: np.ndarray  # the depth at which each status was set
    best_set: np.ndarray
    sets: np.ndarray
    open_users: np.ndarray
    order: np.ndarray
    scratch: np.ndarray  # four numbers per user


@kernel
def new_tree(num_users: int) -> Tree:
    """Room for one search over this many users. `plant` starts it."""
    return Tree(
        np.empty((num_users + 2, STATUS + 1)),
        np.empty(STACK_SIZE + 1),
        np.empty(num_users, np.int64),
        np.empty(num_users, np.int64),
        np.empty(num_users, np.bool_),
        np.empty((TRIAL + 1, num_users), np.bool_),
        np.empty(num_users, np.int64),
        np.empty(num_users, np.int64),
        np.empty((4, num_users)),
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
        plant(terms, shared, curve, rows[item], tree)
        proved[item] = explore(terms, shared, curve, rows[item], tree, nodes)
        copy(tree.best_set, schedules[item])


@inner_kernel
def plant(terms: np.ndarray, shared: np.ndarray, curve: np.ndarray, row: int, tree: Tree) -> None:
    """Start a search from the set of all users whose uploads are worth something."""
    open_count = 0
    for user in range(terms.shape[2]):
        is_open = upload_weight(terms, shared, row, user) > 0
        tree.status[user], tree.fixed_at[user] = OPEN if is_open else LOCAL, -1
        tree.best_set[user] = is_open
        open_count += is_open
    rate, _, price = solve_set(terms, shared, row, tree.best_set, tree.scratch[0], tree.scratch[1])
    tree.totals[BEST_RATE], tree.totals[STACK_SIZE] = rate, open_count > 0
    root = tree.stack[0]
    root[BOUND], root[PRICE], root[DEPTH], root[USER] = np.inf, price, 0, -1


def gap(program: Program, tree: Tree) -> float:
    """The most by which an unexplored set could beat the best one found."""
    best, open_nodes = tree.totals[BEST_RATE], tree.stack[: int(tree.totals[STACK_SIZE])]
    return float(open_nodes[:, BOUND].max(initial=best) - best)


@inner_kernel
def explore(
    terms: np.ndarray, shared: np.ndarray, curve: np.ndarray, row: int, tree: Tree, nodes: int
) -> bool:
    """Expand up to `nodes` nodes, and say whether the search is complete."""
    totals = tree.totals
    for _ in range(nodes):
        if totals[STACK_SIZE] == 0:
            break
        totals[STACK_SIZE] -= 1
        node = tree.stack[int(totals[STACK_SIZE])]
        if _is_beaten(tree, node[BOUND]):
            continue
        _enter(terms, row, tree, node)
        _tighten_bound(terms, shared, row, tree, node)
        if not _is_beaten(tree, node[BOUND]):
            _branch(tree, node)
    return totals[STACK_SIZE] == 0


@subroutine
def _is_beaten(tree: Tree, bound: float) -> bool:
    return bound <= tree.totals[BEST_RATE] * _TOLERANCE


@subroutine
def _enter(terms: np.ndarray, row: int, tree: Tree, node: np.ndarray) -> None:
    """Undo the choices of deeper nodes, and make this node's.

    Among identical users, only sets in which the earlier ones offload are searched.
    """
    depth, chosen, status = int(node[DEPTH]), int(node[USER]), int(node[STATUS])
    for user in range(len(tree.status)):
        if tree.fixed_at[user] >= depth:
            tree.status[user], tree.fixed_at[user] = OPEN, -1
    if chosen < 0:
        return
    first, end = (0, chosen + 1) if status == OFFLOADS else (chosen, len(tree.status))
    for user in range(first, end):
        is_identical = tree.status[user] == OPEN
        for plane in range(len(terms)):
            is_identical &= terms[plane, row, user] == terms[plane, row, chosen]
        if is_identical:
            tree.status[user], tree.fixed_at[user] = status, depth


@subroutine
def _tighten_bound(
    terms: np.ndarray, shared: np.ndarray, row: int, tree: Tree, node: np.ndarray
) -> None:
    """Try prices until the node's bound is beaten, or until no price can achieve that.

    Each price gives a set, which is solved exactly. The next price is that set's own, if it lies
    between the prices tried on both sides of the minimum. Else it is where their tangents meet.
    """
    price, trial = node[PRICE], tree.sets[TRIAL]
    low, low_value, low_slope = 0.0, np.inf, 0.0
    high, high_value, high_slope = np.inf, np.inf, 0.0
    for attempt in range(_MAX_PRICES):
        value, slope = _relax(terms, shared, row, tree, price)
        if value < node[BOUND]:
            node[BOUND], node[PRICE] = value, price
        if _is_beaten(tree, node[BOUND]):
            return
        rate, _, own_price = solve_set(terms, shared, row, trial, tree.scratch[0], tree.scratch[1])
        if rate > tree.totals[BEST_RATE]:
            tree.totals[BEST_RATE] = rate
            copy(trial, tree.best_set)
        if slope < 0 or not attempt:
            copy(trial, tree.sets[BELOW])
        if slope >= 0 or not attempt:
            copy(trial, tree.sets[ABOVE])
        if slope < 0:
            low, low_value, low_slope = price, value, slope
        else:
            high, high_value, high_slope = price, value, slope
        crossing = np.nan
        if low > 0 and high < np.inf:
            offset = (high_value - low_value - high_slope * (high - low)) / (low_slope - high_slope)
            crossing = low + offset
            if not _is_beaten(tree, low_value + low_slope * offset):  # the least possible bound
                return
        price = own_price if low < own_price < high else crossing
        if not low < price < high or _is_beaten(tree, node[BOUND]):
            return


@subroutine
def _relax(
    terms: np.ndarray, shared: np.ndarray, row: int, tree: Tree, price: float
) -> tuple[float, float]:
    """The relaxation's value at this price, and its derivative. Its set goes into `sets[TRIAL]`."""
    surpluses, times, keys, locals_after = (
        tree.scratch[0],
        tree.scratch[1],
        tree.scratch[2],
        tree.scratch[3],
    )
    trial, count = tree.sets[TRIAL], 0
    local = surplus = upload_time = 0.0
    for user in range(len(trial)):
        trial[user] = tree.status[user] == OFFLOADS
        if tree.status[user] == LOCAL:
            local += weighted_local_rate(terms, row, user)
            continue
        weight = upload_weight(terms, shared, row, user)
        inverse_snr = best_snr(price / weight)[1]
        times[user] = terms[SNR, row, user] * inverse_snr
        surpluses[user] = weight * times[user] / (1 + inverse_snr)
        if trial[user]:
            surplus, upload_time = surplus + surpluses[user], upload_time + times[user]
        else:
            tree.open_users[count] = user
            keys[count] = surpluses[user] / max(weighted_local_rate(terms, row, user), 1e-300)
            count += 1
    rank_descending(keys, count, tree.order, count)

    rest = local
    for rank in range(count - 1, -1, -1):  # from the end, since subtracting would lose digits
        locals_after[rank] = rest
        rest += weighted_local_rate(terms, row, tree.open_users[tree.order[rank]])
    best, charge_share = _best_charging(rest, surplus, price)
    size, slope = 0, 1 - charge_share * (1 + upload_time)
    for rank in range(count):
        user = tree.open_users[tree.order[rank]]
        surplus, upload_time = surplus + surpluses[user], upload_time + times[user]
        value, charge_share = _best_charging(locals_after[rank], surplus, price)
        if value > best:
            best, size, slope = value, rank + 1, 1 - charge_share * (1 + upload_time)
    for rank in range(size):
        trial[tree.open_users[tree.order[rank]]] = True
    return best, slope


@subroutine
def _best_charging(local: float, surplus: float, price: float) -> tuple[float, float]:
    """The most of local a^(1/3) + surplus a + price (1 - a) for a from 0 to 1, and that a."""
    if price - surplus <= local / 3:
        return local + surplus, 1.0
    cube_root = math.sqrt(local / (3 * (price - surplus)))
    return price + 2 / 3 * local * cube_root, cube_root**3


@subroutine
def _branch(tree: Tree, node: np.ndarray) -> None:
    """Put two children in the node's place: with and without a user on whom its sets disagree.

    The middle one of those users halves a group of identical users.
    """
    count, any_open = 0, -1
    for user in range(len(tree.status)):
        if tree.status[user] == OPEN:
            any_open = user
            if tree.sets[BELOW, user] != tree.sets[ABOVE, user]:
                tree.open_users[count] = user
                count += 1
    chosen = tree.open_users[count // 2] if count else any_open
    if chosen < 0:  # the node's only set has been solved
        return
    node[DEPTH], node[USER], node[STATUS] = node[DEPTH] + 1, chosen, LOCAL
    sibling = tree.stack[int(tree.totals[STACK_SIZE]) + 1]
    copy(node, sibling)
    sibling[STATUS] = OFFLOADS
    tree.totals[STACK_SIZE] += 2
