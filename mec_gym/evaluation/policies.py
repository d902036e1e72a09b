"""Turn whatever users call a policy into one form."""

import pkgutil
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
from gymnasium import spaces

from .. import baselines
from ..baselines.catalogue import Baseline, rivals_of
from ..envs.simulation import Simulation
from ..model.allocation import schedules_of_numbers
from ..model.checks import quantity, unknown, whole_number
from ..problems import EnvConfig
from .callables import EachUser, Through, as_array, parameters_of
from .interface import Interface
from .sb3_model import SB3Model, is_sb3_model

# Seconds for a search, None for no limit, or "auto" for the reference's own default.
TimeLimit = float | None | Literal["auto"]

TAKES = ("observation", "frame", "user")
# Named by path, since they need PyTorch and a layer above this one. Each is called with the config.
_SHIPPED = {"pretrained": "mec_gym.agents:pretrained"}
_PLAIN = Interface()


@dataclass(frozen=True)
class Policy:
    """A policy as the evaluator plays it.

    Attributes:
        decide: from what it `takes`, an observation or a frame, to an action.
        batched: whether `decide` also takes many at once.
        start_episodes: called before each episode, or each batch of them.
        wants_masks: whether `decide` is given the env's `action_masks` too.
        is_reference: whether it is the env's reference, whose actions are found once anyway.
    """

    name: str
    decide: Callable[..., Any]
    takes: str = "observation"
    batched: bool = False
    start_episodes: Callable[[], Any] = lambda: None
    wants_masks: bool = False
    is_reference: bool = False

    def act(self, simulation: Simulation, batched: bool) -> tuple[np.ndarray, float]:
        """The checked actions (envs, K), and the seconds that deciding took."""
        config, envs = simulation.config, slice(None) if batched else 0
        if self.takes == "frame":
            seen: Any = simulation.frames(envs)
        else:
            seen = simulation.observations[envs].copy()
        masks = {"action_masks": simulation.action_masks()[envs]} if self.wants_masks else {}
        began = time.perf_counter()
        action = self.decide(seen, **masks)
        elapsed = time.perf_counter() - began
        shape = (simulation.num_envs, config.num_users)
        try:
            action = as_array(action)
            if not batched and _is_index(action):
                action = _schedule_of_index(config, action)
            checked = config.problem.checked_actions(config, action, "action", shape[not batched :])
        except ValueError as error:
            raise ValueError(f"Policy {self.name!r} returned a bad action: {error}") from None
        return checked.reshape(shape), elapsed


def _is_index(action: Any) -> bool:
    is_scalar = isinstance(action, int) or getattr(action, "ndim", None) == 0
    return is_scalar and np.asarray(action).dtype.kind in "iuO"


def _schedule_of_index(config: EnvConfig, action: Any) -> np.ndarray:
    if not isinstance(config.problem.action_space(config), spaces.MultiBinary):
        raise ValueError("it is one integer, but here each user needs a server of its own")
    if config.num_users > 62:
        raise ValueError(f"it is one integer, which cannot hold {config.num_users} users")
    number = whole_number("action", int(action), 0, 2**config.num_users - 1)
    return schedules_of_numbers(number, config.num_users)


def usual_baselines(config: EnvConfig) -> list[str]:
    """The names of the baselines that a comparison shows unless told otherwise."""
    each = rivals_of(config).baselines
    return [baseline.name for baseline in each if config.num_users <= baseline.usual_up_to]


def check_takes(takes: str) -> None:
    """Refuse an unknown value of `takes`."""
    if takes not in TAKES:
        raise unknown("value of takes", takes, TAKES)


def seconds_allowed(time_limit: TimeLimit, config: EnvConfig) -> float | None:
    """The time limit of this env's searches: checked, and None for no limit."""
    if isinstance(time_limit, str) and time_limit == "auto":
        return rivals_of(config).reference.time_limit
    return None if time_limit in (None, np.inf) else quantity("time_limit", time_limit)


def as_policy(
    policy: Any,
    config: EnvConfig,
    seed: int,
    takes: str = "observation",
    time_limit: TimeLimit = "auto",
    interface: Interface = _PLAIN,
) -> Policy:
    """Adapt a baseline or its name, "pretrained", a loaded run, an SB3 model or a callable.

    Args:
        config: the env to play on.
        seed: for the baselines that draw at random.
        takes, time_limit: as in `evaluate`.
        interface: the wrappers of the env that the user named. Our own policies need none.
    """
    check_takes(takes)
    if isinstance(policy, Policy):
        return policy
    if isinstance(policy, str) and policy.lower() in _SHIPPED:
        policy = pkgutil.resolve_name(_SHIPPED[policy.lower()])(config)
    name = getattr(policy, "__name__", type(policy).__name__)
    if isinstance(policy, str) or policy is getattr(baselines, name, None):
        named = policy if isinstance(policy, str) else name
        return _of_baseline(
            rivals_of(config).named(named, config.problem), config, seed, time_limit
        )
    if hasattr(policy, "as_policy"):  # a saved run
        return policy.as_policy(config)
    if is_sb3_model(policy):
        model = SB3Model(policy, config, interface, takes)
        return Policy(name, model, batched=True, start_episodes=model.reset, wants_masks=True)
    if not callable(policy):
        raise ValueError(
            f"policy must be a callable, an SB3 model or a baseline's name, got {policy!r}"
        )
    if takes == "user":
        users = EachUser(policy, name, config, interface)
        return Policy(name, users, start_episodes=users.reset, wants_masks=True)
    through = Through(policy, name, config, interface, shows=takes == "observation")
    wants_masks = "action_masks" in parameters_of(policy)
    return Policy(name, through, takes, start_episodes=through.reset, wants_masks=wants_masks)


def _of_baseline(baseline: Baseline, config: EnvConfig, seed: int, time_limit: TimeLimit) -> Policy:
    offered = {
        "seed": np.random.default_rng(seed),
        "time_limit": seconds_allowed(time_limit, config),
        "config": config,
    }
    wanted = {name: offered[name] for name in parameters_of(baseline.function) if name in offered}
    is_reference = baseline.name == rivals_of(config).reference.name
    decide = partial(baseline.function, **wanted)
    return Policy(baseline.name, decide, "frame", batched=True, is_reference=is_reference)
