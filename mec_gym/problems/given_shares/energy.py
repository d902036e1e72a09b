"""Binary offloading with the least energy: each task is offloaded whole or not at all."""

from collections.abc import Mapping
from typing import Any, ClassVar, cast

import numpy as np
from numpy.typing import ArrayLike

from ...model.allocation import run_kernel
from ...model.frame import Frame
from ...model.program import AIRTIME, DEGRADATION, HIGH, SERVICE, Fields, Program
from ..delay import DELAY_AND_ENERGY, DelayAllocation
from ..energy import Energy
from .kernels import LOCAL_TIME_WITH_DEADLINE, deadline_outcomes, deadline_program


class EnergyBinary(Energy):
    """The energy problem with binary offloading, where a scheduled user offloads its whole task."""

    name = "energy_binary"
    summary = "Offload whole tasks, and finish all by the deadline with the least weighted energy."
    env_ids: ClassVar[Mapping[str, Mapping[str, Any]]] = {
        "MecEnergyBinary-v0": {"scenario": "cell"}
    }
    info_columns = (*Energy.info_columns, *DELAY_AND_ENERGY)
    supports_sharing = True
    _allocation_type = DelayAllocation

    def program(self, fields: Fields, shape: tuple[int, ...]) -> Program:
        return deadline_program(fields, shape)

    def solve(
        self, program: Program, rows: np.ndarray, schedules: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        further = len(DELAY_AND_ENERGY)
        return run_kernel(deadline_outcomes, 5, program.arrays, rows, schedules, further)

    def _minimum_deadline(self, frame: Frame) -> Any:
        """The least delay of any schedule, reached by offloading the locally slowest tasks."""
        program = self.program_of(frame)
        order = np.argsort(-program.terms[LOCAL_TIME_WITH_DEADLINE], axis=-1)
        planes = program.terms[[HIGH, AIRTIME, SERVICE, LOCAL_TIME_WITH_DEADLINE]]
        bits, airtime, service, local_time = np.take_along_axis(planes, order[None], -1)
        sizes = np.arange(1, frame.num_users + 1)
        slow = program.server.slowdown(program.shared[DEGRADATION, :, None], sizes)
        with np.errstate(all="ignore"):
            offloaded = (bits * airtime).cumsum(-1)
            offloaded += slow * np.maximum.accumulate(bits / service, -1)
        # A task is worth offloading while that ends sooner than computing it locally would.
        schedules = np.empty(order.shape, np.bool_)
        np.put_along_axis(schedules, order, offloaded < local_time, -1)
        return allocate_energy_binary(frame, schedules.reshape(frame.shape)).delay


ENERGY_BINARY = EnergyBinary()


def allocate_energy_binary(frame: Frame, schedule: ArrayLike) -> DelayAllocation:
    """The energy and the delay if the scheduled users offload their whole tasks.

    Args:
        frame: one frame or a batch, with `task_bits`, `cycles_per_bit` and `cpu_frequency`.
        schedule: 1 for each user who offloads, else 0. Its batch axes broadcast with the frame's.

    Returns:
        An `Allocation` that also has the `delay` in s and the weighted `energy` in J. Its objective
        is that energy, or inf if the delay exceeds the frame's deadline.
    """
    return cast(DelayAllocation, ENERGY_BINARY.allocate(frame, schedule))
