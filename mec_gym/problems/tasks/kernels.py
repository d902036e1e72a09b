"""The rules of the task problem in compiled code. docs/tasks.md states them in words.

A user's CPU and uplink serve nobody else, so a task's slots there are known once it is placed. Only
its time on a server depends on later decisions.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...model.allocation import OUTCOME_COLUMNS, record
from ...model.compiled import inner_kernel, kernel, subroutine
from ...model.sharing import slowdown

# So that 0.3 s are three slots of 0.1 s, although 0.3 / 0.1 is below 3 in floating point.
TOLERANCE = 1e-9

# The planes of `SlotArrays.users`, and then those of `SlotArrays.servers`.
USER_FIELDS = (
    *("task_bits", "cycles_per_bit", "cpu_frequency", "uplink_rate"),
    *("transmit_power", "capacitance", "task_deadline", "arrival_probability"),
)
BITS, CYCLES_PER_BIT, CPU_FREQUENCY, UPLINK_RATE = range(4)
TRANSMIT_POWER, CAPACITANCE, TASK_DEADLINE, ARRIVAL_PROBABILITY = range(4, 8)
SERVER_FIELDS = (
    *("server_frequency", "server_speed", "degradation"),
    *("slot", "drop_penalty", "energy_price"),
)
SERVER_FREQUENCY, SERVER_SPEED, DEGRADATION, SLOT, DROP_PENALTY, ENERGY_PRICE = range(6)

# Further columns of the outcomes.
ARRIVED, OFFLOADED, TOTAL_DELAY, ENERGY = range(OUTCOME_COLUMNS, OUTCOME_COLUMNS + 4)

# One task in the system. An env's tasks are listed in the order of their arrival.
TASK = np.dtype(
    [
        ("user", np.int32),
        ("choice", np.int32),  # 0 for the user's CPU, or the server from 1
        ("status", np.int16),
        ("age", np.int16),  # the slots that it has spent in the system
        ("slots", np.int16),  # D, its deadline in slots
        ("start", np.int16),  # the age at which the CPU or the uplink starts on it
        ("end", np.int16),  # the age at which they are done, if that is within D
        ("bits", np.float64),
        ("cycles", np.float64),  # the cycles that a server still has to compute
        ("seconds", np.float64),  # the time that the CPU or the uplink needs for it
        ("power", np.float64),  # in W, during that time
        ("cost", np.float64),  # in s, so far
    ],
    align=True,
)
# A finished or dropped task stays listed for one more slot. EMPTY entries fill the list's end.
EMPTY, ACTIVE, FINISHED, DROPPED = range(4)
# The state stores the lists as plain bytes, to be read with `.view(TASK)`. Numba takes four times
# as long to accept an array of records from Python.
_TASK_BYTES = TASK.itemsize


def empty_state(num_envs: int) -> np.ndarray:
    """The state of `num_envs` envs whose lists of tasks are empty."""
    return np.zeros((num_envs, _TASK_BYTES), np.uint8)


class SlotArrays(NamedTuple):
    """The fields of many slots, a row each, as the kernels take them."""

    users: np.ndarray  # (planes, rows, K)
    servers: np.ndarray  # (planes, rows, M)

    @classmethod
    def of(cls, fields: Mapping[str, np.ndarray], shape: tuple[int, ...]) -> "SlotArrays":
        """Pack the fields of frames of `shape` (..., M, K). A user's are read at server 1."""
        *batch, num_servers, num_users = shape
        users = np.empty((len(USER_FIELDS), *batch, num_users))
        for plane, name in enumerate(USER_FIELDS):
            users[plane] = fields[name][..., 0, :] if fields[name].ndim > 1 else fields[name]
        servers = np.empty((len(SERVER_FIELDS), *batch, num_servers))
        for plane, name in enumerate(SERVER_FIELDS):
            servers[plane] = fields[name]
        return cls(
            users.reshape(len(users), -1, num_users), servers.reshape(len(servers), -1, num_servers)
        )


class Demand(NamedTuple):
    """What a task needs of its user's CPU, or of its user's uplink."""

    slots: int  # rounded up, and at most D + 1
    seconds: float
    power: float  # W


@inner_kernel
def deadline_slots(task_deadline: float, slot: float) -> int:
    """D, a task's deadline in slots, counting the slot in which it arrives."""
    return math.floor(task_deadline / slot + TOLERANCE)


@subroutine
def cycles_of(users: np.ndarray, row: int, user: int) -> float:
    """The CPU cycles of the user's new task."""
    return users[BITS, row, user] * users[CYCLES_PER_BIT, row, user]


