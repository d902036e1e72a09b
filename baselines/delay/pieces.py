"""The best schedule for the delay problem, by branch and bound on one piece of T at a time.

A piece is an interval of the frame's length T. Within it the same users must offload, and the same
one of them needs the longest solo time. So a piece is the program of
`baselines/branch_and_bound.py` with the piece's end as the deadline, in a frame that may end early
and so save the cost of that time. The pieces run from the longest frame that could be optimal down
to T_min. They share their incumbent, the best set found so far.
"""

from typing import NamedTuple

import numpy as np

from ...model.compiled import inner_kernel, kernel, subroutine
from ...model.program import DEADLINE, DEGRADATION, HIGH, LOW, SERVICE, VALUE, Program
from ...problems.delay.kernels import (
    CPU_RATE,
    CPU_TIME,
    ENERGY_WEIGHT,
    LOCAL_DELAY,
    LOCAL_TIME,
    LOCAL_TOTAL,
    LONGEST,
    Members,
    add_member,
    can_offload,
    cost_of,
    new_members,
    set_lower_bounds,
    solve_set,
)
from ...problems.energy.kernels import least_deadlines, weighted_energy
from .. import branch_and_bound as bounded
from ..branch_and_bound import (
    BEST_VALUE,
    EARLY,
    EARLY_X,
    IN_TIME,
    LATE,
    STACK_SIZE,
    TIME_COST,
    Tree,
)

# Entries of `Pieces.totals`. A value in the tree is BASE_COST minus a cost. START is where the
# piece begins. No frame is shorter than FLOOR, the longest local time of users who cannot offload.
BEST_COST, BASE_COST, START, FLOOR = range(4)
_INITIAL_SETS = 24


class Pieces(NamedTuple):
    """The whole state of a search, so that it can be paused and resumed."""

    tree: Tree
    everyone: Members  # its terms are the piece's, with values in units of cost
    shared: np.ndarray
    tried: Members
    totals: np.ndarray
    best_set: np.ndarray


