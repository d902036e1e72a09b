"""Stable-Baselines3's PPO, with an MLP or the set policy.

Frames differ far more than good schedules do, and a critic cannot predict that difference closely
enough. So `samples` envs share each seed, and their mean advantage is subtracted (common random
numbers).
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.buffers import MaskableRolloutBuffer
from stable_baselines3 import PPO
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import Tensor, nn

from ...envs.sb3 import SB3VecEnv
from ...problems import EnvConfig
from ..networks import new_network
from ..networks.plain import Standardise
from ..recipes import SET_AGENTS
from ..runs.stored_settings import Settings
from ..set_policy import FIRST_LOG_STD, MaskableSetPolicy, SetPolicy
from .learner import Learner
from .muon import Muon


class GroupBuffer(RolloutBuffer):
    """A rollout of envs that come in groups of `samples` with the same frames."""

    def __init__(self, *args: Any, samples: int, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._samples = samples

    def compute_returns_and_advantage(self, last_values: Tensor, dones: np.ndarray) -> None:
        """Compute SB3's advantages, and subtract the mean of each group."""
        super().compute_returns_and_advantage(last_values, dones)
        groups = self.advantages.reshape(self.buffer_size, -1, self._samples)
        groups -= groups.mean(axis=-1, keepdims=True)

    def get(self, batch_size: int | None = None) -> Any:
        """Minibatches of whole groups, which the set policy computes once each."""
        next(super().get(1))  # SB3 flattens its arrays here, env by env
        index = np.arange(self.n_envs * self.buffer_size).reshape(self.n_envs, -1).T
        # SB3 shuffles with NumPy's global generator too.
        order = np.random.permutation(index.reshape(-1, self._samples)).ravel()  # noqa: NPY002
        size = batch_size or len(order)
        return (
            self._get_samples(order[first : first + size]) for first in range(0, len(order), size)
        )


class MaskableGroupBuffer(GroupBuffer, MaskableRolloutBuffer):
    """A `GroupBuffer` that also stores action masks."""


class _Resizable(OnPolicyAlgorithm):
    """What our learner changes in both of SB3's algorithms."""

    def _update_info_buffer(self, infos: Any, dones: Any = None) -> None:
        """Do nothing. SB3's loop over the infos is slow, and nothing here reads its results."""

    def resize(self, env: SB3VecEnv, batch_size: int) -> None:
        """Prepare for `set_env` with an env of another size.

        A set policy fits any size, but SB3 stores the spaces and sizes its buffer by them.
        """
        self.observation_space = self.policy.observation_space = env.observation_space
        self.action_space = self.policy.action_space = env.action_space
        self.n_envs, self.batch_size = env.num_envs, batch_size
        self.rollout_buffer = type(self.rollout_buffer)(
            self.n_steps,
            env.observation_space,
            env.action_space,
            self.device,
            gamma=self.gamma,
            gae_lambda=self.gae_lambda,
            n_envs=env.num_envs,
            **self.rollout_buffer_kwargs,
        )


class _Model(_Resizable, PPO):
    """PPO that can change its size."""


class _MaskableModel(_Resizable, MaskablePPO):  # type: ignore[misc]
    """MaskablePPO that can change its size."""


class _Standardised(BaseFeaturesExtractor):
    def __init__(self, observation_space: spaces.Box, standardise: Standardise) -> None:
        super().__init__(observation_space, observation_space.shape[0])
        self.standardise = standardise

    def forward(self, observations: Tensor) -> Tensor:
        return self.standardise(observations).flatten(1)


