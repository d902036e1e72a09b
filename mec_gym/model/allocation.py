"""The best allocation of bits and time for a given schedule."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .checks import as_schedule
from .frame import Frame
from .outcomes import COMPUTE_TIME, FEASIBLE, OBJECTIVE, solve
from .program import program_of

_FIRST_ROW = np.zeros(1, np.int64)


@dataclass(frozen=True, eq=False)
class Allocation:
    """For one frame the last three fields are Python scalars; for a batch, arrays of its shape."""

    bits: np.ndarray  # offloaded by each user, (..., K)
    compute_time: Any  # t_e, s
    objective: Any  # weighted bit/s (rate), weighted J (energy) or weighted bits (queue)
    feasible: Any


def allocate_rate(frame: Frame, schedule: ArrayLike) -> Allocation:
    """Solve (P1) for a given set, which is (13). The objective is the weighted rate in bit/s."""
    return allocate("rate", frame, schedule)


def allocate_energy(frame: Frame, schedule: ArrayLike) -> Allocation:
    """Solve (P2) for a given set. The objective is E of (9) in J, or inf if it is infeasible."""
    return allocate("energy", frame, schedule)


def allocate_queue(frame: Frame, schedule: ArrayLike) -> Allocation:
    """Serve the most weighted bits of `frame.backlog` that a given set can."""
    return allocate("queue", frame, schedule)


def allocate(objective: str, frame: Frame, schedule: ArrayLike) -> Allocation:
    bits, outcomes = solve_frame(objective, frame, schedule)
    if bits.ndim == 1:
        outcome = outcomes.tolist()
        return Allocation(bits, outcome[COMPUTE_TIME], outcome[OBJECTIVE], outcome[FEASIBLE] > 0)
    return Allocation(
        bits, outcomes[..., COMPUTE_TIME], outcomes[..., OBJECTIVE], outcomes[..., FEASIBLE] > 0
    )


def solve_frame(objective: str, frame: Frame, schedule: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Bits (..., K) and outcomes (..., 5). The batch axes of frame and schedule broadcast."""
    program = program_of(frame, objective)
    schedules, shape = as_schedule(schedule, "schedule"), frame.shape
    if schedules.shape == shape and len(shape) == 1:
        bits, outcomes = solve(objective, program, _FIRST_ROW, schedules[None])
        return bits[0], outcomes[0]

    rows = np.arange(program.shared.shape[1])
    if schedules.shape != shape:
        shape = _joint_shape(shape, schedules.shape)
        rows = np.broadcast_to(rows.reshape(frame.shape[:-1]), shape[:-1]).flatten()
        schedules = np.broadcast_to(schedules, shape).copy()
    bits, outcomes = solve(objective, program, rows, schedules.reshape(-1, shape[-1]))
    return bits.reshape(shape), outcomes.reshape(*shape[:-1], outcomes.shape[-1])


def _joint_shape(frame: tuple[int, ...], schedule: tuple[int, ...]) -> tuple[int, ...]:
    mismatch = ValueError(f"schedule has shape {schedule}, but the frame has shape {frame}")
    if schedule[-1:] != frame[-1:]:
        raise mismatch
    try:
        return np.broadcast_shapes(frame, schedule)
    except ValueError:
        raise mismatch from None
