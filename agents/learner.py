"""What the training loop needs from an agent."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..envs.simulation import Simulation
from ..problems import EnvConfig
from .draws import EnvDraws
from .muon import Muon
from .networks import Network, new_network
from .settings import Settings

_WARM_UP = 0.02


class Learner(ABC):
    """An agent that draws frames from a simulation. It never sees an oracle's answer."""

    network: Network  # what is saved and played
    trainable: nn.Module  # the network with all that only training needs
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
        """Act and learn once, `progress` of the way through. Returns "reward" and more to log."""

    def learning_rate(self, progress: float) -> float:
        """A short warm-up to the tuning's peak, and then half a cosine down to 0."""
        warm = min(0.1 + progress / _WARM_UP, 1.0)
        return self.tuning.learning_rate * warm * 0.5 * (1 + math.cos(math.pi * progress))

    def logit_penalty(self, progress: float) -> float:
        """Keeps the policy from growing certain too early, which an entropy bonus fails to do."""
        return self.tuning.logit_penalty * (1 - progress) ** 3

    def state(self) -> dict[str, Tensor]:
        """The weights and the optimizer's moments, for a checkpoint."""
        state = {f"model.{name}": value for name, value in self.trainable.state_dict().items()}
        for index, moments in self.optimizer.state_dict()["state"].items():
            state |= {f"optimizer.{index}.{name}": value for name, value in moments.items()}
        return state

    def load_state(self, state: dict[str, Tensor]) -> None:
        """Go back to what `state()` gave."""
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
    """A learner that tries several schedules on each frame."""

    def __init__(self, settings: Settings, config: EnvConfig) -> None:
        super().__init__(settings, config)
        self.problem = config.problem
        self.trainable = self.network = new_network(settings)
        weights, rate = self.network.parameters(), self.tuning.learning_rate
        self.optimizer = (
            Muon(weights, rate)
            if self.tuning.optimizer == "muon"
            else torch.optim.Adam(weights, rate, fused=True)
        )
        self.steps_per_update = self.tuning.streams
        self.simulation = Simulation(config, self.tuning.streams)

    def restart(self, seeds: Sequence[int]) -> None:
        """Start an episode for each seed."""
        self.simulation.reset(seeds)

    def next_frames(self, schedules: Tensor) -> None:
        """Play boolean schedules (streams, K), and start new episodes where these end."""
        self.simulation.step(schedules.contiguous().numpy())
        if self.simulation.truncated:
            self.simulation.reset()

    def rewards(self, schedules: Tensor) -> Tensor:
        """From boolean schedules (streams, tries, K) to rewards (streams, tries)."""
        return torch.from_numpy(self.simulation.rewards(schedules.contiguous().numpy()))