class Ppo(Learner):
    """The learner of `ppo`, and of `set-ppo` where `sampled_actions` is 0 or does not apply."""

    def __init__(self, settings: Settings, config: EnvConfig) -> None:
        super().__init__(settings, config)
        tuning, self._is_set = self.tuning, settings.agent in SET_AGENTS
        masked = self._is_set and settings.masked
        self._env = SB3VecEnv(config, tuning.streams * tuning.samples, step_info=False)
        self.steps_per_update = self._env.num_envs * tuning.rollout_steps
        # Built even where the SB3 policy's network replaces it. Building it consumes random
        # numbers, so skipping it would change the weights that a seed gives.
        self.network = new_network(settings)

        policy: Any = MaskableSetPolicy if masked else SetPolicy if self._is_set else "MlpPolicy"
        options: dict[str, Any] = {"net_arch": list(tuning.hidden)}
        options["optimizer_kwargs"] = {"fused": True, "eps": 1e-8}
        if tuning.optimizer == "muon":
            options |= {"optimizer_class": Muon, "optimizer_kwargs": {}}
        if settings.choices is None:
            options["log_std_init"] = FIRST_LOG_STD
        if not self._is_set:
            options["activation_fn"] = nn.ReLU
            options["features_extractor_class"] = _Standardised
            options["features_extractor_kwargs"] = {"standardise": self.network.standardise}
        self._progress = 0.0
        self._model: Any = (_MaskableModel if masked else _Model)(
            policy,
            self._env,
            learning_rate=lambda _: self.learning_rate(self._progress),
            n_steps=tuning.rollout_steps,
            batch_size=self.steps_per_update // tuning.minibatches,
            n_epochs=tuning.epochs,
            gamma=tuning.discount,
            gae_lambda=tuning.gae_lambda,
            ent_coef=tuning.entropy_bonus,
            vf_coef=0.5 if tuning.discount else 0.0,  # at discount 0, a group's values cancel
            rollout_buffer_class=MaskableGroupBuffer if masked else GroupBuffer,
            rollout_buffer_kwargs={"samples": tuning.samples},
            policy_kwargs=options,
            device="cpu",
        )
        self._model.set_logger(Logger(None, []))
        built: Any = self._model.policy
        if tuning.network == "residual":
            built._take_actor(self.network)
        elif self._is_set:
            self.network = built.mlp_extractor.actor
        else:
            self.network.layers = nn.Sequential(*built.mlp_extractor.policy_net, built.action_net)
        if tuning.deviation:  # otherwise PPO learns it
            built.log_std.requires_grad_(False)
        self.trainable, self.optimizer = built, built.optimizer

    def restart(self, seeds: Sequence[int]) -> None:
        """Start an episode for each seed, in `samples` envs each."""
        self._steps_left = 0  # at a setting drawn from the ranges
        if not self.envs.varies:
            self._seed(seeds)

    def _seed(self, seeds: Sequence[int]) -> None:
        self._env.seed_each([seed for seed in seeds for _ in range(self.tuning.samples)])
        self._model.set_env(self._env, force_reset=True)

    def _draw_setting(self) -> None:
        (config, seeds), tuning = self.envs.draw(), self.tuning
        self._env = SB3VecEnv(config, len(seeds) * tuning.samples, step_info=False)
        groups = max(len(seeds) * tuning.rollout_steps // tuning.minibatches, 1)
        self._model.resize(self._env, groups * tuning.samples)
        self._seed(seeds)
        self._steps_left = 0 if config.problem.independent_frames else config.episode_length

    def update(self, progress: float) -> dict[str, float]:
        """One rollout and its epochs. Returns the mean reward and SB3's logs."""
        self._progress, model = progress, self._model
        if self._is_set:
            model.policy.mlp_extractor.logit_penalty = self.logit_penalty(progress)
        if self.tuning.deviation:
            model.policy.log_std.fill_(math.log(self.deviation(progress)))
        if self.envs.varies and self._steps_left <= 0:
            self._draw_setting()
        self._steps_left -= self.tuning.rollout_steps
        earned, steps = self._env.total_reward, self._env.num_envs * self.tuning.rollout_steps
        model.learn(steps, reset_num_timesteps=False, log_interval=None)
        logs = {name.split("/")[-1]: value for name, value in model.logger.name_to_value.items()}
        return logs | {"reward": (self._env.total_reward - earned) / steps}
