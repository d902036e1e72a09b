"""The placement with the highest total rate minus costs, in one slot.

Where there are too many users for the exact method, a local search takes over. A move takes one
user to another server or to none. There it may push out a second user, who goes to the first one's
old server, to the best third server, or to none. No cost is negative, so an idle VM is never worth
keeping, and every placed user is counted as offloading.
"""

import numpy as np

from ...model.compiled import kernel, subroutine
from ...model.frame import Frame, server_of
from ...model.threads import run_batch
from ...problems.network import last_placement
from .servers import servers_of

MAX_EXACT_USERS = 10  # the exact method takes M 3^K steps
NOWHERE = -1
_ROUNDING = 1e-12
# Columns of `totals`, which has a row per server.
_GAIN, _TIME, _SIZE, _RATE = range(4)
# Rows of `options`: what a user adds by leaving its server, and by joining its best other one.
_LEAVE, _JOIN = range(2)
Slot = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # gain, time, slow, costs
# A table of what each change gains, or None to compute that from the slot's own rate minus costs.
# It has a column for each user who may join, and a last for none. `row_of_change` gives the row.
Changes = np.ndarray | None


def best_slot(frame: Frame, costs: np.ndarray) -> np.ndarray:
    """Placements (..., K), given a cost (..., M, K) of placing each user on each server.

    Exact up to MAX_EXACT_USERS. Beyond, a local optimum that is reached from `frame.hosted`.
    """
    num_servers, num_users = frame.shape[-2:]
    arrays = [each.reshape(-1, num_servers, each.shape[-1]) for each in (*servers_of(frame), costs)]
    placements = hosts_of(frame).reshape(-1, num_users)
    if num_users <= MAX_EXACT_USERS:
        search, nanoseconds = _exact, num_servers * 3**num_users
    else:
        search, nanoseconds = improve_slots, 40 * num_users * (num_users + num_servers)
    run_batch(search, (), (*arrays, placements), nanoseconds * len(placements))
    return placements.reshape(*frame.shape[:-2], num_users) + 1


def hosts_of(frame: Frame) -> np.ndarray:
    """Where each user's VM ran in the last slot, (..., K). Servers are numbered from 0 here.

    A server with more than `max_vms` counts as empty, as no single move would improve it.
    """
    hosts, server = last_placement(frame) - 1, server_of(frame)
    if server.max_vms is None:
        return hosts
    hosted = np.asarray(frame.hosted, np.bool_)
    is_over_limit = server.is_over_limit(hosted.sum(axis=-1, keepdims=True))
    return np.where((hosted & is_over_limit).any(axis=-2), NOWHERE, hosts)


@kernel
def _exact(
    gain: np.ndarray, time: np.ndarray, slow: np.ndarray, costs: np.ndarray, placements: np.ndarray
) -> None:
    """Dynamic programming over the servers: the best value of the first m for each set of users."""
    num_servers, num_users = gain.shape[1:]
    everyone = (1 << num_users) - 1
    sums, sizes = np.zeros((4, everyone + 1)), np.zeros(everyone + 1, np.int64)
    best = np.zeros((num_servers + 1, everyone + 1))
    taken = np.empty((num_servers, everyone + 1), np.int64)
    for slot in range(len(placements)):
        for server in range(num_servers):
            row = slot, server
            _fill_set_values(gain[row], time[row], slow[row], costs[row], sums, sizes)
            _add_server(sums[3], sums[2], best[server], best[server + 1], taken[server])
        free = everyone
        for user in range(num_users):
            placements[slot, user] = NOWHERE
        for server in range(num_servers - 1, -1, -1):
            for user in range(num_users):
                if taken[server, free] >> user & 1:
                    placements[slot, user] = server
            free ^= taken[server, free]


@subroutine
def _fill_set_values(
    gain: np.ndarray,
    time: np.ndarray,
    slow: np.ndarray,
    costs: np.ndarray,
    sums: np.ndarray,
    sizes: np.ndarray,
) -> None:
    """sums[3] becomes each set's rate minus its cost, if all its users offload.

    That is enough: no cost is negative, so the best slot never keeps an idle VM.
    """
    for user in range(len(gain)):
        for without in range(1 << user):
            users = without | 1 << user
            sizes[users] = sizes[without] + 1
            sums[0, users] = sums[0, without] + gain[user]
            sums[1, users] = sums[1, without] + time[user]
            sums[2, users] = sums[2, without] + costs[user]
            sums[3, users] = sums[0, users] / (slow[sizes[users]] + sums[1, users]) - sums[2, users]


@subroutine
def _add_server(
    values: np.ndarray, within: np.ndarray, before: np.ndarray, after: np.ndarray, taken: np.ndarray
) -> None:
    """after[U] is the best of values[S] + before[U - S], and taken[U] that S."""
    everyone = len(values) - 1
    for users in range(everyone + 1):
        after[users], taken[users] = before[users], 0
    for users in range(1, everyone + 1):
        # A set that is no better than one of its subsets is dominated, and most sets are.
        within[users], rest = 0.0, users
        while rest:
            within[users] = max(within[users], within[users ^ (rest & -rest)])
            rest &= rest - 1
        if not values[users] > within[users]:
            continue
        within[users] = values[users]
        others = everyone ^ users
        while True:
            if values[users] + before[others] > after[users | others]:
                after[users | others], taken[users | others] = values[users] + before[others], users
            if not others:
                break
            others = (others - 1) & ~users