@kernel
def new_tree(num_users: int) -> Pieces:
    """Allocate the arrays for one search over this many users. `start_search` starts it."""
    return Pieces(
        bounded.new_tree(num_users),
        new_members(num_users),
        np.empty((2, 1)),
        new_members(num_users),
        np.empty(4),
        np.empty(num_users, np.bool_),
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
    pieces = new_tree(terms.shape[2])
    for item in range(len(rows)):
        start_search(terms, shared, curve, rows[item], pieces)
        proved[item] = explore(terms, shared, curve, rows[item], pieces, nodes)
        bounded.copy(pieces.best_set, schedules[item])


@kernel
def start_search(
    terms: np.ndarray, shared: np.ndarray, curve: np.ndarray, row: int, pieces: Pieces
) -> None:
    """Start a search."""
    weight, local_delay = shared[ENERGY_WEIGHT, row], shared[LOCAL_DELAY, row]
    own, local_energy, floor = pieces.everyone.terms, shared[LOCAL_TOTAL, row], 0.0
    for user in range(terms.shape[2]):
        add_member(terms, row, user, pieces.everyone, user)
        own[VALUE, 0, user] *= weight / local_energy if local_energy > 0 else 0.0
        is_too_expensive = weight > 0 and local_energy == 0 and terms[VALUE, row, user] < 0
        if is_too_expensive or not can_offload(terms, row, user):
            own[VALUE, 0, user] = own[HIGH, 0, user] = own[CPU_TIME, 0, user] = 0.0
            floor = max(floor, terms[LOCAL_TIME, row, user])
        pieces.best_set[user] = False
    pieces.shared[DEGRADATION, 0] = shared[DEGRADATION, row]
    pieces.tree.totals[STACK_SIZE], pieces.tree.totals[TIME_COST] = 0, (1 - weight) / local_delay
    # A longer frame costs more for its length alone than it does to offload nothing.
    pieces.totals[START] = min(local_delay / (1 - weight), LONGEST) if local_delay > 0 else 0.0
    pieces.totals[BEST_COST], pieces.totals[FLOOR] = 1.0, floor
    _try_the_slowest(terms, shared, curve, row, pieces)
    _next_piece(terms, shared, curve, row, pieces)


@subroutine
def _try_the_slowest(
    terms: np.ndarray, shared: np.ndarray, curve: np.ndarray, row: int, pieces: Pieces
) -> None:
    """Find a first incumbent among the sets of the 1, 2, ... users with the longest local times.

    A good incumbent prunes most nodes of the first pieces.
    """
    schedule, times = pieces.tree.choices[LATE], terms[LOCAL_TIME, row]
    bounded.copy(pieces.best_set, schedule)
    for _ in range(min(len(schedule), _INITIAL_SETS)):
        slowest = -1
        for user in range(len(schedule)):
            if not schedule[user] and (slowest < 0 or times[user] > times[slowest]):
                slowest = user
        schedule[slowest] = True
        _try_set(terms, shared, curve, row, pieces, schedule)


def gap(program: Program, pieces: Pieces) -> float:
    """The absolute optimality gap: the most by which an unexplored set may beat the incumbent.

    A shorter frame never takes less energy. So a frame that is shorter than this piece's start
    beats the piece's bound by at most the cost of the time saved. The same argument applies from
    the piece's end, which the search has already covered. The smaller of the two results is used.
    """
    terms, tree, totals = pieces.everyone.terms, pieces.tree, pieces.totals
    cpu_fields = {"cycles_per_bit": np.ones_like(terms[CPU_RATE]), "cpu_frequency": terms[CPU_RATE]}
    piece = Program(terms, pieces.shared).under(program.server)
    shortest = max(least_deadlines(piece, cpu_fields)[0], totals[FLOOR])
    time_cost, end = tree.totals[TIME_COST], pieces.shared[DEADLINE, 0]
    from_start = bounded.gap(piece, tree) + time_cost * max(totals[START] - shortest, 0.0)
    return float(min(from_start, time_cost * max(end - shortest, 0.0) if end < LONGEST else np.inf))


@inner_kernel
def explore(
    terms: np.ndarray, shared: np.ndarray, curve: np.ndarray, row: int, pieces: Pieces, nodes: int
) -> bool:
    """Expand up to `nodes` nodes, and return whether the search is complete."""
    tree, own = pieces.tree, pieces.everyone.terms
    for _ in range(nodes):
        if tree.totals[STACK_SIZE] == 0:
            break
        if bounded.pop_and_bound(own, pieces.shared, curve, 0, tree):
            for choice in (LATE, IN_TIME):
                _try_set(terms, shared, curve, row, pieces, tree.choices[choice])
            bounded.branch(own, 0, tree)
        if tree.totals[STACK_SIZE] == 0:
            _next_piece(terms, shared, curve, row, pieces)
    return tree.totals[STACK_SIZE] == 0


@kernel
def _next_piece(
    terms: np.ndarray, shared: np.ndarray, curve: np.ndarray, row: int, pieces: Pieces
) -> None:
    """Start to search the piece that ends where the last one began, if there is one.

    Otherwise the tree stays empty.
    """
    tree, own, end = pieces.tree, pieces.everyone.terms, pieces.totals[START]
    users, start = own.shape[2], pieces.totals[FLOOR]
    if end <= start:
        return
    for user in range(users):
        alone = own[CPU_TIME, 0, user]
        tree.cpu_rates[user] = own[CPU_RATE, 0, user] if alone >= end else 0.0
        start = max(start, alone if alone < end else 0.0)
    start = _without_kink(own, start, end)
    pieces.totals[START], tree.totals[EARLY] = start, end - start
    tree.totals[EARLY_X] = set_lower_bounds(own, users, start)[2]
    set_lower_bounds(own, users, end)
    pieces.shared[DEADLINE, 0], energy = end, 0.0
    for user in range(users):
        energy += weighted_energy(terms, row, user, own[LOW, 0, user])
    bounded.start_search(own, pieces.shared, curve, 0, tree)
    pieces.totals[BASE_COST] = cost_of(shared, row, end, energy)
    _share_incumbent(pieces)


@subroutine
def _without_kink(terms: np.ndarray, start: float, end: float) -> float:
    """`start`, or a later T such that one user has the longest solo time from there to `end`."""
    last_solo, last_fall = _solo_line(terms, end)
    while True:
        solo, fall = _solo_line(terms, start)
        crossing = (solo - last_solo) / (fall - last_fall) if fall > last_fall else end
        if not start < crossing < end:
            return start
        start = crossing


@subroutine
def _solo_line(terms: np.ndarray, length: float) -> tuple[float, float]:
    """The tangent to the longest solo time at this T: its intercept, and minus its slope."""
    user = set_lower_bounds(terms, terms.shape[2], length)[3]
    if user < 0:
        return 0.0, 0.0
    service = terms[SERVICE, 0, user]
    return terms[HIGH, 0, user] / service, terms[CPU_RATE, 0, user] / service


@subroutine
def _try_set(
    terms: np.ndarray,
    shared: np.ndarray,
    curve: np.ndarray,
    row: int,
    pieces: Pieces,
    schedule: np.ndarray,
) -> None:
    """Solve a set exactly, at its own best T, and keep it if it is the best so far."""
    bits = pieces.tree.bits
    delay, energy, _ = solve_set(terms, shared, curve, row, schedule, bits, pieces.tried)
    cost = cost_of(shared, row, delay, energy)
    if cost < pieces.totals[BEST_COST]:
        pieces.totals[BEST_COST] = cost
        for user in range(len(schedule)):
            pieces.best_set[user] = bits[user] > 0
        _share_incumbent(pieces)


@subroutine
def _share_incumbent(pieces: Pieces) -> None:
    """Copy the incumbent to the piece's tree. The margin makes rounding errors count as ties."""
    best = pieces.totals[BEST_COST] * (1 - 1e-13)
    pieces.tree.totals[BEST_VALUE] = pieces.totals[BASE_COST] - best
    bounded.copy(pieces.best_set, pieces.tree.best_set)
