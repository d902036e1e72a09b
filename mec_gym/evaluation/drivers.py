"""One way to reset and step the outermost layer of an env, whichever library's interface it has."""

from functools import partial
from inspect import getattr_static
from typing import Any

import numpy as np

from ..envs.wrappers import DiscreteActions
from .layers import TEAMS, VECTORS, is_a, spaces_of, team_of


def driver_of(layers: list[Any]) -> "Driver":
    """The driver for the outermost of these layers, which is the first in the list."""
    if is_a(layers[0], *VECTORS):
        return _VectorDriver(layers)
    return _TeamDriver(layers) if is_a(layers[0], *TEAMS) else Driver(layers)


class Driver:
    """Resets and steps a Gymnasium env. Subclasses do so for vector envs and PettingZoo envs.

    Attributes:
        team: the PettingZoo env if each of its `agents` has an observation and an action, else
            None.
        action_space: the action space of one env, or of one agent.
        masks_per_user: whether `masks` skips a `DiscreteActions` wrapper, and so gives masks for
            each user instead of one flag for each joint action.
    """

    def __init__(self, layers: list[Any]) -> None:
        self.env, self.layers, self.team = layers[0], layers, team_of(layers)
        self.action_space = spaces_of(self.env)[1]
        self.agents: list[Any] = list(self.team.possible_agents) if self.team else []
        self.masks_per_user = True
        self._infos: list[dict[str, Any]] = []
        self._is_sb3 = is_a(self.env, "VecEnv")
        methods = ((layer, getattr_static(layer, "action_masks", None)) for layer in layers)
        self._maskers = [(layer, method) for layer, method in methods if method]

    def reset(self, seed: int) -> Any:
        """Start an episode. Returns the observation."""
        return self.env.reset(seed=seed)[0]

    def step(self, action: Any) -> tuple[Any, Any, bool]:
        """Take a step. Returns the observation, the reward, and whether the episode has ended."""
        observation, reward, terminated, truncated, _ = self.env.step(action)
        return observation, reward, terminated or truncated

    def masks(self) -> np.ndarray:
        """The action masks of one env, or those of all agents concatenated."""
        if self.team and all("action_mask" in info for info in self._infos):
            return np.concatenate([info["action_mask"] for info in self._infos]) > 0
        skips = self.masks_per_user and self._maskers[0][1] is DiscreteActions.action_masks
        if self._is_sb3 and not (skips or self.team):  # the same call as in MaskablePPO
            return np.asarray(self.env.env_method("action_masks")[0])
        masker = self._maskers[1 if skips else 0][0]
        return np.asarray(masker.action_masks())[0 if hasattr(masker, "num_envs") else ...]


class _TeamDriver(Driver):
    def __init__(self, layers: list[Any]) -> None:
        super().__init__(layers)
        if is_a(self.env, "AECEnv"):
            from pettingzoo.utils import aec_to_parallel  # type: ignore[import-untyped]

            self.env = aec_to_parallel(self.env)

    def reset(self, seed: int) -> Any:
        return self._rows(*self.env.reset(seed=seed))

    def step(self, action: Any) -> tuple[Any, Any, bool]:
        actions = dict(zip(self.agents, action, strict=True))
        observations, rewards, terminated, truncated, infos = self.env.step(actions)
        over = all(terminated[agent] or truncated[agent] for agent in terminated)
        rows = self._rows(observations, infos)
        return rows, _common([*rewards.values()]), over or not rows

    def _rows(self, observations: dict[Any, Any], infos: dict[Any, Any]) -> list[Any]:
        self.agents = list(self.env.agents)
        self._infos = [infos.get(agent, {}) for agent in self.agents]
        return [observations[agent] for agent in self.agents]


class _VectorDriver(Driver):
    """Drives a vector env. Only its first env is scored, and the others get the same actions.

    SuperSuit's vector envs have one row for each agent.
    """

    def reset(self, seed: int) -> Any:
        if not self._is_sb3:
            return self._first(*self.env.reset(seed=seed))
        if not self.team:
            self.env.seed(seed)
            return self._first(self.env.reset(), [])
        adapter = next(layer for layer in reversed(self.layers) if is_a(layer, "VecEnv"))
        rows = adapter.venv  # SuperSuit's adapter has no way to pass a seed on
        rows.reset = partial(type(rows).reset, rows, seed=seed)
        return self._first(self.env.reset(), adapter.reset_infos)

    def step(self, action: Any) -> tuple[Any, Any, bool]:
        own = list(action) if self.team else [action]
        actions = stacked(own * (self.env.num_envs // len(own)))
        observations, rewards, *ends, infos = self.env.step(actions)
        return (
            self._first(observations, infos),
            _common(rewards[: len(own)]),
            any(end[0] for end in ends),
        )

    def _first(self, observations: Any, infos: Any) -> Any:
        if not self.team:
            return _row(observations, 0)
        self._infos = infos[: len(self.agents)]
        return [_row(observations, index) for index in range(len(self.agents))]


def _common(rewards: Any) -> Any:
    """The reward that all agents share, or NaN if their rewards differ."""
    return rewards[0] if len({*map(float, rewards)}) == 1 else np.nan


def stacked(rows: Any) -> Any:
    """A batch of these observations or actions."""
    if isinstance(rows[0], dict):
        return {key: stacked([row[key] for row in rows]) for key in rows[0]}
    return np.array(rows)


def _row(batch: Any, index: int) -> Any:
    if isinstance(batch, dict):
        return {key: _row(part, index) for key, part in batch.items()}
    return tuple(_row(part, index) for part in batch) if isinstance(batch, tuple) else batch[index]
