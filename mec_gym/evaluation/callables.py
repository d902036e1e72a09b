"""A user's function as a policy: behind an env's wrappers, or deciding for one user at a time."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from ..envs.per_user import agent_names, user_choice, user_observations
from ..envs.wrappers import schedules_of_scores
from ..problems import EnvConfig
from .interface import Interface, Viewer


def parameters_of(function: Any) -> list[str]:
    """The names of its parameters. For a PyTorch module, those of `forward`."""
    try:
        return list(inspect.signature(getattr(function, "forward", function)).parameters)
    except (TypeError, ValueError):  # compiled code may have no signature
        return []


def as_array(action: Any) -> Any:
    """A PyTorch tensor as a NumPy array, whatever its device and gradient. Else the action."""
    return action.detach().cpu().numpy() if hasattr(action, "detach") else action


def _reset(function: Any) -> None:
    if callable(reset := getattr(function, "reset", None)):
        reset()


class Through:
    """A function that sees what a wrapped env would show, and answers with what it would take."""

    def __init__(
        self,
        function: Callable[..., Any],
        name: str,
        config: EnvConfig,
        interface: Interface,
        shows: bool,
    ) -> None:
        self._function, self._name = function, name
        self._viewer = Viewer(interface, config) if shows and interface.changes else None
        self._gives_scores = isinstance(interface.action_space, spaces.Box)

    def reset(self) -> None:
        """Start an episode."""
        _reset(self._function)
        if self._viewer is not None:
            self._viewer.reset()

    def __call__(self, seen: Any, **masks: np.ndarray) -> Any:
        if self._viewer is not None:
            seen = self._viewer(seen[None])[0]
        action = self._function(seen, **masks)
        try:
            return schedules_of_scores(as_array(action)) if self._gives_scores else action
        except ValueError as error:
            raise ValueError(f"Policy {self._name!r} returned a bad action: {error}") from None


class EachUser:
    """A function of one user's observation, asked for each user in turn."""

    def __init__(
        self, function: Callable[..., Any], name: str, config: EnvConfig, interface: Interface
    ) -> None:
        if interface.changes or isinstance(interface.action_space, spaces.Box | spaces.Discrete):
            raise ValueError(
                'With takes="user" each user gets its own observation and picks its own action, so '
                "wrappers that change those cannot be honoured. Pass the env without them."
            )
        self._function, self._name, self._config = function, name, config
        self._wanted = {"action_masks", "agent"} & {*parameters_of(function)}
        self._agents, self._choices = agent_names(config), config.problem.choices(config)
        self._last: np.ndarray | None = None

    def reset(self) -> None:
        """Start an episode."""
        _reset(self._function)
        self._last = None

    def __call__(self, observation: np.ndarray, action_masks: np.ndarray) -> np.ndarray:
        rows = user_observations(self._config, observation, self._last)
        masks, actions = action_masks.reshape(len(rows), -1), []
        for agent, row, mask in zip(self._agents, rows, masks, strict=True):
            offered = {"action_masks": mask, "agent": agent}
            action = self._function(row, **{name: offered[name] for name in self._wanted})
            try:
                actions.append(user_choice(as_array(action), self._choices, agent))
            except ValueError as error:
                raise ValueError(f"Policy {self._name!r} returned a bad action: {error}") from None
        self._last = np.array(actions)
        return self._last
