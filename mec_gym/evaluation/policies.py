"""Turn whatever users call a policy into one form."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from gymnasium import spaces

from .. import baselines
from ..envs.config import EnvConfig
from ..envs.observation import FEATURES, allowed_actions
from ..envs.wrappers import discrete_masks, schedules_of_numbers, schedules_of_scores
from ..model.checks import unknown

_EITHER = ("offload_all", "random_schedule")
# What a comparison shows unless told otherwise.
USUAL_BASELINES = {
    "rate": (
        *("optimal_rate", "dinkelbach", "lp_relaxation", "greedy_rate"),
        *("best_prefix_by_transmission", "best_prefix_by_service", *_EITHER),
    ),
    "energy": ("optimal_energy", "greedy_energy", *_EITHER),
    "queue": ("optimal_queue", "max_weight", "offload_backlogged", *_EITHER),
}
_OTHER_BASELINES = {
    "rate": ("homogeneous_users", "homogeneous_transmission", "no_interference", "exhaustive_rate"),
    "energy": ("milp_energy", "exhaustive_energy"),
    "queue": ("exhaustive_queue",),
}
BASELINES = {name: USUAL_BASELINES[name] + others for name, others in _OTHER_BASELINES.items()}
# Above these sizes the two take minutes, to find the same schedules as optimal_rate.
_USUAL_UP_TO = {"lp_relaxation": 12, "dinkelbach": 100}


@dataclass(frozen=True)
class Policy:
    name: str
    decide: Callable[[Any], Any]
    takes: str = "observation"  # or "frame"
    batched: bool = False  # whether `decide` also takes many at once
    start_episodes: Callable[[], None] = lambda: None


def usual_baselines(config: EnvConfig) -> list[str]:
    names = USUAL_BASELINES[config.objective]
    return [name for name in names if config.num_users <= _USUAL_UP_TO.get(name, np.inf)]


def baseline_name(name: str, objective: str) -> str:
    """The function's name, from itself or a short form such as "greedy"."""
    short = {"all": "offload_all", "random": "random_schedule"}
    key = name.lower().replace("-", "_")
    for candidate in (key, f"{key}_{objective}", short.get(key)):
        if candidate in BASELINES[objective]:
            return candidate
    raise unknown(f"{objective} baseline", name, BASELINES[objective])


def check_takes(takes: str) -> None:
    if takes not in ("observation", "frame"):
        raise unknown("value of takes", takes, ["observation", "frame"])


def as_policy(policy: Any, config: EnvConfig, seed: int, takes: str = "observation") -> Policy:
    check_takes(takes)
    if isinstance(policy, Policy):
        return policy
    name = getattr(policy, "__name__", type(policy).__name__)
    if isinstance(policy, str) or policy is getattr(baselines, name, None):
        name = baseline_name(policy if isinstance(policy, str) else name, config.objective)
        function = getattr(baselines, name)
        if function is baselines.random_schedule:
            function = partial(function, seed=np.random.default_rng(seed))
        return Policy(name, function, "frame", batched=True)
    if hasattr(policy, "as_policy"):  # a saved run
        return policy.as_policy(config)
    if hasattr(policy, "predict") and hasattr(policy, "action_space"):
        model = _SB3Model(policy, config)
        return Policy(name, model, batched=True, start_episodes=model.forget)
    if not callable(policy):
        raise ValueError(
            f"policy must be a callable, an SB3 model or a baseline's name, got {policy!r}"
        )
    return Policy(name, policy, takes)


class _SB3Model:
    """A model trained on the env or through any of its wrappers, acting deterministically."""

    def __init__(self, model: Any, config: EnvConfig) -> None:
        self._model, self._config, self._state = model, config, None
        size = config.num_users * len(FEATURES[config.objective])
        if np.prod(model.observation_space.shape) != size:
            raise ValueError(
                f"The {type(model).__name__} model takes observations of shape "
                f"{model.observation_space.shape}, but this {config.objective} env with "
                f"{config.num_users} users gives {size} values"
            )

    def forget(self) -> None:
        self._state = None

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        model, batch = self._model, np.atleast_2d(observation)
        discrete = isinstance(model.action_space, spaces.Discrete)
        options = {}
        if "action_masks" in model.predict.__code__.co_varnames:
            masks = allowed_actions(self._config.objective, batch).reshape(len(batch), -1)
            options["action_masks"] = discrete_masks(masks) if discrete else masks
        shaped = batch.reshape(len(batch), *model.observation_space.shape)
        actions, self._state = model.predict(shaped, self._state, deterministic=True, **options)
        if discrete:
            actions = schedules_of_numbers(actions, self._config.num_users)
        elif isinstance(model.action_space, spaces.Box):
            actions = schedules_of_scores(actions)
        return actions if observation.ndim == 2 else actions[0]
