"""What a problem and the simulation hand each other."""

from dataclasses import dataclass

import numpy as np

from ..model.allocation import OBJECTIVE, REWARD
from ..model.frame import FRAME_FIELDS, PER_FRAME, Frame
from ..model.program import Program

# What carries over between frames: fields of `Frame`, with a leading axis of envs.
State = dict[str, np.ndarray]


@dataclass
class Block:
    """Consecutive frames of every env, drawn ahead of time. No step changes them.

    Frames are numbered by rows: the frame of env e at the block's step s is row s * envs + e.
    """

    fields: dict[str, np.ndarray]  # each broadcasts to `shape`; some are not a frame's
    program: Program
    observations: np.ndarray  # (steps, envs, size), but for the features of the state
    shape: tuple[int, ...]  # (steps, envs, K), or with servers (steps, envs, M, K)
    own: tuple[str, ...] = ()  # those of `fields` that are a frame's because the problem says so

    def frames(self, step: int | np.ndarray, env: int | slice | np.ndarray, state: State) -> Frame:
        """The frames at [step, env], with the given state's fields."""
        names = FRAME_FIELDS + self.own
        arrays = {name: self._full(name)[step, env] for name in names if name in self.fields}
        return Frame._unchecked(arrays | state, arrays["uplink_rate"].shape)

    def frames_at(self, rows: np.ndarray, state: State) -> Frame:
        """A batch of the frames in these rows."""
        return self.frames(*np.divmod(rows, self.shape[1]), state)

    def _full(self, name: str) -> np.ndarray:
        value, shape = self.fields[name], self.shape[: -1 if PER_FRAME[name] else None]
        return value if value.shape == shape else np.broadcast_to(value, shape)


@dataclass(slots=True)
class Step:
    """What n actions brought about. Every array has a leading axis of n.

    Attributes:
        outcomes: the five columns that `mec_gym.model.allocation` names, and any that the
            problem adds for its `info_columns`.
        details: further entries of `info`, `bits` among them.
        state: what carries over to the next frame.
    """

    outcomes: np.ndarray
    details: dict[str, np.ndarray]
    state: State

    @property
    def objective(self) -> np.ndarray:
        """The objective of each action, in SI units."""
        return self.outcomes[:, OBJECTIVE]

    @property
    def reward(self) -> np.ndarray:
        """The reward of each action."""
        return self.outcomes[:, REWARD]

    def valued_at(self, objective: np.ndarray, reward: np.ndarray) -> "Step":
        """The same step with another objective and reward, each of shape (n,)."""
        outcomes = self.outcomes.copy()
        outcomes[:, OBJECTIVE], outcomes[:, REWARD] = objective, reward
        return Step(outcomes, self.details, self.state)


@dataclass(frozen=True)
class Decision:
    """One step of one env, for drawing."""

    frame: Frame
    action: np.ndarray | None  # None before the episode's first step
    block: Block
    index: tuple[int, int]  # (step, env) in the block
