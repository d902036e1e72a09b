"""A plan for a known episode, by simulated annealing over the tasks' choices.

A move changes one or two choices. The servers' states are stored for every slot, so only the slots
from the first change until the state is the stored one again are simulated.
"""

import math
from typing import NamedTuple

import numpy as np

from ...model.compiled import inner_kernel, subroutine
from ...scenarios.noise import uniform_at
from .episode import SERVER_TASK, Episode, send, serve, through_queue

_STREAM = np.uint64(0)  # fixed, so that every run gives the same plan
# The share of moves that swap two tasks' choices, and about how many slots apart those arrive.
_SWAP_SHARE, _SWAP_DISTANCE = 0.5, 2.0
_WORK_PER_SLOT, _WORK_PER_MOVE = 4, 30  # in units of one task on a server for one slot

PLACED = np.dtype(
    [
        ("choice", np.int64),
        ("upload_end", np.int64),  # the slot in which it reaches its server, or -1
        ("cost", np.float64),  # as `through_queue` gives it
        ("free", np.int64, 2),  # from which slots its user's queues are free after it
    ]
)


class Plan(NamedTuple):
    """A choice for each task, with all that follows from it.

    Where the first axis has the length 2, it contains the plan's own values and those of a trial.
    """

    placed: np.ndarray  # of PLACED, for each task
    arriving: np.ndarray  # (M, steps + 1, K + 2): how many tasks reach a server, and then which
    present: np.ndarray  # (2, M, steps + 1, any) of SERVER_TASK: the tasks left before a slot
    counts: np.ndarray  # (2, M, steps + 1): how many those are
    costs: np.ndarray  # (2, M, steps + 1): what a slot costs the tasks at a server
    changed: np.ndarray  # (M, 2): the first and the last slot that a move has changed
    undo: np.ndarray  # of PLACED: what a move has replaced
    undo_tasks: np.ndarray  # and of which tasks
    marks: np.ndarray  # (K,): for `serve`
    work: np.ndarray  # (1,): about how many tasks have been simulated for a slot


def new_plan(episode: Episode, choices: np.ndarray) -> tuple[Plan, float]:
    """The plan with these choices, and its cost."""
    tasks, (num_servers, steps, sizes) = episode.tasks, episode.cycles.shape
    entering, leaving = (np.bincount(tasks[x], minlength=steps + 1) for x in ("arrival", "due"))
    most_tasks = max((entering.cumsum() - leaving.cumsum() + leaving).max(), 1)
    most_undone = 2 * np.diff(episode.offsets).max() + 2
    plan = Plan(
        np.zeros(len(tasks), PLACED),
        np.zeros((num_servers, steps + 1, sizes + 1), np.int32),  # in a move, a user may have two
        np.zeros((2, num_servers, steps + 1, most_tasks), SERVER_TASK),
        np.zeros((2, num_servers, steps + 1), np.int64),
        np.zeros((2, num_servers, steps + 1)),
        np.zeros((num_servers, 2), np.int64),
        np.zeros(most_undone, PLACED),
        np.zeros(most_undone, np.int64),
        np.zeros(sizes, np.bool_),
        np.zeros(1, np.int64),
    )
    plan.placed["upload_end"], plan.placed["free"] = -1, -1
    return plan, _take_choices(episode, plan, choices)


@inner_kernel
def _take_choices(episode: Episode, plan: Plan, choices: np.ndarray) -> float:
    cost = 0.0
    _start_move(plan)
    for task in range(len(choices)):
        cost += _place(episode, plan, task, choices[task])
    cost += _try_servers(episode, plan, np.inf)
    _keep_servers(plan)
    return cost


@inner_kernel
def anneal(
    episode: Episode,
    plan: Plan,
    by_arrival: np.ndarray,
    sweep: int,
    temperature: float,
    slack: float,
) -> float:
    """Try a random move for each task at one temperature, and return the change in cost.

    A move is given up once it has cost `slack` more than would be accepted.
    """
    count, choices, total = len(by_arrival), len(plan.changed) + 1, 0.0
    window = 1 + int(_SWAP_DISTANCE * count / episode.cycles.shape[1])
    for position, task in enumerate(by_arrival):
        move, old = sweep * count + position, plan.placed[task]["choice"]
        other = position + int((2 * uniform_at(_STREAM, move, 0) - 1) * window)
        other = by_arrival[min(max(other, 0), count - 1)]
        new = plan.placed[other]["choice"]
        is_swap = new != old and uniform_at(_STREAM, move, 1) < _SWAP_SHARE
        if not is_swap:
            new = (old + 1 + int(uniform_at(_STREAM, move, 2) * (choices - 1))) % choices
        _start_move(plan)
        plan.work[0] += _WORK_PER_MOVE
        change, undone = _change_choice(episode, plan, task, new, 0)
        if is_swap:
            more, undone = _change_choice(episode, plan, other, old, undone)
            change += more
        allowed = -temperature * math.log(uniform_at(_STREAM, move, 3))
        change += _try_servers(episode, plan, allowed - change + slack)
        if change <= allowed:
            _keep_servers(plan)
            total += change
        else:
            _undo(plan, undone)
    return total


@subroutine
def _start_move(plan: Plan) -> None:
    for server in range(len(plan.changed)):
        plan.changed[server, 0], plan.changed[server, 1] = plan.counts.shape[2], -1


