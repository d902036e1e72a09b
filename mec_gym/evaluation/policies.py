"""A policy as it is played: which input it gets, and how its output is read as an action."""

import re
import time
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..envs.per_user import agent_names, user_observations
from ..files.modules import parameters_of
from ..model.checks import as_array, unknown, whole_number
from ..problems import EnvConfig

PRETRAINED = "pretrained"
_SHIPPED = re.compile(PRETRAINED + r"(?:[-_]v(\d{1,9}))?", re.IGNORECASE)


def is_pretrained(name: str) -> bool:
    """Whether this names the shipped policy, as "pretrained" and "pretrained-v1" do."""
    return bool(_SHIPPED.fullmatch(name))


def version_in(name: str) -> int | None:
    """The version in a name such as "pretrained-v1". None stands for the newest."""
    match = _SHIPPED.fullmatch(name)
    return int(match[1]) if match and match[1] else None


def check_takes(takes: str) -> None:
    """Raise a ValueError unless `takes` is "observation", "frame" or "user"."""
    if takes not in (known := ("observation", "frame", "user")):
        raise unknown("value of takes", takes, known)


@dataclass(frozen=True)
class Policy:
    """A policy as the evaluator plays it.

    Attributes:
        decide: the function from the input that `takes` names to an action. With "user" it gets a
            row per user and their names as `agents`, and returns an action for each.
        batched: whether `decide` also takes many frames at once.
        start_episodes: called before each episode or batch of them.
        wants_masks: whether `decide` is given the env's `action_masks` too.
        wants_observation: whether, beside a frame, it is given the bare env's `observation`.
        is_reference: whether it is the env's reference, whose actions are found once anyway.
        player: the `Player` of the wrapped env that it plays, or None for the bare env.
        normaliser: a `VecNormalize` that `decide` applies itself, or None.
        notes: what a reader of its score must know.
        weights_version: for a pretrained policy, the version of its weights.
        source: the user's function or model, or None for a policy that mec-gym provides.
        aliases: the names that stand for it besides `name`, such as "greedy".
        name_before_label: the name that a label has replaced. Empty if it has no label.
        is_baseline: whether it is one of the env's baselines.
        is_oracle: whether it is an exact solver of its problem's own objective.
    """

    name: str
    decide: Callable[..., Any]
    takes: str = "observation"
    batched: bool = False
    start_episodes: Callable[[], Any] = lambda: None
    wants_masks: bool = False
    is_reference: bool = False
    player: Any = None
    normaliser: Any = None
    notes: tuple[str, ...] = ()
    wants_observation: bool = False
    weights_version: int | None = None
    source: Any = None
    aliases: tuple[str, ...] = ()
    name_before_label: str = ""
    is_baseline: bool = False
    is_oracle: bool = False

    @property
    def runs_users_code(self) -> bool:
        """Whether it is the user's function or model, or plays through the user's wrappers."""
        return self.source is not None or self.player is not None

    @property
    def own_name(self) -> str:
        """Its name without any label, such as "greedy_rate"."""
        return self.name_before_label or self.name

    def labelled(self, label: str) -> "Policy":
        """The same policy under another name."""
        return replace(self, name=label, name_before_label=self.own_name)

    def act(self, simulation: Any, batched: bool) -> tuple[np.ndarray, float]:
        """Decide on a `Recording`. Returns the checked actions (envs, K) and the seconds taken."""
        config, envs = simulation.config, slice(None) if batched else 0
        seen = None if self.takes == "frame" else simulation.observations[envs].copy()
        seen, extras = self.shown(seen, simulation, envs)
        if self.wants_masks:
            extras["action_masks"] = simulation.action_masks()[envs]
        began = time.perf_counter()
        action = self.decide(seen, **extras)
        elapsed = time.perf_counter() - began
        shape = (simulation.num_envs, config.num_users)
        action_shape = shape if batched else shape[1:]
        try:
            action = as_array(action) if batched else self.joint_action(as_array(action), config)
            checked = config.problem.checked_actions(config, action, "action", action_shape)
        except ValueError as error:
            raise ValueError(f"Policy {self.name!r} returned a bad action: {error}") from None
        return checked.reshape(shape), elapsed

    def shown(self, observation: Any, simulation: Any, envs: int | slice) -> tuple[Any, dict]:
        """The input and the keyword arguments for `decide`, given the observation of all users."""
        if self.takes == "frame" and self.wants_observation:
            return simulation.frames(envs), {"observation": simulation.observations[envs].copy()}
        if self.takes != "user":
            return simulation.frames(envs) if self.takes == "frame" else observation, {}
        config, last = simulation.config, simulation.last_actions
        flat = np.ravel(observation) if envs == 0 else observation
        rows = user_observations(config, flat, None if last is None else last[envs])
        return rows, {"agents": agent_names(config)}

    def joint_action(self, action: Any, config: EnvConfig) -> Any:
        """Convert an action to an entry per user, from one integer or from each user's output."""
        kind, users = config.action, config.num_users
        if self.takes == "user":
            pairs = zip(action, agent_names(config), strict=True)
            return np.array([kind.user_action(each, agent) for each, agent in pairs])
        is_scalar = isinstance(action, int) or getattr(action, "ndim", None) == 0
        if not is_scalar or np.asarray(action).dtype.kind not in "iuO":
            return action
        if (count := kind.count(users)) is None:
            raise ValueError(
                f"it is one integer, which cannot encode the actions of {users} users. Return an "
                "array with an entry for each user."
            )
        return kind.numbered(whole_number("action", int(action), 0, count - 1), users)


def each_user(function: Callable[..., Any]) -> Callable[..., list[Any]]:
    """Build `decide` from a function of one user's observation, which is called for each user."""
    wants_name = "agent" in parameters_of(function)

    def decide(rows: Any, agents: Sequence[str], action_masks: Any = None) -> list[Any]:
        actions = []
        for user, (agent, row) in enumerate(zip(agents, rows, strict=True)):
            extras = {"agent": agent} if wants_name else {}
            if action_masks is not None:
                extras["action_masks"] = action_masks.reshape(len(rows), -1)[user]
            actions.append(copy(as_array(function(row, **extras))))  # it may reuse an array
        return actions

    return decide


def wants_observation(function: Any) -> bool:
    """Whether the function has a parameter `observation` after its first, which gets the frame."""
    return "observation" in parameters_of(function)[1:]
