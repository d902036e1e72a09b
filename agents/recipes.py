"""Every agent, and what suits each problem: two tables of data, which need no torch."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

from ..model.program import HIGH, VALUE
from ..problems import Energy, EnvConfig, Network, Problem, Queue
from .tuning import Tuning

USUAL_LINKS = 10  # users, times servers. The recipes are for this many.


@dataclass(frozen=True)
class Recipe:
    """One way to train.

    Attributes:
        learner: its class within `learners/`, which is imported when training starts.
        tunable: the names of the tuning that have an effect. Others are refused.
        steps, tuning: the defaults.
    """

    learner: str
    tunable: tuple[str, ...]
    steps: int
    tuning: Tuning


@dataclass(frozen=True)
class Agent:
    """A value of `--agent`.

    Attributes:
        summary: its line in `mec-gym list` and in the help.
        is_set: whether its network is shared by all users, and so runs at any number of them.
        plain, residual: for frames that stand alone, by the tuning's `network`.
        sequential: for any other problem. Without one, it learns only whom to schedule in a frame.
        planning: in its place where the problem has a `view`, unless `tries` is 0.
        has_candidates: whether it is scored a second time, as the best of its candidates.
    """

    summary: str
    is_set: bool
    plain: Recipe
    residual: Recipe | None = None
    sequential: Recipe | None = None
    planning: Recipe | None = None
    has_candidates: bool = False


def _changed(recipe: Recipe, steps: int, tunable: tuple[str, ...] = (), **tuning: Any) -> Recipe:
    changed = recipe.tuning.model_copy(update=tuning)
    return replace(recipe, tunable=tunable or recipe.tunable, steps=steps, tuning=changed)


_BASIC = ("hidden", "learning_rate")
_ROLLOUT = (*_BASIC, "streams", "rollout_steps", "epochs", "entropy_bonus")
_SB3 = (*_ROLLOUT, "samples", "minibatches")
_FUTURE = ("discount", "gae_lambda")
_SET = ("logit_penalty", "network", "scale_free")
_SET_TUNING = Tuning(hidden=(64, 64, 64), learning_rate=3e-3, streams=256, logit_penalty=1e-3)
_RESIDUAL: dict[str, Any] = {"network": "residual", "hidden": (64, 64, 64, 64)}
_SEQUENCES: dict[str, Any] = {"streams": 128, "samples": 4, "rollout_steps": 50}

_SET_PPO = Recipe(
    "ppo:Ppo",
    _SB3 + _SET,
    6_000_000,
    _SET_TUNING.model_copy(update={"samples": 8, "rollout_steps": 8, "minibatches": 8}),
)
_PPO = Recipe(
    "ppo:Ppo",
    _SB3,
    6_000_000,
    Tuning(
        hidden=(128, 128),
        learning_rate=2e-3,
        streams=256,
        samples=4,
        rollout_steps=16,
        minibatches=8,
        entropy_bonus=0.01,
    ),
)
_REINFORCE = Recipe(
    "reinforce:Reinforce",
    (*_BASIC, "streams", "samples", *_SET, "optimizer", "greed"),
    1_600_000,
    _SET_TUNING.model_copy(update={"samples": 32}),
)
AGENT_NAMED = {
    "set-ppo": Agent(
        "PPO with one network shared by all users, so it runs at any number. The default.",
        is_set=True,
        plain=_SET_PPO,
        residual=_changed(_SET_PPO, 6_000_000, **_RESIDUAL, learning_rate=1e-3),
        sequential=_changed(
            _SET_PPO,
            5_120_000,
            (*_SB3, *_FUTURE, "logit_penalty", "tries"),
            **_SEQUENCES,
            minibatches=100,
            discount=0.97,
            gae_lambda=0.6,
        ),
        planning=Recipe(
            "planner:Planner",
            (*_ROLLOUT, *_FUTURE, "logit_penalty", "tries", "optimizer"),
            3_000,  # batches, at up to 24 links. Larger envs and ranges get up to three times that.
            Tuning(
                hidden=(32,) * 5,
                learning_rate=8e-3,
                optimizer="muon",
                streams=1536,  # times links
                tries=12,
                rollout_steps=8,
                discount=0.97,
                gae_lambda=0.6,
                entropy_bonus=0.2,
                logit_penalty=1e-3,
            ),
        ),
    ),
    "ppo": Agent(
        "PPO with a plain network, for one number of users.",
        is_set=False,
        plain=_PPO,
        sequential=_changed(
            _PPO,
            10_000_000,
            _SB3 + _FUTURE,
            **_SEQUENCES,
            learning_rate=1e-3,
            minibatches=25,
            epochs=2,
            discount=0.95,
            gae_lambda=0.7,
            entropy_bonus=0.0,
        ),
    ),
    "reinforce": Agent(
        "Tries many schedules per frame, at any number of users. For rate and energy.",
        is_set=True,
        plain=_REINFORCE,
        residual=_changed(
            _REINFORCE, 400_000, **_RESIDUAL, streams=160, optimizer="muon", greed=4.0
        ),
    ),
    "droo": Agent(
        "Imitates the best of its own candidates (Huang et al., 2020). For rate and energy.",
        is_set=False,
        plain=Recipe(
            "droo:Droo", _BASIC, 300_000, Tuning(hidden=(120, 80), learning_rate=0.01, streams=10)
        ),
        has_candidates=True,
    ),
}
AGENTS = tuple(AGENT_NAMED)
SET_AGENTS = tuple(name for name in AGENTS if AGENT_NAMED[name].is_set)

ViewName = Literal["backlogs", "placements"]


@dataclass(frozen=True)
class Suited:
    """What a problem gets beyond the generic networks and learners.

    Attributes:
        floors: whether some users must offload, which caps a schedule's size.
        view: the planning network's, which reads all of the problem's features and no other.
        planning: its changes to the planning recipe's tuning.
    """

    floors: bool = False
    view: ViewName | None = None
    planning: Mapping[str, Any] = field(default_factory=dict)


# A problem takes the row of its nearest base class.
SUITED: dict[type, Suited] = {
    Problem: Suited(),
    Energy: Suited(floors=True),
    Queue: Suited(view="backlogs"),
    Network: Suited(view="placements", planning={"discount": 0.95, "entropy_bonus": 0.15}),
}
TERMS = frozenset(["airtime", "service_rate", "degradation", "deadline"])  # that `Terms` reads
FLOORS = frozenset(["least_bits", "must_offload", "saves_energy"])  # and for its floors


class Inputs(BaseModel):
    """What a run's network may work out from the features, before any learned layer.

    Attributes:
        value: the feature that says what a bit is worth. None if the program's terms are not seen.
        supply: the one that says how many bits a user can offload at most.
        floors, view: as in `Suited`.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    value: str | None = None
    supply: str | None = None
    floors: bool = False
    view: ViewName | None = None


def _base_of(problem: Problem) -> type[Problem]:
    return next(base for base in type(problem.base).__mro__ if base in SUITED)


def inputs_for(config: EnvConfig) -> Inputs:
    """What suits the env's problem, less whatever its features or its actions do not allow."""
    problem, base = config.problem.base, _base_of(config.problem)
    suited, logarithmic = SUITED[base], {name for name, scale in problem.features if scale}
    planes = {plane: name for plane, name in enumerate(problem.planes) if name in logarithmic}
    plans = (
        suited.view is not None
        and {*map(problem.column_of, base.features)} == {*range(len(problem.features))}
        and (config.is_yes_or_no or config.picks_server)
        and problem.axes == base.axes
        and not problem.has_masks
    )
    return Inputs(
        value=planes.get(VALUE) if config.is_yes_or_no and logarithmic >= TERMS else None,
        supply=planes.get(HIGH),
        floors=suited.floors and FLOORS.issubset(problem.feature_names),
        view=suited.view if plans else None,
    )


def planning_changes(config: EnvConfig) -> Mapping[str, Any]:
    """The problem's own defaults for the planning recipe."""
    return SUITED[_base_of(config.problem)].planning
