"""How much a set lowers the look-ahead cost, sum of w (b + max(0, b - r T / 2)).

Serving l bits of a user lowers it by w (l + min(l, urgent)), where `urgent` is the part of the
backlog above r T / 2. That is the set's relief. The bits l are the env's own allocation.
"""

from typing import NamedTuple

import numpy as np

from ...model.compiled import subroutine
from ...model.program import HIGH, SERVICE, VALUE
from ...model.walk import Scratch, can_gain, walk

ROUNDING = 1.0 + 1e-12  # a set must beat another by this factor


class Waiting(NamedTuple):
    """The users of one frame that can be served, moved to the front, and room to work."""

    terms: np.ndarray  # a program with one row
    urgent: np.ndarray  # bit
    users: np.ndarray  # where each one stands in the frame
    chosen: np.ndarray  # the set being tried
    bits: np.ndarray
    scratch: Scratch


def new_waiting(planes: int, num_users: int) -> Waiting:
    floats, indices = np.empty((4, num_users)), np.empty((3, num_users), np.uint32)
    scratch = floats[2], floats[3], indices[1], indices[2]
    terms, chosen = np.empty((planes, 1, num_users)), np.empty(num_users, np.bool_)
    return Waiting(terms, floats[0], indices[0], chosen, floats[1], scratch)


@subroutine
def gather(terms: np.ndarray, row: int, deadline: float, waiting: Waiting) -> int:
    """Fill `waiting` from a frame, with nobody chosen, and return how many users it holds."""
    count = 0
    for user in range(terms.shape[2]):
        if can_gain(terms, row, user):
            for plane in range(len(terms)):
                waiting.terms[plane, 0, count] = terms[plane, row, user]
            half_a_frame = 0.5 * deadline * terms[SERVICE, row, user]
            waiting.urgent[count] = max(terms[HIGH, row, user] - half_a_frame, 0.0)
            waiting.users[count], waiting.chosen[count] = user, False
            count += 1
    return count


@subroutine
def relief(waiting: Waiting, count: int, slow: float, deadline: float) -> float:
    """The relief of `waiting.chosen`, in weighted bits."""
    bits, total = waiting.bits, 0.0
    walk(waiting.terms, 0, slow, deadline, 0.0, waiting.chosen[:count], bits, waiting.scratch)
    for user in range(count):
        served = bits[user]
        total += waiting.terms[VALUE, 0, user] * (served + min(served, waiting.urgent[user]))
    return total
