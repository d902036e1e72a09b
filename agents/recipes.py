"""The agents, and the defaults that suit each problem, as two tables that need no torch."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

from ..model.program import HIGH, VALUE
from ..problems import (
    Delay,
    DelayBinary,
    Energy,
    EnergyBinary,
    EnvConfig,
    Harvest,
    Network,
    Problem,
    Queue,
    Tasks,
)

USUAL_LINKS = 10  # the number of users times servers that the recipes are written for


@dataclass(frozen=True)
class Recipe:
    """One way to train an agent: a learner and its default hyperparameters.

    Attributes:
        learner: the learner's "module:Class" in `learners/`. It is imported when training starts.
        steps: the default length of training.
        tuning: the default of each hyperparameter that has an effect. Other names are refused.
        fixed: hyperparameters that the user cannot change.
    """

    learner: str
    steps: int
    tuning: Mapping[str, Any]
    fixed: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Agent:
    """An agent that `--agent` can select, with its recipes.

    Attributes:
        summary: its line in `mec-gym list` and in the help.
        is_set: whether its network is shared by all users, and so runs at any number of them.
        plain, residual: the recipes for independent frames (a contextual bandit). The tuning's
            `network` selects one.
        plain_shares, residual_shares: the recipes used instead where users pick offloading ratios.
        sequential: the recipe for problems whose frames are not independent. An agent without one
            cannot learn those.
        planning: the recipe used instead of `sequential` where the problem has a `view`, unless
            `sampled_actions` is 0.
        modes: the ways in which it is scored, each as the suffix that it adds to the agent's name.
    """

    summary: str
    is_set: bool
    plain: Recipe
    residual: Recipe | None = None
    plain_shares: Recipe | None = None
    residual_shares: Recipe | None = None
    sequential: Recipe | None = None
    planning: Recipe | None = None
    modes: tuple[str, ...] = ("",)

    def for_single_frames(self, config: EnvConfig, network: str = "plain") -> Recipe:
        """The recipe for independent frames with this `network`, or else the plain one."""
        plain, residual = self.plain, self.residual
        if config.choices is None:
            plain, residual = self.plain_shares or plain, self.residual_shares
        return residual if residual and network == "residual" else plain


_SET = {"hidden": (64,) * 3, "learning_rate": 3e-3, "streams": 256, "logit_penalty": 1e-3}
_MLP = {"hidden": (128, 128), "learning_rate": 2e-3, "streams": 256}
_PLAIN = {"network": "plain", "scale_free": False}
_RESIDUAL = {"network": "residual", "scale_free": False, "hidden": (64,) * 4}
_PPO = {"samples": 8, "rollout_steps": 8, "minibatches": 8, "epochs": 1, "entropy_bonus": 0.0}
_FUTURE = {"discount": 0.97, "gae_lambda": 0.6}
_SEQUENCES = {**_PPO, **_FUTURE, "streams": 128, "samples": 4, "rollout_steps": 50}
_REINFORCE = {**_SET, "samples": 32, "optimizer": "adam", "greed": 0.0}
_SHARES = {"streams": 128, "optimizer": "muon", "deviation": 0.3}
_PLAIN_SHARES = {**_PLAIN, **_SHARES}
_RESIDUAL_SHARES = {**_RESIDUAL, **_SHARES, "hidden": (64,) * 3}
# At a small standard deviation, one gradient step changes the probabilities so much that PPO clips
# all further steps.
_SHARES_PPO = {**_PPO, "samples": 16, "rollout_steps": 1, "minibatches": 1}

AGENT_NAMED = {
    "set-ppo": Agent(
        "PPO with one network shared by all users, so it runs at any number. The default.",
        is_set=True,
        plain=Recipe("ppo:Ppo", 6_000_000, {**_SET, **_PPO, **_PLAIN}),
        residual=Recipe("ppo:Ppo", 6_000_000, {**_SET, **_PPO, **_RESIDUAL, "learning_rate": 1e-3}),
        plain_shares=Recipe("ppo:Ppo", 8_000_000, {**_SET, **_SHARES_PPO, **_PLAIN_SHARES}),
        residual_shares=Recipe("ppo:Ppo", 2_400_000, {**_SET, **_SHARES_PPO, **_RESIDUAL_SHARES}),
        sequential=Recipe(
            "ppo:Ppo", 5_120_000, {**_SET, **_SEQUENCES, "minibatches": 100, "tries": 0}
        ),
        planning=Recipe(
            "planner:Planner",
            3_000,  # batches. Larger envs and ranges get up to three times that.
            {
                **_FUTURE,
                "hidden": (32,) * 5,
                "learning_rate": 8e-3,
                "optimizer": "muon",
                "streams": 1536,  # divided by `env_size`
                "tries": 12,
                "rollout_steps": 8,
                "epochs": 1,
                "entropy_bonus": 0.2,
                "logit_penalty": 1e-3,
            },
        ),
    ),
    "ppo": Agent(
        "PPO with a plain network, for one number of users.",
        is_set=False,
        plain=Recipe(
            "ppo:Ppo",
            6_000_000,
            {**_MLP, **_PPO, "samples": 4, "rollout_steps": 16, "entropy_bonus": 0.01},
        ),
        sequential=Recipe(
            "ppo:Ppo",
            10_000_000,
            {**_MLP, **_SEQUENCES, "learning_rate": 1e-3, "minibatches": 25, "epochs": 2}
            | {"discount": 0.95, "gae_lambda": 0.7},
        ),
    ),
    "reinforce": Agent(
        "Samples many actions per frame, at any number of users. Not for queue, network or tasks.",
        is_set=True,
        plain=Recipe("reinforce:Reinforce", 1_600_000, {**_REINFORCE, **_PLAIN}),
        residual=Recipe(
            "reinforce:Reinforce",
            400_000,
            {**_REINFORCE, **_RESIDUAL, "streams": 160, "optimizer": "muon", "greed": 4.0},
        ),
        plain_shares=Recipe("reinforce:Reinforce", 1_600_000, {**_REINFORCE, **_PLAIN_SHARES}),
        residual_shares=Recipe("reinforce:Reinforce", 400_000, {**_REINFORCE, **_RESIDUAL_SHARES}),
    ),
    "droo": Agent(
        "Imitates the best of its own candidates (Huang et al., 2020). Not for queue, network or "
        "tasks.",
        is_set=False,
        plain=Recipe(
            "droo:Droo",
            300_000,
            {"hidden": (120, 80), "learning_rate": 0.01, "weight_decay": 0.0},
            {"streams": 10},
        ),
        modes=("", " (best of candidates)"),
    ),
}
AGENTS = tuple(AGENT_NAMED)
SET_AGENTS = tuple(name for name in AGENTS if AGENT_NAMED[name].is_set)

# A view selects a planning network and its input features. Runs store these names. "backlogs" is
# for queues, "drafts" for iterative refinement of placements, and "forecasts" for tasks. Only
# stored runs have "placements", which places users without refinement.
ViewName = Literal["backlogs", "drafts", "forecasts", "placements"]
# The defaults that each view changes in the planning recipe's tuning.
VIEW_TUNING: dict[ViewName | None, Mapping[str, Any]] = {
    "drafts": {"discount": 0.99, "gae_lambda": 0.85, "entropy_bonus": 1.0},
    "forecasts": {
        "hidden": (64, 64),
        "learning_rate": 2e-3,
        "streams": 600,
        "tries": 2,
        "discount": 1.0,
        "gae_lambda": 0.97,
        "entropy_bonus": 0.008,
        "logit_penalty": 1e-4,
    },
    "placements": {"discount": 0.95, "entropy_bonus": 0.15},
}


@dataclass(frozen=True)
class Suited:
    """The problem-specific inputs and defaults that the networks and learners use.

    Attributes:
        floors: whether some users must offload a minimum of bits, which limits a schedule's size.
        local_times: whether the users' local computing times are used instead of a deadline. This
            needs all of the problem's features.
        whole_tasks: whether a scheduled user offloads its whole task. This needs all features too.
        view: the planning network's view. It needs exactly the problem's features, and no others.
        per_user: whether the planning learner's work grows with the users, and not with the links.
        tuning: hyperparameters that replace an agent's defaults, by the agent's name. They do not
            apply to the planning recipe.
    """

    floors: bool = False
    local_times: bool = False
    whole_tasks: bool = False
    view: ViewName | None = None
    per_user: bool = False
    tuning: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)


# Plain PPO's defaults on tasks, as for a subclass with other features. A choice shows its cost
# within a few slots, so the horizon is short. With fewer minibatches, some seeds never learn to
# offload.
_TASKS_PPO = {
    "hidden": (32, 32),
    "learning_rate": 0.01,
    "discount": 0.8,
    "gae_lambda": 0.9,
    "streams": 100,
    "samples": 8,
    "rollout_steps": 22,
    "minibatches": 11,
    "logit_penalty": 3e-3,
}
# A problem takes the row of its nearest base class.
SUITED: dict[type, Suited] = {
    Problem: Suited(),
    Energy: Suited(floors=True),
    Delay: Suited(local_times=True),
    EnergyBinary: Suited(floors=True, whole_tasks=True),
    DelayBinary: Suited(local_times=True, whole_tasks=True),
    Harvest: Suited(tuning={"droo": {"weight_decay": 1e-4}}),  # as in its authors' code
    Queue: Suited(view="backlogs"),
    Network: Suited(view="drafts"),
    Tasks: Suited(view="forecasts", per_user=True, tuning={"set-ppo": _TASKS_PPO}),
}
# The features that `DeadlineTerms` reads, and the further ones that it needs for `floors`.
TERMS = frozenset(["airtime", "service_rate", "degradation", "deadline"])
FLOORS = frozenset(["least_bits", "must_offload", "saves_energy"])


class Inputs(BaseModel):
    """Which derived inputs a run's network computes from the features, before any learned layer.

    Attributes:
        value: the feature that gives the value of one offloaded bit. None if the observation lacks
            the terms of the linear program.
        supply: the feature that says how many bits a user can offload at most.
        floors, local_times, whole_tasks, view: as in `Suited`.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    value: str | None = None
    supply: str | None = None
    floors: bool = False
    local_times: bool = False
    whole_tasks: bool = False
    view: ViewName | None = None


