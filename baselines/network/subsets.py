"""The servers' half of the priced episode, by local search: a good set for each slot and server.

A set is worth its rate less the prices of its users. This search steers the prices. It proves
nothing; `subset_bound.py` does.
"""

import numpy as np

from ...model.compiled import inner_kernel, subroutine
from .servers import offloading_sums

_MAX_MOVES = 6  # in one call; the next one goes on from there
_LARGEST_SWAPPED_SET = 12  # in larger sets one user matters little, and swaps would cost K^2


@inner_kernel
def improve_sets(
    gain: np.ndarray,
    time: np.ndarray,
    slow: np.ndarray,
    prices: np.ndarray,
    sets: np.ndarray,
    lists: np.ndarray,
) -> float:
    """Improve `sets` (rows, K) by adding, dropping and swapping users, and return their worth.

    `lists` (2, K + 1) is scratch.
    """
    total = 0.0
    for row in range(len(sets)):
        for _ in range(_MAX_MOVES):
            worth, moved = _move(gain[row], time[row], slow[row], prices[row], sets[row], lists)
            if not moved:
                break
        total += worth
    return total


@subroutine
def _move(
    gain: np.ndarray,
    time: np.ndarray,
    slow: np.ndarray,
    prices: np.ndarray,
    chosen: np.ndarray,
    lists: np.ndarray,
) -> tuple[float, bool]:
    """Make the best move. Return what the set is then worth at least, and whether it changed."""
    members, candidates = lists[0], lists[1]
    size, count, paid = 0, 0, 0.0
    for user in range(len(chosen)):
        members[size] = candidates[count] = user
        size += chosen[user]
        # Nobody adds more to a set than its own rate alone.
        count += (not chosen[user]) & (prices[user] * (1.0 + time[user]) < gain[user])
    for place in range(size):
        paid += prices[members[place]]
    all_gain, all_time = offloading_sums(gain, time, members, size, slow[size])
    rate = all_gain / (slow[size] + all_time)

    best, leaving, joining = rate * (1 + 1e-12) - paid, -1, -1
    for place in range(-1, size):
        kept_gain, kept_time, kept_paid, kept, out = all_gain, all_time, paid, size, -1
        if place >= 0:
            out = int(members[place])
            offloads = gain[out] > rate * time[out]
            kept_gain, kept_time = all_gain - gain[out] * offloads, all_time - time[out] * offloads
            kept_paid, kept = paid - prices[out], size - 1
            worth = kept_gain / (slow[kept] + kept_time) - kept_paid
            if worth > best:
                best, leaving, joining = worth, out, -1
            if size > _LARGEST_SWAPPED_SET:
                continue
        busy = slow[kept + 1] + kept_time
        rate_if_idle = kept_gain / busy
        for candidate in range(count):
            user = candidates[candidate]
            needed = best + kept_paid + prices[user]
            if (kept_gain + gain[user] > needed * (busy + time[user])) | (rate_if_idle > needed):
                new_rate = max((kept_gain + gain[user]) / (busy + time[user]), rate_if_idle)
                best, leaving, joining = new_rate - kept_paid - prices[user], out, int(user)

    if leaving >= 0:
        chosen[leaving] = False
    if joining >= 0:
        chosen[joining] = True
    return best, leaving >= 0 or joining >= 0
