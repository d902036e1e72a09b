"""A problem, which the envs, the evaluator and the agents ask, and a setting of it.

Each of the two takes the other, so they share a file.
"""

from __future__ import annotations

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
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
    Allocation,
    pair_up,
)
from ..model.checks import as_schedule, unknown
from ..model.frame import (
    FRAME_FIELDS,
    RATE_FIELDS,
    SHARED_FIELDS,
    Frame,
    check_is_frame,
    declare_field,
)
from ..model.program import Fields, Program, ProgramCache
from ..scenarios import Sampler, Scenario, load_scenario
from ..scenarios.noise import Noise
from ..scenarios.numbers import number_of, with_numbers
from ..scenarios.scenario import SCENARIO_FIELDS
from ..scenarios.slips import check_transmit_power, check_units
from ..scenarios.stream import SamplerStream, ScenarioStream, Stream
from .actions import MAX_ENUMERATED_ACTIONS, ActionKind, Choices, Servers, YesOrNo
from .features import Feature, filled_from, label_space, observe_program, unfilled
from .keywords import SCENARIO_NUMBERS, SHARED, Keyword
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

PROBLEMS: dict[str, Problem] = {}  # the built-in ones and those that users register, by name
_FIRST_ROW = np.zeros(1, np.int64)


class Problem(ABC):
    """A task on the paper's linear program. The defaults: one server, and frames that stand alone.

    To add a problem, subclass this or a built-in one, and pass it to `mec_gym.register_problem`.

    Attributes:
        name, summary, env_ids: what it is called, a line about it, and each id's keywords.
        keywords, refused: its settings, and why it takes some of other problems' not.
        fields: what a frame holds. The scenario draws each. One that no scenario has takes the
            value of the keyword of its name, as one number per frame.
        kept_for_episode: those of `fields` that are by default drawn once per episode.
        carried: further fields, a number per user, that start at 0 and that `judge` passes on.
        axes: the keywords that size the observation's axes, before the last one of `features`.
        features: what the agent sees of a user, or with an axis of servers of each pair.
        planes, shared_planes: the features that show the planes of `program`, in their order.
        objective, quantity: the unit and direction of `info["objective"]`, and it in words.
        metrics: the columns of a table of results.
        trade_off: a keyword and two of `metrics`, if that keyword trades one for the other.
    """

    name: str
    summary: str
    env_ids: ClassVar[Mapping[str, Mapping[str, Any]]] = {}
    keywords: tuple[Keyword, ...] = SHARED
    refused: ClassVar[Mapping[str, str]] = {}
    fields: tuple[str, ...] = RATE_FIELDS + SHARED_FIELDS
    kept_for_episode: tuple[str, ...] = ()
    carried: tuple[str, ...] = ()
    axes: tuple[str, ...] = ("num_users",)
    features: tuple[Feature, ...]
    action: ActionKind | None = None
    planes: tuple[str, ...] = ("weight", "airtime", "service_rate")
    shared_planes: tuple[str, str] = SHARED_FIELDS
    objective: Metric
    quantity: str
    metrics: tuple[Metric, ...]
    trade_off: tuple[str, str, str] | None = None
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

    def __init__(self) -> None:
        self._programs = ProgramCache()

    @property
    def base(self) -> Problem:
        """The problem whose frames and observation it has. Itself, but for a `utility`."""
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

    @property
    def settable(self) -> dict[str, Keyword]:
        """`keyword_named`, and after those the numbers that a scenario may have."""
        return self.keyword_named | SCENARIO_NUMBERS | self.keyword_named

    def declare_fields(self) -> tuple[str, ...]:
        """Let `Frame` hold those of `fields` and `carried` that it lacks, and return them."""
        own = tuple(name for name in (*self.fields, *self.carried) if name not in FRAME_FIELDS)
        for name in own:
            declare_field(name, per_frame=name in self._keyword_fields)
        return own

    @property
    def _keyword_fields(self) -> list[str]:
        own = (name for name in self.fields if name not in SCENARIO_FIELDS)
        return [name for name in own if name in self.keyword_named]

    @property
    def drawn_fields(self) -> tuple[str, ...]:
        """Those of `fields` that no keyword stands for."""
        of_keywords = self._keyword_fields
        return tuple(name for name in self.fields if name not in of_keywords)

    @property
    def field_defaults(self) -> dict[str, np.ndarray]:
        """What the other fields are, on a frame that leaves them out."""
        return _scalars({name: self.keyword_named[name].default for name in self._keyword_fields})

    def column_of(self, feature: Feature) -> int | None:
        """Where the observation has this feature, at whatever reference. None if it is left out."""
        return self._columns.get((feature.name, feature.reference is None))

    @cached_property
    def _columns(self) -> dict[tuple[str, bool], int]:
        return {(name, scale is None): index for index, (name, scale) in enumerate(self.features)}

    # Spaces

    def posed_with(self, values: Mapping[str, Any]) -> Problem:
        """The problem that these keywords pose. Raises if they do not go together."""
        return self

    def frame_shape(self, config: EnvConfig) -> tuple[int, ...]:
        """The shape of one env's frame."""
        return tuple(config[name] for name in reversed(self.axes))

    def observation_shape(self, config: EnvConfig) -> tuple[int, ...]:
        """What the flat observation reshapes to: users first, features last."""
        return (*reversed(self.frame_shape(config)), len(self.features))

    def observation_space(self, config: EnvConfig) -> spaces.Box:
        """The flat observation's bounds."""
        bounds = np.array([feature.bounds for feature in self.features], np.float32)
        low, high = np.tile(bounds.T, math.prod(self.observation_shape(config)[:-1]))
        return label_space(spaces.Box(low, high), self.features, config.picks_server)

    def choices(self, config: EnvConfig) -> int | None:
        """How many things one user can do. Override it if that depends on a keyword."""
        if isinstance(self.action, ActionKind) and not isinstance(self.action, Servers):
            return self.action.choices
        return 1 + (config["num_servers"] if "num_servers" in self.axes else 1)

    def action_kind(self, config: EnvConfig) -> ActionKind:
        """The kind of action at a setting, which follows from `action`, `choices` and `axes`."""
        choices = self.choices(config)
        if choices is None:
            assert self.action is not None
            return self.action
        if choices == 2 and len(self.axes) == 1:
            return YesOrNo()
        if self.axes[1:] == ("num_servers",) and choices == 1 + config["num_servers"]:
            return Servers.among(config["num_servers"])
        return Choices(choices)

    def action_space(self, config: EnvConfig) -> spaces.Space:
        """The space of one env's action. A problem that overrides it has no default optimum."""
        return config.action.space(config.num_users)

    def checked_actions(
        self, config: EnvConfig, actions: Any, name: str, shape: tuple[int, ...]
    ) -> np.ndarray:
        """A new array of the type that `judge` takes, or a ValueError about `name`."""
        return config.action.checked(actions, name, shape)

    def allowed(self, users: np.ndarray) -> np.ndarray:
        """The masks (..., K, choices), from observations of shape `(..., *observation_shape)`."""
        return np.ones((*users.shape[:-1], 2), np.bool_)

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
        check_is_frame(frame)
        defaults = self.field_defaults
        frame.require(tuple(x for x in self.fields + self.carried if x not in defaults), self.name)
        return self.program(defaults | frame.as_dict(), frame.shape)

    def solve_frame(self, frame: Frame, schedule: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Bits (..., K) and outcomes (..., 5). The batch axes of frame and schedule broadcast."""
        program, schedules = self.program_of(frame), as_schedule(schedule, "schedule")
        if schedules.ndim == 1 and schedules.shape == frame.shape:
            bits, outcomes = self.solve(program, _FIRST_ROW, schedules[None])
            return bits[0], outcomes[0]
        rows, schedules = pair_up(frame.shape, schedules)
        batch = schedules.shape[:-1]
        bits, outcomes = self.solve(program, rows, schedules.reshape(-1, frame.num_users))
        return bits.reshape(schedules.shape), outcomes.reshape(*batch, outcomes.shape[-1])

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

    # An episode

    def new_stream(self, config: EnvConfig) -> Stream:
        """What draws the fields. Raises if the scenario does not fit."""
        scenario, drawn = config.scenario, self.drawn_fields
        shared = {name: config[name] for name in SHARED_FIELDS if name in self.keyword_named}
        if isinstance(scenario, Scenario):
            filled = scenario.replace(num_users=config.num_users, **shared)
            return ScenarioStream(filled, drawn, self.kept_for_episode, self.name)
        if not isinstance(scenario, Sampler):
            raise ValueError(f"The {self.name} problem has one server, but this scenario a network")
        constants = self.constant_fields(config)
        given = {name: x for name, x in (shared | constants).items() if name in config.given}
        return SamplerStream(scenario, drawn, given, self.name, constants)

    def constant_fields(self, config: EnvConfig) -> dict[str, np.ndarray]:
        """The fields that are keywords, for a stream that does not draw them."""
        return _scalars({name: config[name] for name in self._keyword_fields})

    def new_block(
        self, config: EnvConfig, fields: dict[str, np.ndarray], shape: tuple[int, ...], noise: Noise
    ) -> Block:
        """All that can be worked out about drawn frames before any action is known."""
        program = self.program(fields, shape)
        return Block(fields, program, self.observe_program(program).reshape(*shape[:2], -1), shape)

    def observe_program(self, program: Program) -> np.ndarray:
        """The features (frames, K, features) that follow from a program. The others are NaN."""
        return observe_program(tuple(self.features), self.planes, self.shared_planes, program)

    def observe_frame(self, frame: Frame, config: EnvConfig | None = None) -> np.ndarray:
        """The flat observation (..., size) of a frame. Only for frames that stand alone.

        With a `config`, it has the features that `observe` fills too.
        """
        if not self.independent_frames:
            raise ValueError(f"A {self.name} observation holds more than its frame does")
        frames = frame.take(np.arange(math.prod(frame.shape[:-1])))
        block = self._block_of(frames)
        block.observations = self.observe_program(block.program).reshape(1, frames.shape[0], -1)
        seen = self.observe(config, block, 0, {}) if config else block.observations[0]
        seen = filled_from(frames, self.features, unfilled(self.features, seen), seen)
        return seen.reshape(*frame.shape[:-1], -1)

    def _block_of(self, frames: Frame) -> Block:
        fields, own = self.field_defaults | frames.as_dict(), self.declare_fields()
        return Block(fields, self.program_of(frames), np.empty(0), (1, *frames.shape), own)

    def keywords_shown(self, seen: np.ndarray) -> dict[str, tuple[float, float]]:
        """The least and the most of each keyword that shows in `seen`, a batch of observations."""
        sizes = zip(self.axes, seen.shape[-1 - len(self.axes) : -1], strict=True)
        shown = {name: (float(size), float(size)) for name, size in sizes}
        keywords = self.keyword_named
        for column, feature in enumerate(self.features):
            if feature.reference and feature.name in keywords:
                shown[feature.name] = feature.span(seen[..., column])
        return shown

    def check_start_frame(self, config: EnvConfig, frame: Frame) -> None:
        """Raise if an episode cannot start on this frame."""
        frame.require(self.drawn_fields, self.name)

    def observe(self, config: EnvConfig, block: Block, step: int, state: State) -> np.ndarray:
        """The observations (envs, size) at a step of the block. They may be the block's own.

        A feature that is left at NaN is then filled from the frame's field of its name.
        """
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
        flat: np.ndarray = np.array(actions, config.action.dtype, order="C").reshape(-1, users)
        return self.judge(config, self._block_of(frames), np.arange(count).repeat(tries), {}, flat)

    def attributes(self, block: Block, step: int, env: int | slice) -> dict[str, np.ndarray]:
        """Further attributes of an env, such as where its users are."""
        return {}

    def infeasible_frame_notice(self, frame: Frame) -> str:
        """The warning about the first frame that no action can meet."""
        return "No action is feasible on this frame."

    def picture(self, config: EnvConfig, decisions: Sequence[Decision]) -> Picture:
        """What `render()` shows, from the last `trail` steps."""
        return self.timeline(decisions[-1].frame, decisions[-1].action)

    # Results. The defaults score each frame against its optimum.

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
            "exact_share": mean_of(scores >= EXACT, ~np.isnan(scores)),
            "infeasible_share": mean_of(~values["feasible"], counted),
        }


def _scalars(values: Mapping[str, Any]) -> dict[str, np.ndarray]:
    return {name: np.asarray(x, float) for name, x in values.items() if np.isscalar(x)}


class UnknownKeywordError(ValueError, TypeError):
    """An env does not take a keyword. TorchRL tries some, and goes on only after a TypeError."""


@dataclass(frozen=True)
class EnvConfig:
    """A setting: all that decides what an env simulates. `config["load"]` is any keyword's value.

    Attributes:
        problem: the `Problem`.
        scenario: the scenario, loaded, with the numbers that keywords set.
        num_users, episode_length: those two keywords.
        given: the keywords that the id or the user set, as they gave them.
        values: the value of each of the problem's keywords, and of the scenario's numbers that
            were given. One that the scenario draws is a distribution.
        env_id: the id that this came from, or None.
        keywords: those of `given` that change the id, which results and runs store beside it.
        loaded: the scenario before any keyword changed its numbers.
    """

    problem: Problem
    scenario: Any
    num_users: int
    episode_length: int
    given: Mapping[str, Any]
    values: Mapping[str, Any]
    env_id: str | None = None
    keywords: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    loaded: Any = dataclasses.field(default=None, repr=False)

    def __getitem__(self, name: str) -> Any:
        return self.values[name] if name in self.values else self.all_values[name]

    @cached_property
    def all_values(self) -> dict[str, Any]:
        """`values`, and the other numbers that the scenario has."""
        numbers = {name: number_of(self.scenario, name) for name in SCENARIO_NUMBERS}
        return {name: x for name, x in numbers.items() if x is not None} | {**self.values}

    @property
    def objective(self) -> str:
        """The name of the problem whose observation the env has."""
        return self.problem.base.name

    @cached_property
    def action(self) -> ActionKind:
        """The kind of action."""
        return self.problem.action_kind(self)

    @property
    def choices(self) -> int | None:
        """How many things one user can do, or None if it picks a share."""
        return self.action.choices

    @property
    def is_yes_or_no(self) -> bool:
        """Whether an action is a schedule, the set of users who get a VM on the one server."""
        return isinstance(self.action, YesOrNo)

    @property
    def picks_server(self) -> bool:
        """Whether a user's choices are no VM, and each server along the observation's axis."""
        return isinstance(self.action, Servers)

    @cached_property
    def why_not_enumerated(self) -> str:
        """Why trying all actions on each frame does not give the optimum. Empty if it does."""
        action, users = self.action, self.num_users
        if not self.problem.independent_frames:
            return "an action affects later frames"
        if action.choices is None:
            return "shares cannot be enumerated"
        same_actions = action.space(users), Choices(action.choices).space(users)
        if self.problem.action_space(self) not in same_actions:
            return "the action space is set by hand (for real numbers, use action = Shares())"
        if (action.count(users) or math.inf) > MAX_ENUMERATED_ACTIONS:
            return f"there are more than {MAX_ENUMERATED_ACTIONS:,} actions"
        return ""

    @property
    def links(self) -> int:
        """A frame's size, which is its users, times servers if there are several."""
        return math.prod(self.problem.frame_shape(self))

    @property
    def sizes(self) -> dict[str, Any]:
        """The keywords that the spaces depend on."""
        shaping = (key.name for key in self.problem.keywords if key.shapes_spaces)
        return {name: self[name] for name in (*self.problem.axes, *shaping)}

    def for_frame(self, frame: Frame) -> EnvConfig:
        """The config with the frame's numbers of users and servers. It is not checked again."""
        sizes = dict(zip(self.problem.axes, reversed(frame.shape), strict=False))
        if all(self[name] == size for name, size in sizes.items()):
            return self
        return dataclasses.replace(self, num_users=frame.num_users, values={**self.values, **sizes})

    def replace(self, **changes: Any) -> EnvConfig:
        """The config with these keywords changed. The scenario is not read again."""
        if not changes:
            return self
        loaded = None if "scenario" in changes else self.loaded
        changed = new_config(self.problem.base, {**self.given, **changes}, loaded, changes)
        return dataclasses.replace(
            changed, env_id=self.env_id, keywords={**self.keywords, **changes}
        )


def new_config(
    problem: Problem,
    keywords: Mapping[str, Any],
    scenario: Any = None,
    changed: Collection[str] | None = None,
) -> EnvConfig:
    """Keywords win over the scenario, and the scenario over the problem's defaults.

    Every setting passes here, so this is where slips get their warning: in all keywords, or only
    in those that have `changed`.
    """
    check_takes(problem, keywords)
    declared, settable = problem.keyword_named, problem.settable
    given = {name: value for name, value in keywords.items() if value is not None}
    if is_new_scenario := scenario is None:
        scenario = load_scenario(given.get("scenario", declared["scenario"].default))
    values = {name: keyword.default for name, keyword in declared.items()}
    for name, keyword in settable.items():
        if name in given:
            values[name] = keyword.checked(given[name])
        elif keyword.in_scenario and (own := getattr(scenario, name, None)) is not None:
            values[name] = keyword.checked(own) if keyword.kind is int else own
    posed = problem.posed_with(values)
    numbers = {name: values[name] for name in given if name not in declared}
    drawn = with_numbers(scenario, numbers, posed.fields)
    sizes = values["num_users"], values["episode_length"]
    config = EnvConfig(posed, drawn, *sizes, given, values, loaded=scenario)
    posed.new_stream(config)  # refuses a scenario that does not fit
    new = [name for name in given if changed is None or name in changed]
    for name in new:
        settable[name].look_over(given[name])
    if is_new_scenario:
        check_units(scenario, [n for n in given if n in numbers or declared[n].in_scenario])
    if "transmit_power" in problem.fields and (is_new_scenario or "transmit_power" in new):
        check_transmit_power(drawn)
    return config


def masks_of(problem: Problem | None, seen: np.ndarray) -> np.ndarray | None:
    """The masks of observations (batch, *observation_shape), or None if `problem` has none."""
    return problem.allowed(seen) if problem and problem.has_masks else None


def check_takes(problem: Problem, names: Iterable[str]) -> None:
    """Raise, with the reason, if one of these is no keyword of the problem."""
    declared, settable = problem.keyword_named, problem.settable
    for name in names:
        if name not in declared and (name not in settable or name in problem.refused):
            raise _refusal(problem, name)


def _refusal(problem: Problem, name: str) -> UnknownKeywordError:
    owners = [each for each in PROBLEMS.values() if name in each.keyword_named]
    ids = ", ".join(env_id for each in owners for env_id in each.env_ids)
    if name in problem.refused:
        reason = f"{problem.refused[name]}."
    elif owners:
        reason = f"{name} is a keyword of {ids} only."
    else:
        reason = str(unknown("keyword", name, problem.settable))
    return UnknownKeywordError(f"The env got an unexpected keyword argument {name!r}: {reason}")
