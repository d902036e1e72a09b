"""A batch of envs in lockstep. The single env is a batch of one."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded

from ..model.feasibility import minimum_deadline
from ..model.frame import SHARED_FIELDS, Frame
from ..model.outcomes import FRAME_FEASIBLE, REWARD, solve
from ..model.program import LOW, VALUE, Program, build_program
from ..scenarios.noise import Noise, seed_keys
from ..scenarios.stream import drawn_fields
from .config import EnvConfig
from .observation import energy_masks, observe_program

# Users times frames in a block: enough to hide NumPy's call overhead, few enough to stay in cache.
_BLOCK_SIZE = 8192
MAX_BATCH_USERS = 50_000_000

Extras = dict[str, np.ndarray]


@dataclass
class Block:
    """Consecutive frames of every env."""

    fields: dict[str, np.ndarray]
    program: Program
    observations: np.ndarray  # (steps, envs, K * features)
    shape: tuple[int, int, int]  # (steps, envs, K)

    def frames(self, step: int, env: int | slice = slice(None)) -> Frame:
        arrays = {
            name: _broadcast(value, self.shape[:2] if name in SHARED_FIELDS else self.shape)
            for name, value in self.fields.items()
        }
        chosen = {name: value[step, env] for name, value in arrays.items()}
        return Frame._unchecked(chosen, chosen["uplink_rate"].shape)


def _broadcast(value: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return value if value.shape == shape else np.broadcast_to(value, shape)


class Simulation:
    """Frames that stand alone, as in the rate and energy problems."""

    def __init__(self, config: EnvConfig, num_envs: int) -> None:
        users = num_envs * config.num_users
        if users > MAX_BATCH_USERS:
            raise ValueError(
                f"num_envs times num_users must be at most {MAX_BATCH_USERS:,}, got {users:,}"
            )
        self.config, self.num_envs = config, num_envs
        self._stream = config.new_stream()
        # An episode shows one frame more than it has steps. Equal blocks waste the fewest.
        frames = config.episode_length + 1
        steps = math.ceil(frames / math.ceil(frames / max(_BLOCK_SIZE // users, 1)))
        self._rows = list(np.arange(steps * num_envs).reshape(steps, num_envs))
        self._keys: np.ndarray | None = None
        self._next_episodes = np.zeros(num_envs, np.int64)
        self.warns = True  # about the first infeasible frame
        self.remembers = False  # the last step, for rendering
        self._block: Block | None = None
        self._cursor = self.elapsed = 0
        self._last: tuple[Block, int, np.ndarray] | None = None

    def reset(self, seeds: Sequence[int | None] | None = None, frame: Any = None) -> None:
        """Start each env's next episode, or the first of a new seed."""
        if frame is not None:
            self._check_start_frame(frame)
        if self._keys is None:  # not earlier, or copies of an unseeded env would all be alike
            self._keys = np.random.default_rng().integers(
                2**64, size=self.num_envs, dtype=np.uint64
            )
        if seeds is not None:
            seeded = [env for env, seed in enumerate(seeds) if seed is not None]
            self._keys[seeded] = seed_keys([seed for seed in seeds if seed is not None])
            self._next_episodes[seeded] = 0
        self._noise = Noise.of_episodes(self._keys, self._next_episodes, self.config.num_users)
        self._next_episodes += 1
        self._stream.start(self._noise)
        self.elapsed, self._last = 0, None
        self._draw_block(frame)

    def step(self, schedules: np.ndarray) -> tuple[np.ndarray, np.ndarray, Extras]:
        """Bits, outcomes and further per-user results for boolean schedules (envs, K)."""
        objective = self.config.objective
        bits, outcomes = solve(objective, self.block.program, self._rows[self._cursor], schedules)
        if objective == "energy" and self.warns:
            self._warn_if_infeasible(outcomes)
        if self.remembers:
            self._last = self.block, self._cursor, schedules
        return bits, outcomes, self._advance(bits, outcomes)

    def rewards(self, schedules: np.ndarray) -> np.ndarray:
        """What schedules (envs, tries, K) would earn now, without a step. Not for queues."""
        envs, tries, num_users = schedules.shape
        rows, flat = self._rows[self._cursor].repeat(tries), schedules.reshape(-1, num_users)
        outcomes = solve(self.config.objective, self.block.program, rows, flat)[1]
        return outcomes[:, REWARD].reshape(envs, tries)

    def _advance(self, bits: np.ndarray, outcomes: np.ndarray) -> Extras:
        self.elapsed += 1
        self._cursor += 1
        if self._cursor == len(self._rows):
            self._draw_block()
        return {}

    @property
    def block(self) -> Block:
        if self._block is None:
            raise ResetNeeded("The env has no frame yet: call reset() first")
        return self._block

    @property
    def truncated(self) -> bool:
        return self.elapsed >= self.config.episode_length

    @property
    def observations(self) -> np.ndarray:
        """A view, (envs, K * features)."""
        return self.block.observations[self._cursor]

    def take_observations(self) -> np.ndarray:
        """An array for the caller to keep. A block of one step is not copied, but given away."""
        return self.observations if len(self._rows) == 1 else self.observations.copy()

    def frames(self, env: int | slice = slice(None)) -> Frame:
        return self.block.frames(self._cursor, env)

    def action_masks(self) -> np.ndarray:
        if self.config.objective != "energy":
            return np.ones((self.num_envs, 2 * self.block.shape[2]), np.bool_)
        terms = self.block.program.terms[:, self._rows[self._cursor]]
        return energy_masks(terms[LOW] > 0, terms[VALUE] > 0).reshape(self.num_envs, -1)

    def last_decision(self, env: int) -> tuple[Frame, np.ndarray | None]:
        """The frame and schedule of the last step, or the first frame and None after a reset."""
        if self._last is None:
            return self.frames(env), None
        block, cursor, schedules = self._last
        return block.frames(cursor, env), schedules[env]

    def _draw_block(self, first: Frame | None = None) -> None:
        shape = (len(self._rows), self.num_envs, self.config.num_users)
        self._block = None  # its memory is still in cache, so let the next block have it
        fields = self._stream.draw(self._noise.at(self.elapsed, shape[0]))
        if first is not None:
            for name, value in fields.items():
                fields[name] = np.full(shape[:2] if name in SHARED_FIELDS else shape, value)
                fields[name][0] = getattr(first, name)
        program = build_program(self.config.objective, fields, shape)
        observations = observe_program(self.config.objective, program).reshape(*shape[:2], -1)
        self._block, self._cursor = Block(fields, program, observations, shape), 0

    def _check_start_frame(self, frame: Any) -> None:
        if not isinstance(frame, Frame):
            raise ValueError(f"options['frame'] must be a Frame, got {type(frame).__name__}")
        if frame.shape not in ((self.config.num_users,), (self.num_envs, self.config.num_users)):
            raise ValueError(
                f"options['frame'] has shape {frame.shape}, but this is {self.num_envs} env(s) "
                f"with num_users={self.config.num_users}"
            )
        frame.require(drawn_fields(self.config.objective), self.config.objective)

    def _warn_if_infeasible(self, outcomes: np.ndarray) -> None:
        env = int(outcomes[:, FRAME_FEASIBLE].argmin())
        if not outcomes[env, FRAME_FEASIBLE]:
            self.warns = False
            frame = self.frames(env)
            warnings.warn(
                f"No schedule can meet this frame's deadline of {frame.deadline * 1e3:.4g} ms: "
                f"T_min is {minimum_deadline(frame) * 1e3:.4g} ms. Such frames give a reward of 0 "
                "and info['frame_feasible'] = False.",
                InfeasibleFrameWarning,
                stacklevel=4,
            )


class InfeasibleFrameWarning(UserWarning):
    """An energy frame's deadline is below its T_min."""
