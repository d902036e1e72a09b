"""The first step of every network."""

import numpy as np
import torch
from torch import Tensor, nn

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
        """Give each feature of these flat observations a mean of 0 and a spread of 1."""
        users = torch.from_numpy(observations).reshape(-1, len(self.shift))
        self.shift.copy_(users.mean(0))
        self.scale.copy_(1 / users.std(0, correction=0).clamp(min=_LEAST_SPREAD))

    def forward(self, observations: Tensor) -> Tensor:
        """From (batch, K * features) to (batch, K, features)."""
        return (observations.unflatten(-1, (-1, len(self.shift))) - self.shift) * self.scale
