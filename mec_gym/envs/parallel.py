"""The single env as a PettingZoo `ParallelEnv`, with an agent for each user."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from pettingzoo import ParallelEnv  # type: ignore[import-untyped]

from ..model.checks import one_of
from ..problems import EnvConfig, Problem, known_keywords
from .per_user import agent_names, user_observation_space, user_observations
from .shared import METADATA
from .single import MecEnv
from .start import option_names

_RENAMED = {"max_cycles": "episode_length"}  # PettingZoo's name, and ours


class MecParallelEnv(ParallelEnv):
    """Each user sees its own features and the servers' last VM counts, and picks its own action.

    Make one with `mec_gym.multi_agent.parallel_env`. Each keyword is an attribute too, and setting
    it takes effect at the next reset.

    Attributes:
        central: the single env that it steps. `central.frame` is the present frame.
        state_space: the bounds of `state()`.
    """

    def __init__(
        self,
        config: EnvConfig,
        render_mode: str | None = None,
        reset_info: bool = True,
        rewards: str = "team",
    ) -> None:
        self._has_own_rewards = one_of("value of rewards", rewards, ("team", "own")) == "own"
        if self._has_own_rewards:
            _check_has_own_rewards(config.problem)
        self.central, self._reset_info = MecEnv(render_mode, config=config), reset_info
        self._take_spaces(config)

    def _take_spaces(self, config: EnvConfig) -> None:
        self.metadata = METADATA | {"name": config.env_id, "is_parallelizable": True}
        self.possible_agents = agent_names(config)
        self.agents: list[str] = []
        self.state_space = self.central.observation_space
        self._action = config.action
        self.observation_spaces = dict.fromkeys(
            self.possible_agents, user_observation_space(config)
        )
        self.action_spaces = {name: self._action.user_space() for name in self.possible_agents}
        self._state: np.ndarray | None = None

    def __getattr__(self, name: str) -> Any:
        # The keywords depend on the problem, so they cannot be properties.
        if self._is_central(name):
            return getattr(self.central, _RENAMED.get(name, name))
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __setattr__(self, name: str, value: Any) -> None:
        if self._is_central(name):
            setattr(self.central, _RENAMED.get(name, name), value)
        else:
            super().__setattr__(name, value)

    def _is_central(self, name: str) -> bool:
        """Whether it is an attribute of the single env. SuperSuit's frame_skip uses np_random."""
        if "central" not in vars(self):
            return False
        keywords = known_keywords(self.central.config.problem)
        return name in keywords or name in (*_RENAMED, "render_mode", "np_random")

    def observation_space(self, agent: str) -> spaces.Space:
        """The agent's flat `Box`, with the user's features and then a VM count for each server."""
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space:
        """The agent's action space, a `Discrete` in which 0 is no VM and m is a VM on server m.

        For an offloading ratio it is a `Box` of one number.
        """
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, np.ndarray], dict[str, dict[str, Any]]]:
        """Start an episode, as the single env does. Returns each agent's observation and info.

        It takes the single env's options. An unknown option gives a warning and not an error,
        because PettingZoo's own API test passes one.
        """
        names = option_names(self.central.config.problem)
        known = {name: value for name, value in (options or {}).items() if name in names}
        for name in (options or {}).keys() - known.keys():
            only = " and ".join(map(repr, names))
            warnings.warn(f"Ignoring the reset option {name!r}: there is only {only}", stacklevel=2)
        state, info = self.central.reset(seed=seed, options=known)
        self.agents = self.possible_agents.copy()
        return self._observe(state, None), self._infos(info if self._reset_info else {})

    def step(self, actions: Mapping[str, Any]) -> tuple[dict[str, Any], ...]:
        """Act with an action for each agent. Returns PettingZoo's five dicts.

        A wrong or missing action raises a ValueError, and leaves the env as it was.
        """
        if not self.agents:
            raise ResetNeeded("No episode is under way: call reset() first")
        agents = self.possible_agents
        if not isinstance(actions, Mapping):
            raise ValueError(f"actions must be a dict by agent, got {type(actions).__name__}")
        if odd := sorted(map(str, actions.keys() ^ self.action_spaces.keys())):
            fault = "is missing" if odd[0] in self.action_spaces else "is not an agent"
            raise ValueError(f"actions must contain user_0 to {agents[-1]}, but {odd[0]} {fault}")
        joint = np.array([self._action.user_action(actions[name], name) for name in agents])
        simulation = self.central._simulation
        joint = simulation.in_effect(joint[None])[0]
        state, reward, terminated, truncated, info = self.central.step(joint)
        if truncated:
            self.agents = []
        rewards = dict.fromkeys(agents, reward)
        if self._has_own_rewards:
            parts = simulation.config.problem.rewards_by_user(simulation.config, info)
            rewards = dict(zip(agents, parts.tolist(), strict=True))
        ends = (dict.fromkeys(agents, value) for value in (terminated, truncated))
        return self._observe(state, joint), rewards, *ends, self._infos(info)

    def state(self) -> np.ndarray:
        """The single env's flat observation, for a critic that sees all users."""
        if self._state is None:
            raise ResetNeeded("The env has no state yet: call reset() first")
        return self._state.copy()

    def render(self) -> Any:
        """The last step, as the single env draws it."""
        return self.central.render()

    def close(self) -> None:
        """Close the window of `render_mode="human"`."""
        self.central.close()

    def _observe(self, state: np.ndarray, actions: np.ndarray | None) -> dict[str, np.ndarray]:
        self._state = state
        rows = user_observations(self.central.config, state, actions)
        return dict(zip(self.possible_agents, rows, strict=True))

    def _infos(self, info: dict[str, Any]) -> dict[str, dict[str, Any]]:
        """The single env's info, and the agent's mask in the type that `Discrete.sample` takes."""
        if self._action.choices is None:
            return {name: dict(info) for name in self.possible_agents}
        masks = self.central.action_masks().reshape(-1, self._action.choices).astype(np.int8)
        pairs = zip(self.possible_agents, masks, strict=True)
        return {name: info | {"action_mask": mask} for name, mask in pairs}


def _check_has_own_rewards(problem: Problem) -> None:
    """Raise if the problem has no `rewards_by_user`, or inherits it but overrides `judge`."""
    members = {"judge", "rewards_by_user"}
    nearest = next(base for base in type(problem).__mro__ if vars(base).keys() & members)
    if "rewards_by_user" not in vars(nearest):
        raise ValueError(
            f'rewards="own" needs a reward that is a sum over users, as on MecTasks-v0. The '
            f"{problem.name} problem does not define rewards_by_user for its judge."
        )