@subroutine
def _change_choice(
    episode: Episode, plan: Plan, task: int, choice: int, undone: int
) -> tuple[float, int]:
    """Change a choice, and move the user's later tasks as far as their queues change.

    Returns the change in their own costs, and the new number of entries in `plan.undo`.
    """
    change, end = 0.0, episode.offsets[episode.tasks[task]["user"] + 1]
    while True:
        plan.undo[undone], plan.undo_tasks[undone] = plan.placed[task], task
        change += _place(episode, plan, task, choice)
        before, after = plan.undo[undone]["free"], plan.placed[task]["free"]
        undone, task = undone + 1, task + 1
        if task == end:
            return change, undone
        now, choice = episode.tasks[task]["arrival"], plan.placed[task]["choice"]
        same_cpu = max(before[0], now) == max(after[0], now)
        if same_cpu and max(before[1], now) == max(after[1], now):
            return change, undone


@subroutine
def _place(episode: Episode, plan: Plan, task: int, choice: int) -> float:
    """Put a task in the queue of its choice, and return the change in its own cost."""
    known, placed, queue = episode.tasks[task], plan.placed[task], min(choice, 1)
    is_first = task == episode.offsets[known["user"]]
    for each in range(2):
        placed["free"][each] = 0 if is_first else plan.placed[task - 1]["free"][each]
    placed["free"][queue], upload_end, cost = through_queue(known, queue, placed["free"][queue])
    _move_arrival(plan, task, choice, upload_end)
    change, placed["cost"] = cost - placed["cost"], cost
    return change


@subroutine
def _move_arrival(plan: Plan, task: int, choice: int, upload_end: int) -> None:
    """Set where and when a task reaches a server. The lists in `plan.arriving` stay sorted."""
    placed = plan.placed[task]
    if placed["choice"] == choice and placed["upload_end"] == upload_end:
        return
    if placed["upload_end"] >= 0:
        _note_change(plan, placed["choice"] - 1, placed["upload_end"])
        listed = plan.arriving[placed["choice"] - 1, placed["upload_end"]]
        for index in range(1, listed[0]):
            if listed[index] >= task:
                listed[index] = listed[index + 1]
        listed[0] -= 1
    placed["choice"], placed["upload_end"] = choice, upload_end
    if upload_end >= 0:
        _note_change(plan, choice - 1, upload_end)
        listed = plan.arriving[choice - 1, upload_end]
        index = listed[0] = listed[0] + 1
        while index > 1 and listed[index - 1] > task:
            listed[index] = listed[index - 1]
            index -= 1
        listed[index] = task


@subroutine
def _note_change(plan: Plan, server: int, slot: int) -> None:
    plan.changed[server, 0] = min(plan.changed[server, 0], slot)
    plan.changed[server, 1] = max(plan.changed[server, 1], slot)


@subroutine
def _undo(plan: Plan, undone: int) -> None:
    for index in range(undone - 1, -1, -1):
        task, before = plan.undo_tasks[index], plan.undo[index]
        _move_arrival(plan, task, before["choice"], before["upload_end"])
        plan.placed[task] = before


@subroutine
def _try_servers(episode: Episode, plan: Plan, limit: float) -> float:
    """Simulate the changed servers as trials, and return the change in their tasks' costs.

    It gives up, and returns infinity, once all changes are in effect and have cost over `limit`.
    """
    change, changed, steps = 0.0, plan.changed, episode.cycles.shape[1]
    first, last = steps, 0
    for server in range(len(changed)):
        first, last = min(first, changed[server, 0]), max(last, changed[server, 1])
    for slot in range(first, steps):
        is_open = slot < last
        for server in range(len(changed)):
            if changed[server, 0] <= slot <= changed[server, 1]:
                _simulate_slot(episode, plan, int(slot > changed[server, 0]), server, slot)
                change += plan.costs[1, server, slot] - plan.costs[0, server, slot]
                if slot == changed[server, 1] and not _is_as_stored(plan, server, slot + 1):
                    changed[server, 1], is_open = slot + 1, True
        if not is_open:
            break
        if slot >= last and change > limit:
            return np.inf
    return change


@subroutine
def _simulate_slot(episode: Episode, plan: Plan, source: int, server: int, slot: int) -> None:
    """Simulate one slot of a server, and write the result to the trial state.

    It starts from the stored state if `source` is 0, and from the trial state if it is 1.
    """
    before, after = plan.present[source, server, slot], plan.present[1, server, slot + 1]
    listed, count = plan.arriving[server, slot], plan.counts[source, server, slot]
    for index in range(count):
        after[index] = before[index]
    for index in range(listed[0]):
        send(episode.tasks[listed[1 + index]], slot, after[count + index])
    left, cost = serve(after[: count + listed[0]], slot, episode.cycles[server, slot], plan.marks)
    plan.counts[1, server, slot + 1], plan.costs[1, server, slot] = left, cost
    plan.work[0] += _WORK_PER_SLOT + count + listed[0]


@subroutine
def _is_as_stored(plan: Plan, server: int, slot: int) -> bool:
    if plan.counts[0, server, slot] != plan.counts[1, server, slot]:
        return False
    for index in range(plan.counts[0, server, slot]):
        stored, trial = plan.present[0, server, slot, index], plan.present[1, server, slot, index]
        is_same_task = (
            stored["user"] == trial["user"] and stored["upload_end"] == trial["upload_end"]
        )
        if not is_same_task or stored["cycles"] != trial["cycles"]:
            return False
    return True


@subroutine
def _keep_servers(plan: Plan) -> None:
    for server in range(len(plan.changed)):
        for slot in range(plan.changed[server, 0], plan.changed[server, 1] + 1):
            plan.costs[0, server, slot] = plan.costs[1, server, slot]
            count = plan.counts[0, server, slot + 1] = plan.counts[1, server, slot + 1]
            for index in range(count):
                plan.present[0, server, slot + 1, index] = plan.present[1, server, slot + 1, index]
