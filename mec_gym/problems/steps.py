"""The data that a problem and the simulation exchange: blocks of frames, and steps."""

import dataclasses
import reprlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..model.allocation import (
    COMPUTE_TIME,
    FEASIBLE,
    FRAME_FEASIBLE,
    OBJECTIVE,
    OUTCOME_COLUMNS,
    REWARD,
)
from ..model.frame import FRAME_FIELDS, PER_FRAME, Frame
from ..model.program import Program

# What carries over between frames: fields of `Frame`, with a leading axis of envs.
State = dict[str, np.ndarray]


@dataclass
class Block:
    """Consecutive frames of every env, drawn in advance. Stepping the envs does not change them.

    Frames are numbered by rows: the frame of env e at the block's step s is row s * envs + e.
    """

    fields: dict[str, np.ndarray]  # each broadcasts to `shape`; some are not fields of `Frame`
    program: Program  # for a problem without one, it has no rows, but still the server model
    observations: np.ndarray  # (steps, envs, size), without the features that depend on the state
    shape: tuple[int, ...]  # (steps, envs, K), or with servers (steps, envs, M, K)
    own: tuple[str, ...] = ()  # the names in `fields` that the problem adds to `Frame`
    # Whether each field is one number per frame, and the setting that the frames refer to.
    per_frame: Mapping[str, bool] = dataclasses.field(default_factory=lambda: PER_FRAME)
    config: Any = None

    def frames(self, step: int | np.ndarray, env: int | slice | np.ndarray, state: State) -> Frame:
        """Return the frames at the index [step, env], with the fields of `state` added."""
        arrays = self.fields_at(step, env, FRAME_FIELDS + self.own)
        # An array without entries tells what shape the index gives, even if no field is there.
        batch = np.empty((*self.shape[:2], 0))[step, env].shape[:-1]
        shape = (*batch, *self.shape[2:])
        return Frame._unchecked(arrays | state, shape, self.config, self.program.server)

    def fields_at(
        self, step: int | np.ndarray, env: int | slice | np.ndarray, names: tuple[str, ...]
    ) -> dict[str, np.ndarray]:
        """Return the named fields at the index [step, env]. Names that it lacks are skipped."""
        return {name: self._full(name)[step, env] for name in names if name in self.fields}

    def frames_at(self, rows: np.ndarray, state: State) -> Frame:
        """Return the frames in these rows as a batch, with the fields of `state` added."""
        return self.frames(*np.divmod(rows, self.shape[1]), state)

    def _full(self, name: str) -> np.ndarray:
        value, shape = self.fields[name], self.shape[: -1 if self.per_frame[name] else None]
        return value if value.shape == shape else np.broadcast_to(value, shape)


