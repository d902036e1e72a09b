"""The best set of the wireless-powered problem, by branch and bound.

The share a of the frame is for charging, and each user who offloads gets a share tau. The upper
bound is a Lagrangian relaxation of a + sum tau <= 1, whose multiplier is called `price`. At a
given price, a user adds G a to the Lagrangian if it offloads, and L a^(1/3) if it computes locally.
So for any a, the best set is a prefix of the users in the order of G / L. The bound is convex in
the price. If two sets tie at its minimum, the search branches: first on the range of a, best first,
and then on single users, depth first.
"""

import math
from typing import NamedTuple

import numpy as np

from ...model.compiled import inner_kernel, kernel, subroutine
from ...model.program import Program
from ...model.ranking import rank_descending
from ...problems.harvest.kernels import (
    SNR,
    best_spectral_efficiency,
    solve_set,
    upload_weight,
    weighted_local_rate,
)
from ..branch_and_bound import IN, OPEN, OUT, copy

_TOLERANCE = 1.0 + 1e-12
# A bound that cannot prune is minimised only to within this share of its node's optimality gap.
_PRECISION = 0.1
_MAX_PRICES = 40  # the most prices that are tried at one node
_MAX_RANGES = 64  # the most ranges of a on the stack
_LEAST_SPLIT = 1.01  # the ratio of two values of a between which a range is split

# Columns of a node. a^(1/3) lies from MIN_ROOT to MAX_ROOT. DEPTH counts the branches on users. If
# it is not 0, the user USER gets the status STATUS on entering the node.
BOUND, PRICE, MIN_ROOT, MAX_ROOT, DEPTH, USER, STATUS = range(7)
# Entries of `Tree.totals`.
BEST_RATE, STACK_SIZE = range(2)
# Rows of `Tree.sets`: the relaxation's set below the best price, above it, and at the last price.
BELOW, ABOVE, TRIAL = range(3)


class Tree(NamedTuple):
    """The whole state of a search, so that it can be paused and resumed."""

    stack: np.ndarray
    totals: np.ndarray
    status: np.ndarray
    fixed_at: np.ndarray  # the depth at which each status was set
    best_set: np.ndarray
    sets: np.ndarray
    charge_shares: np.ndarray  # the relaxation's a for each of `sets`
    open_users: np.ndarray
    order: np.ndarray
    scratch: np.ndarray  # four numbers per user


