"""The placement with the highest total rate less costs, in one slot."""

import numpy as np

from ...model.compiled import kernel, subroutine
from ...model.frame import Frame
from ...model.threads import run_batch
from .local_slot import NOWHERE, improve_slots
from .servers import servers_of

MAX_EXACT_USERS = 10  # the exact method takes M 3^K steps


def best_slot(frame: Frame, costs: np.ndarray) -> np.ndarray:
    """Placements (..., K), given a cost (..., M, K) of placing each user on each server.

    Exact up to MAX_EXACT_USERS. Beyond, a local optimum that is reached from `frame.hosted`.
    """
    assert frame.hosted is not None
    num_servers, num_users = frame.shape[-2:]
    arrays = [each.reshape(-1, num_servers, each.shape[-1]) for each in (*servers_of(frame), costs)]
    hosted = frame.hosted.reshape(-1, num_servers, num_users)
    placements = np.where(hosted.any(axis=1), hosted.argmax(axis=1), NOWHERE).astype(np.int64)
    if num_users <= MAX_EXACT_USERS:
        search, nanoseconds = _exact, num_servers * 3**num_users
    else:
        search, nanoseconds = improve_slots, 40 * num_users * (num_users + num_servers)
    run_batch(search, (), (*arrays, placements), nanoseconds * len(placements))
    return placements.reshape(*frame.shape[:-2], num_users) + 1


@kernel
def _exact(
    gain: np.ndarray, time: np.ndarray, slow: np.ndarray, costs: np.ndarray, placements: np.ndarray
) -> None:
    """Server by server, the best that the servers so far can do with each set of users."""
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
    """sums[3] becomes each set's rate less its cost, if all of it offloads.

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
        # A set that one of its own subsets matches is never needed, and most are such.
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
