"""Problem (P1): offload as many weighted bits as fit in the frame. See docs/envs.md."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ..model.allocation import Allocation, record, run_kernel
from ..model.compiled import inner_kernel
from ..model.frame import Frame
from ..model.program import SERVICE, VALUE, Fields, Program, new_program
from ..model.rate import solve_rate
from . import features as seen
from .base import Problem
from .keywords import SHARED, UTILITY
from .metrics import EXACT_SHARE, SCORE, Metric
from .utility import with_utility

REWARD_UNIT = 1e8  # bit/s


class Rate(Problem):
    """Maximise the weighted sum offloading rate in each frame, which is the paper's problem (P1).

    The value of a bit is its user's weight, and a user may offload any number of bits.
    """

    name = "rate"
    summary = "Offload as many weighted bits as fit in the frame."
    env_ids: ClassVar[Mapping[str, Mapping[str, Any]]] = {
        "MecRate-v0": {"scenario": "paper"},
        "MecRateCell-v0": {"scenario": "cell"},
    }
    keywords = (*SHARED, UTILITY)
    supports_sharing = True
    features: seen.Features = (
        seen.WEIGHT,
        seen.AIRTIME,
        seen.SERVICE_RATE,
        seen.DEGRADATION,
        seen.DEADLINE,
    )
    objective = Metric("objective", "Mbit/s", 1e-6, 2)
    quantity = "weighted rate"
    metrics = (objective, SCORE, EXACT_SHARE)

    def program(self, fields: Fields, shape: tuple[int, ...]) -> Program:
        return new_program(fields, shape, SERVICE + 1, {VALUE: fields["weight"]})

    def solve(
        self, program: Program, rows: np.ndarray, schedules: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return run_kernel(_outcomes, 5, program.arrays, rows, schedules)

    def posed_with(self, values: Mapping[str, Any]) -> Problem:
        return with_utility(self, values.get("utility"))


@inner_kernel
def _outcomes(
    terms: np.ndarray,
    shared: np.ndarray,
    curve: np.ndarray,
    rows: np.ndarray,
    schedules: np.ndarray,
    bits: np.ndarray,
    outcomes: np.ndarray,
) -> None:
    for item in range(len(rows)):
        row, schedule = rows[item], schedules[item]
        rate, compute_time = solve_rate(terms, shared, curve, row, schedule, bits[item])
        record(outcomes[item], rate, compute_time, rate / REWARD_UNIT, True, True)


RATE = Rate()


def allocate_rate(frame: Frame, schedule: ArrayLike) -> Allocation:
    """Maximise the weighted rate for a given set of users, as in the paper's (P1) and (13).

    Args:
        frame: one frame or a batch, of shape (..., K).
        schedule: 1 for each user who gets a VM, else 0. Its batch axes broadcast with the frame's.

    Returns:
        The best `Allocation`. Its objective is the weighted rate in bit/s.
    """
    return RATE.allocate(frame, schedule)
