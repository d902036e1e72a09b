"""The part of a problem that concerns one frame: its program, its solution and its timeline."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..drawing.timeline import Timeline, build_timeline
from ..model.allocation import (
    COMPUTE_TIME,
    FEASIBLE,
    OBJECTIVE,
    OUTCOME_COLUMNS,
    Allocation,
    pair_up,
)
from ..model.checks import as_schedule
from ..model.frame import RATE_FIELDS, SHARED_FIELDS, Frame
from ..model.program import Fields, Program, ProgramCache
from .metrics import (
    Metric,
)

_FIRST_ROW = np.zeros(1, np.int64)


class Solving(ABC):
    """What `allocate_*`, the baselines and `mec-gym solve` use of a `Problem`."""

    name: str
    fields: tuple[str, ...] = RATE_FIELDS + SHARED_FIELDS  # of `Frame`, drawn by the scenario
    carried: tuple[str, ...] = ()  # fields of `Frame` that depend on earlier actions
    objective: Metric  # the unit and the direction of `info["objective"]`
    quantity: str  # what the objective is, in words

    def __init__(self) -> None:
        self._programs = ProgramCache()

    @abstractmethod
    def program(self, fields: Fields, shape: tuple[int, ...]) -> Program:
        """The linear program's terms, for frames whose fields broadcast to `shape`."""

    @abstractmethod
    def solve(
        self, program: Program, rows: np.ndarray, schedules: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The bits (n, K) and outcomes (n, 5) of boolean schedules (n, K) on the given rows."""

    def program_of(self, frame: Frame) -> Program:
        """The frame's program, with a row per frame of a batch. Do not change it."""
        return self._programs.get(frame, self._build_program)

    def _build_program(self, frame: Frame) -> Program:
        if not isinstance(frame, Frame):
            got = type(frame).__name__
            raise TypeError(f"Expected a Frame, such as env.unwrapped.frame, got {got}")
        frame.require(self.fields + self.carried, self.name)
        return self.program(frame.as_dict(), frame.shape)

    def solve_frame(self, frame: Frame, schedule: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Bits (..., K) and outcomes (..., 5). The batch axes of frame and schedule broadcast."""
        program, schedules = self.program_of(frame), as_schedule(schedule, "schedule")
        if schedules.ndim == 1 and schedules.shape == frame.shape:
            bits, outcomes = self.solve(program, _FIRST_ROW, schedules[None])
            return bits[0], outcomes[0]
        rows, schedules = pair_up(frame.shape, schedules)
        batch = schedules.shape[:-1]
        bits, outcomes = self.solve(program, rows, schedules.reshape(-1, frame.num_users))
        return bits.reshape(schedules.shape), outcomes.reshape(*batch, OUTCOME_COLUMNS)

    def allocate(self, frame: Frame, schedule: ArrayLike) -> Allocation:
        """The best allocation for a given action."""
        bits, outcomes = self.solve_frame(frame, schedule)
        columns = outcomes.tolist() if bits.ndim == 1 else np.moveaxis(outcomes, -1, 0)
        return Allocation(bits, columns[COMPUTE_TIME], columns[OBJECTIVE], columns[FEASIBLE] > 0)

    def facts(self, frame: Frame) -> dict[str, Any]:
        """What `mec-gym solve` reports about a frame besides its solution."""
        return {}

    def describe(self, value: float) -> str:
        """An objective with its unit."""
        unit = self.objective
        return "infeasible" if value == np.inf else f"{value * unit.scale:.5g} {unit.label}"

    def timeline(
        self, frame: Frame, schedule: np.ndarray | None, names: Sequence[str] | None = None
    ) -> Timeline:
        """Who does what when. With `schedule=None`, a frame that awaits its decision."""
        chosen = np.zeros(frame.shape, np.bool_) if schedule is None else schedule
        allocation, title = self.allocate(frame, chosen), f"{frame.num_users:,} users"
        if schedule is None:
            title += ", no schedule yet"
        else:
            what = f"{self.quantity} " if allocation.feasible else ""
            outcome = what + self.describe(allocation.objective)
            title = f"{chosen.sum():,} of {title} scheduled: {outcome}"
        return build_timeline(title, frame, chosen, allocation, names)
