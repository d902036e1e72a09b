"""What the envs, the evaluator and the agents ask of a problem."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from gymnasium import spaces

from ..drawing import Picture
from ..model.allocation import (
    COMPUTE_TIME,
    FEASIBLE,
    OBJECTIVE,
)
from ..model.checks import as_schedule
from ..model.frame import SHARED_FIELDS, Frame
from ..model.program import Program
from ..scenarios import Sampler, Scenario
from ..scenarios.noise import Noise
from ..scenarios.stream import SamplerStream, ScenarioStream, Stream
from .config import EnvConfig
from .features import BOUND, Feature, observe_program
from .keywords import SHARED, Keyword
from .scoring import Scoring
from .solving import Solving
from .steps import Block, Decision, State, Step


class Problem(Solving, Scoring):
    """A task on the paper's linear program. The defaults: one server, and frames that stand alone.

    To add a problem, subclass this or a built-in one, and pass it to `mec_gym.register_problem`.
    This class has what the envs use. Its two bases have what concerns one frame, and results.
    """

    summary: str  # one line, for `mec-gym list`
    env_ids: ClassVar[Mapping[str, Mapping[str, Any]]] = {}  # each id's keywords
    keywords: tuple[Keyword, ...] = SHARED
    refused: ClassVar[Mapping[str, str]] = {}  # keywords of other problems, and why not here
    kept_for_episode: tuple[str, ...] = ()  # fields that are by default drawn once per episode
    features: tuple[Feature, ...]
    has_masks = False
    has_infeasible_frames = False
    attribute_names: tuple[str, ...] = ()  # what `attributes` gives
    per_env: tuple[str, ...] = ()  # those of them that differ between envs
    info_columns: tuple[tuple[str, int, type], ...] = (
        ("objective", OBJECTIVE, float),
        ("compute_time", COMPUTE_TIME, float),
        ("feasible", FEASIBLE, bool),
    )
    trail = 1  # steps that a picture shows
    rivals: Any = None  # `register_problem` puts them here, so that they travel to workers with it

    @property
    def base(self) -> "Problem":
        """The problem whose frames and observation this one has: itself, but for a `utility`."""
        return self

    @property
    def feature_names(self) -> tuple[str, ...]:
        """The names along the observation's last axis."""
        return tuple(feature.name for feature in self.features)

    @property
    def independent_frames(self) -> bool:
        """Whether an action never affects a later frame, so that the right discount is 0."""
        return not self.carried

    @property
    def keyword_named(self) -> dict[str, Keyword]:
        """Its keywords by name."""
        return {each.name: each for each in self.keywords}

    # Spaces

    def posed_with(self, values: Mapping[str, Any]) -> "Problem":
        """The problem that these keywords pose. Raises if they do not go together."""
        return self

    def frame_shape(self, config: EnvConfig) -> tuple[int, ...]:
        """The shape of one env's frame."""
        return (config.num_users,)

    def observation_shape(self, config: EnvConfig) -> tuple[int, ...]:
        """What the flat observation reshapes to: users first, features last."""
        return (*reversed(self.frame_shape(config)), len(self.features))

    def observation_space(self, config: EnvConfig) -> spaces.Box:
        """The flat observation's bounds."""
        logarithmic = [feature.reference is not None for feature in self.features]
        logs = np.broadcast_to(logarithmic, self.observation_shape(config)).ravel()
        low, high = np.where(logs, -BOUND, 0), np.where(logs, BOUND, 1)
        return spaces.Box(low.astype(np.float32), high.astype(np.float32))

    def choices(self, config: EnvConfig) -> int:
        """How many things one user can do."""
        return 2

    def action_space(self, config: EnvConfig) -> spaces.Space:
        """The space of one env's action."""
        return spaces.MultiBinary(config.num_users)

    def checked_actions(
        self, config: EnvConfig, actions: Any, name: str, shape: tuple[int, ...]
    ) -> np.ndarray:
        """A new array of the type that `judge` takes, or a ValueError about `name`."""
        return as_schedule(actions, name, shape)

    def allowed(self, users: np.ndarray) -> np.ndarray:
        """The masks (..., K, choices), from observations of shape (..., *observation_shape)."""
        return np.ones((*users.shape[:-1], 2), np.bool_)

    # An episode

    def new_stream(self, config: EnvConfig) -> Stream:
        """What draws the fields. Raises if the scenario does not fit."""
        scenario, shared = config.scenario, {name: config[name] for name in SHARED_FIELDS}
        if isinstance(scenario, Scenario):
            filled = scenario.replace(num_users=config.num_users, **shared)
            return ScenarioStream(filled, self.fields, self.kept_for_episode, self.name)
        if not isinstance(scenario, Sampler):
            raise ValueError(f"The {self.name} problem has one server, but this scenario a network")
        given = {name: value for name, value in shared.items() if name in config.given}
        return SamplerStream(scenario, self.fields, given, self.name)

    def new_block(
        self, config: EnvConfig, fields: dict[str, np.ndarray], shape: tuple[int, ...], noise: Noise
    ) -> Block:
        """All that can be worked out about drawn frames before any action is known."""
        program = self.program(fields, shape)
        return Block(fields, program, self.observe_program(program).reshape(*shape[:2], -1), shape)

    def observe_program(self, program: Program) -> np.ndarray:
        """The features (frames, K, features) that follow from a program."""
        return observe_program(self.features, program)

    def observe_frame(self, frame: Frame) -> np.ndarray:
        """The flat observation (..., size) of a frame. Only for frames that stand alone."""
        if not self.independent_frames:
            raise ValueError(f"A {self.name} observation holds more than its frame does")
        return self.observe_program(self.program_of(frame)).reshape(*frame.shape[:-1], -1)

    def check_start_frame(self, config: EnvConfig, frame: Frame) -> None:
        """Raise if an episode cannot start on this frame."""
        frame.require(self.fields, self.name)

    def observe(self, config: EnvConfig, block: Block, step: int, state: State) -> np.ndarray:
        """The observations (envs, size) at a step of the block. They may be the block's own."""
        return block.observations[step]

    def judge(
        self, config: EnvConfig, block: Block, rows: np.ndarray, state: State, actions: np.ndarray
    ) -> Step:
        """What actions (n, K) bring about on the block's `rows`, from `state`. Changes nothing."""
        bits, outcomes = self.solve(block.program, rows, actions)
        return Step(outcomes, {"bits": bits}, state)

    def try_on(self, config: EnvConfig, frames: Frame, actions: np.ndarray) -> Step:
        """`judge` for actions (n, tries, K) on frames (n, K) that stand alone: n * tries rows."""
        count, tries, users = actions.shape
        block = Block(frames.as_dict(), self.program_of(frames), np.empty(0), (1, count, users))
        flat = np.array(actions, np.bool_, order="C").reshape(-1, users)
        return self.judge(config, block, np.arange(count).repeat(tries), {}, flat)

    def attributes(self, block: Block, step: int, env: int | slice) -> dict[str, np.ndarray]:
        """Further attributes of an env, such as where its users are."""
        return {}

    def infeasible_frame_notice(self, frame: Frame) -> str:
        """The warning about the first frame that no action can meet."""
        return "No action is feasible on this frame."

    def picture(self, config: EnvConfig, decisions: Sequence[Decision]) -> Picture:
        """What `render()` shows, from the last `trail` steps."""
        return self.timeline(decisions[-1].frame, decisions[-1].action)
