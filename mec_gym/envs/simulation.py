"""A batch of envs in lockstep. The single env is a batch of one."""

import math
import warnings
from collections import deque
from collections.abc import Sequence

import numpy as np
from gymnasium.error import ResetNeeded

from ..model.allocation import FRAME_FEASIBLE
from ..model.frame import FRAME_FIELDS, Frame, arrays_of
from ..problems import EnvConfig
from ..problems.features import filled_from, unfilled
from ..problems.steps import Block, Decision, State, Step
from ..scenarios import Scenario
from ..scenarios.fields import FieldStream
from ..scenarios.noise import Noise, seed_keys
from ..scenarios.numbers import why_unused
from ..scenarios.radio import distances_in_cell
from .start import Start, steps_of

# Users times frames in a block: enough to hide NumPy's call overhead, few enough to stay in cache.
_BLOCK_SIZE = 8192
MAX_BATCH_USERS = 50_000_000

# A step of an episode: its block and its place there, the state, the actions and their result.
_Past = tuple[Block, int, State, np.ndarray, Step]


class InfeasibleFrameWarning(UserWarning):
    """No action is feasible on a frame, as when an energy frame's deadline is below its T_min."""


class Simulation:
    """Draws frames in blocks, and has the problem judge actions on them.

    Attributes:
        config: the settings of the current episode.
        next_config: the settings from the next reset on. It must have the same spaces.
        warns: whether the next infeasible frame gets a warning.
        remembers: whether the last steps are kept for drawing.
    """

    def __init__(self, config: EnvConfig, num_envs: int) -> None:
        check_batch_size(config, num_envs)
        self.num_envs, self.next_config = num_envs, config
        self._configure(config)
        self._keys: np.ndarray | None = None
        self._seed_numbers = np.zeros(num_envs, np.uint64)  # each env's seed, modulo 2^64
        self._next_episodes = np.zeros(num_envs, np.int64)
        self.warns, self.remembers = True, False
        self._block: Block | None = None
        self._state: State = {}
        self._cursor = self.elapsed = 0

    def _configure(self, config: EnvConfig) -> None:
        self.config, self._problem = config, config.problem
        self._own_fields = config.problem.declare_fields()
        self._per_frame = config.problem.per_frame_fields
        self._stream = config.problem.new_stream(config)
        has_servers = len(config.problem.axes) > 1
        self._own_stream = FieldStream(
            config.problem.field_named.values(), config.values, has_servers
        )
        self._constants = config.problem.constant_fields(config)
        self._from_frame: list[int] | None = None  # features, known once there is a frame
        self._shape = (self.num_envs, *config.problem.frame_shape(config))
        # An episode shows one frame more than it has steps. Equal blocks waste the fewest.
        frames, most = config.episode_length + 1, max(_BLOCK_SIZE // math.prod(self._shape), 1)
        steps = math.ceil(frames / math.ceil(frames / most))
        self._rows = list(np.arange(steps * self.num_envs).reshape(steps, self.num_envs))
        self._past: deque[_Past] = deque(maxlen=config.problem.trail)

    def reset(self, seeds: Sequence[int | None] | None = None, start: Start | None = None) -> None:
        """Start each env's next episode, or the first of a new seed, with what `start` gives."""
        if self.next_config is not self.config:
            self._configure(self.next_config)
        if self._keys is None:  # drawn only now, so that copies of an unseeded env differ
            self._keys = np.random.default_rng().integers(2**64, size=self.num_envs, dtype="u8")
            self._seed_numbers = self._keys.copy()
        if seeds is not None:
            seeded = [env for env, seed in enumerate(seeds) if seed is not None]
            given_seeds = [int(seed) for seed in seeds if seed is not None]
            self._keys[seeded] = seed_keys(given_seeds)
            self._seed_numbers[seeded] = np.array([seed % 2**64 for seed in given_seeds], np.uint64)
            self._next_episodes[seeded] = 0
        episodes, config = self._next_episodes, self.config
        first_frames = (self._seed_numbers + episodes.astype(np.uint64)) * config.episode_length
        self._noise = Noise.of_episodes(self._keys, episodes, config.num_users, first_frames)
        self._next_episodes += 1
        self._stream.start(self._noise)
        self._own_stream.start(self._noise)
        self.elapsed = 0
        self._past.clear()
        frame, self._given_fields = start or (None, {})
        given = {} if frame is None else frame.fields_as(self._per_frame)
        self._state = self._problem.state_at_reset(self._shape, given)
        self._draw_block(given)
        if self._from_frame is None:
            seen = self._problem.observe(self.config, self.block, 0, self._state)
            self._from_frame = unfilled(self._problem.features, seen)

    def step(self, actions: np.ndarray) -> Step:
        """Act in every env. `actions` (envs, K) are of the type that `checked_actions` gives."""
        block, cursor = self._block or self.block, self._cursor
        step = self._problem.judge(self.config, block, self._rows[cursor], self._state, actions)
        if self._problem.has_infeasible_frames and self.warns:
            warn_if_infeasible(self, step)
        if self.remembers:
            self._past.append((block, cursor, self._state, actions, step))
        self._state, self._cursor = step.state, cursor + 1
        self.elapsed += 1
        if self._cursor == len(self._rows):
            del block  # its memory is still in cache, so let the next block have it
            self._draw_block({})
        return step

    def preview(self, actions: np.ndarray, **supposed: np.ndarray) -> Step:
        """Evaluate candidate actions (envs, samples, K) on the current frames, without stepping.

        The result has envs * samples rows. Each array in `supposed` has as many rows, and replaces
        the state's field of that name.
        """
        _, samples, num_users = actions.shape
        state = {name: values.repeat(samples, axis=0) for name, values in self._state.items()}
        rows, flat = self._rows[self._cursor].repeat(samples), actions.reshape(-1, num_users)
        return self._problem.judge(self.config, self.block, rows, state | supposed, flat)

    def judge_inputs(self) -> tuple[Block, np.ndarray, State]:
        """The block, the rows and the state that `judge` gets for the next actions."""
        return self.block, self._rows[self._cursor], self._state

    def in_effect(self, actions: np.ndarray) -> np.ndarray:
        """The next actions (envs, K), without the entries that will have no effect."""
        return self._problem.actions_in_effect(self.block, self._rows[self._cursor], actions)

    def rewards(self, actions: np.ndarray, **supposed: np.ndarray) -> np.ndarray:
        """The rewards (envs, samples) of `preview`."""
        return self.preview(actions, **supposed).reward.reshape(actions.shape[:2])

    def idle_actions(self) -> np.ndarray:
        """Actions (envs, K) with which nobody offloads."""
        shape = self.num_envs, self.config.num_users
        return self._problem.checked_actions(self.config, np.zeros(shape, np.int8), "idle", shape)

    def idle_step(self, env: int = 0) -> Step:
        """A step of one env in which nobody offloads, without any utility. It is not taken."""
        block, rows, state = self.judge_inputs()
        one, nobody = slice(env, env + 1), self.idle_actions()[:1]
        state = {name: values[one] for name, values in state.items()}
        return self._problem.base.judge(self.config, block, rows[one], state, nobody)

    @property
    def block(self) -> Block:
        """The block of frames that were drawn in advance."""
        if self._block is None:
            raise ResetNeeded("The env has no frame yet: call reset() first")
        return self._block

    @property
    def truncated(self) -> bool:
        """Whether the episode is over."""
        return self.elapsed >= self.config.episode_length

    @property
    def observations(self) -> np.ndarray:
        """The current observations (envs, size). Do not modify them, as they may not be a copy."""
        block = self._block or self.block  # skips the property, which takes 2% of a step
        seen = self._problem.observe(self.config, block, self._cursor, self._state)
        if not self._from_frame:
            return seen
        features = self._problem.features
        names = tuple(features[column].name for column in self._from_frame)
        return filled_from(self._fields_named(names), self._shape, features, self._from_frame, seen)

    def _fields_named(self, names: tuple[str, ...]) -> dict[str, np.ndarray]:
        """At least the named fields of the current frames. Building whole frames is much slower."""
        held = tuple(name for name in names if name in FRAME_FIELDS or name in self._own_fields)
        fields = self.block.fields_at(self._cursor, slice(None), held) | self._state
        is_enough = all(np.shape(fields.get(name, 0)) == self._shape for name in held)
        return fields if is_enough and held == names else arrays_of(self.frames())

    def take_observations(self) -> np.ndarray:
        """The observations as an array that the caller may keep.

        They are not copied if the simulation will not read them again.
        """
        read_again = len(self._rows) > 1 or self._problem.has_masks
        return self.observations.copy() if read_again else self.observations

    def frames(self, env: int | slice = slice(None)) -> Frame:
        """The current frames, on which the next actions are judged."""
        state = {name: values[env] for name, values in self._state.items()}
        return self.block.frames(self._cursor, env, state)

    def attributes(self, env: int | slice) -> dict[str, np.ndarray]:
        """The problem's further attributes for the current step, besides the frame."""
        return self._problem.attributes(self.block, self._cursor, env)

    def distances(self) -> np.ndarray | None:
        """Each user's distance in metres from the access point (envs, K). None without a cell."""
        scenario, fields = self.config.scenario, self._problem.frame_fields
        if not isinstance(scenario, Scenario) or why_unused(scenario, "farthest", fields):
            return None
        assert scenario.radio is not None
        return distances_in_cell(scenario.radio, self._noise).reshape(self.num_envs, -1)

    def action_masks(self) -> np.ndarray:
        """Whether each user may make each choice, with shape (envs, K * choices).

        An offloading ratio counts as two choices.
        """
        users = self.observations.reshape(-1, *self._problem.observation_shape(self.config))
        allowed, choices = self._problem.allowed(users), self.config.choices or 2
        if allowed.shape[-1] != choices and not self._problem.has_masks:  # the default mask has two
            allowed = np.ones((len(users), self.config.num_users, choices), np.bool_)
        return allowed.reshape(self.num_envs, -1)

    def decisions(self, env: int) -> list[Decision]:
        """The last steps, oldest first. After a reset, the first frame without an action."""
        if not self._past:
            frame, idle = self.frames(env), self.idle_step(env)
            frame._remember(self._problem.base, self.idle_actions()[0], idle)
            return [Decision(frame, None, self.block, (self._cursor, env), idle)]
        decisions = []
        for block, at, state, actions, step in self._past:
            frame = block.frames(at, env, {name: values[env] for name, values in state.items()})
            frame._remember(self._problem, actions[env], own := step.of_action(env))
            decisions.append(Decision(frame, actions[env], block, (at, env), own))
        return decisions

    def _draw_block(self, first: dict[str, np.ndarray]) -> None:
        """Draw the next block of frames. The fields in `first` replace those of its first frame."""
        shape = (len(self._rows), *self._shape)
        self._block = None
        noise = self._noise.at(self.elapsed, shape[0])
        fields = self._constants | self._own_stream.draw(noise) | self._stream.draw(noise)
        if self._given_fields:
            fields |= steps_of(self._given_fields, self.elapsed, shape[0])
        for name in fields.keys() & first.keys():
            fields[name] = np.full(shape[: -1 if self._per_frame[name] else None], fields[name])
            fields[name][0] = first[name]
        server = self.config.server
        if server.fixed_degradation is not None:  # whatever a sampler or a first frame gives
            fields["degradation"] = np.asarray(server.fixed_degradation)
        self._block, self._cursor = self._problem.new_block(self.config, fields, shape, noise), 0
        self._block.program = self._block.program.under(server)
        self._block.own, self._block.per_frame = self._own_fields, self._per_frame
        self._block.config = self.config if self._problem.has_own_judge else None


def check_batch_size(config: EnvConfig, num_envs: int) -> None:
    """Refuse a batch that would not fit in memory."""
    if (users := num_envs * config.links) > MAX_BATCH_USERS:
        sizes = " times ".join(("num_envs", *config.problem.axes))
        raise ValueError(f"{sizes} must be at most {MAX_BATCH_USERS:,}, got {users:,}")


def warn_if_infeasible(simulation: Simulation, step: Step) -> None:
    """Warn once, if the current step is on a frame that has no feasible action."""
    env = int(step.outcomes[:, FRAME_FEASIBLE].argmin())
    if not step.outcomes[env, FRAME_FEASIBLE]:
        simulation.warns = False
        notice = simulation.config.problem.infeasible_frame_notice(simulation.frames(env))
        warnings.warn(notice, InfeasibleFrameWarning, stacklevel=4)
