"""The best schedule for the program with bounds on the bits, by branch and bound.

`model/program.py` defines the program and its symbols. The solo time x = t_e / slowdown is how long
the computing would take on VMs that run alone. The incumbent is the best set found so far.

Users with lo > 0 are in, those with nothing to gain are out, and the rest are open (undecided). A
node fixes some open users, and limits the set's size and x to ranges. Its upper bound is a
Lagrangian relaxation of the deadline, whose multiplier is called `price`. At a given price per
second, the best set is simply the most profitable users. With each min(hi, r x) replaced by a line
above it, that relaxation is convex in x and peaks at an end of the range. The best price is found
by cutting planes. At that price, the relaxation's solution mixes one set that misses the deadline
(LATE) with one that meets it (IN_TIME). Branching separates the two.

For the delay problem the frame may also end early, by up to EARLY seconds. Each of them saves
TIME_COST, the cost of one second of delay. It also takes one second of the time budget, and raises
each lo by the bit/s of its user's CPU. The solo time that this needs grows to EARLY_X, so on either
side of that the relaxation is still convex in x.

All values are relative to the allocation in which everyone offloads lo.
"""

from typing import NamedTuple

import numpy as np

from ..model.compiled import inner_kernel, kernel, subroutine
from ..model.program import AIRTIME, DEADLINE, DEGRADATION, HIGH, LOW, SERVICE, VALUE, Program
from ..model.ranking import rank_descending
from ..model.sharing import slowdown
from ..model.walk import Scratch, can_gain, least_demand, new_scratch, total_time, walk

_TOLERANCE = 1.0 + 1e-12
_MAX_CUTS = 1000
OUT, OPEN, IN = -1, 0, 1

# Columns of a node. On entering the node, the user USER (unless -1) gets the status STATUS.
MIN_SIZE, MAX_SIZE, MIN_X, MAX_X, BOUND, DEPTH, USER, STATUS = range(8)
# Entries of `Tree.totals`.
BEST_VALUE, STACK_SIZE, BUDGET, LEAST_AIRTIME, LEAST_X, EARLY, EARLY_X, TIME_COST = range(8)
# Rows of `Tree.choices`. TRIAL has two, one for each end of the range of x.
LATE, IN_TIME, TRIAL = range(3)


class Tree(NamedTuple):
    """The whole state of a depth-first search, so that it can be paused and resumed."""

    stack: np.ndarray
    totals: np.ndarray
    status: np.ndarray
    fixed_at: np.ndarray  # the depth at which each status was set
    best_set: np.ndarray
    choices: np.ndarray  # sets picked by the relaxation
    extra_bits: np.ndarray  # the bits above lo, at the two ends of the node's range of x
    cpu_rates: np.ndarray  # in bit/s for users who must offload if the frame ends early, else 0
    profits: np.ndarray
    users: np.ndarray
    order: np.ndarray
    bits: np.ndarray
    scratch: Scratch


