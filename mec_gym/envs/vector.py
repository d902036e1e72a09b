"""The native vector env: one call steps the whole batch in compiled code."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from ..model.checks import as_schedule, unknown, whole_number
from ..model.frame import Frame
from ..model.outcomes import COMPUTE_TIME, FEASIBLE, FRAME_FEASIBLE, OBJECTIVE, REWARD
from .config import EnvConfig, configure
from .observation import FEATURES, observation_space
from .queues import new_simulation
from .shared import METADATA, Renderer, checked_seed, start_frame
from .simulation import MAX_BATCH_USERS

_MODES = {"nextstep": AutoresetMode.NEXT_STEP, "samestep": AutoresetMode.SAME_STEP}


class MecVectorEnv(VectorEnv):
    """After `reset(seed=s)`, env i is the single env with seed s + i. Episodes end together."""

    metadata = METADATA | {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self,
        num_envs: int = 1,
        autoreset_mode: str | AutoresetMode = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        config: EnvConfig | None = None,
        **keywords: Any,
    ) -> None:
        self.config = config or configure(**keywords)
        self.objective, self.num_users = self.config.objective, self.config.num_users
        self.feature_names = FEATURES[self.objective]
        self.num_envs = whole_number("num_envs", num_envs, 1, MAX_BATCH_USERS)
        self._simulation = new_simulation(self.config, self.num_envs)
        self.metadata = METADATA | {"autoreset_mode": _autoreset_mode(autoreset_mode)}
        self.single_action_space = gym.spaces.MultiBinary(self.num_users)
        self.single_observation_space = observation_space(self.objective, self.num_users)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.render_mode = render_mode
        self._renderer = Renderer(render_mode)
        self._simulation.remembers = render_mode is not None

    @property
    def frame(self) -> Frame:
        """What the next actions are judged on, of shape (num_envs, K)."""
        return self._simulation.frames()

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[np.ndarray, dict[str, Any]]:
        seeds = self._seeds(seed)
        self._simulation.reset(seeds, start_frame(options))
        super().reset(seed=seeds[0] if seeds else None)
        return self._observe(), {}

    def step(
        self, actions: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        simulation, count = self._simulation, self.num_envs
        schedules = as_schedule(actions, "actions", (count, self.num_users))
        terminated, truncated = np.zeros(count, np.bool_), np.zeros(count, np.bool_)
        if simulation.truncated:
            simulation.reset()
            return self._observe(), np.zeros(count), terminated, truncated, {}

        bits, outcomes, extras = simulation.step(schedules)
        info: dict[str, Any] = {
            "objective": outcomes[:, OBJECTIVE],
            "bits": bits,
            "compute_time": outcomes[:, COMPUTE_TIME],
            "feasible": outcomes[:, FEASIBLE] > 0,
            **extras,
        }
        if self.objective == "energy":
            info["frame_feasible"] = outcomes[:, FRAME_FEASIBLE] > 0
        info = self._with_masks(info)
        if simulation.truncated:
            truncated[:] = True
            if self.metadata["autoreset_mode"] == AutoresetMode.SAME_STEP:
                final = np.fromiter(simulation.observations.copy(), object, count)
                info = self._with_masks({"final_obs": final, "final_info": info})
                simulation.reset()
        return self._observe(), outcomes[:, REWARD].copy(), terminated, truncated, info

    def action_masks(self) -> np.ndarray:
        """Shape (num_envs, 2K): [may be 0, may be 1] for each user in turn."""
        return self._simulation.action_masks()

    def render(self) -> tuple[Any, ...] | None:
        """A picture or text per env. In `human` mode the window shows env 0."""
        if self.render_mode in (None, "human"):
            return self._renderer.render(self._simulation, 0)
        return tuple(self._renderer.render(self._simulation, env) for env in range(self.num_envs))

    def close_extras(self, **kwargs: Any) -> None:
        if hasattr(self, "_renderer"):  # Gymnasium 1.2 closes an env whose __init__ raised
            self._renderer.close()

    def _observe(self) -> np.ndarray:
        if self.render_mode == "human":
            self.render()
        return self._simulation.take_observations()

    def _with_masks(self, info: dict[str, Any]) -> dict[str, Any]:
        masks = np.ones((len(info), self.num_envs), np.bool_)
        return info | {f"_{key}": mask for key, mask in zip(info, masks, strict=True)}

    def _seeds(self, seed: Any) -> list[int | None] | None:
        if not isinstance(seed, Sequence | np.ndarray):
            first = checked_seed(seed)
            return None if first is None else list(range(first, first + self.num_envs))
        if len(seed) != self.num_envs:
            raise ValueError(f"seed must list {self.num_envs} seeds, one per env, got {len(seed)}")
        return [checked_seed(each) for each in seed]


def _autoreset_mode(mode: str | AutoresetMode) -> AutoresetMode:
    name = mode.value if isinstance(mode, AutoresetMode) else str(mode)
    key = name.lower().replace("_", "").replace("-", "")
    if key not in _MODES:
        raise unknown("autoreset_mode", name, ["NextStep", "SameStep"])
    return _MODES[key]
