"""The small networks, one that all users share and an MLP, and what all networks have in common."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise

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

    def decide(self, seen: np.ndarray, allowed: np.ndarray | None) -> np.ndarray:
        """The most likely actions, as from `act`, but for NumPy arrays."""
        with torch.inference_mode(), one_thread():
            return self.act(torch.from_numpy(seen), as_tensor(allowed)).numpy()

    def trim(self, observations: Tensor, logits: Tensor, schedules: Tensor) -> Tensor:
        """Schedules (batch, samples, K), without the users that the network knows to be too many.

        This base class removes none. Like a mask, removing users could hide the optimum of a
        problem that has no masks.
        """
        return schedules


@contextmanager
def one_thread() -> Iterator[None]:
    """Run PyTorch on one thread.

    The networks are too small to gain much from more, and threads would change how sums are
    rounded.
    """
    previous = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(previous)


def as_tensor(allowed: np.ndarray | None) -> Tensor | None:
    """The action masks as a tensor, or None if there are none."""
    return None if allowed is None else torch.from_numpy(allowed)


def mask_logits(logits: Tensor, allowed: Tensor | None) -> Tensor:
    """Logits under the masks (batch, K, choices), if any. A sole allowed choice is certain."""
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
        """Give each feature of these flat observations mean 0 and standard deviation 1."""
        users = torch.from_numpy(observations).reshape(-1, len(self.shift))
        self.shift.copy_(users.mean(0))
        self.scale.copy_(1 / users.std(0, correction=0).clamp(min=_LEAST_SPREAD))

    def forward(self, observations: Tensor) -> Tensor:
        """From (batch, K * features) to (batch, K, features)."""
        return (observations.unflatten(-1, (-1, len(self.shift))) - self.shift) * self.scale


def pool(users: Tensor) -> Tensor:
    """The mean and the maximum over users: from (batch, K, width) to (batch, 2 * width)."""
    return torch.cat([users.mean(1), users.max(1).values], dim=-1)


class SetLayer(nn.Module):
    """Each user sees its own state, and the mean and the maximum over all users."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.own = nn.Linear(inputs, outputs, bias=False)
        self.pooled = nn.Linear(2 * inputs, outputs)

    def forward(self, users: Tensor) -> Tensor:
        """From (batch, K, inputs) to (batch, K, outputs)."""
        return nn.functional.silu(self.own(users) + self.pooled(pool(users))[:, None])


class SetNetwork(Network):
    """A permutation-equivariant network for any K, with `features` and `logits` per user."""

    def __init__(self, features: int, hidden: Sequence[int], logits: int = 1) -> None:
        super().__init__()
        self.standardise = Standardise(features)
        self.layers = nn.Sequential(*(SetLayer(*pair) for pair in pairwise([features, *hidden])))
        self.head = nn.Linear(hidden[-1], logits)

    def embed(self, observations: Tensor) -> Tensor:
        """From (batch, K * features) to each user's state, (batch, K, width)."""
        return self.layers(self.standardise(observations))

    def forward(self, observations: Tensor) -> Tensor:
        """From (batch, K * features) to logits (batch, K), or (batch, K, logits) if several."""
        return self.head(self.embed(observations)).squeeze(-1)


class MlpNetwork(Network):
    """Dense layers of the widths `hidden` over the whole observation, and so tied to one K."""

    def __init__(self, features: int, hidden: Sequence[int], num_users: int) -> None:
        super().__init__()
        self.standardise = Standardise(features)
        pairs = pairwise([features * num_users, *hidden])
        layers = [layer for pair in pairs for layer in (nn.Linear(*pair), nn.ReLU())]
        self.layers = nn.Sequential(*layers, nn.Linear(hidden[-1], num_users))

    def forward(self, observations: Tensor) -> Tensor:
        """From (batch, K * features) to logits (batch, K)."""
        return self.layers(self.standardise(observations).flatten(1))


class ChoiceMlp(MlpNetwork):
    """The MLP with a logit for each choice of each user, for observations of this `shape`."""

    def __init__(self, shape: tuple[int, ...], hidden: Sequence[int], choices: int) -> None:
        super().__init__(shape[-1], hidden, math.prod(shape[:-1]))
        self.layers[-1], self._choices = nn.Linear(hidden[-1], shape[0] * choices), choices

    def forward(self, observations: Tensor) -> Tensor:
        """From flat observations to logits (batch, K, choices)."""
        return super().forward(observations).unflatten(1, (-1, self._choices))


class ShareNetwork(Network):
    """A network whose outputs are not logits, but the mean of each user's offloading ratio."""

    def act(self, seen: Tensor, allowed: Tensor | None) -> Tensor:
        """The means (batch, K), within the action space."""
        return self(seen.flatten(1)).clamp(-1, 1)


class ShareSetNetwork(ShareNetwork, SetNetwork):
    """The set network for offloading ratios."""


class ShareMlp(ShareNetwork, MlpNetwork):
    """The MLP for offloading ratios."""


def set_network(features: int, hidden: Sequence[int], choices: int | None) -> SetNetwork:
    """The set network for users with this many choices, or for offloading ratios if None."""
    if choices is None:
        return ShareSetNetwork(features, hidden)
    return SetNetwork(features, hidden, choices if choices > 2 else 1)  # one logit will do for two
