"""The view of observations with queues."""

import numpy as np
import torch
from torch import Tensor

from ...problems.steps import Step
from .view import References, View, squash, stacked


class BacklogView(View):
    """Queues: how long each backlog takes to clear, and how close it is to overflowing."""

    sizes = (18, 14, 7)

    def __init__(self, observations: Tensor, references: References) -> None:
        super().__init__(observations, references)
        self.deadline, self.buffer = self.value("deadline"), self.value("buffer_bits")
        self.load, self.task = self.value("load_per_user"), self.value("task_bits")
        self.lump = self.task + self.load * self.deadline / 2  # the scale of a frame's arrivals
        self.mean_weight = self.weight.mean(-1, keepdim=True)
        self.unit = (self.mean_weight * self.lump / (self.users * self.buffer))[:, 0, 0]
        # The bits that a VM serves in a frame, among a usual number of others.
        self.portion = self.deadline / (1.5 / self.service + 3 * self.airtime)

    def outside(self) -> Tensor:
        need = self.load * self.deadline / self.portion
        return stacked(
            [
                *self._link_features(),
                *self._standing(self.weight * self.portion),
                (self.portion / self.lump).log(),
                need.log(),
                2 * need.clamp(max=3).mean(-1, keepdim=True).log(),
                2 * (self.load * self.users / 2e7).log(),
                (self.load * self.deadline / self.task).log() + 1,
                (self.buffer / self.lump).log() - 2,
                3 * self.seen["deadline"],
                (self.weight / self.mean_weight * self.portion / self.lump).log(),
                squash(self.users * self.log_slowdown) - 1,
            ]
        )

    def inside(self) -> Tensor:
        fill = self.seen["buffer_fill"]
        backlog = fill * self.buffer
        waiting = (backlog > 1e-4 * self.lump).float()
        compute, air = (backlog / self.deadline * x for x in (1 / self.service, self.airtime))
        servable = self.weight * backlog.minimum(self.portion)
        count = waiting.sum(-1, keepdim=True)
        return stacked(
            [
                waiting,
                3 * fill - 1,
                (backlog / self.lump).log1p() * 1.5 - 1,
                2 * ((backlog - self.buffer) / self.lump).exp(),
                1.5 * compute.log1p() - 1,
                3 * compute.clamp(max=1) - 2,
                3 * air.clamp(max=1) - 1,
                2 * (backlog / self.portion).clamp(max=2) - 2,
                2 * (servable / (self.mean_weight * self.lump)).log1p() - 1,
                *self._standing(servable),
                count.log1p() - 2,
                2 * (count * self.log_slowdown).log1p() - 1,
            ]
        )

    def basis(self, carried: Tensor) -> Tensor:
        """The weighted backlog in each of seven layers of the buffer, thin near both its ends."""
        top = (self.buffer / self.lump)[:, :, :1, None]
        low = torch.tensor([0, 0.4, 1, 2, 4]).minimum(top * torch.tensor([0, 0.1, 0.2, 0.35, 0.5]))
        high = (top - torch.tensor([2, 0.9, 0])).maximum(top * torch.tensor([0.65, 0.8, 1]))
        edges = torch.cat([low, high], -1)[:, :, None]
        layers = (carried / self.lump)[:, None, :, :, None] - edges[..., :-1]
        layers = layers.clamp_(min=0).clamp_(max=edges.diff())
        return layers.mul_((self.weight / self.mean_weight)[:, :, None, :, None])

    def outcome(self, rewards: Tensor, carried: Tensor) -> Tensor:
        """Drops are left to the critic, as they depend on arrivals that are still to come."""
        return -(carried * self.weight).sum(-1) / (self.users * self.buffer[:, :, 0])

    @staticmethod
    def carried(actions: np.ndarray, preview: Step) -> np.ndarray:
        """The bits that still wait after service."""
        return preview.details["backlog"].reshape(actions.shape)
