"""What the training loop needs from an agent, and the envs that an agent trains on."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...envs.simulation import Simulation
from ...problems import EnvConfig
from ..networks import Network, allowed_in, new_network
from ..networks.plain import mask_logits
from ..ranges import config_at, scenarios_in
from ..recipes import USUAL_LINKS
from ..runs.stored_settings import Settings
from .muon import Muon

_WARM_UP = 0.02
_LAST_DEVIATION = 1 / 30  # of the initial one, so that the last steps are precise


class EnvDraws:
    """Draws env settings from a run's ranges. Keywords without a range come from `config`.

    The draws depend only on the seeds that `restart` is given.
    """

    def __init__(self, settings: Settings, config: EnvConfig) -> None:
        self.ranges, self._config = settings.ranges, config
        self._streams = settings.tuning.streams
        self.restart([0])

    @cached_property
    def scenarios(self) -> Mapping[Any, Any]:
        """The loaded scenarios of the ranges. Assign it on a machine that lacks their files."""
        return scenarios_in(self.ranges)

    @property
    def varies(self) -> bool:
        """Whether the run has ranges."""
        return bool(self.ranges)

    def restart(self, seeds: Sequence[int]) -> None:
        """Start a round. Its env seeds follow on from the last of `seeds`."""
        self._rng, self._next_seed = np.random.default_rng(seeds[0]), seeds[-1] + 1

    def config(self, **fixed: Any) -> EnvConfig:
        """A newly drawn setting, in which the keywords in `fixed` have the given values."""
        drawn = {name: self.ranges[name].draw(self._rng) for name in sorted(self.ranges)}
        if "scenario" in drawn:
            drawn["scenario"] = self.scenarios[drawn["scenario"]]
        return config_at(self._config, drawn | fixed, self.ranges)

    def seeds(self, count: int) -> range:
        """`count` env seeds that the run has not used."""
        self._next_seed += count
        return range(self._next_seed - count, self._next_seed)

    def streams(self, config: EnvConfig) -> int:
        """How many envs of `config` make an update. Where K varies, more users mean fewer envs."""
        shrink = max(config.num_users / USUAL_LINKS, 1) if "num_users" in self.ranges else 1
        return max(round(self._streams / shrink), 1)

    def draw(self, **fixed: Any) -> tuple[EnvConfig, range]:
        """A newly drawn setting, and a seed for each of its streams."""
        config = self.config(**fixed)
        return config, self.seeds(self.streams(config))


class Learner(ABC):
    """An agent that draws frames from a simulation. It never sees an oracle's answer."""

    network: Network  # what is saved and played
    trainable: nn.Module  # the network, and the parts that only training needs
    optimizer: torch.optim.Optimizer
    steps_per_update: int

    def __init__(self, settings: Settings, config: EnvConfig) -> None:
        self.tuning = settings.tuning
        self.envs = EnvDraws(settings, config)  # the training loop restarts it

    @abstractmethod
    def restart(self, seeds: Sequence[int]) -> None:
        """Start new episodes, with a seed for each of `tuning.streams`."""

    @abstractmethod
    def update(self, progress: float) -> dict[str, float]:
        """Act and learn once, at `progress` from 0 to 1. Returns "reward" and more to log."""

    def learning_rate(self, progress: float) -> float:
        """The learning rate, with a short warm-up to its peak and then cosine decay to 0."""
        warm = min(0.1 + progress / _WARM_UP, 1.0)
        return self.tuning.learning_rate * warm * 0.5 * (1 + math.cos(math.pi * progress))

    def logit_penalty(self, progress: float) -> float:
        """The weight of the penalty on squared logits, which decays to 0.

        It keeps the policy from growing certain too early, which an entropy bonus fails to do.
        """
        return self.tuning.logit_penalty * (1 - progress) ** 3

    def deviation(self, progress: float) -> float:
        """The standard deviation of the exploration noise on ratios. It decays exponentially."""
        return self.tuning.deviation * _LAST_DEVIATION**progress

    def new_optimizer(self, **for_adam: Any) -> torch.optim.Optimizer:
        """The tuning's optimizer, on the network's weights."""
        weights, rate = self.network.parameters(), self.tuning.learning_rate
        if self.tuning.optimizer == "muon":
            return Muon(weights, rate)
        decay = self.tuning.weight_decay
        return torch.optim.Adam(weights, rate, weight_decay=decay, fused=True, **for_adam)

    def state(self) -> dict[str, Tensor]:
        """The weights and the optimizer's moments, for a checkpoint."""
        state = {f"model.{name}": value for name, value in self.trainable.state_dict().items()}
        for index, moments in self.optimizer.state_dict()["state"].items():
            state |= {f"optimizer.{index}.{name}": value for name, value in moments.items()}
        return state

    def load_state(self, state: dict[str, Tensor]) -> None:
        """Restore the weights and the optimizer from the result of `state()`."""
        weights: dict[str, Tensor] = {}
        moments: dict[int, dict[str, Tensor]] = {}
        for key, value in state.items():
            part, name = key.split(".", 1)
            if part == "model":
                weights[name] = value
            else:
                index, name = name.split(".")
                moments.setdefault(int(index), {})[name] = value
        self.trainable.load_state_dict(weights)
        self.optimizer.load_state_dict(self.optimizer.state_dict() | {"state": moments})


class FrameLearner(Learner):
    """A learner that samples several actions on each frame."""

    def __init__(self, settings: Settings, config: EnvConfig) -> None:
        super().__init__(settings, config)
        self.problem = config.problem
        self.trainable = self.network = new_network(settings)
        self.optimizer = self.new_optimizer()
        self.steps_per_update = self.tuning.streams
        self.simulation = Simulation(config, self.tuning.streams)

    def restart(self, seeds: Sequence[int]) -> None:
        """Start an episode for each seed."""
        self.simulation.reset(seeds)

    def next_frames(self, actions: Tensor) -> None:
        """Play checked actions (streams, K), and start new episodes where these end."""
        self.simulation.step(actions.contiguous().numpy())
        if self.simulation.truncated:
            self.simulation.reset()

    def logits(self, observations: np.ndarray) -> Tensor:
        """Logits (batch, K) for flat observations, which obey the problem's masks."""
        logits = self.network(torch.from_numpy(observations))
        return mask_logits(
            logits, allowed_in(self.problem, observations.reshape(*logits.shape, -1))
        )

    def rewards(self, schedules: Tensor) -> Tensor:
        """The rewards (streams, samples) of boolean schedules (streams, samples, K)."""
        return torch.from_numpy(self.simulation.rewards(schedules.contiguous().numpy()))
