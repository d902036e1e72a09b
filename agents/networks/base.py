"""What all networks share."""

import numpy as np
import torch
from torch import Tensor, nn

_CERTAIN = 30.0  # a logit whose sigmoid is 1 in float32
_LEAST_SPREAD = 0.1


class Network(nn.Module):
    """A policy's network. Logits are (batch, K) for a yes or a no, or else (batch, K, choices)."""

    def act(self, seen: Tensor, allowed: Tensor | None) -> Tensor:
        """The most likely actions (batch, K).

        Args:
            seen: observations (batch, *observation_shape).
            allowed: the masks (batch, K, choices), if the problem has any.
        """
        flat = seen.flatten(1)
        logits = mask_logits(self(flat), allowed)
        if logits.ndim > 2:
            return logits.argmax(-1)
        return logits > 0 if allowed is None else self.trim(flat, logits, logits[:, None] > 0)[:, 0]

    def trim(self, observations: Tensor, logits: Tensor, schedules: Tensor) -> Tensor:
        """Schedules (batch, tries, K), less users that it knows to be too many.

        Like a mask, that could hide the optimum of a problem that has no masks.
        """
        return schedules


def mask_logits(logits: Tensor, allowed: Tensor | None) -> Tensor:
    """Logits under the masks (batch, K, choices), if any. A lone choice becomes certain."""
    if allowed is None:
        return logits
    if logits.ndim > 2:
        return logits.where(allowed, -1e8)
    return logits.where(allowed[..., 0], _CERTAIN).where(allowed[..., 1], -_CERTAIN)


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
