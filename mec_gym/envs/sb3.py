"""The native vector env as a Stable-Baselines3 `VecEnv`."""

import time
from collections.abc import Sequence
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from .config import EnvConfig
from .registry import config_of
from .vector import MecVectorEnv


class SB3VecEnv(VecEnv):
    """The native vector env for SB3. It has masks, and reports episodes as `Monitor` does.

    `set_attr("degradation", 0.4)` changes a keyword for all envs, from their next reset on.

    Args:
        env_id: an env id, or an `EnvConfig`.
        num_envs: how many envs step together.
        step_info: if False, the infos hold only what SB3 needs, which saves time per env and step.
        render_mode: None, "rgb_array", "human" or "ansi".
        **keywords: the env's keywords, such as `num_users`.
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
        self.env = MecVectorEnv(num_envs, "SameStep", render_mode, config_of(env_id, **keywords))
        self._length = 0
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
        """Start an episode in every env. Returns the observations (envs, size)."""
        options = self._options[0]
        if not all(_are_same(other, options) for other in self._options):
            raise ValueError(
                "All envs must get the same options. To start each env on its own frame, pass the "
                "same batch of frames to all."
            )
        observations, _ = self.env.reset(seed=self._seeds, options=options)
        self._reset_seeds()
        self._reset_options()
        self._returns[:], self._length = 0, 0
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        """Store the actions (envs, K) for `step_wait`."""
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        """Step, and reset at an episode's end. Returns observations, rewards, dones and infos."""
        observations, rewards, _, truncated, batch_info = self.env.step(self._actions)
        self._returns += rewards
        self._length += 1
        self.total_reward += float(rewards.sum())
        infos = self._split(batch_info.get("final_info", batch_info), bool(truncated[0]))
        if truncated[0]:
            episode = {"l": self._length, "t": time.monotonic() - self._started}
            ends = zip(infos, batch_info["final_obs"], self._returns.tolist(), strict=True)
            for info, final, total in ends:
                info.update(terminal_observation=final, episode=episode | {"r": total})
            self._returns[:], self._length = 0, 0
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
        """The action masks, with a row per env and in it a flag for each user and choice.

        A row says for each user in turn whether its action may be 0, may be 1, and so on.
        """
        return self.env.action_masks()

    def get_images(self) -> Sequence[np.ndarray | None]:
        """Each env's last step, as `render_mode` draws it."""
        return self.env.render() or [None] * self.num_envs

    def close(self) -> None:
        """Close the window of `render_mode="human"`."""
        self.env.close()

    def has_attr(self, attr_name: str) -> bool:
        """Whether the envs have this attribute, such as a keyword or `frame`."""
        return attr_name in ("frame", *self.env.config.problem.attribute_names) or hasattr(
            self.env, attr_name
        )

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """The attribute of each env in `indices`, as a single env would give it."""
        values = self.env.get_attr(attr_name)
        return [values[env] for env in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Set a keyword from the next reset on, or any other attribute, for all envs at once."""
        if len(set(self._get_indices(indices))) != self.num_envs:
            raise ValueError("The envs are one batch: an attribute can only be set for all of them")
        setattr(self.env, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        """Call action_masks, render, get_wrapper_attr or set_wrapper_attr. A result per env."""
        if method_name == "set_wrapper_attr":
            partial(self.set_attr, indices=indices)(*args, **_renamed(kwargs))
            return [True] * self.num_envs
        if method_name == "get_wrapper_attr":
            return partial(self.get_attr, indices=indices)(*args, **_renamed(kwargs))
        if method_name not in ("action_masks", "render"):
            raise AttributeError(
                "env_method offers action_masks, render, get_wrapper_attr and set_wrapper_attr, "
                f"not {method_name}"
            )
        results = self.action_masks() if method_name == "action_masks" else self.get_images()
        return [results[env] for env in self._get_indices(indices)]

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None
    ) -> list[bool]:
        """For each env, True only for `Monitor`, since the infos report episodes as it does."""
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]


def _are_same(one: dict[str, Any], other: dict[str, Any]) -> bool:
    """Whether two envs have the same options, which may contain arrays."""
    return one.keys() == other.keys() and all(np.all(one[x] == other[x]) for x in one)


def _renamed(keywords: dict[str, Any]) -> dict[str, Any]:
    """Rename Gymnasium's argument `name` to SB3's `attr_name`."""
    return {"attr_name" if name == "name" else name: value for name, value in keywords.items()}
