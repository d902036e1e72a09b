"""What the envs, the evaluator and the agents ask of a problem."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from ..drawing import Picture
from ..drawing.timeline import Timeline, build_timeline
from ..model.allocation import (
    COMPUTE_TIME,
    FEASIBLE,
    FRAME_FEASIBLE,
    OBJECTIVE,
    OUTCOME_COLUMNS,
    Allocation,
    pair_up,
)
from ..model.checks import as_schedule
from ..model.frame import RATE_FIELDS, SHARED_FIELDS, Frame
from ..model.program import Fields, Program, ProgramCache
from ..scenarios import Sampler, Scenario
from ..scenarios.noise import Noise
from ..scenarios.stream import SamplerStream, ScenarioStream, Stream
from .config import EnvConfig
from .features import BOUND, Feature, observe_program
from .keywords import SHARED, Keyword
from .metrics import (
    EXACT,
    EXACT_SHARE,
    INFEASIBLE_SHARE,
    SCORE,
    Metric,
    Sums,
    Values,
    mean_of,
    share_of_optimum,
)
from .steps import Block, Decision, State, Step

_FIRST_ROW = np.zeros(1, np.int64)


class Problem(ABC):
    """A task on the paper's linear program. The defaults: one server, and frames that stand alone.

    To add a problem, subclass this or a built-in one, and pass it to `mec_gym.register_problem`.
    """

    name: str
    summary: str  # one line, for `mec-gym list`
    env_ids: ClassVar[Mapping[str, Mapping[str, Any]]] = {}  # each id's keywords
    keywords: tuple[Keyword, ...] = SHARED
    refused: ClassVar[Mapping[str, str]] = {}  # keywords of other problems, and why not here
    fields: tuple[str, ...] = RATE_FIELDS + SHARED_FIELDS  # of `Frame`, drawn by the scenario
    carried: tuple[str, ...] = ()  # fields of `Frame` that depend on earlier actions
    kept_for_episode: tuple[str, ...] = ()  # fields that are by default drawn once per episode
    features: tuple[Feature, ...]
    has_masks = False
    has_infeasible_frames = False
    attribute_names: tuple[str, ...] = ()  # what `attributes` gives
    info_columns: tuple[tuple[str, int, type], ...] = (
        ("objective", OBJECTIVE, float),
        ("compute_time", COMPUTE_TIME, float),
        ("feasible", FEASIBLE, bool),
    )
    objective: Metric  # the unit and the direction of `info["objective"]`
    quantity: str  # what the objective is, in words
    metrics: tuple[Metric, ...]  # the columns of a table of results
    trail = 1  # steps that a picture shows
    rivals: Any = None  # `register_problem` puts them here, so that they travel to workers with it

    def __init__(self) -> None:
        self._programs = ProgramCache()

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

    # One frame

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

    # Scoring

    def main_metric(self, config: EnvConfig) -> Metric:
        """What policies are ranked by."""
        return SCORE

    def all_metrics(self) -> tuple[Metric, ...]:
        """`metrics`, and those that results hold without a table showing them."""
        return (SCORE, self.objective, EXACT_SHARE, INFEASIBLE_SHARE, *self.metrics)

    def record(self, config: EnvConfig, frames: Frame | None, step: Step) -> dict[str, np.ndarray]:
        """What to keep of a step, one number per env. `frames` is None if they stand alone."""
        return {
            "objective": step.objective,
            "feasible": step.outcomes[:, FEASIBLE] > 0,
            "frame_feasible": step.outcomes[:, FRAME_FEASIBLE] > 0,
        }

    def standing(self, objective: Any, optimum: Any) -> dict[str, np.ndarray]:
        """How objectives compare with their frames' optima: the `score`, and perhaps more."""
        return {"score": share_of_optimum(objective, optimum)}

    def per_frame(self, values: Values, best: Values) -> dict[str, np.ndarray]:
        """Each frame's standing against the reference's record, which has a `bound` too."""
        scores = self.standing(values["objective"], best["bound"])["score"]
        return {"optimum": best["bound"], "score": np.where(best["frame_feasible"], scores, np.nan)}

    def measure(self, values: Values, best: Values) -> dict[str, Sums]:
        """Each metric, from what `record` and `per_frame` gave."""
        scores, counted = values["score"], best["frame_feasible"]
        return {
            "score": mean_of(scores, counted),
            "objective": mean_of(values["objective"], values["feasible"]),
            "exact_share": mean_of(scores >= EXACT, counted),
            "infeasible_share": mean_of(~values["feasible"], counted),
        }

    # Drawing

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

    def picture(self, config: EnvConfig, decisions: Sequence[Decision]) -> Picture:
        """What `render()` shows, from the last `trail` steps."""
        return self.timeline(decisions[-1].frame, decisions[-1].action)
