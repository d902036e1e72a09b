"""Local search for one slot's placement, where there are too many users for the exact method.

A move takes one user to another server or to none. There it may push out a second user, who goes
to the first one's old server, to the best third server, or to none. No cost is negative, so an idle
VM is never worth keeping, and every placed user is counted as offloading.
"""

import numpy as np

from ...model.compiled import kernel, subroutine

NOWHERE = -1
_ROUNDING = 1e-12
# Columns of `totals`, which has a row per server.
_GAIN, _TIME, _SIZE, _RATE = range(4)
# Rows of `options`: what a user adds by leaving its server, and by joining its best other one.
_LEAVE, _JOIN = range(2)

Slot = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # gain, time, slow, costs


@kernel
def improve_slots(
    gain: np.ndarray, time: np.ndarray, slow: np.ndarray, costs: np.ndarray, placements: np.ndarray
) -> None:
    """Make the best move until none helps. Servers are numbered from 0 here."""
    num_servers, num_users = gain.shape[1:]
    totals, options = np.empty((num_servers, 4)), np.empty((2, num_users))
    targets = np.empty(num_users, np.int64)
    for index in range(len(placements)):
        slot, place = (gain[index], time[index], slow[index], costs[index]), placements[index]
        for _ in range(4 * num_users):
            if not _make_best_move(slot, place, totals, options, targets):
                break


@subroutine
def _change(slot: Slot, totals: np.ndarray, server: int, leaving: int, joining: int) -> float:
    """What a server's rate less costs gains if a user leaves and one joins. Either may be none."""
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
def _make_best_move(
    slot: Slot, place: np.ndarray, totals: np.ndarray, options: np.ndarray, targets: np.ndarray
) -> bool:
    least = _ROUNDING * _add_up(slot, place, totals)
    best, mover, to, pushed, pushed_to = least, NOWHERE, NOWHERE, NOWHERE, NOWHERE
    for user, home in enumerate(place):
        options[_LEAVE, user] = (
            0.0 if home == NOWHERE else _change(slot, totals, home, user, NOWHERE)
        )
        options[_JOIN, user], targets[user] = 0.0, NOWHERE
        for server in range(len(totals)):
            if server != home:
                change = _change(slot, totals, server, NOWHERE, user)
                if change > options[_JOIN, user]:
                    options[_JOIN, user], targets[user] = change, server
        if options[_LEAVE, user] + options[_JOIN, user] > best:
            best, mover, to = options[_LEAVE, user] + options[_JOIN, user], user, targets[user]

    # Pairs cost K times as much, so they wait until no single move helps.
    for other, server in enumerate(place):
        if server == NOWHERE or (mover != NOWHERE and pushed == NOWHERE):
            continue
        for user, home in enumerate(place):
            if home == server:
                continue
            rest, target = options[_LEAVE, user], NOWHERE
            if targets[other] != home:
                rest, target = rest + options[_JOIN, other], targets[other]
            if home != NOWHERE:
                swap = _change(slot, totals, home, user, other)
                if swap > rest:
                    rest, target = swap, home
            change = _change(slot, totals, server, other, user) + rest
            if change > best:
                best, mover, to, pushed, pushed_to = change, user, server, other, target

    if mover != NOWHERE:
        place[mover] = to
    if pushed != NOWHERE:
        place[pushed] = pushed_to
    return mover != NOWHERE
