"""Online rules for the task problem: each sees one frame, and gives each new task its choice.

Both predict what a server will do by simulating the tasks that are there or on their way.
"""

from typing import NamedTuple

import numpy as np

from ...model.checks import check_size, quantities
from ...model.compiled import kernel, subroutine
from ...model.frame import Frame, arrays_of, server_of
from ...problems.tasks import TASKS
from ...problems.tasks.kernels import (
    ARRIVAL_PROBABILITY,
    BITS,
    SLOT,
    TASK_DEADLINE,
    TOLERANCE,
    SlotArrays,
    deadline_slots,
    extra_drop_cost,
)
from ...problems.tasks.queues import (
    FIRST_CYCLES,
    FIRST_SLOTS_LEFT,
    FIRST_WAIT,
    INCOMING,
    QUEUED,
    RUNNING,
    VM_FIELDS,
    WAIT_FIELDS,
)
from .episode import (
    CPU,
    KNOWN_TASK,
    SERVER_TASK,
    UPLINK,
    fill_task,
    fill_vm_cycles,
    send,
    serve,
    through_queue,
)

MAX_TASK_RULE_USERS = 2_000
_PASSES = 2
_MOST_LOAD = 2.0  # at a higher offered load, the users' own CPUs must take the rest anyway

_Arrays = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]


class CostWeights(NamedTuple):
    """The weights with which `least_added_cost` estimates the cost to later tasks.

    A user's later tasks cost its arrival probability times a quadratic form of its two waits, in
    slots. Other users' later tasks cost a price for each slot of a server that a task takes.
    The defaults are from benchmarks/tune_least_added_cost.py.

    Attributes:
        cpu: the weight of the squared wait for the user's CPU.
        uplink: the weight of the squared wait for the user's uplink.
        both: the weight of the product of the two waits.
        load: the weight of the squared offered load, in the price of a server's slot.
        work: the weight, in that price, of the known work of all servers, as a share of what they
            can compute within the task's deadline.
        server_work: the weight, in that price, of the known work of the chosen server, as a share
            of what it can compute within the task's deadline.
    """

    cpu: float = 0.53
    uplink: float = 1.05
    both: float = 0.38
    load: float = 1.88
    work: float = 5.72
    server_work: float = 4.13


def earliest_finish(frame: Frame) -> np.ndarray:
    """The users in turn send their task to where it ends first, whatever that costs others.

    Each counts the tasks in the system, and those that earlier users have just placed. Among equals
    it prefers its own CPU, and then the server with the least work.

    Args:
        frame: one frame or a batch of the task problem, of shape (..., M, K), with at most 2,000
            users.

    Returns:
        Integers of shape (..., K). Each is a server from 1 to M, or 0 for the own CPU or no task.
    """
    arrays, choices = _arrays_for("earliest_finish", frame)
    _earliest_finish(*arrays, choices.reshape(-1, frame.num_users))
    return choices


def least_added_cost(frame: Frame, weights: CostWeights = CostWeights()) -> np.ndarray:  # noqa: B008
    """The users in turn send their task to where it adds least to the cost of all tasks.

    That counts the task's own cost, the delay and the drops of the tasks in the system, and an
    estimate for later tasks. In a second pass each user decides again, knowing the others' choices.

    Args:
        frame: one frame or a batch of the task problem, of shape (..., M, K), with at most 2,000
            users.
        weights: the weights of the estimate for later tasks. The defaults were tuned on several
            loads and sizes together.

    Returns:
        Integers of shape (..., K). Each is a server from 1 to M, or 0 for the own CPU or no task.
    """
    checked = CostWeights(*quantities("weights", CostWeights(*weights)).tolist())
    arrays, choices = _arrays_for("least_added_cost", frame)
    _least_added_cost(*arrays, checked, choices.reshape(-1, frame.num_users))
    return choices


def _arrays_for(rule: str, frame: Frame) -> tuple[_Arrays, np.ndarray]:
    """The first arguments of a rule's kernel, and an action of zeros."""
    TASKS.check_frame(frame, TASKS.carried)
    check_size(rule, frame.num_users, MAX_TASK_RULE_USERS, "fewer users")
    fields, (*batch, num_servers, num_users) = arrays_of(frame), frame.shape
    waits = np.stack([fields[name][..., 0, :] for name in WAIT_FIELDS], axis=-2)
    vms = np.stack([fields[name] for name in VM_FIELDS], axis=-3)
    queues = (
        waits.reshape(-1, len(WAIT_FIELDS), num_users).astype(np.int64),
        vms.reshape(-1, len(VM_FIELDS), num_servers, num_users),
    )
    arrays = (*SlotArrays.of(fields, frame.shape), server_of(frame).curve, *queues)
    return arrays, np.zeros((*batch, num_users), np.int64)