@subroutine
def _demand(amount: float, per_second: float, power: float, slot: float, slots: int) -> Demand:
    seconds = amount / per_second if amount > 0 else 0.0
    return Demand(max(math.ceil(min(seconds / slot - TOLERANCE, slots + 1)), 1), seconds, power)


@subroutine
def cpu_demand(users: np.ndarray, row: int, user: int, slot: float, slots: int) -> Demand:
    """What the user's new task, with a deadline of `slots`, needs of its CPU."""
    frequency = users[CPU_FREQUENCY, row, user]
    power = users[CAPACITANCE, row, user] * frequency * frequency * frequency
    return _demand(cycles_of(users, row, user), frequency, power, slot, slots)


@subroutine
def uplink_demand(users: np.ndarray, row: int, user: int, slot: float, slots: int) -> Demand:
    """What the user's new task, with a deadline of `slots`, needs of its uplink."""
    rate, power = users[UPLINK_RATE, row, user], users[TRANSMIT_POWER, row, user]
    return _demand(users[BITS, row, user], rate, power, slot, slots)


@subroutine
def wait_behind(wait: int, end: int, slots: int) -> int:
    """The waiting time in slots at a queue, after a task has joined it.

    The task would be done after `end` slots, and is dropped after `slots`.
    """
    return max(wait, min(end, slots))


@subroutine
def energy_in(seconds: float, power: float, slot: float, slots: int) -> float:
    """The energy that a CPU or an uplink has spent on a task after working on it for `slots`."""
    return power * min(seconds, max(slots, 0) * slot)


@subroutine
def extra_drop_cost(servers: np.ndarray, row: int, slots: int) -> float:
    """What a dropped task costs in slots, besides the `slots` that it has spent in the system."""
    return (servers[DROP_PENALTY, row, 0] - 1) * slots


@subroutine
def server_cycles(servers: np.ndarray, row: int, server: int) -> float:
    """The cycles that a VM computes in one slot if it runs alone."""
    frequency = servers[SERVER_FREQUENCY, row, server] * servers[SERVER_SPEED, row, server]
    return frequency * servers[SLOT, row, 0]


@subroutine
def vm_cycles(servers: np.ndarray, curve: np.ndarray, row: int, server: int, vms: int) -> float:
    """The cycles that each VM computes in one slot while `vms` of them run."""
    slow = slowdown(curve, servers[DEGRADATION, row, server], vms)
    return server_cycles(servers, row, server) / slow


@subroutine
def is_enough(computed: float, needed: float) -> bool:
    """Whether a VM that computes `computed` cycles in a slot finishes a task that has `needed`."""
    return needed <= computed * (1 + TOLERANCE)


@subroutine
def occupies_vm(task: np.void) -> bool:
    """Whether the task makes its VM run in the coming slot.

    That includes a task that was dropped in the previous slot, just as its upload ended.
    """
    if task["status"] == ACTIVE:
        return task["choice"] > 0 and task["age"] >= task["end"]
    return task["choice"] > 0 and task["age"] == task["end"]


@subroutine
def note_wait(task: np.void, waits: np.ndarray) -> None:
    """Add the task to the waiting times `waits` (2, K), which has the CPUs and then the uplinks."""
    queue, user, age = min(task["choice"], 1), task["user"], task["age"]
    waits[queue, user] = wait_behind(waits[queue, user], task["end"] - age, task["slots"] - age)


@kernel
def play_slot(
    users: np.ndarray,
    servers: np.ndarray,
    curve: np.ndarray,
    rows: np.ndarray,
    state: np.ndarray,
    actions: np.ndarray,
    outcomes: np.ndarray,
    amounts: np.ndarray,
    counts: np.ndarray,
) -> np.ndarray:
    """Play one slot in each of n envs, and return the state after it.

    `state` (n, any) lists the tasks before the slot. The last three arguments are outputs, and
    must be filled with zeros. `amounts` (2, n, K) gets each user's cost and finished bits, and
    `counts` its finished and dropped tasks.
    """
    num_users, num_servers = users.shape[2], servers.shape[2]
    tasks = state.view(TASK)
    next_state = np.empty((len(rows), _TASK_BYTES * _most_tasks(users, rows, tasks)), np.uint8)
    after = next_state.view(TASK)
    waits, vms = np.empty((2, num_users), np.int64), np.empty(num_servers, np.int64)
    runs, cycles = np.empty((num_servers, num_users), np.bool_), np.empty(num_servers)
    for env, row in enumerate(rows):
        count = _keep_active(tasks[env], after[env], waits, vms, runs)
        count = _add_new(users, servers, row, actions[env], waits, after[env], count, outcomes[env])
        for server in range(num_servers):
            cycles[server] = vm_cycles(servers, curve, row, server, vms[server])
        own = after[env, :count]
        _serve(own, cycles, runs)
        _charge(own, servers, row, env, outcomes[env], amounts, counts)
        next_state[env, _TASK_BYTES * count :] = 0
    return next_state


