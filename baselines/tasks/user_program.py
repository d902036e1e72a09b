"""The users' subproblem of the relaxation in `bound.py`: each user's least cost on its own.

A user pays prices (Lagrange multipliers) for its VMs on the servers. A dynamic program over the
user's tasks has the waits of its CPU and its uplink as the state. On a server, a task pays in each
slot to run at one load level, or it waits. A second dynamic program finds the cheapest sequence. It
cuts the task's cycles into equal parts, and rounds progress up.
"""

from typing import NamedTuple

import numpy as np

from ...model.compiled import kernel, subroutine
from ...problems.tasks.kernels import TOLERANCE, is_enough
from .episode import CPU, UPLINK, Episode, through_queue

_STATE = np.dtype(
    [
        ("cost", np.float64),
        ("waits", np.int32, 2),  # of the CPU and the uplink, when the next task arrives
        ("previous", np.int64),  # the index of the state before the last task
        ("group", np.int32),  # of the servers to which that task went, or -1 for the CPU
        ("upload_end", np.int32),  # as `through_queue` gives it
    ]
)


class Prices(NamedTuple):
    """What a VM costs and computes in a slot. The last axes are (groups, steps, levels)."""

    cycles: np.ndarray  # that a VM computes in the slot
    common: np.ndarray  # the part of the price that is the same for all users
    of_users: np.ndarray  # each user's own part, with a first axis of users


@kernel
def solve_users(
    episode: Episode, prices: Prices, parts: int, usage: np.ndarray, offloads: np.ndarray
) -> float:
    """The sum of all users' least costs.

    It adds the VMs that they pay for to `usage`, of the shape of `prices.of_users`. `offloads`
    (tasks, 2) gets each task's group of servers, and the slot in which it gets there.
    """
    tasks, total, longest = episode.tasks, 0.0, 0
    for index in range(len(tasks)):
        longest = max(longest, tasks[index]["due"] - tasks[index]["arrival"])
    values = np.zeros((longest + 1, 2 * parts + 1))
    cheapest, groups = np.empty(longest + 1), np.empty(longest + 1, np.int64)
    index_of, states = np.full((longest + 1, longest + 1), -1), np.zeros(1024, _STATE)
    for user in range(len(episode.offsets) - 1):
        first, end = episode.offsets[user], episode.offsets[user + 1]
        low, high = 0, 1  # the present states. The first has no waits and no cost
        for index in range(first, end):
            while len(states) < high + 2 * (high - low):
                states = np.concatenate((states, states))
            task = tasks[index]
            following = (
                tasks[index + 1]["arrival"] if index + 1 < end else task["arrival"] + longest
            )
            _cheapest_servers(task, prices, values, cheapest, groups)
            low, high = (
                high,
                _extend(task, following, cheapest, groups, states, low, high, index_of),
            )
        total += states[low]["cost"]  # the only one left, as the queues are empty in the end
        for index in range(end - 1, first - 1, -1):
            state = states[low]
            offloads[index, 0], offloads[index, 1] = state["group"], state["upload_end"]
            if state["upload_end"] >= 0:
                _add_usage(tasks[index], prices, state["group"], state["upload_end"], values, usage)
            low = state["previous"]
    return total


@subroutine
def _extend(
    task: np.void,
    following: int,
    cheapest: np.ndarray,
    groups: np.ndarray,
    states: np.ndarray,
    low: int,
    high: int,
    index_of: np.ndarray,
) -> int:
    """Append the states at the slot `following`, reached from states[low:high] by placing `task`.

    Returns the index after the last new state.
    """
    arrival, end = task["arrival"], high
    for previous in range(low, high):
        waits = states[previous]["waits"]
        for queue in (CPU, UPLINK):
            free, upload_end, cost = through_queue(task, queue, arrival + waits[queue])
            cost, group = cost + states[previous]["cost"], 0 if queue == UPLINK else -1
            if 0 <= upload_end < task["due"]:
                cost, group = cost + cheapest[upload_end - arrival], groups[upload_end - arrival]
            cpu = max((free if queue == CPU else arrival + waits[CPU]) - following, 0)
            uplink = max((free if queue == UPLINK else arrival + waits[UPLINK]) - following, 0)
            if index_of[cpu, uplink] < 0:
                index_of[cpu, uplink], states[end]["cost"] = end, np.inf
                end += 1
            state = states[index_of[cpu, uplink]]
            if cost < state["cost"]:
                state["waits"][CPU], state["waits"][UPLINK] = cpu, uplink
                state["cost"], state["previous"] = cost, previous
                state["group"], state["upload_end"] = group, upload_end
    for index in range(high, end):
        index_of[states[index]["waits"][CPU], states[index]["waits"][UPLINK]] = -1
    return end


