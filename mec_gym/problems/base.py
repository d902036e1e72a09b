"""`Problem`, which defines an offloading problem, and `EnvConfig`, which is one setting of it.

The envs, the evaluator and the agents get all that depends on the problem from these two classes.
Each class refers to the other, so they share a file. The parts of a problem that need no setting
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
from ..scenarios.likely_mistakes import check_transmit_power, check_units
from ..scenarios.noise import Noise
from ..scenarios.numbers import number_of, own_values_of, with_numbers
from ..scenarios.scenario import with_env_values
from ..scenarios.stream import SamplerStream, ScenarioStream, Stream
from .actions import MAX_ENUMERATED_ACTIONS, ActionKind, Choices, Servers, YesOrNo
from .declarations import scalars
from .features import filled_from, label_space, unfilled
from .judging import is_judging, is_program_judge, solves_the_program, with_checks
from .keywords import MAX_VMS, SCENARIO_NUMBERS, SHARING, IdDefault, ServerKeyword
from .linear import LinearProgram
from .measuring import Measuring
from .metrics import SCORE, Metric
from .pictures import Drawing
from .steps import Block, Decision, State, Step

PROBLEMS: dict[str, Problem] = {}  # the built-in ones and those that users register, by name


class Simulating(LinearProgram, Measuring, Drawing):
    """The methods of `Problem` that the envs and the searches call. Few need to be overridden.

    The docstring of `Problem` describes the attributes.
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
        """Return the shape of one env's frame, (K,) for K users, or (M, K) with M servers."""
        return tuple(config[name] for name in reversed(self.axes))

    def observation_shape(self, config: EnvConfig) -> tuple[int, ...]:
        """Return the observation's shape before flattening, (K, features) or (K, M, features)."""
        return (*reversed(self.frame_shape(config)), len(self.features))

    def observation_space(self, config: EnvConfig) -> spaces.Box:
        """Return one env's observation space, a flat `Box` with the bounds of the features."""
        bounds = np.array([feature.bounds for feature in self.features], np.float32)
        low, high = np.tile(bounds.T, math.prod(self.observation_shape(config)[:-1]))
        return label_space(spaces.Box(low, high), self.features, config.picks_server)

    def choices(self, config: EnvConfig) -> int | None:
        """Return the number of discrete choices that one user has, or None for `Shares()`.

        Override it if that number depends on a keyword.
        """
        if isinstance(self.action, ActionKind) and not isinstance(self.action, Servers):
            return self.action.choices
        return 1 + (config["num_servers"] if "num_servers" in self.axes else 1)

    def action_kind(self, config: EnvConfig) -> ActionKind:
        """Return the `ActionKind` at this setting, from `action`, `choices` and `axes`."""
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
        """Return one env's action space.

        If you override it with other actions than those of `action`, they are not enumerated, so
        the problem has no default optimum to score against.
        """
        return config.action.space(config.num_users)

    def checked_actions(
        self, config: EnvConfig, actions: Any, name: str, shape: tuple[int, ...]
    ) -> np.ndarray:
        """Validate actions of this `shape`, and return a copy with the dtype that `judge` takes.

        Invalid actions raise a ValueError, whose message calls them `name`.
        """
        return config.action.checked(actions, name, shape)

    # An episode

    def new_stream(self, config: EnvConfig) -> Stream:
        """Return the stream that draws the problem's `fields` from the scenario or the sampler.

        It raises a ValueError if the scenario does not fit the problem.
        """
        scenario, drawn = config.scenario, self.drawn_fields
        shared = {name: config[name] for name in SHARED_FIELDS if name in config.values}
        if isinstance(scenario, Scenario):
            filled = with_env_values(scenario, num_users=config.num_users, **shared)
            return ScenarioStream(filled, drawn, self.kept_for_episode, self.name)
        if not isinstance(scenario, Sampler):
            raise ValueError(
                f"The {self.name} problem has one server, but this scenario describes a network"
            )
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
        """Return the values of the keywords that are computed from other keywords, by name.

        `values` contains the value of every keyword. What this returns replaces entries of it.
        """
        return {}

    def unused_keywords(self, config: EnvConfig) -> tuple[str, ...]:
        """Return the names of the problem's `keywords` that have no effect at this setting."""
        return ()

    def constant_fields(self, config: EnvConfig) -> dict[str, np.ndarray]:
        """Return the fields that keywords set, for a stream that does not draw them."""
        return scalars({name: config[name] for name in self.keyword_fields})

    def new_block(
        self, config: EnvConfig, fields: dict[str, np.ndarray], shape: tuple[int, ...], noise: Noise
    ) -> Block:
        """Build a `Block` from drawn frames, precomputing all that does not depend on the actions.

        Args:
            config: the env's setting.
            fields: the drawn arrays, by name.
            shape: (steps, envs, K), or (steps, envs, M, K) with M servers.
            noise: the source of any further random numbers for these frames.
        """
        program = self.program(fields, shape) if self.has_program else NO_PROGRAM
        return Block(fields, program, self._first_observations(program, shape), shape)

    def _first_observations(self, program: Program, shape: tuple[int, ...]) -> np.ndarray:
        """The flat observations (steps, envs, size) of a block. What is not known yet is NaN."""
        if self.has_program:
            return self.observe_program(program).reshape(*shape[:2], -1)
        size = math.prod(shape[2:]) * len(self.features)
        return np.full((*shape[:2], size), np.nan, np.float32)

    def check_start_frame(self, config: EnvConfig, frame: Frame) -> None:
        """Raise a ValueError if `reset(options={"frame": frame})` cannot start on this frame."""
        frame.require(self.drawn_fields, self.name)

    def fields_from_options(
        self, config: EnvConfig, num_envs: int, options: Mapping[str, Any]
    ) -> dict[str, np.ndarray]:
        """Return the fields (envs, steps, ...) that `reset`'s options give for a whole episode.

        List the options that it reads in `further_reset_options`.
        """
        return {}

    def state_at_reset(self, shape: tuple[int, ...], given: Mapping[str, np.ndarray]) -> State:
        """Return the state at the start of an episode, for frames of `shape` (envs, ...).

        By default, each field in `carried` takes its value from `given`, and is 0 if it is not
        there.
        """
        return {name: np.full(shape, given.get(name, 0.0)) for name in self.carried}

    def least_episode_length(self, config: EnvConfig) -> int:
        """Return the smallest `episode_length` that this setting allows."""
        return 1

    def attributes(self, block: Block, step: int, env: int | slice) -> dict[str, np.ndarray]:
        """Return the env attributes that `attribute_names` lists, such as the users' positions.

        They are those of env number `env` at the given step of the block.
        """
        return {}

    def actions_in_effect(self, block: Block, rows: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Return the actions (n, K), with 0 for each user who has nothing to decide."""
        return actions

    def rewards_by_user(self, config: EnvConfig, info: Mapping[str, Any]) -> np.ndarray:
        """Split a step's reward into one part per user, of shape (K,), given the step's `info`.

        Define it if the reward is a sum over users. The multi-agent env needs it for
        `rewards="own"`.
        """
        raise NotImplementedError(f"The {self.name} problem has only a team reward")

    def infeasible_frame_notice(self, frame: Frame) -> str:
        """Return the text of the warning about the first frame on which no action is feasible."""
        return "No action is feasible on this frame."

    def cdf_values(self, config: EnvConfig, step: Step) -> tuple[np.ndarray, np.ndarray]:
        """Return this step's samples of `cdf_metric`, and for each sample the index of its env."""
        raise NotImplementedError(f"The {self.name} problem has no cdf_metric")

    def setting_notes(self, config: EnvConfig, frames: int) -> list[str]:
        """Return notes to show with this setting's results, given the number of frames played."""
        return []

    def keywords_shown(self, seen: np.ndarray) -> dict[str, tuple[float, float]]:
        """Return the (min, max) of each keyword whose value can be read from the observations.

        `seen` is a batch of observations, of shape `(..., *observation_shape)`. A trained policy
        uses the result to compare an env with the settings that it was trained on.
        """
        sizes = zip(self.axes, seen.shape[-1 - len(self.axes) : -1], strict=True)
        shown = {name: (float(size), float(size)) for name, size in sizes}
        keywords = self.keyword_named
        for column, feature in enumerate(self.features):
            if feature.reference and feature.name in keywords:
                shown[feature.name] = feature.span(seen[..., column])
        return shown

    # Frames outside an episode

    def observe_frame(self, frame: Frame, config: EnvConfig | None = None) -> np.ndarray:
        """Return the flat observation (..., size) of a frame or a batch, without an env.

        This works only for problems with independent frames. The features that the problem's own
        `observe` fills are included only if `config` is given.
        """
        if not self.independent_frames:
            raise ValueError(
                f"An observation of the {self.name} problem contains more than its frame does, so "
                "it cannot be computed from a frame. Use the observation that the env returns."
            )
        batch = frame.shape[: -len(self.axes)]
        frames = frame.take(np.arange(math.prod(batch)), len(self.axes))
        block = self._block_of(frames)
        block.observations = self._first_observations(block.program, block.shape)
        seen = self.observe(config, block, 0, {}) if config else block.observations[0]
        fields, columns = arrays_of(block.frames(0, slice(None), {})), unfilled(self.features, seen)
        return filled_from(fields, frames.shape, self.features, columns, seen).reshape(*batch, -1)

    def try_on(self, config: EnvConfig, frames: Frame, actions: np.ndarray) -> Step:
        """Evaluate several candidate actions on each of n independent frames, by calling `judge`.

        `actions` has the shape (n, candidates, K). The returned `Step` has n * candidates rows, in
        which the candidates of one frame are next to each other.
        """
        count, candidates, users = actions.shape
        flat: np.ndarray = np.array(actions, config.action.dtype, order="C").reshape(-1, users)
        return self.judge(
            config, self._block_of(frames), np.arange(count).repeat(candidates), {}, flat
        )

    def _block_of(self, frames: Frame) -> Block:
        """A block of one step, for `judge`, from a flat batch of frames."""
        own, fields = self.declare_fields(), self._fields_of(frames)
        program = (
            self.program_of(frames) if self.has_program else NO_PROGRAM.under(server_of(frames))
        )
        shape, per_frame = (1, *frames.shape), self.per_frame_fields
        return Block(fields, program, np.empty(0), shape, own, per_frame, frames._config)

    def allocate(self, frame: Frame, schedule: ArrayLike) -> Allocation:
        """Return the `Allocation` that results from an action on a frame, as `judge` computes it.

        Any part that `judge` does not give, such as the bits, is NaN. The keywords have the values
        of the env that drew the frame, or else those of the problem's first env id. If the
        problem's own `judge` calls this, it returns the allocation of the linear program.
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
        """The result of the env's own step, if the env played this action on this frame.

        A picture then shows exactly what the env computed.
        """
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
        """The setting of the first env id. It draws no frames, so its scenario need not fit."""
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

    You must declare `name`, `env_ids`, `features` and `objective`, and write `judge`, which
    computes the result of an action. Everything else has a default. For a variant of a built-in
    problem, subclass that problem. docs/new-problem.md has examples.

    Below, K is the number of users and M the number of servers. A *frame* contains the numbers of
    one step, such as link rates, and each of them is a *field*. A *keyword* is an argument of
    `gym.make`. The *linear program* is the resource allocation of docs/model.md. Only a problem
    that defines `program` and `solve` has one.

    Attributes:
        name: the problem's name.
        env_ids: its Gymnasium ids, each with its keywords, as in {"Mine-v0": {"num_users": 6}}.
        own_fields: a `Field` for each quantity of your own that is drawn for a frame.
        features: a `Feature` for each number that the agent observes about a user.
        action: `YesOrNo()`, `Choices(n)`, `Servers()` or `Shares()`. The default is `YesOrNo()`, or
            `Servers()` if `axes` contains "num_servers".
        objective: a `Metric` named "objective", with its unit and whether higher is better.
        metrics: the columns of a table of results. A metric that has the name of a detail of
            `Step.of` is the mean of that detail.
        keywords: a `Keyword` for each further setting, which `judge` reads as `config[name]`.
        carried: the names of the state variables, which are fields with one number per user. They
            start at 0, and `judge` returns their values for the next frame.
        fields: the names of the scenario's fields that the frames contain, such as "uplink_rate". A
            name that is a keyword takes that keyword's value, as one number per frame.
        kept_for_episode: the names in `fields` that are by default drawn once per episode.
        summary: one line about the problem, which `mec-gym list` shows.
        quantity: the objective in words, such as "weighted rate", for titles and captions.
        bibtex: the BibTeX entries of the publications that it comes from, for mec-gym.bib.
        refused: keywords of other problems that this one refuses, each with the reason to show.
        axes: the keywords that give the lengths of the observation's axes, such as ("num_users",
            "num_servers"). The axis of the features comes after these.
        has_masks: whether the problem has action masks, so that `allowed` may forbid a choice.
        supports_sharing: whether it takes the server model's keywords, `sharing` and `max_vms`. A
            subclass of a built-in problem with VMs does, unless it defines its own `solve` and does
            not set this.
        trade_off: the names of a keyword and of two `metrics`, if that keyword trades one metric
            against the other. Reports then plot the two against each other.
        has_infeasible_frames: whether a frame may have no feasible action. The first such frame
            causes a warning, with the text from `infeasible_frame_notice`.
        attribute_names: the names of the further env attributes that `attributes` returns.
        per_env: the names in `attribute_names` whose values differ between a vector env's envs.
        further_reset_options: the options of `reset` that `fields_from_options` reads.
        info_columns: the entries of `info` that come from `Step.outcomes`, each as a tuple of its
            name, its column and its type.
        why_no_fairness: the reason why fairness cannot be measured. It is empty if the detail
            `bits` of a step contains the bits that each user gets.
        cdf_metric: the `Metric` that the plot "cdf" shows, if that is not each frame's objective.
            `cdf_values` gives its samples.
        trail: how many of the latest steps are passed to `picture`.
        planes: the names of the features that show the linear program's per-user coefficients, in
            the order of the first axis of `Program.terms`.
        shared_planes: the names of the two features that show its per-frame coefficients, by
            default the degradation and the deadline.
        solved_action: the kind of action that `solve` takes. The default is `YesOrNo()`.
        is_linear: False if `program` and `solve` define another optimisation problem than the
            paper's linear program, with other fields.
        rivals: the problem's baselines and its reference. `register_problem` sets this.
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
        cls.has_own_judge = not is_program_judge(judge)
        if cls.has_own_judge and not is_inherited and inspect.isfunction(judge):
            cls.judge = with_checks(judge)  # type: ignore[method-assign]

    @classmethod
    def _replace_inherited_members(cls) -> None:
        """Let a new `action` replace an inherited `choices`.

        A new `objective` likewise replaces the inherited one in `metrics`.
        """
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
        """Compute the results of n actions, and return them as `Step.of(objective, ...)`.

        This is the problem's reward and transition function, and all results come from it. It must
        have no side effects and draw no random numbers, because agents and searches call it to
        evaluate candidate actions, and a large vector env calls it from several threads. Declare a
        `Field` for anything that is random. By default it solves the linear program.

        Args:
            config: the env's setting. `config["name"]` is the value of a keyword.
            block, rows: the frames that were drawn in advance, and the row of each action's frame
                among them. `block.frames_at(rows, state)` gives the n frames, of shape (n, K).
            state: the current value of each field in `carried`, of shape (n, K).
            actions: an array of shape (n, K), of the kind that `action` describes.
        """
        bits, outcomes = self.solve(block.program, rows, actions)
        return Step(outcomes, {"bits": bits}, state)

    def observe(self, config: EnvConfig, block: Block, step: int, state: State) -> np.ndarray:
        """Return the flat observations (envs, size) at a step of the block.

        The result may be the block's own array, and not a copy. A feature that is left at NaN is
        filled afterwards from the frame's field of the same name.
        """
        return block.observations[step]

    def allowed(self, users: np.ndarray) -> np.ndarray:
        """Return the action masks (..., K, choices), which are True where a choice is allowed.

        `users` is the observations, with the shape `(..., *observation_shape)`. If you override
        this, also set `has_masks = True`.
        """
        return np.ones((*users.shape[:-1], 2), np.bool_)

    def posed_with(self, values: Mapping[str, Any]) -> Problem:
        """Validate the keywords together, and return the problem that the env should simulate.

        `values` contains the value of every keyword. Override this to raise a ValueError for values
        that are incompatible. The result is normally the problem itself. With the keyword
        `utility`, it is the problem of maximising that function.
        """
        return self

    def main_metric(self, config: EnvConfig) -> Metric:
        """Return the metric that policies are ranked by. The default is the score."""
        return SCORE

    def record(self, config: EnvConfig, frames: Frame | None, step: Step) -> dict[str, np.ndarray]:
        """Return the values of a step that `measure` will need, each with one number per env.

        `frames` contains the step's frames. It is None if the problem has independent frames.
        """
        usual = {
            "objective": step.objective,
            "feasible": step.outcomes[:, FEASIBLE] > 0,
            "frame_feasible": step.outcomes[:, FRAME_FEASIBLE] > 0,
        }
        return self._with_details(usual, step)

    def picture(self, config: EnvConfig, decisions: Sequence[Decision]) -> Picture:
        """Return the picture that `render()` shows, given the latest `trail` steps.

        By default it is a timeline of the allocation, or a table of the users if there is none.
        """
        last, step = decisions[-1], decisions[-1].step
        has_bits = step is None or (step.has_allocation and "bits" in step.details)
        if isinstance(config.action, type(self.solved_action)) and has_bits:
            return self.timeline(last.frame, last.action)
        return self._user_table(last)

    @property
    def base(self) -> Problem:
        """The problem that provides the frames and the observation.

        This is the problem itself, unless the keyword `utility` has replaced its objective.
        """
        return self


class UnknownKeywordError(ValueError, TypeError):
    """An env was given a keyword that it does not take.

    It is also a TypeError, because TorchRL tries some keywords and recovers only from that type.
    """


@dataclass(frozen=True)
class EnvConfig:
    """One setting of a problem, with everything that determines what an env simulates.

    Index it to get the value of any keyword, as in `config["load"]`.

    Attributes:
        problem: the `Problem`.
        scenario: the loaded scenario, with the numbers that keywords have replaced.
        num_users, episode_length: the values of those two keywords.
        given: the keywords that the env id or the user set, as they were passed.
        values: the value of each of the problem's keywords, and of the scenario's numbers that were
            given. The value of a keyword that the scenario draws at random is a distribution.
        env_id: the env id that this setting came from, or None.
        keywords: the keywords in `given` that were set on top of the env id's own. Results and runs
            store them together with the id.
        loaded: the scenario before any keyword changed its numbers.
        server: the server model, which combines the keywords `sharing` and `max_vms`.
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
        """The entries of `values`, together with the scenario's other numbers."""
        numbers = {name: number_of(self.scenario, name) for name in SCENARIO_NUMBERS}
        return {name: x for name, x in numbers.items() if x is not None} | {**self.values}

    def to_store(self, keywords: Mapping[str, Any]) -> dict[str, Any]:
        """Return the `keywords` that led to this config, in a form that rebuilds it in one call.

        The path of a file of speeds is replaced by its `Speeds`, and a `degradation` that has no
        effect is left out.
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
        """The number of discrete choices that one user has, or None if its action is continuous."""
        return self.action.choices

    @property
    def is_yes_or_no(self) -> bool:
        """Whether an action is a schedule, the set of users who get a VM on the one server."""
        return isinstance(self.action, YesOrNo)

    @property
    def picks_server(self) -> bool:
        """Whether each user chooses a server, with 0 for no server and 1 to M for the servers."""
        return isinstance(self.action, Servers)

    @cached_property
    def why_not_enumerated(self) -> str:
        """Why exhaustive search on each frame cannot give the optimum, or "" if it can."""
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
        """The size of a frame, which is the number of users times the number of servers."""
        return math.prod(self.problem.frame_shape(self))

    @property
    def sizes(self) -> dict[str, Any]:
        """The values of the keywords that the observation and action spaces depend on, by name."""
        shaping = (key.name for key in self.problem.keywords if key.shapes_spaces)
        return {name: self[name] for name in (*self.problem.axes, *shaping)}

    def for_frame(self, frame: Frame) -> EnvConfig:
        """Return the config with the frame's numbers of users and servers, not validated again."""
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
    """Validate the keywords, and build the problem's setting from them.

    Keywords override the scenario, and the scenario overrides the problem's defaults. Every setting
    is built here, so this is where a likely mistake in a unit gets its warning. If `changed` is
    given, only the keywords that it names are checked for such mistakes.
    """
    check_takes(problem, keywords)
    declared, settable = problem.keyword_named, problem.settable
    given = {name: value for name, value in keywords.items() if value is not None}
    if is_new_scenario := scenario is None:
        scenario = load_scenario(
            given.get("scenario", declared["scenario"].default), problem.field_named.values()
        )
    if undeclared := own_values_of(scenario).keys() - problem.field_named.keys():
        name = next(iter(undeclared))
        raise ValueError(
            f"The scenario sets {name}, which is not a field of the {problem.name} problem"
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
    simulated = problem.posed_with(values)
    numbers = {name: values[name] for name in given if name not in declared}
    drawn = with_numbers(scenario, numbers, simulated.frame_fields)
    sizes = values["num_users"], values["episode_length"]
    config = EnvConfig(simulated, drawn, *sizes, given, values, loaded=scenario, server=server)
    simulated.new_stream(config)  # refuses a scenario that does not fit
    for name in new:
        settable[name].check_units(given[name])
    if is_new_scenario:
        check_units(scenario, [n for n in given if n in numbers or declared[n].in_scenario])
    if "transmit_power" in problem.fields and (is_new_scenario or "transmit_power" in new):
        check_transmit_power(drawn)
    return config


def _server_model(problem: Problem, scenario: Any, values: Mapping[str, Any]) -> ServerModel:
    """Build the server model from `sharing` and `max_vms`, as far as the problem takes them."""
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
    """Raise, with the reason, if one of `names` is not a keyword of the problem."""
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