@subroutine
def _most_tasks(users: np.ndarray, rows: np.ndarray, tasks: np.ndarray) -> int:
    """The most tasks that any env has in this slot, and at least 1."""
    most = 1
    for env, row in enumerate(rows):
        count = 0
        for index in range(tasks.shape[1]):
            count += tasks[env, index]["status"] == ACTIVE
        for user in range(users.shape[2]):
            count += users[BITS, row, user] > 0
        most = max(most, count)
    return most


@subroutine
def _keep_active(
    tasks: np.ndarray, kept: np.ndarray, waits: np.ndarray, vms: np.ndarray, runs: np.ndarray
) -> int:
    """Copy the active tasks, and fill in the queues' waits and which VMs run."""
    waits[:], vms[:], runs[:] = 0, 0, False
    count = 0
    for index in range(len(tasks)):
        task = tasks[index]
        if occupies_vm(task):
            server = task["choice"] - 1
            vms[server] += not runs[server, task["user"]]
            runs[server, task["user"]] = True
        if task["status"] == ACTIVE:
            note_wait(task, waits)
            kept[count] = task
            count += 1
    return count


@subroutine
def _add_new(
    users: np.ndarray,
    servers: np.ndarray,
    row: int,
    choices: np.ndarray,
    waits: np.ndarray,
    tasks: np.ndarray,
    count: int,
    outcome: np.ndarray,
) -> int:
    """Add the slot's new tasks after the first `count`, and return how many there are then."""
    slot = servers[SLOT, row, 0]
    for user, choice in enumerate(choices):
        if users[BITS, row, user] > 0:
            slots = deadline_slots(users[TASK_DEADLINE, row, user], slot)
            if choice:
                demand = uplink_demand(users, row, user, slot, slots)
            else:
                demand = cpu_demand(users, row, user, slot, slots)
            task, wait = tasks[count], waits[min(choice, 1), user]
            task["user"], task["choice"], task["status"] = user, choice, ACTIVE
            task["age"], task["slots"], task["cost"] = 0, slots, 0.0
            task["start"], task["end"] = wait, wait + demand.slots
            task["bits"], task["cycles"] = users[BITS, row, user], cycles_of(users, row, user)
            task["seconds"], task["power"] = demand.seconds, demand.power
            outcome[ARRIVED] += 1
            outcome[OFFLOADED] += choice > 0
            count += 1
    return count


@subroutine
def _serve(tasks: np.ndarray, cycles: np.ndarray, runs: np.ndarray) -> None:
    """Let one slot pass. Each VM in `runs` computes `cycles` of its first task."""
    for index in range(len(tasks)):
        task = tasks[index]
        server, user = task["choice"] - 1, task["user"]
        is_done = server < 0 and task["age"] + 1 == task["end"]
        if occupies_vm(task) and runs[server, user]:
            runs[server, user] = False  # its further tasks wait
            is_done = is_enough(cycles[server], task["cycles"])
            task["cycles"] -= cycles[server]
        task["age"] += 1
        if is_done:
            task["status"] = FINISHED
        elif task["age"] == task["slots"]:
            task["status"] = DROPPED


@subroutine
def _charge(
    tasks: np.ndarray,
    servers: np.ndarray,
    row: int,
    env: int,
    outcome: np.ndarray,
    amounts: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Add up what the slot that has just passed costs."""
    slot, total, total_energy, total_delay = servers[SLOT, row, 0], 0.0, 0.0, 0
    for index in range(len(tasks)):
        task = tasks[index]
        user, worked = task["user"], task["age"] - task["start"]
        energy = energy_in(task["seconds"], task["power"], slot, worked)
        energy -= energy_in(task["seconds"], task["power"], slot, worked - 1)
        cost = slot + servers[ENERGY_PRICE, row, 0] * energy
        if task["status"] == FINISHED:
            amounts[1, env, user] += task["bits"]
            counts[0, env, user] += 1
            total_delay += task["age"]
        elif task["status"] == DROPPED:
            cost += extra_drop_cost(servers, row, task["slots"]) * slot
            counts[1, env, user] += 1
        task["cost"] += cost
        amounts[0, env, user] += cost
        total += cost
        total_energy += energy
    outcome[TOTAL_DELAY], outcome[ENERGY] = total_delay * slot, total_energy
    record(outcome, total, 0.0, 0.0 - total / (amounts.shape[2] * slot), True, True)