@subroutine
def _cheapest_servers(
    task: np.void, prices: Prices, values: np.ndarray, cheapest: np.ndarray, groups: np.ndarray
) -> None:
    """For each age at which the task may reach a server: its least further cost, and where."""
    earliest, slots = task["slots"][UPLINK], task["due"] - task["arrival"]
    cheapest[:] = np.inf
    for group in range(len(prices.cycles)):
        _fill_values(task, prices, group, earliest, values)
        for age in range(earliest, slots):
            if values[age, -1] < cheapest[age]:
                cheapest[age], groups[age] = values[age, -1], group


@subroutine
def _progress(task: np.void, cycles: float, parts: int) -> int:
    """The parts of the task that so many cycles compute, rounded up, but never up to all."""
    if is_enough(cycles, task["cycles"]):
        return parts
    return min(int(parts * (1 + 2 * TOLERANCE) * cycles / task["cycles"]) + 1, parts - 1)


@subroutine
def _price(prices: Prices, user: int, group: int, slot: int, level: int) -> float:
    return prices.common[group, slot, level] + prices.of_users[user, group, slot, level]


@subroutine
def _fill_values(
    task: np.void, prices: Prices, group: int, earliest: int, values: np.ndarray
) -> None:
    """Set values[age, parts + r] to the least further cost of the task with r parts left.

    The columns up to `parts` are for no parts left. Such a task may end, or continue as if it were
    not done, since it may be done only by the rounding. So fewer parts never cost more.
    """
    parts, slots = values.shape[1] // 2, task["due"] - task["arrival"]
    values[slots, parts:] = task["penalty"]
    values[slots, : parts + 1] = min(values[slots, parts], 0.0)
    for age in range(slots - 1, earliest - 1, -1):
        slot, now, later = task["arrival"] + age, values[age, parts:], values[age + 1]
        for left in range(parts + 1):
            now[left] = 1 + later[np.uint64(parts + left)]
        lowest = np.inf
        for level in range(prices.cycles.shape[2]):
            price = _price(prices, task["user"], group, slot, level)
            if price < lowest:  # otherwise a faster level costs no more
                lowest = price
                after = later[parts - _progress(task, prices.cycles[group, slot, level], parts) :]
                for left in range(parts + 1):
                    cost = 1 + price + after[left]
                    now[left] = cost if cost < now[left] else now[left]
        values[age, : parts + 1] = min(now[0], 0.0)


@subroutine
def _add_usage(
    task: np.void,
    prices: Prices,
    group: int,
    upload_end: int,
    values: np.ndarray,
    usage: np.ndarray,
) -> None:
    """Add the VMs of the task's cheapest sequence of load levels to `usage`."""
    parts = left = values.shape[1] // 2
    _fill_values(task, prices, group, upload_end - task["arrival"] + 1, values)
    for slot in range(upload_end, task["due"]):
        later = values[slot - task["arrival"] + 1]
        least, best_level, best_progress = later[parts + left], -1, 0
        for level in range(prices.cycles.shape[2]):
            progress = _progress(task, prices.cycles[group, slot, level], parts)
            cost = _price(prices, task["user"], group, slot, level) + later[parts + left - progress]
            if cost < least:
                least, best_level, best_progress = cost, level, progress
        if best_level >= 0:
            usage[task["user"], group, slot, best_level] += 1
        left = max(left - best_progress, 0)
        if not left and later[parts] == 0:
            return
