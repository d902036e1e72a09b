"""The set with the most revenue minus R times its slowdown: one step of Dinkelbach's method.

The best set of each size has the highest revenues, so the best of all is a prefix in their order.
Sorting all users would take most of the time. Instead they are counted into buckets of similar
revenue, which bounds each prefix's value. Only the buckets in which the best prefix may end are
sorted.
"""

from typing import NamedTuple

import numpy as np

from ..model.compiled import inner_kernel, kernel, subroutine
from ..model.ranking import rank_descending, sort_positions

_FEW_USERS = 24  # up to this many, all users are sorted
_USERS_PER_BUCKET = 2
_ROUNDING = 1e-6  # of a bucket's width


class Buckets(NamedTuple):
    """Scratch space. The first bucket has the highest revenues, and the last those of 0 or less."""

    of_user: np.ndarray
    counts: np.ndarray
    sums: np.ndarray


@kernel
def new_buckets(num_users: int) -> Buckets:
    count = num_users // _USERS_PER_BUCKET + 1
    return Buckets(np.empty(num_users, np.uint32), np.empty(count, np.uint32), np.empty(count))


@inner_kernel
def best_prefix(
    revenues: np.ndarray, rate: float, slow: np.ndarray, order: np.ndarray, buckets: Buckets
) -> int:
    """Return the size of the best non-empty set, and put its users first in `order`.

    `slow` has the slowdown at each size, from 0 on. `order` is longer than `revenues` by one.
    """
    count, largest = len(revenues), 0.0
    for user in range(count):
        largest = max(largest, revenues[user])
    if count > _FEW_USERS and 0 < largest < np.inf:
        least, most = _sort_where_it_may_end(revenues, largest, rate, slow, order, buckets)
    else:
        least, most = 1, count
        rank_descending(revenues, count, order, count)
    size, lead = least, 0.0  # the present prefix's value minus the best one's
    for rank in range(least, most):
        lead += revenues[order[rank]] - rate * (slow[rank + 1] - slow[rank])
        if lead > 0:
            size, lead = rank + 1, 0.0
    return size


@subroutine
def _sort_where_it_may_end(
    revenues: np.ndarray,
    largest: float,
    rate: float,
    slow: np.ndarray,
    order: np.ndarray,
    buckets: Buckets,
) -> tuple[int, int]:
    """Bound the best size from below and above, and sort only the users between those bounds.

    Returns the two bounds. For each size between them, `order` then starts with the best set.
    """
    last = len(revenues) // _USERS_PER_BUCKET
    of_user, counts, sums = buckets.of_user, buckets.counts[: last + 1], buckets.sums
    for bucket in range(last + 1):
        counts[bucket], sums[bucket] = 0, 0.0
    for user in range(len(revenues)):
        position = min((1.0 - revenues[user] / largest) * last, last - 1)
        of_user[user] = int(position) if revenues[user] > 0 else last
    for user in range(len(revenues)):
        counts[of_user[user]] += 1
        sums[of_user[user]] += revenues[user]

    width = largest / last
    least, most, first_bucket, last_bucket = _possible_sizes(counts, sums, width, rate, slow)
    before = 0
    for user in range(len(revenues)):
        order[before] = user
        before += of_user[user] < first_bucket
    end = before
    for user in range(len(revenues)):
        order[end] = user
        end += (first_bucket <= of_user[user]) & (of_user[user] <= last_bucket)
    sort_positions(revenues, order[before:end], most - before)
    return least, most


@subroutine
def _possible_sizes(
    counts: np.ndarray, sums: np.ndarray, width: float, rate: float, slow: np.ndarray
) -> tuple[int, int, int, int]:
    """A lower and an upper bound on the best size, and the buckets in which those sets end."""
    last, size, total = len(counts) - 1, 0, 0.0
    reached = -np.inf  # a value that some prefix has at least
    for bucket in range(last):
        size, total = size + counts[bucket], total + sums[bucket]
        reached = max(reached, total - rate * slow[size])

    least, most, first_bucket, last_bucket = 0, 1, 0, 0
    size, total = 0, 0.0
    for bucket in range(last):
        highest = width * (last - bucket + _ROUNDING)
        lowest = width * (last - bucket - 1 - _ROUNDING)
        if total + counts[bucket] * highest - rate * slow[size] >= reached:
            for taken in range(1, counts[bucket] + 1):
                rest = total - rate * slow[size + taken]
                if rest + taken * highest >= reached:
                    reached = max(reached, rest + taken * lowest)
                    most, last_bucket = size + taken, bucket
                    if not least:
                        least, first_bucket = most, bucket
        size, total = size + counts[bucket], total + sums[bucket]
    return max(least, 1), most, first_bucket, last_bucket