@kernel
def new_tree(num_users: int) -> Tree:
    """Allocate the arrays for one search over this many users. `start_search` starts it."""
    return Tree(
        np.empty((num_users + _MAX_RANGES + 2, STATUS + 1)),
        np.empty(STACK_SIZE + 1),
        np.empty(num_users, np.int64),
        np.empty(num_users, np.int64),
        np.empty(num_users, np.bool_),
        np.empty((TRIAL + 1, num_users), np.bool_),
        np.empty(TRIAL + 1),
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
        start_search(terms, shared, curve, rows[item], tree)
        proved[item] = explore(terms, shared, curve, rows[item], tree, nodes)
        copy(tree.best_set, schedules[item])


@inner_kernel
def start_search(
    terms: np.ndarray, shared: np.ndarray, curve: np.ndarray, row: int, tree: Tree
) -> None:
    """Start a search from the set of all users whose uploads add to the objective."""
    open_count = 0
    for user in range(terms.shape[2]):
        is_open = upload_weight(terms, shared, row, user) > 0
        tree.status[user], tree.fixed_at[user] = OPEN if is_open else OUT, -1
        tree.best_set[user] = is_open
        open_count += is_open
    rate, _, price = solve_set(terms, shared, row, tree.best_set, tree.scratch[0], tree.scratch[1])
    tree.totals[BEST_RATE], tree.totals[STACK_SIZE] = rate, open_count > 0
    root = tree.stack[0]
    root[BOUND], root[PRICE], root[DEPTH] = np.inf, price, 0
    root[MIN_ROOT], root[MAX_ROOT] = 0.0, 1.0


def gap(program: Program, tree: Tree) -> float:
    """The absolute optimality gap: the most by which an unexplored set may beat the best one."""
    best, open_nodes = tree.totals[BEST_RATE], tree.stack[: int(tree.totals[STACK_SIZE])]
    return float(open_nodes[:, BOUND].max(initial=best) - best)


@inner_kernel
def explore(
    terms: np.ndarray, shared: np.ndarray, curve: np.ndarray, row: int, tree: Tree, nodes: int
) -> bool:
    """Expand up to `nodes` nodes, and return whether the search is complete."""
    totals = tree.totals
    for _ in range(nodes):
        if totals[STACK_SIZE] == 0:
            break
        _put_best_range_on_top(tree)
        totals[STACK_SIZE] -= 1
        node = tree.stack[int(totals[STACK_SIZE])]
        if _can_prune(tree, node[BOUND]):
            continue
        _enter(terms, row, tree, node)
        _tighten_bound(terms, shared, row, tree, node)
        if _can_prune(tree, node[BOUND]):
            continue
        totals[STACK_SIZE] += 1
        if not _put_best_range_on_top(tree):
            _branch(tree)
    return totals[STACK_SIZE] == 0


@subroutine
def _put_best_range_on_top(tree: Tree) -> bool:
    """Move the node with the highest bound to the top, if no user is fixed. True if one moved."""
    stack = tree.stack
    best = top = int(tree.totals[STACK_SIZE]) - 1
    if stack[top, DEPTH] > 0:
        return False
    for index in range(top):
        if stack[index, BOUND] > stack[best, BOUND]:
            best = index
    for column in range(stack.shape[1]):
        stack[top, column], stack[best, column] = stack[best, column], stack[top, column]
    return best != top


@subroutine
def _can_prune(tree: Tree, bound: float) -> bool:
    return bound <= tree.totals[BEST_RATE] * _TOLERANCE


@subroutine
def _enter(terms: np.ndarray, row: int, tree: Tree, node: np.ndarray) -> None:
    """Undo the choices of deeper nodes, and make this node's.

    Among identical users, only sets in which the earlier ones offload are searched.
    """
    depth = int(node[DEPTH])
    for user in range(len(tree.status)):
        if tree.fixed_at[user] >= depth:
            tree.status[user], tree.fixed_at[user] = OPEN, -1
    if not depth:
        return
    chosen, status = int(node[USER]), int(node[STATUS])
    first, end = (0, chosen + 1) if status == IN else (chosen, len(tree.status))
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
    """Try prices until the node can be pruned, or its bound is near the minimum and too high.

    Each price gives a set, which is solved exactly. The next price is that set's optimal
    multiplier, if it lies between the prices tried on both sides of the minimum. Otherwise it is
    where the tangents at those two prices cross.
    """
    price, trial = node[PRICE], tree.sets[TRIAL]
    low, low_value, low_slope = 0.0, np.inf, 0.0
    high, high_value, high_slope = np.inf, np.inf, 0.0
    for attempt in range(_MAX_PRICES):
        value, slope = _relax(terms, shared, row, tree, node, price)
        if value < node[BOUND]:
            node[BOUND], node[PRICE] = value, price
        if _can_prune(tree, node[BOUND]):
            return
        rate, _, own_price = solve_set(terms, shared, row, trial, tree.scratch[0], tree.scratch[1])
        if rate > tree.totals[BEST_RATE]:
            tree.totals[BEST_RATE] = rate
            copy(trial, tree.best_set)
        side = BELOW if slope < 0 else ABOVE
        for each in (BELOW, ABOVE):
            if each == side or not attempt:
                copy(trial, tree.sets[each])
                tree.charge_shares[each] = tree.charge_shares[TRIAL]
        if side == BELOW:
            low, low_value, low_slope = price, value, slope
        else:
            high, high_value, high_slope = price, value, slope

        if low == 0 or high == np.inf:
            price *= 2.0 if side == BELOW else 0.5
        else:
            offset = (high_value - low_value - high_slope * (high - low)) / (low_slope - high_slope)
            price, least_possible = low + offset, low_value + low_slope * offset
            least_gap = least_possible - tree.totals[BEST_RATE]
            if node[BOUND] - least_possible < _PRECISION * least_gap:
                return
        if low < own_price < high:
            price = own_price
        if not low < price < high or _can_prune(tree, node[BOUND]):
            return


@subroutine
def _relax(
    terms: np.ndarray, shared: np.ndarray, row: int, tree: Tree, node: np.ndarray, price: float
) -> tuple[float, float]:
    """The relaxation's value at this price, and its derivative. Its set goes into `sets[TRIAL]`."""
    surpluses, times = tree.scratch[0], tree.scratch[1]
    keys, locals_after = tree.scratch[2], tree.scratch[3]
    trial, count = tree.sets[TRIAL], 0
    local = surplus = upload_time = 0.0
    for user in range(len(trial)):
        trial[user] = tree.status[user] == IN
        if tree.status[user] == OUT:
            local += weighted_local_rate(terms, row, user)
            continue
        weight = upload_weight(terms, shared, row, user)
        inverse_snr = best_spectral_efficiency(price / weight)[1]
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
    best, best_share = _best_charging(node, rest, surplus, price)
    size, best_time = 0, upload_time
    for rank in range(count):
        user = tree.open_users[tree.order[rank]]
        surplus, upload_time = surplus + surpluses[user], upload_time + times[user]
        value, charge_share = _best_charging(node, locals_after[rank], surplus, price)
        if value > best:
            best, best_share, size, best_time = value, charge_share, rank + 1, upload_time
    for rank in range(size):
        trial[tree.open_users[tree.order[rank]]] = True
    tree.charge_shares[TRIAL] = best_share
    return best, 1 - best_share * (1 + best_time)


@subroutine
def _best_charging(
    node: np.ndarray, local: float, surplus: float, price: float
) -> tuple[float, float]:
    """The maximum of local a^(1/3) + surplus a + price (1 - a) in the node's range, and its a."""
    root = math.sqrt(local / (3 * (price - surplus))) if price - surplus > local / 3 else 1.0
    root = min(max(root, node[MIN_ROOT]), node[MAX_ROOT])
    share = root**3
    return local * root + surplus * share + price * (1 - share), share


@subroutine
def _branch(tree: Tree) -> None:
    """Replace the top node by two children, which separate its sets BELOW and ABOVE.

    A branch on a user takes the middle one of those on whom the two sets disagree, since that
    halves a group of identical users.
    """
    count, any_open = 0, -1
    for user in range(len(tree.status)):
        if tree.status[user] == OPEN:
            any_open = user
            if tree.sets[BELOW, user] != tree.sets[ABOVE, user]:
                tree.open_users[count] = user
                count += 1
    if any_open < 0:  # the node's only set has been solved
        tree.totals[STACK_SIZE] -= 1
        return
    size = int(tree.totals[STACK_SIZE])
    node, sibling = tree.stack[size - 1], tree.stack[size]
    copy(node, sibling)
    tree.totals[STACK_SIZE] += 1
    larger, smaller = tree.charge_shares[BELOW], tree.charge_shares[ABOVE]
    may_split = node[DEPTH] == 0 and size < _MAX_RANGES
    if may_split and count > 1 and larger > _LEAST_SPLIT * smaller:
        node[MAX_ROOT] = sibling[MIN_ROOT] = ((larger + smaller) / 2) ** (1 / 3)
    else:
        node[DEPTH] = sibling[DEPTH] = node[DEPTH] + 1
        node[USER] = sibling[USER] = tree.open_users[count // 2] if count else any_open
        node[STATUS], sibling[STATUS] = OUT, IN
