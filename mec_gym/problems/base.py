"""A problem, which the envs, the evaluator and the agents ask, and a setting of it.

Each of the two takes the other, so they share a file. The parts of a problem that need no setting
are in `declarations.py`, `linear.py`, `measuring.py` and `pictures.py`.
"""

from __future__ import annotations

import dataclasses
import inspect
import math
from abc import abstractmethod
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from ..drawing import Picture
from ..model.allocation import FEASIBLE, FRAME_FEASIBLE, Allocation, pair_up
from ..model.checks import as_array, unknown
from ..model.frame import SHARED_FIELDS, Frame, arrays_of, check_is_frame, server_of
from ..model.program import NO_PROGRAM, Program
from ..model.sharing import PAPER_SERVER, SERVER_KEYWORDS, ServerModel, refuse_degradation
from ..scenarios import Sampler, Scenario, load_scenario
from ..scenarios.noise import Noise
from ..scenarios.numbers import number_of, own_values_of, with_numbers
from ..scenarios.scenario import with_env_values
from ..scenarios.slips import check_transmit_power, check_units
from ..scenarios.stream import SamplerStream, ScenarioStream, Stream
from .actions import MAX_ENUMERATED_ACTIONS, ActionKind, Choices, Servers, YesOrNo
from .declarations import scalars
from .features import filled_from, label_space, unfilled
from .judging import is_judging, is_of_the_program, solves_the_program, with_checks
from .keywords import MAX_VMS, SCENARIO_NUMBERS, SHARING, IdDefault, ServerKeyword
from .linear import LinearProgram
from .measuring import Measuring
from .metrics import SCORE, Metric
from .pictures import Drawing
from .steps import Block, Decision, State, Step

PROBLEMS: dict[str, Problem] = {}  # the built-in ones and those that users register, by name