class _Known(NamedTuple):
    """What one frame shows, with the present slot as 0."""

    new: np.ndarray  # (K,) of KNOWN_TASK, the slot's new tasks first
    tasks: np.ndarray  # (M, any) of SERVER_TASK
    counts: np.ndarray  # (M,): how many of those each server has
    work: np.ndarray  # (M,): their cycles
    cycles: np.ndarray  # (M, K + 1): what each VM computes in a slot while 0 to K VMs run
    trial: np.ndarray  # of SERVER_TASK, for simulating
    marks: np.ndarray  # (K,), for `serve`


@kernel
def _new_known(num_servers: int, num_users: int) -> _Known:
    most_tasks = 4 * num_users  # three tasks of each VM from `_read_frame`, and a new one
    return _Known(
        np.zeros(num_users, KNOWN_TASK),
        np.empty((num_servers, most_tasks), SERVER_TASK),
        np.empty(num_servers, np.int64),
        np.empty(num_servers),
        np.empty((num_servers, num_users + 1)),
        np.empty(most_tasks, SERVER_TASK),
        np.zeros(num_users, np.bool_),
    )


@subroutine
def _read_frame(
    users: np.ndarray,
    servers: np.ndarray,
    curve: np.ndarray,
    waits: np.ndarray,
    vms: np.ndarray,
    row: int,
    known: _Known,
) -> int:
    """Fill `known`, and return the number of new tasks.

    A frame describes only the first task of each VM. Any further ones count as one task. How long
    a deadline was is not known either, so the user's present one is used.
    """
    fill_vm_cycles(known.cycles, servers, curve, row)
    known.counts[:], known.work[:], count = 0, 0, 0
    for user in range(users.shape[2]):
        slots = deadline_slots(users[TASK_DEADLINE, row, user], servers[SLOT, row, 0])
        penalty = extra_drop_cost(servers, row, slots)
        for server in range(servers.shape[2]):
            vm = vms[row, :, server, user]
            if vm[RUNNING] and not vm[QUEUED]:  # its task was dropped as its upload ended
                _add_known(known, server, user, 0, 0, 0.0, 0.0)
            if vm[FIRST_SLOTS_LEFT]:
                upload_end, due = int(vm[FIRST_WAIT]), int(vm[FIRST_SLOTS_LEFT])
                _add_known(known, server, user, upload_end, due, vm[FIRST_CYCLES], penalty)
            further = vm[QUEUED] + vm[INCOMING] - vm[FIRST_CYCLES]
            if further > TOLERANCE * vm[FIRST_CYCLES]:
                upload_end = waits[row, UPLINK, user] if vm[INCOMING] else 0
                due = max(slots - 1, upload_end + 1)
                _add_known(known, server, user, upload_end, due, further, penalty)
        if users[BITS, row, user] > 0:
            known.new[count]["user"] = user
            fill_task(known.new[count], users, servers, row)
            count += 1
    return count


@subroutine
def _add_known(
    known: _Known, server: int, user: int, upload_end: int, due: int, cycles: float, penalty: float
) -> None:
    task = known.tasks[server, known.counts[server]]
    task["user"], task["upload_end"], task["due"] = user, upload_end, due
    task["cycles"], task["penalty"] = cycles, penalty
    known.counts[server] += 1
    known.work[server] += cycles


@subroutine
def _add_new(known: _Known, server: int, task: np.void, upload_end: int) -> None:
    _add_known(
        known, server, task["user"], upload_end, task["due"], task["cycles"], task["penalty"]
    )


@subroutine
def _remove_new(known: _Known, server: int, task: np.void) -> None:
    """Undo `_add_new` for this task. Only the new tasks of other users are listed after it."""
    tasks = known.tasks[server]
    last = index = known.counts[server] = known.counts[server] - 1
    while tasks[index]["user"] != task["user"]:
        index -= 1
    tasks[index] = tasks[last]
    known.work[server] -= task["cycles"]


@subroutine
def _start_trial(known: _Known, server: int) -> int:
    for index in range(known.counts[server]):
        known.trial[index] = known.tasks[server, index]
    return known.counts[server]


