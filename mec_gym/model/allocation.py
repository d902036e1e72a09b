"""From schedules to their best allocations: what every problem's batch kernel has in common.

A kernel solves `schedules[i]` on row `rows[i]` of a program, and fills `bits[i]` and `outcomes[i]`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .compiled import inner_kernel
from .threads import run_batch

# Columns of `outcomes`. It is one array, since each further one slows a single env's step by 10%.
OBJECTIVE, COMPUTE_TIME, REWARD, FEASIBLE, FRAME_FEASIBLE = range(5)
OUTCOME_COLUMNS = 5


@dataclass(frozen=True, eq=False)
class Allocation:
    """The optimal resource allocation of one frame, for a given set of scheduled users.

    For one frame the last three fields are Python scalars; for a batch, arrays of its shape.

    Attributes:
        bits: what each user offloads, of shape (..., K).
        compute_time: t_e, the seconds for which the VMs run. The network has one per server.
        objective: in the problem's unit, which its `allocate_` function names.
        feasible: whether every task is done by the deadline. Only energy schedules can fail.
    """

    bits: np.ndarray
    compute_time: Any
    objective: Any
    feasible: Any

    @classmethod
    def _of(cls, bits: np.ndarray, columns: Any) -> "Allocation":
        """Build an allocation from the bits and from a sequence of the columns of `outcomes`."""
        return cls(bits, columns[COMPUTE_TIME], columns[OBJECTIVE], columns[FEASIBLE] > 0)


@inner_kernel
def record(
    outcome: np.ndarray,
    objective: float,
    compute_time: float,
    reward: float,
    feasible: bool,
    frame_feasible: bool,
) -> None:
    """Fill one row of `outcomes`."""
    outcome[OBJECTIVE], outcome[COMPUTE_TIME], outcome[REWARD] = objective, compute_time, reward
    outcome[FEASIBLE], outcome[FRAME_FEASIBLE] = feasible, frame_feasible


def run_kernel(
    kernel: Callable[..., None],
    nanoseconds_per_user: float,
    program: tuple[np.ndarray, ...],
    rows: np.ndarray,
    schedules: np.ndarray,
    further: int = 0,
) -> tuple[np.ndarray, np.ndarray]:
    """Run a batch kernel on schedules (n, K), and return the bits (n, K) and the outcomes.

    The outcomes have the shape (n, 5 + further). `program` contains the kernel's first arguments,
    as `Program.arrays` gives them. `nanoseconds_per_user` is a rough estimate of the kernel's
    running time, which decides how many threads are used.
    """
    bits, outcomes = np.empty(schedules.shape), np.empty((len(rows), OUTCOME_COLUMNS + further))
    if len(rows) == 1:
        kernel(*program, rows, schedules, bits, outcomes)
    else:
        batched = rows, schedules, bits, outcomes
        run_batch(kernel, program, batched, nanoseconds_per_user * bits.size)
    return bits, outcomes


def pair_up(
    shape: tuple[int, ...], actions: np.ndarray, name: str = "schedule"
) -> tuple[np.ndarray, np.ndarray]:
    """Broadcast frames of `shape` (..., K) against actions: each action's row, and the actions."""
    rows = np.arange(np.prod(shape[:-1], dtype=int))
    if actions.shape == shape:
        return rows, actions
    mismatch = ValueError(f"{name} has shape {actions.shape}, but the frame has shape {shape}")
    if actions.shape[-1:] != shape[-1:]:
        raise mismatch
    try:
        joint = np.broadcast_shapes(shape, actions.shape)
    except ValueError:
        raise mismatch from None
    rows = np.broadcast_to(rows.reshape(shape[:-1]), joint[:-1]).flatten()
    return rows, np.broadcast_to(actions, joint).copy()


def schedules_of_numbers(numbers: Any, num_users: int) -> np.ndarray:
    """Boolean schedules (..., K) in which user i is scheduled where bit i of the number is set."""
    return (np.asarray(numbers, np.int64)[..., None] >> np.arange(num_users)) & 1 > 0
