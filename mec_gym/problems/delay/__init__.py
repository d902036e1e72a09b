"""Problem (P3), the least delay, and its weighted sum with the energy. See docs/envs.md."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, cast

import numpy as np
from numpy.typing import ArrayLike

from ...drawing.timeline import Timeline, with_local_computing
from ...model.allocation import COMPUTE_TIME, FEASIBLE, OBJECTIVE, Allocation, run_kernel
from ...model.frame import RATE_FIELDS, TASK_FIELDS, Frame, declare_field
from ...model.program import VALUE, Fields, Program
from ...scenarios import Scenario
from ...scenarios.stream import Stream
from .. import features as seen
from ..base import EnvConfig, Problem
from ..energy import SAVES_ENERGY, Energy
from ..energy.kernels import LOCAL_ENERGY, fill_positive
from ..features import Feature
from ..keywords import DEGRADATION, EPISODE_LENGTH, NUM_USERS, SCENARIO, UTILITY, Keyword
from ..metrics import EXACT_SHARE, SCORE, SHARE, Metric
from ..utility import with_utility
from .kernels import (
    DELAY_COLUMN,
    ENERGY_COLUMN,
    ENERGY_WEIGHT,
    LOCAL_TIME,
    LONGEST,
    delay_outcomes,
    delay_program,
)

_WEIGHT = Keyword(
    "energy_weight",
    0.5,
    "The weight of the energy in the cost (b): 0 counts only the delay, and 1 only the energy.",
    most=1,
    symbol="b",
    meaning="weight of the energy against the delay",
)
_SEEN_WEIGHT = Feature(_WEIGHT.name)
DELAY_AND_ENERGY = (("delay", DELAY_COLUMN, float), ("energy", ENERGY_COLUMN, float))  # in `info`
declare_field(_WEIGHT.name, per_frame=True, most=_WEIGHT.most)


@dataclasses.dataclass(frozen=True, eq=False)
class DelayAllocation(Allocation):
    """An `Allocation` that also has its delay and its energy.

    Attributes:
        delay: the seconds until all bits are computed locally or returned from the server.
        energy: the weighted energy in J.
    """

    delay: Any
    energy: Any

    @classmethod
    def _of(cls, bits: np.ndarray, columns: Any) -> "DelayAllocation":
        usual = columns[COMPUTE_TIME], columns[OBJECTIVE], columns[FEASIBLE] > 0
        return cls(bits, *usual, columns[DELAY_COLUMN], columns[ENERGY_COLUMN])


class Delay(Problem):
    """Minimise a weighted sum of the delay and the energy, with partial offloading.

    A frame lasts until all tasks are done, and its length is the delay. With `energy_weight=0`,
    this is the paper's problem (P3).
    """

    name = "delay"
    summary = (
        "Finish all tasks with the least delay, or the least weighted sum of delay and energy."
    )
    env_ids: ClassVar[Mapping[str, Mapping[str, Any]]] = {
        "MecDelay-v0": {"scenario": "paper"},
        "MecDelayCell-v0": {"scenario": "cell"},
    }
    keywords = (
        *(SCENARIO, NUM_USERS, dataclasses.replace(DEGRADATION, default=0.2)),
        *(_WEIGHT, EPISODE_LENGTH, UTILITY),
    )
    refused: ClassVar[Mapping[str, str]] = {
        "deadline": "a frame of the delay problem lasts until all tasks are done"
    }
    fields = (*RATE_FIELDS, *TASK_FIELDS, "degradation", _WEIGHT.name)
    features = (
        *Energy.features[:LOCAL_TIME],
        Feature("local_time", 0.01),  # s
        Energy.features[LOCAL_ENERGY],
        seen.DEGRADATION,
        Feature("local_delay", 0.01),  # s
        SAVES_ENERGY,
        _SEEN_WEIGHT,
    )
    planes = tuple(feature.name for feature in features[: LOCAL_ENERGY + 1])
    shared_planes = ("degradation", "local_delay")
    info_columns = (*Problem.info_columns, *DELAY_AND_ENERGY)
    objective = Metric("objective", "cost", higher_is_better=False, limits=SHARE)
    quantity = "cost"
    metrics = (
        objective,
        SCORE,
        Metric("delay", "delay (ms)", 1e3, 2, higher_is_better=False),
        Metric("energy", "weighted energy (mJ)", 1e3, 3, higher_is_better=False),
        EXACT_SHARE,
    )
    trade_off = (_WEIGHT.name, "delay", "energy")
    supports_sharing = True
    _allocation_type = DelayAllocation

    def program(self, fields: Fields, shape: tuple[int, ...]) -> Program:
        program = delay_program(fields, shape)
        _refuse_users_without_cpu(program.terms[LOCAL_TIME] == np.inf)
        return program

    def solve(
        self, program: Program, rows: np.ndarray, schedules: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        further = len(DELAY_AND_ENERGY)
        return run_kernel(delay_outcomes, 40, program.arrays, rows, schedules, further)

    def allocate(self, frame: Frame, schedule: ArrayLike) -> DelayAllocation:
        return cast(DelayAllocation, super().allocate(frame, schedule))

    def facts(self, frame: Frame) -> dict[str, Any]:
        local = self.allocate(frame, np.zeros(frame.shape, np.bool_))
        return {"local_delay": local.delay, "local_energy": local.energy}

    def describe(self, value: float) -> str:
        return "infeasible" if np.isinf(value) else f"{value:.5g}"

    def posed_with(self, values: Mapping[str, Any]) -> Problem:
        return with_utility(self, values.get("utility"))

    def new_stream(self, config: EnvConfig) -> Stream:
        stream, scenario = super().new_stream(config), config.scenario
        if isinstance(scenario, Scenario):  # constants can be checked before any frame is drawn
            cpus, tasks = np.asarray(scenario.cpu_frequency), np.asarray(scenario.task_bits)
            _refuse_users_without_cpu((cpus == 0) & (tasks != 0))
        return stream

    def check_start_frame(self, config: EnvConfig, frame: Frame) -> None:
        self.program_of(frame)

    def observe_program(self, program: Program) -> np.ndarray:
        users = super().observe_program(program)
        if (column := self.column_of(SAVES_ENERGY)) is not None:
            fill_positive(program.terms[VALUE], column, users)
        if (column := self.column_of(_SEEN_WEIGHT)) is not None:
            users[..., column] = program.shared[ENERGY_WEIGHT, :, None]
        return users

    def timeline(
        self, frame: Frame, schedule: np.ndarray | None, names: Sequence[str] | None = None
    ) -> Timeline:
        timeline = with_local_computing(super().timeline(frame, schedule, names), frame)
        best = self.allocate(frame, timeline.schedule if schedule is None else schedule)
        title = timeline.title
        if schedule is not None:
            title += f", delay {best.delay * 1e3:.5g} ms"
            title += f", weighted energy {best.energy * 1e3:.5g} mJ"
        line, name = best.delay, "delay"
        if line > LONGEST:  # for example, if bits are offloaded over a link whose rate is 0
            line, name = self.facts(frame)["local_delay"], "delay if nobody offloads"
        return dataclasses.replace(timeline, title=title, deadline=line, deadline_name=name)


DELAY = Delay()


def _refuse_users_without_cpu(without_cpu: np.ndarray) -> None:
    if without_cpu.any():
        user = np.atleast_1d(without_cpu).nonzero()[-1][0]
        raise ValueError(
            f"User {user}, counted from 0, has a task but no CPU. In the delay problem, "
            "cpu_frequency must be above 0 wherever task_bits is, because the cost is relative to "
            "the time that the tasks take on their users' CPUs."
        )


def allocate_delay(frame: Frame, schedule: ArrayLike) -> DelayAllocation:
    """Find the offloaded bits and the delay that minimise the cost, for a given set of users.

    The cost is (1 - b) T / T_local + b E / E_local. T is the delay and E the weighted energy,
    T_local and E_local are the same if nobody offloads, and b is the frame's `energy_weight`.

    Args:
        frame: one frame or a batch, with `task_bits`, `cycles_per_bit` and `cpu_frequency`.
            Without an `energy_weight`, that is 0.5. Its `deadline` is not used.
        schedule: 1 for each user who gets a VM, else 0. Its batch axes broadcast with the frame's.

    Returns:
        The best `Allocation`. Its objective is the cost, and it also has the `delay` in s and the
        `energy` in J. Every schedule is feasible.

    Raises:
        ValueError: if a user has a task and no CPU.
    """
    return DELAY.allocate(frame, schedule)