@kernel
def _earliest_finish(
    users: np.ndarray,
    servers: np.ndarray,
    curve: np.ndarray,
    waits: np.ndarray,
    vms: np.ndarray,
    choices: np.ndarray,
) -> None:
    known = _new_known(servers.shape[2], users.shape[2])
    for row in range(len(choices)):
        for index in range(_read_frame(users, servers, curve, waits, vms, row, known)):
            task = known.new[index]
            user, late = task["user"], task["due"] + 1
            upload_end = waits[row, UPLINK, user] + task["slots"][UPLINK]
            best, choice = (min(waits[row, CPU, user] + task["slots"][CPU], late), -1.0), 0
            for server in range(servers.shape[2] if upload_end < task["due"] else 0):
                end = _end_on(known, server, task, upload_end)
                own = end, known.work[server] / known.cycles[server, 1]
                if own < best:
                    best, choice = own, server + 1
            choices[row, user] = choice
            if choice:
                _add_new(known, choice - 1, task, upload_end)


@subroutine
def _end_on(known: _Known, server: int, task: np.void, upload_end: int) -> int:
    """The slot after the one in which the server would finish the task, or its due slot plus 1."""
    count, trial, slot = _start_trial(known, server) + 1, known.trial, 0
    send(task, upload_end, trial[count - 1])
    trial[count - 1]["due"] += 1  # so that leaving in time means finishing
    while (
        count
        and trial[count - 1]["user"] == task["user"]
        and trial[count - 1]["upload_end"] == upload_end
    ):
        count, _ = serve(trial[:count], slot, known.cycles[server], known.marks)
        slot += 1
    return slot


@kernel
def _least_added_cost(
    users: np.ndarray,
    servers: np.ndarray,
    curve: np.ndarray,
    waits: np.ndarray,
    vms: np.ndarray,
    weights: CostWeights,
    choices: np.ndarray,
) -> None:
    known, costs = _new_known(servers.shape[2], users.shape[2]), np.empty(servers.shape[2])
    for row in range(len(choices)):
        count = _read_frame(users, servers, curve, waits, vms, row, known)
        if not count:
            continue
        capacities = np.array([(x * np.arange(len(x))).max() for x in known.cycles])
        offered = users[ARRIVAL_PROBABILITY, row].sum() * known.new[:count]["cycles"].mean()
        load = min(offered / capacities.sum(), _MOST_LOAD)
        for server in range(len(costs)):
            costs[server] = _cost_of(known, server)
        for turn in range(_PASSES * count):
            task = known.new[turn % count]
            user, own_waits = task["user"], waits[row, :, task["user"]]
            probability = users[ARRIVAL_PROBABILITY, row, user]
            _, local = _cost_in_queue(task, CPU, own_waits, probability, weights)
            upload_end, remote = _cost_in_queue(task, UPLINK, own_waits, probability, weights)
            if upload_end < 0:  # no server will see it
                choices[row, user] = remote < local
                continue
            if choices[row, user]:
                _remove_new(known, choices[row, user] - 1, task)
                costs[choices[row, user] - 1] = _cost_of(known, choices[row, user] - 1)
            server, added = _cheapest_server(
                known, task, upload_end, costs, capacities, load, weights
            )
            choices[row, user] = server + 1 if remote + added < local else 0
            if choices[row, user]:
                _add_new(known, server, task, upload_end)
                costs[server] = _cost_of(known, server)


@subroutine
def _cost_in_queue(
    task: np.void, queue: int, waits: np.ndarray, probability: float, weights: CostWeights
) -> tuple[int, float]:
    """`through_queue`'s slot and cost, with the estimated cost to the user's later tasks."""
    free, upload_end, cost = through_queue(task, queue, waits[queue])
    square = weights.cpu if queue == CPU else weights.uplink
    slope = square * (free + waits[queue]) + weights.both * waits[1 - queue]
    return upload_end, cost + probability * slope * (free - waits[queue])


@subroutine
def _cheapest_server(
    known: _Known,
    task: np.void,
    upload_end: int,
    costs: np.ndarray,
    capacities: np.ndarray,
    load: float,
    weights: CostWeights,
) -> tuple[int, float]:
    """The server on which the task adds least to `costs` and to later tasks, and how much."""
    best, least, slots = 0, np.inf, task["due"]
    price = weights.load * load**2 + weights.work * known.work.sum() / (capacities.sum() * slots)
    for server, capacity in enumerate(capacities):
        own_price = price + weights.server_work * known.work[server] / (capacity * slots)
        _add_new(known, server, task, upload_end)
        added = _cost_of(known, server) - costs[server]
        _remove_new(known, server, task)
        added += own_price * task["cycles"] / capacities.mean()
        if added < least:
            best, least = server, added
    return best, least


@subroutine
def _cost_of(known: _Known, server: int) -> float:
    """The further cost of the server's known tasks, if no other task arrived."""
    count, slot, total = _start_trial(known, server), 0, 0.0
    while count:
        count, cost = serve(known.trial[:count], slot, known.cycles[server], known.marks)
        slot, total = slot + 1, total + cost
    return total
