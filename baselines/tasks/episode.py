"""Known tasks, and what their choices cost. All times and costs here are in slots.

These are the rules of `problems/tasks/kernels.py`, arranged for searches that try one choice at a
time: a task's way through its user's queue, and one slot of one server.
"""

from typing import NamedTuple

import numpy as np

from ...model.compiled import kernel, subroutine
from ...model.frame import Frame, arrays_of, server_of
from ...problems.tasks.kernels import (
    BITS,
    ENERGY_PRICE,
    SLOT,
    TASK_DEADLINE,
    SlotArrays,
    cpu_demand,
    cycles_of,
    deadline_slots,
    energy_in,
    extra_drop_cost,
    is_enough,
    uplink_demand,
    vm_cycles,
    wait_behind,
)

CPU, UPLINK = range(2)
KNOWN_TASK = np.dtype(
    [
        ("user", np.int64),
        ("arrival", np.int64),
        ("due", np.int64),  # the slot after its last
        ("cycles", np.float64),
        ("penalty", np.float64),  # what a drop costs, besides the task's slots
        # Each of these is for the CPU, and for the uplink.
        ("slots", np.int64, 2),
        ("duration", np.float64, 2),  # not rounded to whole slots
        ("energy_cost", np.float64, 2),  # of a whole slot of work
    ]
)
# A task that is at a server, or on its way there.
SERVER_TASK = np.dtype(
    [
        ("user", np.int32),
        ("due", np.int32),
        ("upload_end", np.int64),  # its first slot at the server
        ("cycles", np.float64),  # that are left
        ("penalty", np.float64),
    ]
)


class Episode(NamedTuple):
    """The tasks by user and then by arrival, and what the servers compute."""

    tasks: np.ndarray  # of KNOWN_TASK
    offsets: np.ndarray  # (K + 1,): user k has the tasks from offsets[k] up to offsets[k + 1]
    cycles: np.ndarray  # (M, steps, K + 1): what each VM computes in a slot while 0 to K VMs run

    @classmethod
    def of(cls, frames: Frame) -> "Episode":
        """The episode of frames with the shape (steps, M, K)."""
        arrays = SlotArrays.of(arrays_of(frames), frames.shape)
        steps, num_servers, num_users = frames.shape
        users, arrivals = np.nonzero(arrays.users[BITS].T)
        tasks = np.zeros(len(users), KNOWN_TASK)
        tasks["user"], tasks["arrival"] = users, arrivals
        cycles = np.empty((num_servers, steps, num_users + 1))
        _fill_episode(*arrays, server_of(frames).curve, tasks, cycles)
        return cls(tasks, np.searchsorted(users, np.arange(num_users + 1)), cycles)


@kernel
def _fill_episode(
    users: np.ndarray, servers: np.ndarray, curve: np.ndarray, tasks: np.ndarray, cycles: np.ndarray
) -> None:
    for index in range(len(tasks)):
        fill_task(tasks[index], users, servers, tasks[index]["arrival"])
    for row in range(cycles.shape[1]):
        fill_vm_cycles(cycles[:, row], servers, curve, row)


@subroutine
def fill_task(task: np.void, users: np.ndarray, servers: np.ndarray, row: int) -> None:
    """Complete a KNOWN_TASK that has its user and its arrival, from the frame in this row."""
    user, slot = task["user"], servers[SLOT, row, 0]
    slots = deadline_slots(users[TASK_DEADLINE, row, user], slot)
    task["due"], task["cycles"] = task["arrival"] + slots, cycles_of(users, row, user)
    task["penalty"] = extra_drop_cost(servers, row, slots)
    local = cpu_demand(users, row, user, slot, slots)
    for queue, demand in enumerate((local, uplink_demand(users, row, user, slot, slots))):
        task["slots"][queue], task["duration"][queue] = demand.slots, demand.seconds / slot
        task["energy_cost"][queue] = servers[ENERGY_PRICE, row, 0] * demand.power


@subroutine
def fill_vm_cycles(cycles: np.ndarray, servers: np.ndarray, curve: np.ndarray, row: int) -> None:
    """Set cycles[m, n] to what each of n VMs computes on server m, in the frame in this row."""
    for server in range(cycles.shape[0]):
        for vms in range(cycles.shape[1]):
            cycles[server, vms] = vm_cycles(servers, curve, row, server, vms)


@subroutine
def through_queue(task: np.void, queue: int, free: int) -> tuple[int, int, float]:
    """Put a KNOWN_TASK in its user's CPU or UPLINK queue, which is free from the slot `free` on.

    Returns:
        The slot from which the queue is free then. The slot in which the task reaches its server,
        or -1 if it does not. Its cost until then.
    """
    start = max(free, task["arrival"])
    end = start + task["slots"][queue]
    free = wait_behind(start, end, task["due"])
    cost = energy_in(task["duration"][queue], task["energy_cost"][queue], 1.0, free - start)
    is_late = end > task["due"] if queue == CPU else end >= task["due"]
    cost += min(end, task["due"]) - task["arrival"] + task["penalty"] * is_late
    return free, end if queue == UPLINK and end <= task["due"] else -1, cost


@subroutine
def send(task: np.void, upload_end: int, sent: np.void) -> None:
    """Fill the SERVER_TASK `sent` from a KNOWN_TASK."""
    sent["user"], sent["upload_end"], sent["due"] = task["user"], upload_end, task["due"]
    sent["cycles"], sent["penalty"] = task["cycles"], task["penalty"]


@subroutine
def serve(tasks: np.ndarray, slot: int, cycles: np.ndarray, marks: np.ndarray) -> tuple[int, float]:
    """Let one slot pass on a server. Each user's tasks must be listed in their order of arrival.

    Args:
        tasks: an array of SERVER_TASK. Those that are left afterwards move to the front.
        cycles: what each VM computes while 0, 1, 2, ... VMs run.
        marks: scratch flags, which are False for each user before and after the call.

    Returns:
        How many tasks are left, and what the slot has cost those at the server.
    """
    vms = 0
    for index in range(len(tasks)):
        if tasks[index]["upload_end"] <= slot:
            vms += not marks[tasks[index]["user"]]
            marks[tasks[index]["user"]] = True
    left, cost = 0, 0.0
    for index in range(len(tasks)):
        task = tasks[index]
        is_served, marks[task["user"]] = marks[task["user"]], False
        if slot == task["due"]:  # it was dropped as its upload ended
            continue
        is_present = task["upload_end"] <= slot
        cost += is_present
        if is_served and is_enough(cycles[vms], task["cycles"]):
            continue
        if is_present and slot + 1 == task["due"]:
            cost += task["penalty"]
        else:
            tasks[left] = task
            tasks[left]["cycles"] -= cycles[vms] * is_served
            left += 1
    return left, cost
