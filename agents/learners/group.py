"""Groups of equally sized envs that step together and collect batches for the `Planner`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...envs.simulation import Simulation
from ...problems import EnvConfig
from ..networks.planning import ActionDistribution
from ..recipes import env_size
from ..tuning import Tuning
from .learner import EnvDraws

_SETTINGS = 4  # the env settings in one batch, where a run has ranges


@dataclass
class Batch(ABC):
    """The training data from one step of n envs."""

    draws: Tensor  # the sampled actions, as draws of an `ActionDistribution`
    log_probs: Tensor  # (n, samples)
    advantages: Tensor  # (n, samples)
    reward: float

    @abstractmethod
    def evaluate(self, network: Any) -> tuple[ActionDistribution, Tensor]:
        """The action distribution and the critic's scaled errors, under the current weights."""


class Group(ABC):
    """Plays episodes with a network, and collects batches to train it on.

    Args:
        envs: draws settings around `own`, the run's env.
        place: (i, n) for the i-th of n groups, which takes the i-th smallest of n drawn settings.
            Together they follow the ranges, and always have both small and large ones.
    """

    copies = 1  # envs that share a seed

    def __init__(
        self,
        network: Any,
        tuning: Tuning,
        envs: EnvDraws,
        own: EnvConfig,
        place: tuple[int, int],
    ) -> None:
        self._network, self._tuning, self._envs, self._place = network, tuning, envs, place
        self._size = 2 * tuning.streams * env_size(own) // self.copies
        self._start_episodes()

    def _start_episodes(self) -> None:
        index, count = self._place
        drawn = [self._envs.config() for _ in range(count)]
        first = sorted(drawn, key=env_size)[index]
        streams = max(round(self._size / env_size(first)), 1)
        others = min(_SETTINGS, streams) - 1 if self._envs.varies else 0
        configs = [first, *(self._envs.config(**first.sizes) for _ in range(others))]
        streams = round(streams / len(configs))
        self._simulations = [Simulation(config, self.copies * streams) for config in configs]
        for simulation in self._simulations:
            seeds = self._envs.seeds(streams)
            simulation.reset([seed for seed in seeds for _ in range(self.copies)])
        self._steps_left = int(min(first.episode_length, self._network.view_type.max_episode_steps))
        self._shape = first.problem.observation_shape(first)
        self._action_type = self._simulations[0].idle_actions().dtype

    @torch.no_grad()
    def roll_out(self) -> list[Batch]:
        """Play until there are `rollout_steps` batches, with new episodes where these end."""
        batches: list[Batch] = []
        while wanted := self._tuning.rollout_steps - len(batches):
            if not self._steps_left:
                self._start_episodes()
            steps = min(wanted, self._steps_left)
            batches += self._play_steps(steps)
            self._steps_left -= steps
        return batches

    @abstractmethod
    def _play_steps(self, steps: int) -> list[Batch]:
        """Play steps within one episode, and return at most as many batches."""

    def _observations(self) -> Tensor:
        seen = np.concatenate([each.observations for each in self._simulations])
        return torch.from_numpy(seen).unflatten(1, self._shape)

    def _step(self, actions: Tensor) -> Tensor:
        """Play actions (n, K), and return their rewards."""
        steps = [each.step(part) for each, part in self._split(actions)]
        return torch.from_numpy(np.concatenate([step.reward for step in steps])).float()

    def _split(self, actions: Tensor) -> list[tuple[Simulation, np.ndarray]]:
        parts = np.split(actions.numpy().astype(self._action_type), len(self._simulations))
        return list(zip(self._simulations, parts, strict=True))

    def _advantages(self, values: Tensor, floor: float) -> Tensor:
        """Each sample's value minus the mean of its step, normalised.

        The divisor adds the step's standard deviation, the mean of those in its setting, and
        `floor`.
        """
        centred = (values - values.mean(1, keepdim=True)).unflatten(0, (len(self._simulations), -1))
        spread = centred.square().mean(2, keepdim=True).sqrt()
        return (2 * centred / (spread + spread.mean(1, keepdim=True) + floor)).flatten(0, 1)
