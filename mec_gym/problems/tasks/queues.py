"""What frames and observations show of the tasks in the system."""

import math

import numpy as np

from ...model.compiled import kernel, subroutine
from ..features import DEGRADATION as DEGRADATION_FEATURE
from ..features import Feature, scaled
from .kernels import (
    ACTIVE,
    ARRIVAL_PROBABILITY,
    BITS,
    DEGRADATION,
    SLOT,
    TASK,
    TASK_DEADLINE,
    cpu_demand,
    cycles_of,
    deadline_slots,
    note_wait,
    occupies_vm,
    server_cycles,
    uplink_demand,
)

# The fields of a frame that follow from earlier actions: two for each user, then those of its VMs.
WAIT_FIELDS = ("cpu_wait_slots", "uplink_wait_slots")
VM_FIELDS = (
    *("vm_running", "queued_cycles", "incoming_cycles"),
    *("first_cycles", "first_wait_slots", "first_slots_left"),
)
QUEUE_FIELDS = (*WAIT_FIELDS, *VM_FIELDS)
RUNNING, QUEUED, INCOMING, FIRST_CYCLES, FIRST_WAIT, FIRST_SLOTS_LEFT = range(len(VM_FIELDS))

HAS_TASK, PROBABILITY = Feature("has_task"), Feature("arrival_probability")
FEATURES = (
    HAS_TASK,
    *map(Feature, ("task_size", "deadline_slots", "local_time", "upload_time")),
    PROBABILITY,
    *map(Feature, ("server_time", "own_work", "last_work", "last_wait")),
    *map(Feature, ("running_vms", "queued_work", "incoming_work")),
    DEGRADATION_FEATURE,
)
_WIDTH, _DEGRADATION_OFFSET = len(FEATURES), DEGRADATION_FEATURE.offset
# The scales s of features x / (x + s). A value of s is shown as 1/2.
BITS_SCALE, SLOTS_SCALE, VMS_SCALE = 3.5e6, 10, 4


@subroutine
def _is_incoming(task: np.void) -> bool:
    """Whether the task is on its way to a server, and will arrive before its deadline."""
    return task["choice"] > 0 and task["age"] < task["end"] < task["slots"]


def queue_fields(tasks: np.ndarray, num_servers: int, num_users: int) -> dict[str, np.ndarray]:
    """Compute the `QUEUE_FIELDS` from lists of tasks (..., any). They broadcast to (..., M, K)."""
    *batch, count = tasks.shape
    envs = math.prod(batch)
    waits = np.zeros((envs, len(WAIT_FIELDS), num_users))
    vms = np.zeros((envs, len(VM_FIELDS), num_servers, num_users))
    _fill_queue_fields(tasks.reshape(envs, count), waits, vms)
    planes = (*waits[:, :, None].swapaxes(0, 1), *vms.swapaxes(0, 1))
    return {x: y.reshape(*batch, *y.shape[1:]) for x, y in zip(QUEUE_FIELDS, planes, strict=True)}


@kernel
def _fill_queue_fields(tasks: np.ndarray, waits: np.ndarray, vms: np.ndarray) -> None:
    """From tasks (n, any), fill zeroed `WAIT_FIELDS` (n, 2, K) and `VM_FIELDS` (n, 6, M, K)."""
    for env in range(len(tasks)):
        for index in range(tasks.shape[1]):
            task = tasks[env, index]
            is_active, is_at_server = task["status"] == ACTIVE, occupies_vm(task)
            vm = vms[env, :, task["choice"] - 1, task["user"]]
            if is_at_server:
                vm[RUNNING] = 1
            if is_active:
                note_wait(task, waits[env])
            if is_active and (is_at_server or _is_incoming(task)):
                vm[QUEUED if is_at_server else INCOMING] += task["cycles"]
                if not vm[FIRST_SLOTS_LEFT]:
                    vm[FIRST_CYCLES] = task["cycles"]
                    vm[FIRST_WAIT] = max(task["end"] - task["age"], 0)
                    vm[FIRST_SLOTS_LEFT] = task["slots"] - task["age"]


@subroutine
def _normalised(value: float, scale: float) -> np.float32:
    """value / (value + scale), which is from 0 to 1."""
    return np.float32(1) - np.float32(scale) / np.float32(value + scale)


