"""The delay problem's cost, for whole tasks and for offloading ratios that the agent picks."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ...model.allocation import run_kernel
from ...model.frame import Frame
from ...model.program import Program
from ..actions import Shares
from ..delay import DELAY_AND_ENERGY, Delay, DelayAllocation
from .kernels import cost_outcomes


class _GivenShares(Delay):
    """The delay problem, with the offloaded bits set by the agent.

    The cost can then exceed 1, which is the cost of computing everything locally.
    """

    objective = Delay.objective._replace(limits=(0.0, math.inf))
    supports_sharing = True

    def solve(
        self, program: Program, rows: np.ndarray, schedules: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return run_kernel(cost_outcomes, 5, program.arrays, rows, schedules, len(DELAY_AND_ENERGY))


class DelayBinary(_GivenShares):
    """The delay problem with binary offloading, where a scheduled user offloads its whole task."""

    name = "delay_binary"
    summary = "Offload whole tasks, for the least weighted sum of delay and energy."
    env_ids: ClassVar[Mapping[str, Mapping[str, Any]]] = {"MecDelayBinary-v0": {"scenario": "cell"}}


class DelayRatio(_GivenShares):
    """The delay problem with continuous actions, where the agent picks each offloading ratio."""

    name = "delay_ratio"
    summary = "Pick each task's offloading ratio, for the least weighted sum of delay and energy."
    env_ids: ClassVar[Mapping[str, Mapping[str, Any]]] = {"MecDelayRatio-v0": {"scenario": "cell"}}
    action = solved_action = Shares()


DELAY_BINARY, DELAY_RATIO = DelayBinary(), DelayRatio()


def allocate_delay_binary(frame: Frame, schedule: ArrayLike) -> DelayAllocation:
    """The cost, the delay and the energy if the scheduled users offload their whole tasks.

    Args:
        frame: one frame or a batch, as `allocate_delay` takes it.
        schedule: 1 for each user who offloads, else 0. Its batch axes broadcast with the frame's.

    Returns:
        An `Allocation` that also has the `delay` in s and the weighted `energy` in J. Its objective
        is the cost of `allocate_delay`, or inf if a task is never done.
    """
    return DELAY_BINARY.allocate(frame, schedule)


def allocate_delay_ratio(frame: Frame, shares: ArrayLike) -> DelayAllocation:
    """The cost, the delay and the energy if each user offloads the given share of its task.

    Args:
        frame: one frame or a batch, as `allocate_delay` takes it.
        shares: each user's offloading ratio, clipped to the range from 0 to 1. A user gets a VM if
            its ratio is above 0. The batch axes broadcast with the frame's.

    Returns:
        An `Allocation`, as from `allocate_delay_binary`.
    """
    return DELAY_RATIO.allocate(frame, shares)