class Simulating(LinearProgram, Measuring, Drawing):
    """What the envs and the searches call on a problem. Few authors need to override any of it.

    Attributes:
        has_infeasible_frames: whether a frame may have no feasible action, which gets a warning.
        attribute_names, per_env: what `attributes` gives, and which of those differ between envs.
        further_reset_options: the options of `reset` that `fields_from_options` reads.
    """

    has_infeasible_frames = False
    attribute_names: tuple[str, ...] = ()
    per_env: tuple[str, ...] = ()
    further_reset_options: tuple[str, ...] = ()

    @abstractmethod
    def judge(
        self, config: EnvConfig, block: Block, rows: np.ndarray, state: State, actions: np.ndarray
    ) -> Step:
        """See `Problem.judge`."""

    @abstractmethod
    def observe(self, config: EnvConfig, block: Block, step: int, state: State) -> np.ndarray:
        """See `Problem.observe`."""

    # Spaces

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
        """The space of one env's action. With other actions, a problem has no default optimum."""
        return config.action.space(config.num_users)

    def checked_actions(
        self, config: EnvConfig, actions: Any, name: str, shape: tuple[int, ...]
    ) -> np.ndarray:
        """A new array of the type that `judge` takes, or a ValueError about `name`."""
        return config.action.checked(actions, name, shape)

    # An episode

    def new_stream(self, config: EnvConfig) -> Stream:
        """What draws `fields`. Raises if the scenario does not fit."""
        scenario, drawn = config.scenario, self.drawn_fields
        shared = {name: config[name] for name in SHARED_FIELDS if name in config.values}
        if isinstance(scenario, Scenario):
            filled = with_env_values(scenario, num_users=config.num_users, **shared)
            return ScenarioStream(filled, drawn, self.kept_for_episode, self.name)
        if not isinstance(scenario, Sampler):
            raise ValueError(f"The {self.name} problem has one server, but this scenario a network")
        constants = self.constant_fields(config)
        given = {name: x for name, x in (shared | constants).items() if name in config.given}
        optional = [name for name in self.field_named if name not in config.given]
        per_frame, defaults = self.per_frame_fields, self.field_defaults
        needed = tuple(name for name in drawn if name not in defaults)
        constants |= {x: np.full(config.num_users, defaults[x]) for x in drawn if x in defaults}
        return SamplerStream(
            scenario, needed, given, self.name, constants, optional, per_frame, config.server
        )

    def derived_values(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The values of those keywords that follow from other keywords."""
        return {}

    def unused_keywords(self, config: EnvConfig) -> tuple[str, ...]:
        """The names of those of `keywords` that have no effect at this setting."""
        return ()

    def constant_fields(self, config: EnvConfig) -> dict[str, np.ndarray]:
        """The fields that are keywords, for a stream that does not draw them."""
        return scalars({name: config[name] for name in self.keyword_fields})

    def new_block(
        self, config: EnvConfig, fields: dict[str, np.ndarray], shape: tuple[int, ...], noise: Noise
    ) -> Block:
        """All that can be worked out about drawn frames before any action is known."""
        program = self.program(fields, shape) if self.has_program else NO_PROGRAM
        return Block(fields, program, self._first_observations(program, shape), shape)

    def _first_observations(self, program: Program, shape: tuple[int, ...]) -> np.ndarray:
        """The flat observations (steps, envs, size) of a block. What is not known yet is NaN."""
        if self.has_program:
            return self.observe_program(program).reshape(*shape[:2], -1)
        size = math.prod(shape[2:]) * len(self.features)
        return np.full((*shape[:2], size), np.nan, np.float32)

    def check_start_frame(self, config: EnvConfig, frame: Frame) -> None:
        """Raise if an episode cannot start on this frame."""
        frame.require(self.drawn_fields, self.name)

    def fields_from_options(
        self, config: EnvConfig, num_envs: int, options: Mapping[str, Any]
    ) -> dict[str, np.ndarray]:
        """The fields (envs, steps, ...) that the options of `reset` give for a whole episode."""
        return {}

    def state_at_reset(self, shape: tuple[int, ...], given: Mapping[str, np.ndarray]) -> State:
        """The first state of frames of `shape` (envs, ...), of which some fields may be `given`."""
        return {name: np.full(shape, given.get(name, 0.0)) for name in self.carried}

    def least_episode_length(self, config: EnvConfig) -> int:
        """The fewest steps that an episode of this setting may have."""
        return 1

    def attributes(self, block: Block, step: int, env: int | slice) -> dict[str, np.ndarray]:
        """Further attributes of an env, such as where its users are."""
        return {}

    def actions_in_effect(self, block: Block, rows: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """The actions (n, K), with 0 for each user who has nothing to decide."""
        return actions

    def rewards_by_user(self, config: EnvConfig, info: Mapping[str, Any]) -> np.ndarray:
        """Each user's part (K,) of a step's reward, if the reward is a sum over users."""
        raise NotImplementedError(f"The {self.name} problem has only a team reward")

    def infeasible_frame_notice(self, frame: Frame) -> str:
        """The warning about the first frame that no action can meet."""
        return "No action is feasible on this frame."

    def cdf_values(self, config: EnvConfig, step: Step) -> tuple[np.ndarray, np.ndarray]:
        """The values of `cdf_metric` in this step, and for each the index of its env."""
        raise NotImplementedError(f"The {self.name} problem has no cdf_metric")

    def setting_notes(self, config: EnvConfig, frames: int) -> list[str]:
        """What a reader must know about results on so many frames of this setting."""
        return []

    def keywords_shown(self, seen: np.ndarray) -> dict[str, tuple[float, float]]:
        """The least and the most of each keyword that shows in `seen`, a batch of observations."""
        sizes = zip(self.axes, seen.shape[-1 - len(self.axes) : -1], strict=True)
        shown = {name: (float(size), float(size)) for name, size in sizes}
        keywords = self.keyword_named
        for column, feature in enumerate(self.features):
            if feature.reference and feature.name in keywords:
                shown[feature.name] = feature.span(seen[..., column])
        return shown

    # Frames outside an episode

    def observe_frame(self, frame: Frame, config: EnvConfig | None = None) -> np.ndarray:
        """The flat observation (..., size) of a frame. Only for frames that stand alone.

        With a `config`, it has the features that `observe` fills too.
        """
        if not self.independent_frames:
            raise ValueError(f"A {self.name} observation holds more than its frame does")
        batch = frame.shape[: -len(self.axes)]
        frames = frame.take(np.arange(math.prod(batch)), len(self.axes))
        block = self._block_of(frames)
        block.observations = self._first_observations(block.program, block.shape)
        seen = self.observe(config, block, 0, {}) if config else block.observations[0]
        fields, columns = arrays_of(block.frames(0, slice(None), {})), unfilled(self.features, seen)
        return filled_from(fields, frames.shape, self.features, columns, seen).reshape(*batch, -1)

    def try_on(self, config: EnvConfig, frames: Frame, actions: np.ndarray) -> Step:
        """`judge` for actions (n, tries, K) on n frames that stand alone: n * tries rows."""
        count, tries, users = actions.shape
        flat: np.ndarray = np.array(actions, config.action.dtype, order="C").reshape(-1, users)
        return self.judge(config, self._block_of(frames), np.arange(count).repeat(tries), {}, flat)

    def _block_of(self, frames: Frame) -> Block:
        """A block of one step, for `judge`, from a flat batch of frames."""
        own, fields = self.declare_fields(), self._fields_of(frames)
        program = (
            self.program_of(frames) if self.has_program else NO_PROGRAM.under(server_of(frames))
        )
        shape, per_frame = (1, *frames.shape), self.per_frame_fields
        return Block(fields, program, np.empty(0), shape, own, per_frame, frames._config)

    def allocate(self, frame: Frame, schedule: ArrayLike) -> Allocation:
        """What `judge` makes of an action on a frame. What it does not give, such as bits, is NaN.

        The keywords are those of the env that drew the frame, or else those of the first id. Within
        the problem's own `judge`, this is the allocation of the linear program.
        """
        if not self.has_own_judge or is_judging(self):
            return self._allocate_program(frame, schedule)
        check_is_frame(frame)
        config, axes = self._config_for(frame), len(self.axes)
        actions = self.checked_actions(config, schedule, "schedule", np.shape(as_array(schedule)))
        rows, actions = pair_up((*frame.shape[:-axes], frame.num_users), actions)
        if (step := self._step_played(frame, actions)) is None:
            frames = frame.take(rows, axes)
            block = self._block_of(frames)
            state = {name: np.array(block.fields[name]) for name in self.carried}
            flat = actions.reshape(len(rows), -1)
            step = self.judge(config, block, np.arange(len(rows)), state, flat)
        unknown_bits = {"bits": np.full((len(rows), frame.num_users), np.nan)}
        info, parts = unknown_bits | self.info_of(step), []
        for part in dataclasses.fields(self._allocation_type):
            values = info.get(part.name, np.full(len(rows), np.nan))
            values = values.reshape((*actions.shape[:-1], *values.shape[1:]))
            parts.append(values if values.ndim else values.item())
        return self._allocation_type(*parts)

    def _step_played(self, frame: Frame, action: np.ndarray) -> Step | None:
        """What the env's own step gave, if that is what a picture asks about."""
        if frame._played is None:
            return None
        problem, played, step = frame._played
        return step if problem is self and np.array_equal(played, action) else None

    def _config_for(self, frame: Frame) -> EnvConfig:
        config = frame._config
        if config is None or type(config.problem.base) is not type(self.base):
            config = self._default_config
        return config.for_frame(frame)

    @cached_property
    def _default_config(self) -> EnvConfig:
        """The setting of the first id. It draws no frames, so its scenario need not fit."""
        problem, keywords = self.base, self.keyword_named
        given = next(iter(problem.env_ids.values()), {})
        values = {name: given.get(name, keyword.default) for name, keyword in keywords.items()}
        scenario = load_scenario(values["scenario"], self.field_named.values())
        sizes = values["num_users"], values["episode_length"]
        return EnvConfig(problem, scenario, *sizes, given, {**given, **values}, loaded=scenario)

    @property
    @abstractmethod
    def base(self) -> Problem:
        """See `Problem.base`."""


class Problem(Simulating):
    """An offloading problem. Subclass it, and pass an instance to `mec_gym.register_problem`.

    An author declares `name`, `env_ids`, `features` and `objective`, and writes `judge`. All else
    has a default. For a variant of a built-in problem, subclass that one. docs/new-problem.md has
    examples.

    Attributes:
        name: what it is called.
        env_ids: its env ids, each with its keywords, as in {"Mine-v0": {"num_users": 6}}.
        own_fields: a `Field` for each number of your own that is drawn for a frame.
        features: a `Feature` for each number that the agent sees of a user.
        action: `YesOrNo()`, `Choices(n)`, `Servers()` or `Shares()`. By default the first, or
            with an axis of servers the third.
        objective: a `Metric` named "objective", with its unit and its direction.
        metrics: the columns of a table of results. One that is named like a detail of `Step.of` is
            the mean of that detail.
        keywords: a `Keyword` for each further setting, which `judge` reads as `config[name]`.
        carried: further fields, a number per user, that start at 0 and that `judge` passes on.
        fields: those of a scenario's fields that its frames hold, such as "uplink_rate". A name
            that is a keyword takes that keyword's value, as one number per frame.
        kept_for_episode: those of `fields` that are by default drawn once per episode.
        summary, quantity: a line about the problem, and its objective in words.
        bibtex: the entries of the publications that it comes from, for mec-gym.bib.
        refused: why it does not take some keywords of other problems.
        axes: the keywords that size the observation's axes, before the last one of `features`.
        has_masks: whether `allowed` forbids any choice.
        supports_sharing: whether it takes the keywords `sharing` and `max_vms`. A subclass of a
            built-in problem does, unless it has a `solve` of its own and does not set this.
        trade_off: a keyword and two of `metrics`, if that keyword trades one for the other.
    """

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        cls.has_program = cls.program is not LinearProgram.program
        # A new `solve` may have the paper's formula built in, so it must opt in again.
        nearest = next(x for x in cls.__mro__ if vars(x).keys() & {"solve", "supports_sharing"})
        if "supports_sharing" not in vars(nearest):
            cls.supports_sharing = False
        cls._wrap_judge()
        cls._replace_inherited_members()

    @classmethod
    def _wrap_judge(cls) -> None:
        judge = inspect.getattr_static(cls, "judge")
        bases = (base for base in cls.__mro__[1:] if issubclass(base, Problem))
        is_inherited = any(vars(base).get("judge") is judge for base in bases)
        cls.has_own_judge = not is_of_the_program(judge)
        if cls.has_own_judge and not is_inherited and inspect.isfunction(judge):
            cls.judge = with_checks(judge)  # type: ignore[method-assign]

    @classmethod
    def _replace_inherited_members(cls) -> None:
        """A new `action` replaces a base's `choices`, and a new `objective` the base's column."""
        own = vars(cls)
        if isinstance(own.get("action"), ActionKind):
            if "choices" in own:
                raise ValueError(f"{cls.__name__} must declare action or define choices, not both")
            cls.choices = Simulating.choices  # type: ignore[method-assign]
        if isinstance(own.get("objective"), Metric) and isinstance(cls.metrics, tuple):
            earlier = [vars(base).get("objective") for base in cls.__mro__[1:]]
            cls.metrics = tuple(cls.objective if each in earlier else each for each in cls.metrics)

    @solves_the_program
    def judge(
        self, config: EnvConfig, block: Block, rows: np.ndarray, state: State, actions: np.ndarray
    ) -> Step:
        """What n actions bring about, as `Step.of(objective, ...)`. All results come from here.

        It must change nothing and draw no random numbers: agents and searches call it to try
        actions, and a large vector env calls it from several threads. Give it a `Field` for
        what is random. By default it solves the linear program.

        Args:
            config: the env's setting. `config["name"]` is the value of a keyword.
            block, rows: `block.frames_at(rows, state)` gives the n frames, of shape (n, K).
            state: the present values of `carried`, each of shape (n, K).
            actions: of shape (n, K), as `action` describes them.
        """
        bits, outcomes = self.solve(block.program, rows, actions)
        return Step(outcomes, {"bits": bits}, state)

    def observe(self, config: EnvConfig, block: Block, step: int, state: State) -> np.ndarray:
        """The observations (envs, size) at a step of the block. They may be the block's own.

        A feature that is left at NaN is then filled from the frame's field of its name.
        """
        return block.observations[step]

    def allowed(self, users: np.ndarray) -> np.ndarray:
        """The masks (..., K, choices), from observations of shape `(..., *observation_shape)`."""
        return np.ones((*users.shape[:-1], 2), np.bool_)

    def posed_with(self, values: Mapping[str, Any]) -> Problem:
        """The problem that these keywords pose. Raises if they do not go together."""
        return self

    def main_metric(self, config: EnvConfig) -> Metric:
        """What policies are ranked by."""
        return SCORE

    def record(self, config: EnvConfig, frames: Frame | None, step: Step) -> dict[str, np.ndarray]:
        """What to keep of a step, one number per env. `frames` is None if they stand alone."""
        usual = {
            "objective": step.objective,
            "feasible": step.outcomes[:, FEASIBLE] > 0,
            "frame_feasible": step.outcomes[:, FRAME_FEASIBLE] > 0,
        }
        return self._with_details(usual, step)

    def picture(self, config: EnvConfig, decisions: Sequence[Decision]) -> Picture:
        """What `render()` shows: a timeline of the allocation, or else a table of the users."""
        last, step = decisions[-1], decisions[-1].step
        has_bits = step is None or (step.has_allocation and "bits" in step.details)
        if isinstance(config.action, type(self.solved_action)) and has_bits:
            return self.timeline(last.frame, last.action)
        return self._user_table(last)

    @property
    def base(self) -> Problem:
        """The problem whose frames and observation it has. Itself, but for a `utility`."""
        return self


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
        server: `sharing` and `max_vms` together.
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
    server: ServerModel = PAPER_SERVER

    def __getitem__(self, name: str) -> Any:
        return self.values[name] if name in self.values else self.all_values[name]

    @cached_property
    def all_values(self) -> dict[str, Any]:
        """`values`, and the other numbers that the scenario has."""
        numbers = {name: number_of(self.scenario, name) for name in SCENARIO_NUMBERS}
        return {name: x for name, x in numbers.items() if x is not None} | {**self.values}

    def to_store(self, keywords: Mapping[str, Any]) -> dict[str, Any]:
        """Keywords that led to this config, changed so that they build it again in one call.

        A file of speeds becomes its `Speeds`, and a `degradation` that has no effect is left out.
        """
        changed = dict(keywords)
        if self.server.fixed_degradation is not None:
            changed.pop("degradation", None)
            if changed.get("sharing") is not None:
                changed["sharing"] = self.server.sharing
        return changed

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
        scenario = load_scenario(
            given.get("scenario", declared["scenario"].default), problem.field_named.values()
        )
    for name in own_values_of(scenario).keys() - problem.field_named.keys():
        raise ValueError(
            f"The scenario sets {name}, which is no field of the {problem.name} problem"
        )
    values = {name: keyword.default for name, keyword in declared.items()}
    for name, keyword in settable.items():
        if name in given:
            values[name] = keyword.checked(given[name])
        elif (own := keyword.value_in(scenario)) is not None:
            values[name] = own
    new = [name for name in given if changed is None or name in changed]
    server = _server_model(problem, scenario, values)
    if server.fixed_degradation is not None:
        if "degradation" in new and not isinstance(given["degradation"], IdDefault):
            refuse_degradation(server.sharing)
        values["degradation"] = server.fixed_degradation
        if "sharing" in given:
            given["sharing"] = server.sharing  # so that its file is not read again
    values |= problem.derived_values(values)
    posed = problem.posed_with(values)
    numbers = {name: values[name] for name in given if name not in declared}
    drawn = with_numbers(scenario, numbers, posed.frame_fields)
    sizes = values["num_users"], values["episode_length"]
    config = EnvConfig(posed, drawn, *sizes, given, values, loaded=scenario, server=server)
    posed.new_stream(config)  # refuses a scenario that does not fit
    for name in new:
        settable[name].check_units(given[name])
    if is_new_scenario:
        check_units(scenario, [n for n in given if n in numbers or declared[n].in_scenario])
    if "transmit_power" in problem.fields and (is_new_scenario or "transmit_power" in new):
        check_transmit_power(drawn)
    return config


def _server_model(problem: Problem, scenario: Any, values: Mapping[str, Any]) -> ServerModel:
    """From the values of those of the two built-in keywords that the problem takes."""
    declared, taken = problem.keyword_named, {}
    for keyword in (SHARING, MAX_VMS):
        if isinstance(declared.get(keyword.name), ServerKeyword):
            taken[keyword.name] = values[keyword.name]
        elif keyword.value_in(scenario) is not None:
            raise ValueError(
                f"The scenario sets {keyword.name}, which the {problem.name} problem does not take"
            )
    return ServerModel(**taken)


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
    elif name in SERVER_KEYWORDS and not problem.supports_sharing:
        reason = f"{problem.why_no_sharing}."
    elif owners:
        reason = f"{name} is a keyword of {ids} only."
    else:
        reason = str(unknown("keyword", name, problem.settable))
    return UnknownKeywordError(f"The env got an unexpected keyword argument {name!r}: {reason}")