@kernel
def improve_slots(
    gain: np.ndarray, time: np.ndarray, slow: np.ndarray, costs: np.ndarray, placements: np.ndarray
) -> None:
    """Local search on each slot's placement: make the best move until none helps."""
    num_servers, num_users = gain.shape[1:]
    totals, options = np.empty((num_servers, 4)), np.empty((2, num_users))
    targets = np.empty(num_users, np.int64)
    for index in range(len(placements)):
        slot, place = (gain[index], time[index], slow[index], costs[index]), placements[index]
        for _ in range(4 * num_users):
            if not make_best_move(slot, None, place, totals, options, targets):
                break


@subroutine
def row_of_change(known: np.ndarray, server: int, leaving: int) -> int:
    """The row of a `Changes` table for the case that the user `leaving` leaves this server.

    The table has a row for each user, and then one for each server, for the case that none leaves.
    """
    return known.shape[1] - 1 + server if leaving == NOWHERE else leaving


@subroutine
def _change(
    slot: Slot, known: Changes, totals: np.ndarray, server: int, leaving: int, joining: int
) -> float:
    """The change in a server's rate minus costs if one user leaves and one joins.

    Either user may be NOWHERE, for none.
    """
    if known is not None:
        return known[row_of_change(known, server, leaving), joining]
    gain, time, slow, costs = slot
    total_gain, total_time = totals[server, _GAIN], totals[server, _TIME]
    size, change = int(totals[server, _SIZE]), -totals[server, _RATE]
    if leaving != NOWHERE:
        total_gain, total_time = (
            total_gain - gain[server, leaving],
            total_time - time[server, leaving],
        )
        size, change = size - 1, change + costs[server, leaving]
    if joining != NOWHERE:
        total_gain, total_time = (
            total_gain + gain[server, joining],
            total_time + time[server, joining],
        )
        size, change = size + 1, change - costs[server, joining]
    return change + total_gain / (slow[server, size] + max(total_time, 0.0))


@subroutine
def _add_up(slot: Slot, place: np.ndarray, totals: np.ndarray) -> float:
    """Fill `totals`, and return the rate of all servers."""
    gain, time, slow, _ = slot
    for server in range(len(totals)):
        totals[server, _GAIN] = totals[server, _TIME] = totals[server, _SIZE] = 0.0
    for user, server in enumerate(place):
        if server != NOWHERE:
            totals[server, _GAIN] += gain[server, user]
            totals[server, _TIME] += time[server, user]
            totals[server, _SIZE] += 1
    rate = 0.0
    for server in range(len(totals)):
        busy = slow[server, int(totals[server, _SIZE])] + totals[server, _TIME]
        totals[server, _RATE] = totals[server, _GAIN] / busy
        rate += totals[server, _RATE]
    return rate


@subroutine
def make_best_move(
    slot: Slot,
    known: Changes,
    place: np.ndarray,
    totals: np.ndarray,
    options: np.ndarray,
    targets: np.ndarray,
) -> bool:
    """Change `place` by its best move, if any helps. The last three arrays are scratch."""
    least = _ROUNDING * _add_up(slot, place, totals)
    best, moved, to, pushed, pushed_to = least, NOWHERE, NOWHERE, NOWHERE, NOWHERE
    for user, home in enumerate(place):
        options[_LEAVE, user] = (
            0.0 if home == NOWHERE else _change(slot, known, totals, home, user, NOWHERE)
        )
        options[_JOIN, user], targets[user] = 0.0, NOWHERE
        for server in range(len(totals)):
            if server != home:
                change = _change(slot, known, totals, server, NOWHERE, user)
                if change > options[_JOIN, user]:
                    options[_JOIN, user], targets[user] = change, server
        if options[_LEAVE, user] + options[_JOIN, user] > best:
            best, moved, to = options[_LEAVE, user] + options[_JOIN, user], user, targets[user]

    # Moves of two users take K times as long, so they are tried only if no single move helps.
    for other, server in enumerate(place):
        if server == NOWHERE or (moved != NOWHERE and pushed == NOWHERE):
            continue
        for user, home in enumerate(place):
            if home == server:
                continue
            rest, target = options[_LEAVE, user], NOWHERE
            if targets[other] != home:
                rest, target = rest + options[_JOIN, other], targets[other]
            if home != NOWHERE:
                swap = _change(slot, known, totals, home, user, other)
                if swap > rest:
                    rest, target = swap, home
            change = _change(slot, known, totals, server, other, user) + rest
            if change > best:
                best, moved, to, pushed, pushed_to = change, user, server, other, target

    if moved != NOWHERE:
        place[moved] = to
    if pushed != NOWHERE:
        place[pushed] = pushed_to
    return moved != NOWHERE
