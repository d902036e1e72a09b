"""The Gymnasium env behind every id."""

from typing import Any

import gymnasium as gym
import numpy as np

from ..model.allocation import REWARD
from ..model.frame import Frame
from ..problems import Problem, Step
from .config import EnvConfig, configure
from .shared import METADATA, SimulatedEnv, checked_seed
from .simulation import Simulation
from .start import read_options
from .stray_settings import take_stray_settings


class MecEnv(SimulatedEnv, gym.Env[np.ndarray, Any]):
    """Each step the agent picks the users who offload, and gets the best allocation's reward.

    Make one with `gym.make(id, **keywords)`. Each keyword is an attribute too, and setting it
    takes effect at the next reset.

    Args:
        render_mode: None, "rgb_array", "human" or "ansi".
        config: an `EnvConfig`, in place of keywords.
        **keywords: `objective`, which names the problem, and that problem's keywords, such as
            `scenario`, `num_users`, `degradation`, `deadline` (s) and `episode_length`.
    """

    metadata = dict(METADATA)  # noqa: RUF012
    _simulation: Simulation
    _rows = 0

    def __init__(
        self, render_mode: str | None = None, config: EnvConfig | None = None, **keywords: Any
    ) -> None:
        config = configure(**keywords) if config is None else config.replace(**keywords)
        self._simulation = Simulation(config, 1)
        self.action_space = config.problem.action_space(config)
        self.observation_space = config.problem.observation_space(config)
        self.render_mode = render_mode

    @property
    def frame(self) -> Frame:
        """The current frame in SI units, on which the next action is judged."""
        return self._simulation.frames(0)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start the first episode of `seed`, or without a seed the next episode.

        `options={"frame": frame}` starts it on a given frame. The task problem takes
        `{"arrivals": bits}` in its place. Returns the observation, and an `info` with the keys of a
        step in which nothing happened.
        """
        seed = checked_seed(seed)
        for name, value in take_stray_settings(self, self.config).items():
            setattr(self, name, value)
        start = read_options(self.config, 1, options)
        first = self._first_seed() if seed is None else seed
        self._simulation.reset(None if first is None else [first], start)
        super().reset(seed=seed)
        self._generator_used = self.np_random
        if self._renderer.mode == "human":
            self.render()
        info = _reward_and_info(self.config.problem, self._blank_step(1))[1]
        return self._simulation.observations[0].copy(), info

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """Act on the frame. Returns the next observation, the reward, False, truncated and info.

        A wrong action raises a ValueError, and leaves the env as it was.
        """
        simulation = self._simulation
        config = simulation.config
        checked = config.problem.checked_actions(config, action, "action", (config.num_users,))
        reward, info = _reward_and_info(config.problem, simulation.step(checked[None]))
        if self._renderer.mode == "human":
            self.render()
        return simulation.observations[0].copy(), reward, False, simulation.truncated, info

    def action_masks(self) -> np.ndarray:
        """The action masks for MaskablePPO, with a flag for each user and choice.

        They say for each user in turn whether its action may be 0, may be 1, and so on.
        """
        return self._simulation.action_masks()[0]

    def render(self) -> Any:
        """Draw the last step as a timeline, a table, a map or queues, depending on the problem."""
        return self._renderer.render(self._simulation, 0)

    def close(self) -> None:
        """Close the window of `render_mode="human"`."""
        self._renderer.close()


def _reward_and_info(problem: Problem, step: Step) -> tuple[float, dict[str, Any]]:
    """The reward and the `info` of a step of one env, with Python scalars."""
    outcome, info = step.outcomes.tolist()[0], {}
    for name, column, kind in problem.columns_of(step):
        info[name] = kind(outcome[column])
    for name, values in step.details.items():
        info[name] = values[0]
    return outcome[REWARD], info
