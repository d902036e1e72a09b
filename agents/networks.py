"""Networks from an observation to one logit per user."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from ..envs.observation import FEATURES, allowed_actions
from .settings import Settings

_CERTAIN = 30.0  # a logit whose sigmoid is 1 in float32
_LEAST_SPREAD = 0.1


class Standardise(nn.Module):
    """Shift and scale each feature, the same for every user. It does nothing until `fit`."""

    shift: Tensor
    scale: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        self.register_buffer("shift", torch.zeros(features))
        self.register_buffer("scale", torch.ones(features))

    def fit(self, observations: np.ndarray) -> None:
        users = torch.from_numpy(observations).reshape(-1, len(self.shift))
        self.shift.copy_(users.mean(0))
        self.scale.copy_(1 / users.std(0, correction=0).clamp(min=_LEAST_SPREAD))

    def forward(self, observations: Tensor) -> Tensor:
        """From (batch, K * features) to (batch, K, features)."""
        return (observations.unflatten(-1, (-1, len(self.shift))) - self.shift) * self.scale


def pool(users: Tensor) -> Tensor:
    return torch.cat([users.mean(1), users.max(1).values], dim=-1)


class SetLayer(nn.Module):
    """Each user sees its own state, and the mean and the maximum over all users."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.own = nn.Linear(inputs, outputs, bias=False)
        self.pooled = nn.Linear(2 * inputs, outputs)

    def forward(self, users: Tensor) -> Tensor:
        return nn.functional.silu(self.own(users) + self.pooled(pool(users))[:, None])


class SetNetwork(nn.Module):
    """Permutation-equivariant, and so independent of K."""

    def __init__(self, features: int, hidden: Sequence[int]) -> None:
        super().__init__()
        self.standardise = Standardise(features)
        self.layers = nn.Sequential(*(SetLayer(*pair) for pair in pairwise([features, *hidden])))
        self.head = nn.Linear(hidden[-1], 1)

    def embed(self, observations: Tensor) -> Tensor:
        return self.layers(self.standardise(observations))

    def forward(self, observations: Tensor) -> Tensor:
        return self.head(self.embed(observations)).squeeze(-1)


class MlpNetwork(nn.Module):
    def __init__(self, features: int, hidden: Sequence[int], num_users: int) -> None:
        super().__init__()
        self.standardise = Standardise(features)
        pairs = pairwise([features * num_users, *hidden])
        layers = [layer for pair in pairs for layer in (nn.Linear(*pair), nn.ReLU())]
        self.layers = nn.Sequential(*layers, nn.Linear(hidden[-1], num_users))

    def forward(self, observations: Tensor) -> Tensor:
        return self.layers(self.standardise(observations).flatten(1))


Network = SetNetwork | MlpNetwork


def new_network(settings: Settings) -> Network:
    features = len(FEATURES[settings.objective])
    if settings.agent in ("ppo", "droo"):
        return MlpNetwork(features, settings.tuning.hidden, settings.num_users)
    return SetNetwork(features, settings.tuning.hidden)


def mask_logits(logits: Tensor, allowed: Tensor) -> Tensor:
    """`allowed` is (batch, K, 2). A user with one choice makes it for certain."""
    return logits.where(allowed[..., 0], _CERTAIN).where(allowed[..., 1], -_CERTAIN)


def masked_logits(network: Network, objective: str, observations: np.ndarray) -> Tensor:
    allowed = torch.from_numpy(allowed_actions(objective, observations))
    return mask_logits(network(torch.from_numpy(observations)), allowed)
