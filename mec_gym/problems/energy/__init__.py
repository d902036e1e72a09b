"""Problem (P2): finish every task in time with the least weighted energy. See docs/envs.md."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...drawing.timeline import Timeline, with_local_computing
from ...model.allocation import FRAME_FEASIBLE, Allocation, run_kernel
from ...model.frame import RATE_FIELDS, SHARED_FIELDS, TASK_FIELDS, Frame
from ...model.program import LOW, VALUE, Fields, Program
from .. import features as seen
from ..base import Problem
from ..features import Feature
from ..keywords import DEADLINE, DEGRADATION, EPISODE_LENGTH, NUM_USERS, SCENARIO, UTILITY
from ..metrics import EXACT_SHARE, INFEASIBLE_SHARE, SCORE, Metric
from ..utility import with_utility
from .kernels import LOCAL_ENERGY, energy_outcomes, energy_program, fill_positive, least_deadlines

_MUST_OFFLOAD, SAVES_ENERGY = Feature("must_offload"), Feature("saves_energy")


class Energy(Problem):
    """Finish every task by the deadline with the least weighted energy, the paper's problem (P2).

    This is partial offloading. The value of a bit is the energy that offloading it saves. A user
    must offload the bits that its own CPU cannot compute by the deadline.
    """

    name = "energy"
    summary = "Finish every task by the deadline with the least weighted energy."
    env_ids: ClassVar[Mapping[str, Mapping[str, Any]]] = {
        "MecEnergy-v0": {"scenario": "paper"},
        "MecEnergyCell-v0": {"scenario": "cell"},
    }
    keywords = (
        *(SCENARIO, NUM_USERS, dataclasses.replace(DEGRADATION, default=0.2)),
        *(DEADLINE, EPISODE_LENGTH, UTILITY),
    )
    fields = RATE_FIELDS + TASK_FIELDS + SHARED_FIELDS
    features = (
        Feature("energy_difference", 1e-9),  # J per bit
        seen.AIRTIME,
        seen.SERVICE_RATE,
        Feature("task_bits", 1e5),
        Feature("least_bits", 1e5),
        Feature("local_energy", 1e-9),  # J per bit
        seen.DEGRADATION,
        seen.DEADLINE,
        _MUST_OFFLOAD,
        SAVES_ENERGY,
    )
    planes = tuple(feature.name for feature in features[: LOCAL_ENERGY + 1])
    supports_sharing = True
    has_masks = has_infeasible_frames = True
    info_columns = (*Problem.info_columns, ("frame_feasible", FRAME_FEASIBLE, bool))
    objective = Metric("objective", "mJ", 1e3, 3, higher_is_better=False)
    quantity = "weighted energy"
    metrics = (objective, SCORE, EXACT_SHARE, INFEASIBLE_SHARE)

    def program(self, fields: Fields, shape: tuple[int, ...]) -> Program:
        return energy_program(fields, shape)

    def solve(
        self, program: Program, rows: np.ndarray, schedules: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return run_kernel(energy_outcomes, 20, program.arrays, rows, schedules)

    def facts(self, frame: Frame) -> dict[str, Any]:
        return {"minimum_deadline": self._minimum_deadline(frame)}

    def _minimum_deadline(self, frame: Frame) -> Any:
        return minimum_deadline(frame)

    def posed_with(self, values: Mapping[str, Any]) -> Problem:
        return with_utility(self, values.get("utility"))

    def observe_program(self, program: Program) -> np.ndarray:
        users = super().observe_program(program)
        for feature, plane in ((_MUST_OFFLOAD, LOW), (SAVES_ENERGY, VALUE)):
            if (column := self.column_of(feature)) is not None:
                fill_positive(program.terms[plane], column, users)
        return users

    def allowed(self, users: np.ndarray) -> np.ndarray:
        """Return the action masks, from the features `must_offload` and `saves_energy`.

        A subclass that leaves out these features forbids fewer choices.
        """
        must_at, saves_at = self.column_of(_MUST_OFFLOAD), self.column_of(SAVES_ENERGY)
        if must_at is None:
            return super().allowed(users)
        must = users[..., must_at] > 0.5
        saves = True if saves_at is None else users[..., saves_at] > 0.5
        allowed = np.empty((*must.shape, 2), np.bool_)  # `np.stack` takes several times as long
        allowed[..., 0], allowed[..., 1] = ~must, must | saves
        return allowed

    def infeasible_frame_notice(self, frame: Frame) -> str:
        return (
            f"No schedule can meet this frame's deadline of {frame.deadline * 1e3:.4g} ms: "
            f"T_min is {self._minimum_deadline(frame) * 1e3:.4g} ms. Such frames give a reward "
            "of 0 and info['frame_feasible'] = False."
        )

    def timeline(
        self, frame: Frame, schedule: np.ndarray | None, names: Sequence[str] | None = None
    ) -> Timeline:
        return with_local_computing(super().timeline(frame, schedule, names), frame)


ENERGY = Energy()


def allocate_energy(frame: Frame, schedule: ArrayLike) -> Allocation:
    """Minimise the weighted energy for a given set of users, as in the paper's (P2).

    Args:
        frame: one frame or a batch, with `task_bits`, `cycles_per_bit` and `cpu_frequency`.
        schedule: 1 for each user who gets a VM, else 0. Its batch axes broadcast with the frame's.

    Returns:
        The best `Allocation`. Its objective is the weighted energy E of (9) in J, or inf if the
        set cannot finish every task in time.
    """
    return ENERGY.allocate(frame, schedule)


class UserClasses(NamedTuple):
    """The paper's four classes of users, as boolean masks of the frame's shape.

    A user for whom offloading neither saves nor costs energy (theta = 0) counts as losing energy.

    Attributes:
        m0: must offload, at a loss of energy.
        m1: must offload, and saves energy.
        n0: need not offload, and would lose energy.
        n1: need not offload, but would save energy: the only free choice.
    """

    m0: np.ndarray
    m1: np.ndarray
    n0: np.ndarray
    n1: np.ndarray


def user_classes(frame: Frame) -> UserClasses:
    """Sort the users of an energy frame, or of a batch, into the four classes of section IV-B.

    Returns:
        The masks `m0`, `m1`, `n0` and `n1`, booleans of the frame's shape. Each user is in one.
    """
    terms = ENERGY.program_of(frame).terms
    must, saves = (terms[LOW] > 0).reshape(frame.shape), (terms[VALUE] > 0).reshape(frame.shape)
    return UserClasses(must & ~saves, must & saves, ~must & ~saves, ~must & saves)


def minimum_deadline(frame: Frame) -> Any:
    """The shortest deadline at which an energy frame is feasible, T_min of Proposition 5.

    Returns:
        Seconds, or inf if there is none. A float for one frame, and an array for a batch.
    """
    result = least_deadlines(ENERGY.program_of(frame), frame.as_dict())
    return result.reshape(frame.shape[:-1]) if len(frame.shape) > 1 else result.item()
