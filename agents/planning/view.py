"""Features that a planning network computes from the observation, before any learned layer.

A view works on tensors of shape (batch, servers, users); with queues there is one server. It keeps
what actions cannot change (`outside`) apart from what earlier actions left behind (`inside`).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from ...problems.steps import Step

References = Mapping[str, float | None]  # each feature's name and reference, in their order


class View(ABC):
    """A batch of observations, decoded.

    Args:
        observations: (batch, servers, users, features), as the env scales them.
        references: of the features.
    """

    sizes: tuple[int, int, int]  # the last axes of `outside`, `inside` and `basis`
    unit: Tensor  # (batch,): the reward that the critic counts as 1
    error_scale = 1.0  # makes the critic's errors weigh about as much as the policy's loss
    settled_after = math.inf  # steps after which training gains more from a new episode

    def __init__(self, observations: Tensor, references: References) -> None:
        self._references = references
        self.seen = dict(zip(references, observations.movedim(-1, 0).contiguous(), strict=True))
        _, self.servers, self.users, _ = observations.shape
        self.weight, self.airtime = self.value("weight"), self.value("airtime")
        self.service = self.value("service_rate")
        self.log_slowdown = self.value("degradation").log1p()  # of one more VM

    def value(self, name: str) -> Tensor:
        """A logarithmic feature in SI units."""
        return (self.seen[name] * math.log(10)).exp() * (self._references[name] or 1.0)

    @abstractmethod
    def outside(self) -> Tensor:
        """Features (batch, servers, users, n) that no action has changed."""

    @abstractmethod
    def inside(self) -> Tensor:
        """Features that depend on earlier actions. The first says who is present, 0 or 1."""

    @abstractmethod
    def basis(self, carried: Tensor) -> Tensor:
        """What the critic prices, (batch, servers, tries, users, n).

        `carried` (batch, tries, users) is what each try leaves for the next step.
        """

    @abstractmethod
    def outcome(self, rewards: Tensor, carried: Tensor) -> Tensor:
        """The part of tries' rewards (batch, tries) that is known when they are chosen."""

    @staticmethod
    @abstractmethod
    def carried(actions: np.ndarray, preview: Step) -> np.ndarray:
        """What actions (batch, tries, users) leave for the next step, in the same shape."""

    def _link_features(self) -> list[Tensor]:
        weight, airtime, service = (self.seen[n] for n in ("weight", "airtime", "service_rate"))
        return [
            4 * (weight - weight.mean(-1, keepdim=True)),
            2 * airtime.clamp(-2, 3),
            3 * (service.clamp(-2, 2) - 0.2),
            2 * (self.airtime * self.service).log1p().clamp(max=4),
            2 * self.seen["degradation"].clamp(-1.5, 1.5),
            torch.full_like(weight, math.log(self.users / 12)),
        ]

    def _standing(self, score: Tensor) -> list[Tensor]:
        """How a score compares with the other users' at the same server."""
        ordered = score.sort(-1).values
        rank = self.users - torch.searchsorted(ordered, score, right=True)  # ties share a rank
        share = score / (ordered[..., -1:] + 1e-30)
        return [3 * share - 1, rank.log1p() - 1, (rank * self.log_slowdown).clamp(max=3) - 0.5]


def squash(value: Tensor) -> Tensor:
    """Linear near 0 and logarithmic far from it."""
    return value.abs().log1p().copysign(value)


def stacked(features: Sequence[Tensor]) -> Tensor:
    """Features as a last axis, broadcast and kept within what a network can digest."""
    planes = torch.stack(torch.broadcast_tensors(*features))
    return planes.nan_to_num_().clamp_(-8, 8).movedim(0, -1).contiguous()
