"""The picture of a step of the task problem."""

import numpy as np

from ...drawing.task_queues import TaskQueues
from ..base import EnvConfig
from ..steps import Decision
from .kernels import ACTIVE, DROPPED, FINISHED, TASK
from .queues import queue_fields
from .settings import longest_deadline


def picture_of(config: EnvConfig, decision: Decision) -> TaskQueues:
    """A picture of the tasks in the system after the step. After a reset there are none."""
    frame, step = decision.frame, decision.step
    assert step is not None and frame.task_bits is not None
    listed, arrived = step.state["tasks"][0].view(TASK), np.count_nonzero(frame.task_bits[0])
    title = f"{frame.num_users:,} users: {arrived:,} new task(s)"
    if decision.action is None:
        listed, title = listed[:0], f"{title}, no choices yet"
    else:
        finished, dropped = (np.sum(listed["status"] == each) for each in (FINISHED, DROPPED))
        title = f"{title}, {finished:,} finished, {dropped:,} dropped"
    tasks = listed[listed["status"] == ACTIVE]
    choice, age, slots = tasks["choice"], tasks["age"], tasks["slots"]
    alone = frame.server_frequency * frame.server_speed * frame.slot
    is_at_server = (choice > 0) & (age >= tasks["end"])
    return TaskQueues(
        title,
        longest_deadline(config.values),
        tasks["user"],
        choice,
        begin=np.clip(tasks["start"], age, slots) - age,
        end=np.clip(tasks["end"], age, slots) - age,
        is_late=tasks["end"] + (choice > 0) > slots,
        work=np.where(is_at_server, tasks["cycles"] / alone[choice - 1], np.nan),
        dropped=np.bincount(listed["user"][listed["status"] == DROPPED], minlength=frame.num_users),
        vms=queue_fields(listed, *frame.shape)["vm_running"].sum(axis=-1).astype(int),
    )