def _base_of(problem: Problem) -> type[Problem]:
    return next(base for base in type(problem.base).__mro__ if base in SUITED)


def suited_recipe(agent: str, recipe: Recipe, config: EnvConfig) -> Recipe:
    """One of the agent's recipes, with the defaults that suit the env's problem."""
    suited = SUITED[_base_of(config.problem)].tuning.get(agent, {})
    return replace(recipe, tuning={name: suited.get(name, x) for name, x in recipe.tuning.items()})


def env_size(config: EnvConfig) -> int:
    """The number of an env's users or links, whichever the planning learner's work grows with."""
    return config.num_users if SUITED[_base_of(config.problem)].per_user else config.links


def fits_residual_network(config: EnvConfig) -> bool:
    """Whether a user's action is one number: a yes or a no, or an offloading ratio."""
    return config.is_yes_or_no or (config.choices is None and len(config.problem.axes) == 1)


def inputs_for(config: EnvConfig) -> Inputs:
    """The derived inputs that suit the env's problem, as far as its features and actions allow."""
    problem, base = config.problem.base, _base_of(config.problem)
    suited, logarithmic = SUITED[base], {name for name, scale in problem.features if scale}
    planes = {plane: name for plane, name in enumerate(problem.planes) if name in logarithmic}
    plans = (
        suited.view is not None
        and {*map(problem.column_of, base.features)} == {*range(len(problem.features))}
        and (config.is_yes_or_no or config.picks_server)
        and problem.axes == base.axes
        and problem.has_masks == base.has_masks
    )
    has_all_features = None not in map(problem.column_of, getattr(base, "features", ()))
    local_times = suited.local_times and has_all_features
    has_terms = fits_residual_network(config) and (local_times or logarithmic >= TERMS)
    return Inputs(
        value=planes.get(VALUE) if has_terms else None,
        supply=planes.get(HIGH),
        floors=suited.floors and FLOORS.issubset(problem.feature_names),
        local_times=local_times,
        whole_tasks=suited.whole_tasks and has_all_features,
        view=suited.view if plans else None,
    )