@dataclass(slots=True)
class Step:
    """The results of a batch of n actions. Create one with `Step.of`.

    Every array has a leading axis of length n.

    Attributes:
        outcomes: a row per action. Its columns are the objective, the computing time, the reward,
            whether the action is feasible, and whether the frame has any feasible action. The
            problem may add further columns for its `info_columns`.
        details: further entries of `info`. Fairness is measured from the one named `bits`.
        state: what carries over to the next frame.
        has_allocation: whether it contains a resource allocation. False if `Step.of` made it.
        has_reward: False if `Step.of` got no reward and the default reward, whose sign depends on
            the objective's direction, has not been filled in yet.
    """

    outcomes: np.ndarray
    details: dict[str, np.ndarray]
    state: State
    has_allocation: bool = True
    has_reward: bool = True

    @classmethod
    def of(
        cls,
        objective: ArrayLike,
        *,
        reward: ArrayLike | None = None,
        state: Mapping[str, ArrayLike] | None = None,
        **details: ArrayLike,
    ) -> "Step":
        """Create the step that `judge` returns.

        Args:
            objective: one number per action, in SI units. It is infinite for an infeasible one.
            reward: by default the objective, or its negative where lower is better. Agents learn
                best if it is of the order of 1.
            state: the next values of names in `carried`. Those that are left out stay as they are.
            **details: entries of `info`, each with one value per action, or per action and user.
                A `Metric` of the same name is its mean over frames and users.

        Raises:
            ValueError: if an argument has the wrong shape, or the objective is NaN.
        """
        values = np.asarray(objective)
        if values.ndim != 1 or values.dtype.kind not in "biuf":
            got = f"shape {values.shape}" if values.ndim != 1 else reprlib.repr(objective)
            raise ValueError(
                f"the objective must be one number per action, got {got}. Actions come in batches "
                "(n, K), so sum over users with sum(-1)"
            )
        if np.isnan(values).any():
            raise ValueError("the objective is NaN. Is there a 0/0 where nobody offloads?")
        outcomes = np.empty((len(values), OUTCOME_COLUMNS))
        outcomes[:, OBJECTIVE], outcomes[:, FEASIBLE] = values, np.isfinite(values)
        outcomes[:, COMPUTE_TIME], outcomes[:, FRAME_FEASIBLE] = np.nan, True
        outcomes[:, REWARD] = (
            values if reward is None else _per_action("reward", reward, len(values))
        )
        arrays = {name: _per_action(name, each, len(values)) for name, each in details.items()}
        return cls(outcomes, arrays, _as_state(state), False, reward is not None)

    @property
    def objective(self) -> np.ndarray:
        """The objective of each action, in SI units."""
        return self.outcomes[:, OBJECTIVE]

    @property
    def reward(self) -> np.ndarray:
        """The reward of each action."""
        return self.outcomes[:, REWARD]

    def valued_at(
        self,
        objective: np.ndarray | None = None,
        reward: np.ndarray | None = None,
        *,
        state: Mapping[str, ArrayLike] | None = None,
        **details: ArrayLike,
    ) -> "Step":
        """Return a copy of the step with another objective or reward, each of shape (n,).

        An argument that is None keeps the step's value. `state` and `details` are as in `Step.of`,
        and are added to the step's own.
        """
        outcomes = self.outcomes.copy()
        outcomes[:, OBJECTIVE] = self.objective if objective is None else objective
        outcomes[:, REWARD] = self.reward if reward is None else reward
        if not self.has_allocation:
            outcomes[:, FEASIBLE] = np.isfinite(outcomes[:, OBJECTIVE])
        added = {name: _per_action(name, each, len(outcomes)) for name, each in details.items()}
        next_state = self.state | _as_state(state)
        has_reward = self.has_reward or reward is not None
        return Step(outcomes, self.details | added, next_state, self.has_allocation, has_reward)

    def of_action(self, index: int) -> "Step":
        """The outcome, the details and the next state of one action, as a batch of one."""
        row = slice(index, index + 1)
        details = {name: values[row] for name, values in self.details.items()}
        state = {name: values[row] for name, values in self.state.items()}
        return Step(self.outcomes[row], details, state, self.has_allocation)

    def blank(self, count: int) -> "Step":
        """Return a step of `count` feasible actions with the same entries, all set to zero."""
        details = {
            name: np.zeros((count, *values.shape[1:]), values.dtype)
            for name, values in self.details.items()
        }
        outcomes = np.zeros((count, self.outcomes.shape[1]))
        outcomes[:, FEASIBLE] = outcomes[:, FRAME_FEASIBLE] = True
        return Step(outcomes, details, {}, self.has_allocation)


def _per_action(name: str, values: ArrayLike, count: int) -> np.ndarray:
    """A new array with a leading axis of `count`. A single number is repeated for all actions."""
    array = np.array(values)
    if not array.ndim:
        return np.full(count, array)
    if len(array) != count:
        raise ValueError(
            f"{name} must have a leading axis with one entry for each of the {count:,} action(s), "
            f"got shape {array.shape}"
        )
    return array


def _as_state(state: Mapping[str, ArrayLike] | None) -> State:
    return {name: np.asarray(values, np.float64) for name, values in (state or {}).items()}


@dataclass(frozen=True)
class Decision:
    """One step of one env, for drawing."""

    frame: Frame
    action: np.ndarray | None  # None before the episode's first step
    block: Block
    index: tuple[int, int]  # (step, env) in the block
    step: Step | None = None  # `judge`'s result, as a batch of one. After a reset, for action 0.