@kernel
def observe_slot(
    users: np.ndarray, servers: np.ndarray, first_row: int, state: np.ndarray, out: np.ndarray
) -> None:
    """Write `FEATURES` to flat observations (n, size), for the n rows from `first_row` on."""
    tasks, num_users, num_servers = state.view(TASK), users.shape[2], servers.shape[2]
    waits, own = np.empty((2, num_users), np.int64), np.empty((num_users, num_servers, 3))
    runs, loads = np.empty((num_users, num_servers), np.bool_), np.empty((num_servers, 3))
    shown, alone = np.empty((num_servers, 4), np.float32), np.empty(num_servers)
    for env in range(len(tasks)):
        row = first_row + env
        _add_up(tasks[env], waits, own, runs, loads)
        for server in range(num_servers):
            alone[server] = server_cycles(servers, row, server)
            shown[server, 0] = _normalised(loads[server, RUNNING], VMS_SCALE)
            shown[server, 1] = _normalised(loads[server, QUEUED], alone[server])
            shown[server, 2] = _normalised(loads[server, INCOMING], alone[server])
            logarithm = np.log(np.float32(servers[DEGRADATION, row, server]))
            shown[server, 3] = scaled(logarithm, _DEGRADATION_OFFSET)
        _fill_pairs(users, row, servers[SLOT, row, 0], waits, own, shown, alone, out[env])


@subroutine
def _add_up(
    tasks: np.ndarray, waits: np.ndarray, own: np.ndarray, runs: np.ndarray, loads: np.ndarray
) -> None:
    """Sum up one env's tasks into the queues' `waits`, the servers' `loads`, and `own`.

    `loads` (M, 3) gets each server's running VMs, queued cycles and incoming cycles. `own` (K, M,
    3) gets each VM's cycles, and the cycles and the wait of its last task.
    """
    waits[:], own[:], runs[:], loads[:] = 0, 0, False, 0
    for index in range(len(tasks)):
        task = tasks[index]
        user, server, is_at_server = task["user"], task["choice"] - 1, occupies_vm(task)
        if is_at_server:
            loads[server, RUNNING] += not runs[user, server]
            runs[user, server] = True
        if task["status"] == ACTIVE:
            note_wait(task, waits)
            if is_at_server or _is_incoming(task):
                loads[server, QUEUED if is_at_server else INCOMING] += task["cycles"]
                own[user, server, 0] += task["cycles"]
                own[user, server, 1] = task["cycles"]
                own[user, server, 2] = max(task["end"] - task["age"], 0)


@subroutine
def _fill_pairs(
    users: np.ndarray,
    row: int,
    slot: float,
    waits: np.ndarray,
    own: np.ndarray,
    shown: np.ndarray,
    alone: np.ndarray,
    out: np.ndarray,
) -> None:
    num_users, num_servers, _ = own.shape
    for user in range(num_users):
        bits, cycles = users[BITS, row, user], cycles_of(users, row, user)
        slots = deadline_slots(users[TASK_DEADLINE, row, user], slot)
        local, upload = waits[0, user], waits[1, user]
        if bits > 0:
            local += cpu_demand(users, row, user, slot, slots).slots
            upload += uplink_demand(users, row, user, slot, slots).slots
        of_user = (
            np.float32(bits > 0),
            _normalised(bits, BITS_SCALE),
            _normalised(slots, SLOTS_SCALE),
            _normalised(local, slots),
            _normalised(upload, slots),
            np.float32(users[ARRIVAL_PROBABILITY, row, user]),
        )
        for server in range(num_servers):
            first = (user * num_servers + server) * _WIDTH
            for column in range(6):
                out[np.uint64(first + column)] = of_user[column]
            out[np.uint64(first + 6)] = _normalised(own[user, server, 0] + cycles, alone[server])
            out[np.uint64(first + 7)] = _normalised(own[user, server, 0], alone[server])
            out[np.uint64(first + 8)] = _normalised(own[user, server, 1], alone[server])
            out[np.uint64(first + 9)] = _normalised(own[user, server, 2], slots)
            for column in range(4):
                out[np.uint64(first + 10 + column)] = shown[server, column]
