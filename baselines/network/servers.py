"""A network frame as the plain arrays that the searches read."""

from typing import NamedTuple

import numpy as np

from ...model.compiled import inner_kernel, subroutine
from ...model.frame import Frame
from ...model.program import AIRTIME, DEGRADATION, SERVICE, VALUE, Program
from ...model.sharing import slowdown
from ...problems import RATE
from ...problems.network import network_shape

# Finite, so that 0 times a slowdown stays 0. Beyond it, a server's rate is negligible anyway.
LARGEST_SLOWDOWN = 1e150


class Servers(NamedTuple):
    """One row for each slot and server.

    By (14), a server with n VMs has the rate sum(gain) / (slow[n] + sum(time)), with both sums
    over the users that offload.
    """

    gain: np.ndarray  # w r, (rows, K); 0 for a dead link
    time: np.ndarray  # u r, (rows, K); 0 for a dead link
    slow: np.ndarray  # the slowdown of 0 to K + 1 VMs, (rows, K + 2)


def servers_of(frame: Frame) -> Servers:
    """The frame's servers, with all leading axes flattened."""
    return servers_in(RATE.program_of(frame))


def servers_in(program: Program) -> Servers:
    """A server for each row of the rate problem's program."""
    terms, shared, curve = program.arrays
    rows, num_users = terms.shape[1:]
    gain, time = np.empty((2, rows, num_users))
    servers = Servers(gain, time, np.empty((rows, num_users + 2)))
    _fill(terms, curve, shared[DEGRADATION], *servers)
    return servers


def start_costs(frame: Frame) -> np.ndarray:
    """What placing each user on each server costs in this slot, (..., M, K): 0 where hosted."""
    network_shape(frame, "hosted", "start_cost")
    assert frame.hosted is not None and frame.start_cost is not None
    return frame.start_cost[..., None] * (1.0 - frame.hosted)


def sets_of(placement: np.ndarray, num_servers: int) -> np.ndarray:
    """A placement (..., K) as one boolean set per server, (..., M, K)."""
    return placement[..., None, :] == np.arange(1, num_servers + 1)[:, None]


@inner_kernel
def _fill(
    terms: np.ndarray,
    curve: np.ndarray,
    degradation: np.ndarray,
    gain: np.ndarray,
    time: np.ndarray,
    slow: np.ndarray,
) -> None:
    for row in range(len(gain)):
        for user in range(gain.shape[1]):
            service, airtime = terms[SERVICE, row, user], terms[AIRTIME, row, user]
            usable = airtime * service < np.inf
            gain[row, user] = service * terms[VALUE, row, user] if usable else 0.0
            time[row, user] = service * airtime if usable else 0.0
        repeated = row > 0 and degradation[row] == degradation[row - 1]
        for size in range(slow.shape[1]):
            if repeated:
                slow[row, size] = slow[row - 1, size]
            else:
                slow[row, size] = min(slowdown(curve, degradation[row], size), LARGEST_SLOWDOWN)


@subroutine
def offloading_sums(
    gain: np.ndarray, time: np.ndarray, members: np.ndarray, size: int, slow: float
) -> tuple[float, float]:
    """The sums of gain and time over those of members[:size] that offload, which meet (15).

    It is `solve_rate` for a short list of users in place of a mask over all of them.
    """
    best_gain, best_time, rate = 0.0, 0.0, 0.0
    while True:
        total_gain, total_time, settled = 0.0, 0.0, True
        for place in range(size):
            user = members[place]
            offloads = gain[user] > rate * time[user]
            total_gain += gain[user] * offloads
            total_time += time[user] * offloads
        new_rate = total_gain / (slow + total_time)
        if not new_rate > rate:
            return best_gain, best_time
        for place in range(size):
            user = members[place]
            settled &= (gain[user] > rate * time[user]) == (gain[user] > new_rate * time[user])
        if settled:
            return total_gain, total_time
        best_gain, best_time, rate = total_gain, total_time, new_rate


@inner_kernel
def fill_set_rates(
    gain: np.ndarray,
    time: np.ndarray,
    slow: np.ndarray,
    sets: np.ndarray,
    members: np.ndarray,
    rates: np.ndarray,
) -> None:
    """The rate of each of `sets` (rows, n, K) on its row's server. `members` is scratch."""
    for row in range(len(rates)):
        for index in range(rates.shape[1]):
            size = 0
            for user in range(gain.shape[1]):
                members[size] = user
                size += sets[row, index, user]
            sums = offloading_sums(gain[row], time[row], members, size, slow[row, size])
            rates[row, index] = sums[0] / (slow[row, size] + sums[1])
