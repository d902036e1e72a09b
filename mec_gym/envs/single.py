"""The Gymnasium env behind every id."""

from typing import Any

import gymnasium as gym
import numpy as np

from ..model.checks import as_schedule
from ..model.frame import Frame
from .config import configure
from .observation import FEATURES, observation_space
from .queues import new_simulation
from .shared import METADATA, Renderer, checked_seed, start_frame


class MecEnv(gym.Env[np.ndarray, Any]):
    """Each step the agent picks the users who offload, and gets the best allocation's reward."""

    metadata = dict(METADATA)  # noqa: RUF012

    def __init__(self, render_mode: str | None = None, **keywords: Any) -> None:
        self.config = configure(**keywords)
        self.objective, self.num_users = self.config.objective, self.config.num_users
        self.feature_names = FEATURES[self.objective]
        self.action_space = gym.spaces.MultiBinary(self.num_users)
        self.observation_space = observation_space(self.objective, self.num_users)
        self.render_mode = render_mode
        self._simulation = new_simulation(self.config, 1)
        self._renderer = Renderer(render_mode)
        self._simulation.remembers = render_mode is not None

    @property
    def frame(self) -> Frame:
        """What the next action is judged on, in SI units."""
        return self._simulation.frames(0)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        seed = checked_seed(seed)
        self._simulation.reset(None if seed is None else [seed], start_frame(options))
        super().reset(seed=seed)
        if self.render_mode == "human":
            self.render()
        return self._simulation.observations[0].copy(), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        simulation = self._simulation
        schedule = as_schedule(action, "action", (self.num_users,))
        bits, outcomes, extras = simulation.step(schedule[None])
        objective, compute_time, reward, feasible, frame_feasible = outcomes.tolist()[0]
        info = {
            "objective": objective,
            "bits": bits[0],
            "compute_time": compute_time,
            "feasible": feasible > 0,
        }
        if self.objective == "energy":
            info["frame_feasible"] = frame_feasible > 0
        for name, values in extras.items():
            info[name] = values[0]
        if self.render_mode == "human":
            self.render()
        return simulation.observations[0].copy(), reward, False, simulation.truncated, info

    def action_masks(self) -> np.ndarray:
        """2K flags for MaskablePPO: [may be 0, may be 1] for each user in turn."""
        return self._simulation.action_masks()[0]

    def render(self) -> Any:
        """The last step as a timeline."""
        return self._renderer.render(self._simulation, 0)

    def close(self) -> None:
        self._renderer.close()