@kernel
def new_tree(num_users: int) -> Tree:
    """Allocate the arrays for one search over this many users. `start_search` starts it."""
    # A path from the root branches at most 21 times on the size, and once per user on x and on
    # the set.
    return Tree(
        np.empty((2 * num_users + 32, 8)),
        np.zeros(8),
        np.empty(num_users, np.int64),
        np.empty(num_users, np.int64),
        np.empty(num_users, np.bool_),
        np.empty((4, num_users), np.bool_),
        np.empty((2, num_users)),
        np.zeros(num_users),
        np.empty(num_users),
        np.empty(num_users, np.int64),
        np.empty(num_users, np.int64),
        np.empty(num_users),
        new_scratch(num_users),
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
    """Search each of a program's `rows` for up to `nodes` nodes, into `schedules` and `proved`."""
    tree = new_tree(terms.shape[2])
    for item in range(len(rows)):
        start_search(terms, shared, curve, rows[item], tree)
        proved[item] = explore(terms, shared, curve, rows[item], tree, nodes)
        copy(tree.best_set, schedules[item])


@inner_kernel
def start_search(
    terms: np.ndarray, shared: np.ndarray, curve: np.ndarray, row: int, tree: Tree
) -> None:
    """Start a search. An infeasible frame leaves nothing to explore."""
    airtime, least_x, _ = least_demand(terms, row)
    degradation, deadline = shared[DEGRADATION, row], shared[DEADLINE, row]
    totals, root = tree.totals, tree.stack[0]
    required, most, last_x, upper_bound = 0, 0, least_x, totals[TIME_COST] * totals[EARLY]
    for user in range(terms.shape[2]):
        must = terms[LOW, row, user] > 0 or tree.cpu_rates[user] > 0
        gains = can_gain(terms, row, user)
        tree.status[user] = IN if must else OPEN if gains else OUT
        tree.fixed_at[user], tree.best_set[user] = -1, must
        required, most = required + must, most + (must or gains)
        if gains:
            last_x = max(last_x, terms[HIGH, row, user] / terms[SERVICE, row, user])
            upper_bound += terms[VALUE, row, user] * (
                terms[HIGH, row, user] - terms[LOW, row, user]
            )
    totals[BEST_VALUE], totals[BUDGET] = 0.0, deadline - airtime
    totals[LEAST_AIRTIME], totals[LEAST_X] = airtime, least_x
    least_slowdown = slowdown(curve, degradation, required)
    totals[STACK_SIZE] = total_time(airtime, least_x, least_slowdown) <= deadline
    is_flat = slowdown(curve, degradation, most) == least_slowdown  # then more users never hurt
    root[MIN_SIZE], root[MAX_SIZE] = most if is_flat else required, most
    root[MIN_X], root[MAX_X], root[BOUND], root[DEPTH], root[USER] = (
        least_x,
        last_x,
        upper_bound,
        0,
        -1,
    )
    if totals[STACK_SIZE] and totals[EARLY_X] > least_x:
        totals[STACK_SIZE], first = 2, tree.stack[1]
        copy(root, first)
        root[MAX_X] = first[MIN_X] = totals[EARLY_X]
        first[MAX_X] = max(last_x, totals[EARLY_X])


def gap(program: Program, tree: Tree) -> float:
    """The absolute optimality gap: the most by which an unexplored set may beat the incumbent."""
    best, open_nodes = tree.totals[BEST_VALUE], tree.stack[: int(tree.totals[STACK_SIZE])]
    return float(open_nodes[:, BOUND].max(initial=best) - best)


@inner_kernel
def explore(
    terms: np.ndarray, shared: np.ndarray, curve: np.ndarray, row: int, tree: Tree, nodes: int
) -> bool:
    """Expand up to `nodes` nodes, and return whether the search is complete."""
    for _ in range(nodes):
        if tree.totals[STACK_SIZE] == 0:
            break
        if pop_and_bound(terms, shared, curve, row, tree):
            for choice in (LATE, IN_TIME):
                _try_set(terms, shared, curve, row, tree, tree.choices[choice])
            branch(terms, row, tree)
    return tree.totals[STACK_SIZE] == 0


@subroutine
def _can_prune(tree: Tree, bound: float) -> bool:
    return bound <= tree.totals[BEST_VALUE] * _TOLERANCE


@subroutine
def _size(schedule: np.ndarray) -> int:
    size = 0
    for user in range(len(schedule)):
        size += schedule[user]
    return size


@subroutine
def copy(source: np.ndarray, target: np.ndarray) -> None:
    """`target[:] = source`, which Numba would do through a new array."""
    for index in range(len(source)):
        target[index] = source[index]


@subroutine
def pop_and_bound(
    terms: np.ndarray, shared: np.ndarray, curve: np.ndarray, row: int, tree: Tree
) -> bool:
    """Pop the next node, compute its bound, and return whether it may contain a better set.

    If so, the caller must try the choices LATE and IN_TIME, and then call `branch`.
    """
    tree.totals[STACK_SIZE] -= 1
    node = tree.stack[int(tree.totals[STACK_SIZE])]
    if _can_prune(tree, node[BOUND]):
        return False
    chosen, undecided = _enter(terms, row, tree, node)
    min_size = max(int(node[MIN_SIZE]), chosen)
    max_size = min(int(node[MAX_SIZE]), chosen + undecided)
    slow = slowdown(curve, shared[DEGRADATION, row], min_size)
    if min_size > max_size or slow == np.inf:
        return False
    # The margin keeps a size that is feasible with no time to spare.
    latest_x = (tree.totals[BUDGET] + 1e-15 * shared[DEADLINE, row]) / slow
    node[MIN_SIZE], node[MAX_SIZE], node[MAX_X] = min_size, max_size, min(node[MAX_X], latest_x)
    if node[MIN_X] > node[MAX_X]:
        return False

    _linearise(terms, row, tree, node)
    node[BOUND] = min(node[BOUND], _bound(terms, row, tree, node, slow, max_size - chosen))
    return not _can_prune(tree, node[BOUND])


@subroutine
def branch(terms: np.ndarray, row: int, tree: Tree) -> None:
    """Push the two children of the node just popped, unless that node can be pruned."""
    node = tree.stack[int(tree.totals[STACK_SIZE])]
    if _can_prune(tree, node[BOUND]):
        return
    min_size, max_size = int(node[MIN_SIZE]), int(node[MAX_SIZE])
    kink, user = _kink_within(terms, row, tree, node), _branching_user(terms, row, tree)
    if min_size == max_size and kink < 0 and user < 0:
        return  # the bound is the value of a set just tried, up to rounding
    # The popped node's place on the stack goes to the child that is explored second.
    node[DEPTH], node[USER] = node[DEPTH] + 1, -1
    first = tree.stack[int(tree.totals[STACK_SIZE]) + 1]
    copy(node, first)
    tree.totals[STACK_SIZE] += 2
    if min_size < max_size:
        middle = (min_size + max_size) // 2
        if _size(tree.best_set) > middle:
            first[MIN_SIZE], node[MAX_SIZE] = middle + 1, middle
        else:
            first[MAX_SIZE], node[MIN_SIZE] = middle, middle + 1
    elif kink >= 0:
        first[MAX_X] = node[MIN_X] = kink
    else:
        first[USER], first[STATUS], node[USER], node[STATUS] = user, IN, user, OUT


@subroutine
def _enter(terms: np.ndarray, row: int, tree: Tree, node: np.ndarray) -> tuple[int, int]:
    """Set the statuses of this node, and count the users that are in and that are open.

    Some optimal set never contains a user without those who dominate it. So fixing a user as in
    also fixes those who dominate it, and fixing it as out also fixes those whom it dominates.
    """
    decided, chosen, undecided = int(node[USER]), 0, 0
    for user in range(len(tree.status)):
        if tree.fixed_at[user] >= node[DEPTH]:
            tree.status[user], tree.fixed_at[user] = OPEN, -1
        if decided >= 0 and tree.status[user] == OPEN:
            better, worse = (user, decided) if node[STATUS] == IN else (decided, user)
            if _dominates(terms, row, better, worse):
                tree.status[user], tree.fixed_at[user] = node[STATUS], node[DEPTH]
        chosen += tree.status[user] == IN
        undecided += tree.status[user] == OPEN
    return chosen, undecided


@subroutine
def _dominates(terms: np.ndarray, row: int, better: int, worse: int) -> bool:
    """Whether `better` is at least as good in every term. In a tie, its index is not higher."""
    equal = True
    for term in (VALUE, AIRTIME, SERVICE, HIGH):
        lead = terms[term, row, better] - terms[term, row, worse]
        if (-lead if term == AIRTIME else lead) < 0:
            return False
        equal &= lead == 0
    return better <= worse or not equal


@subroutine
def _linearise(terms: np.ndarray, row: int, tree: Tree, node: np.ndarray) -> None:
    """Bound each min(hi, r x) - lo by a line. It is exact unless the kink hi/r is in the range."""
    start, end = node[MIN_X], node[MAX_X]
    for user in range(len(tree.status)):
        at_start = at_end = 0.0
        if tree.status[user] != OUT and can_gain(terms, row, user):
            service, high = terms[SERVICE, row, user], terms[HIGH, row, user]
            at_start, at_end = min(high, service * start), min(high, service * end)
            kink = high / service
            if start < kink < end:
                slope = service * (kink - start) / (end - start)
                at_start, at_end = high - slope * (kink - start), high + slope * (end - kink)
            low = terms[LOW, row, user]
            at_start, at_end = max(at_start - low, 0.0), max(at_end - low, 0.0)
        tree.extra_bits[0, user], tree.extra_bits[1, user] = at_start, at_end


@subroutine
def _bound(
    terms: np.ndarray, row: int, tree: Tree, node: np.ndarray, slow: float, max_added: int
) -> float:
    """The Lagrangian bound: value + price * slack, at the best price. Fills LATE and IN_TIME."""
    for user in range(len(tree.status)):
        tree.choices[LATE, user] = tree.choices[IN_TIME, user] = tree.status[user] == IN
    time_value, time_slack = 0.0, max(tree.totals[BUDGET] - slow * node[MIN_X], 0.0)
    late_value, late_slack, price, bound = 0.0, 0.0, 0.0, np.inf
    for _ in range(_MAX_CUTS):
        best, value, slack, best_end = -np.inf, 0.0, 0.0, 0
        for end in range(2):
            end_value, airtime = _most_profitable(terms, row, tree, end, price, max_added)
            if tree.totals[EARLY] > 0:
                saved, seconds = _end_early(terms, row, tree, node[MIN_X + end], price)
                end_value, airtime = end_value + saved, airtime + seconds
            end_slack = tree.totals[BUDGET] - slow * node[MIN_X + end] - airtime
            if end_value + price * end_slack > best:
                best, value, slack, best_end = (
                    end_value + price * end_slack,
                    end_value,
                    end_slack,
                    end,
                )
        bound = min(bound, best)
        if _can_prune(tree, bound) or best <= (time_value + price * time_slack) * _TOLERANCE:
            break
        copy(tree.choices[TRIAL + best_end], tree.choices[LATE if slack < 0 else IN_TIME])
        if slack < 0:
            late_value, late_slack = value, slack
        else:
            time_value, time_slack = value, slack
        previous, price = price, (late_value - time_value) / (time_slack - late_slack)
        if price == previous or not price > 0:
            break
    return bound


@subroutine
def _most_profitable(
    terms: np.ndarray, row: int, tree: Tree, end: int, price: float, max_added: int
) -> tuple[float, float]:
    """The value and airtime of the best set at this price. Fills TRIAL."""
    extra_bits, trial = tree.extra_bits[end], tree.choices[TRIAL + end]
    value, airtime, count = 0.0, 0.0, 0
    for user in range(len(extra_bits)):
        trial[user] = tree.status[user] == IN
        net = terms[VALUE, row, user] - price * terms[AIRTIME, row, user]
        if not (extra_bits[user] > 0 and net > 0):
            continue
        if tree.status[user] == IN:
            value += terms[VALUE, row, user] * extra_bits[user]
            airtime += terms[AIRTIME, row, user] * extra_bits[user]
        else:
            tree.profits[count], tree.users[count] = net * extra_bits[user], user
            count += 1
    if count > max_added:
        rank_descending(tree.profits, count, tree.order, max_added)
    for rank in range(min(count, max_added)):
        user = tree.users[tree.order[rank] if count > max_added else rank]
        trial[user] = True
        value += terms[VALUE, row, user] * extra_bits[user]
        airtime += terms[AIRTIME, row, user] * extra_bits[user]
    return value, airtime


@subroutine
def _end_early(
    terms: np.ndarray, row: int, tree: Tree, x: float, price: float
) -> tuple[float, float]:
    """The value and the budget time of ending as early as x allows, or zeros if it does not pay."""
    least_x, early_x = tree.totals[LEAST_X], tree.totals[EARLY_X]
    seconds = tree.totals[EARLY] * ((x - least_x) / (early_x - least_x) if x < early_x else 1.0)
    value, time = tree.totals[TIME_COST], 1.0
    for user, cpu_rate in enumerate(tree.cpu_rates):
        # A user who profits at this price sends all that it can anyway.
        if cpu_rate > 0 and terms[VALUE, row, user] <= price * terms[AIRTIME, row, user]:
            value += cpu_rate * terms[VALUE, row, user]
            time += cpu_rate * terms[AIRTIME, row, user]
    return (value * seconds, time * seconds) if value > price * time else (0.0, 0.0)


@subroutine
def _try_set(
    terms: np.ndarray,
    shared: np.ndarray,
    curve: np.ndarray,
    row: int,
    tree: Tree,
    schedule: np.ndarray,
) -> None:
    """Solve a set exactly, and keep it if it is the best so far."""
    slow = slowdown(curve, shared[DEGRADATION, row], _size(schedule))
    airtime, least_x = tree.totals[LEAST_AIRTIME], tree.totals[LEAST_X]
    if total_time(airtime, least_x, slow) > shared[DEADLINE, row]:
        return
    walk(terms, row, slow, tree.totals[BUDGET], least_x, schedule, tree.bits, tree.scratch)
    value = 0.0
    for user in range(len(schedule)):
        if tree.bits[user] > terms[LOW, row, user]:
            value += terms[VALUE, row, user] * (tree.bits[user] - terms[LOW, row, user])
    if value > tree.totals[BEST_VALUE]:
        tree.totals[BEST_VALUE] = value
        for user in range(len(schedule)):
            tree.best_set[user] = tree.bits[user] > 0


@subroutine
def _kink_within(terms: np.ndarray, row: int, tree: Tree, node: np.ndarray) -> float:
    """Of the kinks hi/r that loosen the bound, the one nearest the middle of the range, or -1."""
    best, middle = -1.0, 0.5 * (node[MIN_X] + node[MAX_X])
    for user in range(len(tree.status)):
        if (tree.choices[LATE, user] or tree.choices[IN_TIME, user]) and can_gain(terms, row, user):
            kink = terms[HIGH, row, user] / terms[SERVICE, row, user]
            nearer = best < 0 or abs(kink - middle) < abs(best - middle)
            if node[MIN_X] < kink < node[MAX_X] and nearer:
                best = kink
    return best


@subroutine
def _branching_user(terms: np.ndarray, row: int, tree: Tree) -> int:
    """The most valuable user who is in exactly one of the sets LATE and IN_TIME, or -1."""
    best, best_value = -1, -1.0
    for user in range(len(tree.status)):
        if tree.choices[LATE, user] != tree.choices[IN_TIME, user]:
            value = terms[VALUE, row, user] * tree.extra_bits[1, user]
            if value > best_value:
                best, best_value = user, value
    return best
