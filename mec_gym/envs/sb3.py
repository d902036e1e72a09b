"""The native vector env as a Stable-Baselines3 `VecEnv`."""

import time
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from .config import EnvConfig
from .registry import config_of
from .vector import MecVectorEnv

_PER_ENV = ("frame",)


class SB3VecEnv(VecEnv):
    """`SB3VecEnv("MecRate-v0", 256, **keywords)`. It has masks and reports episodes as `Monitor`.

    With `step_info=False` the infos hold only what SB3 needs, which saves a dict per env and step.
    """

    def __init__(
        self,
        env_id: str | EnvConfig,
        num_envs: int = 1,
        *,
        step_info: bool = True,
        render_mode: str | None = None,
        **keywords: Any,
    ) -> None:
        config = env_id if isinstance(env_id, EnvConfig) else config_of(env_id, **keywords)
        self.env = MecVectorEnv(num_envs, "SameStep", render_mode, config)
        self._step_info = step_info
        self._returns = np.zeros(self.env.num_envs)
        self.total_reward = 0.0  # of all envs and episodes
        self._started = time.monotonic()
        super().__init__(
            self.env.num_envs, self.env.single_observation_space, self.env.single_action_space
        )

    def seed_each(self, seeds: Sequence[int]) -> None:
        """Choose each env's seed for the next reset. Envs with one seed see the same frames."""
        self._seeds = list(seeds)

    def reset(self) -> np.ndarray:
        options = self._options[0]
        if any(other != options for other in self._options):
            raise ValueError("All envs take the same options; give each its frame as a batch")
        observations, _ = self.env.reset(seed=self._seeds, options=options)
        self._reset_seeds()
        self._reset_options()
        self._returns[:] = 0
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, _, truncated, batch_info = self.env.step(self._actions)
        self._returns += rewards
        self.total_reward += float(rewards.sum())
        infos = self._split(batch_info.get("final_info", batch_info), bool(truncated[0]))
        if truncated[0]:
            episode = {"l": self.env.config.episode_length, "t": time.monotonic() - self._started}
            ends = zip(infos, batch_info["final_obs"], self._returns.tolist(), strict=True)
            for info, final, total in ends:
                info.update(terminal_observation=final, episode=episode | {"r": total})
            self._returns[:] = 0
        return observations, rewards.astype(np.float32), truncated, infos

    def _split(self, batch_info: dict[str, np.ndarray], truncated: bool) -> list[dict[str, Any]]:
        infos: list[dict[str, Any]] = [
            {"TimeLimit.truncated": truncated} for _ in range(self.num_envs)
        ]
        for key, values in batch_info.items():
            if self._step_info and not key.startswith("_"):
                each = values.tolist() if values.ndim == 1 else values
                for info, value in zip(infos, each, strict=True):
                    info[key] = value
        return infos

    def action_masks(self) -> np.ndarray:
        return self.env.action_masks()

    def get_images(self) -> Sequence[np.ndarray | None]:
        return self.env.render() or [None] * self.num_envs

    def close(self) -> None:
        self.env.close()

    def has_attr(self, attr_name: str) -> bool:
        return attr_name in _PER_ENV or hasattr(self.env, attr_name)

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        single = f"single_{attr_name}"
        value = getattr(self.env, single if hasattr(self.env, single) else attr_name)
        return [
            value[env] if attr_name in _PER_ENV else value for env in self._get_indices(indices)
        ]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if len(list(self._get_indices(indices))) != self.num_envs:
            raise ValueError("The envs are one batch: an attribute can only be set for all of them")
        setattr(self.env, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        if method_name not in ("action_masks", "render"):
            raise AttributeError(f"env_method offers action_masks and render, not {method_name}")
        results = self.action_masks() if method_name == "action_masks" else self.get_images()
        return [results[env] for env in self._get_indices(indices)]

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [wrapper_class.__name__ == "Monitor" for _ in self._get_indices(indices)]
