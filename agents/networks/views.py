"""Features that a planning network computes from the observation, before any learned layer.

A view works on tensors of shape (batch, servers, users); with queues there is one server. It
separates the exogenous features, which actions cannot change (`outside`), from the state that
earlier actions have produced (`inside`). Numbers such as (13) are the paper's equations.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from ...model.sharing import ServerModel
from ...problems.rate import REWARD_UNIT
from ...problems.steps import Step
from .slowdown import Slowdown

References = Mapping[str, float | None]  # each feature's name and reference value, in order


class View(ABC):
    """A batch of observations, decoded.

    Args:
        observations: (batch, servers, users, features), as the env scales them.
        references: the name and reference value of each feature.
        server: the server model that the run trains on.
    """

    sizes: tuple[int, int, int]  # the last axes of `outside`, `inside` and `basis`
    unit: Tensor  # (batch,): the reward that the critic counts as 1
    error_scale = 1.0  # makes the critic's errors weigh about as much as the policy's loss
    max_episode_steps = math.inf  # steps after which training gains more from a new episode

    def __init__(self, observations: Tensor, references: References, server: ServerModel) -> None:
        self._references = references
        self.seen = dict(zip(references, observations.movedim(-1, 0).contiguous(), strict=True))
        _, self.servers, self.users, _ = observations.shape
        self.weight, self.airtime = self.value("weight"), self.value("airtime")
        self.service = self.value("service_rate")
        self.slowdown = Slowdown(server, self.value("degradation")[..., :1])

    def value(self, name: str) -> Tensor:
        """A logarithmic feature in SI units."""
        return in_si_units(self.seen[name], self._references[name])

    @abstractmethod
    def outside(self) -> Tensor:
        """The exogenous features (batch, servers, users, n), which no action can change."""

    @abstractmethod
    def inside(self) -> Tensor:
        """Features that depend on earlier actions. The first says who is present, 0 or 1."""

    @abstractmethod
    def basis(self, carried: Tensor) -> Tensor:
        """The critic's features of post-decision states, (batch, servers, samples, users, n).

        `carried` (batch, samples, users) is the post-decision state of each sampled action.
        """

    @abstractmethod
    def outcome(self, rewards: Tensor, carried: Tensor) -> Tensor:
        """The part of sampled actions' rewards (batch, samples) that is known on choosing them."""

    @staticmethod
    @abstractmethod
    def carried(actions: np.ndarray, preview: Step) -> np.ndarray:
        """The post-decision states of actions (batch, samples, users), in the same shape."""

    def _link_features(self) -> list[Tensor]:
        weight, airtime, service = (self.seen[n] for n in ("weight", "airtime", "service_rate"))
        return [
            4 * (weight - weight.mean(-1, keepdim=True)),
            2 * airtime.clamp(-2, 3),
            3 * (service.clamp(-2, 2) - 0.2),
            2 * (self.airtime * self.service).log1p().clamp(max=4),
            2 * self.seen["degradation"].clamp(-1.5, 1.5),
            (torch.full_like(weight, self.users) / 12).log(),
        ]

    def _rank_features(self, score: Tensor) -> list[Tensor]:
        """How a score compares with the other users' at the same server."""
        ordered = score.sort(-1).values
        rank = self.users - torch.searchsorted(ordered, score, right=True)  # ties share a rank
        share = score / (ordered[..., -1:] + 1e-30)
        return [3 * share - 1, rank.log1p() - 1, self.slowdown.log(rank).clamp(max=3) - 0.5]


def in_si_units(feature: Tensor, reference: float | None) -> Tensor:
    """The quantity that a logarithmic feature shows."""
    return (feature * math.log(10)).exp() * (reference or 1.0)


def squash(value: Tensor) -> Tensor:
    """Linear near 0 and logarithmic far from it."""
    return value.abs().log1p() * value.sign()


def stacked(features: Sequence[Tensor]) -> Tensor:
    """The features, broadcast, stacked on a last axis and clipped to [-8, 8]."""
    planes = torch.stack(torch.broadcast_tensors(*features))
    return planes.nan_to_num_().clamp_(-8, 8).movedim(0, -1).contiguous()


def hosting(placements: Tensor, servers: int) -> Tensor:
    """From placements (batch, n, users) to 0 or 1 for each pair, (batch, servers, n, users)."""
    return (placements[:, None] == torch.arange(1, servers + 1)[:, None, None]).float()


class BacklogView(View):
    """The view of queues: how long each backlog takes to clear, and how near overflow it is."""

    sizes = (18, 14, 7)

    def __init__(self, observations: Tensor, references: References, server: ServerModel) -> None:
        super().__init__(observations, references, server)
        self.deadline, self.buffer = self.value("deadline"), self.value("buffer_bits")
        self.load, self.task = self.value("load_per_user"), self.value("task_bits")
        # The scale of a frame's arrivals.
        self.arrival_bits = self.task + self.load * self.deadline / 2
        self.mean_weight = self.weight.mean(-1, keepdim=True)
        self.unit = (self.mean_weight * self.arrival_bits / (self.users * self.buffer))[:, 0, 0]
        # The bits that a VM serves in a frame, among a usual number of others.
        self.served_bits = self.deadline / (1.5 / self.service + 3 * self.airtime)

    def outside(self) -> Tensor:
        need = self.load * self.deadline / self.served_bits
        return stacked(
            [
                *self._link_features(),
                *self._rank_features(self.weight * self.served_bits),
                (self.served_bits / self.arrival_bits).log(),
                need.log(),
                2 * need.clamp(max=3).mean(-1, keepdim=True).log(),
                2 * (self.load * self.users / 2e7).log(),
                (self.load * self.deadline / self.task).log() + 1,
                (self.buffer / self.arrival_bits).log() - 2,
                3 * self.seen["deadline"],
                (self.weight / self.mean_weight * self.served_bits / self.arrival_bits).log(),
                squash(self.slowdown.log(torch.full_like(need, self.users))) - 1,
            ]
        )

    def inside(self) -> Tensor:
        fill = self.seen["buffer_fill"]
        backlog = fill * self.buffer
        waiting = (backlog > 1e-4 * self.arrival_bits).float()
        compute, air = (backlog / self.deadline * x for x in (1 / self.service, self.airtime))
        servable = self.weight * backlog.minimum(self.served_bits)
        count = waiting.sum(-1, keepdim=True)
        return stacked(
            [
                waiting,
                3 * fill - 1,
                (backlog / self.arrival_bits).log1p() * 1.5 - 1,
                2 * ((backlog - self.buffer) / self.arrival_bits).exp(),
                1.5 * compute.log1p() - 1,
                3 * compute.clamp(max=1) - 2,
                3 * air.clamp(max=1) - 1,
                2 * (backlog / self.served_bits).clamp(max=2) - 2,
                2 * (servable / (self.mean_weight * self.arrival_bits)).log1p() - 1,
                *self._rank_features(servable),
                count.log1p() - 2,
                2 * self.slowdown.log(count).log1p() - 1,
            ]
        )

    def basis(self, carried: Tensor) -> Tensor:
        """The weighted backlog in each of seven layers of the buffer, thin near both its ends."""
        top = (self.buffer / self.arrival_bits)[:, :, :1, None]
        low = torch.tensor([0, 0.4, 1, 2, 4]).minimum(top * torch.tensor([0, 0.1, 0.2, 0.35, 0.5]))
        high = (top - torch.tensor([2, 0.9, 0])).maximum(top * torch.tensor([0.65, 0.8, 1]))
        edges = torch.cat([low, high], -1)[:, :, None]
        layers = (carried / self.arrival_bits)[:, None, :, :, None] - edges[..., :-1]
        layers = layers.clamp_(min=0).clamp_(max=edges.diff())
        return layers.mul_((self.weight / self.mean_weight)[:, :, None, :, None])

    def outcome(self, rewards: Tensor, carried: Tensor) -> Tensor:
        """The backlog's cost. Drops are left to the critic, as they depend on future arrivals."""
        return -(carried * self.weight).sum(-1) / (self.users * self.buffer[:, :, 0])

    @staticmethod
    def carried(actions: np.ndarray, preview: Step) -> np.ndarray:
        """The bits that still wait after service."""
        return preview.details["backlog"].reshape(actions.shape)


class PlacementView(View):
    """The view of servers: what each earns now, and what a user's joining or leaving would add."""

    sizes = (20, 17, 1)
    error_scale = 4.0
    max_episode_steps = 40

    def __init__(self, observations: Tensor, references: References, server: ServerModel) -> None:
        super().__init__(observations, references, server)
        # A set earns sum(work) / (slowdown + sum(air)), by (13), over those who are not idle.
        self.work = self.weight * self.service / REWARD_UNIT
        self.air = self.airtime * self.service
        self.start_cost = self.value("start_cost") / REWARD_UNIT
        self.unit = self.start_cost.mean((1, 2)) + 0.02

    def outside(self) -> Tensor:
        alone, crowded = self.work / (1 + self.air), self.work / (1 + 3 * self.air)
        best, toward = crowded.amax(1, keepdim=True) + 1e-9, 2 * self.seen["approach"] - 1
        speed = self.seen["speed"].clamp(max=0.9)
        pace = speed / (1 - speed)  # in 10 m/s
        return stacked(
            [
                *self._link_features(),
                *self._rank_features(crowded),
                4 * alone - 1,
                (crowded + 0.005).log() + 2.5,
                3 * crowded / best - 2,
                (self.work + 0.005).log() + 1.5,
                (self.start_cost + 0.02).log() + 1,
                3 * self.seen["distance"] - 1.2,
                2 * pace.clamp(max=3) - 1.5,
                toward,
                squash(300 * pace * toward / self.value("distance")),
                2 * self.air / (1 + self.air) - 1,
                (torch.full_like(alone, self.servers) / 4).log(),
            ]
        )

    def inside(self) -> Tensor:
        hosted, work, air = self.seen["hosted"], self.work, self.air
        count = hosted.sum(-1, keepdim=True)
        slowdown, fewer, more = (self.slowdown.of(count + change) for change in (0, -1, 1))
        rate = (hosted * work / (slowdown + air)).amax(-1, keepdim=True)
        for _ in range(2):  # leave out the users who fail condition (15)
            busy = hosted * (work >= rate * air)
            own_work, own_air = busy * work, busy * air
            all_work, all_air = own_work.sum(-1, keepdim=True), own_air.sum(-1, keepdim=True)
            rate = all_work / (slowdown + all_air)

        def joined(others_work: Tensor, others_time: Tensor) -> Tensor:
            return ((others_work + work) / (others_time + air)).maximum(others_work / others_time)

        keep = rate - (all_work - own_work) / (fewer + (all_air - own_air).clamp(min=0))
        join = joined(all_work, more + all_air) - rate
        # Users who tie for the weakest count as their mean, so that their order does not matter.
        ranked = keep + 1e6 * (1 - hosted)
        weakest = hosted * (ranked == ranked.amin(-1, keepdim=True))
        weakest = weakest / weakest.sum(-1, keepdim=True).clamp(min=1)
        rest_work, rest_air = (
            ((1 - weakest) * x).sum(-1, keepdim=True) for x in (own_work, own_air)
        )
        swap = (joined(rest_work, slowdown + rest_air) - rate) * (1 - hosted)
        gain = torch.where(hosted > 0, keep, join)
        move = gain - (hosted * keep).sum(1, keepdim=True)
        entry = move - gain + join.maximum(swap) - 1e3 * hosted  # the value of coming here now
        best = entry.amax(-1, keepdim=True)
        price = self.unit[:, None, None] / 8
        return stacked(
            [
                hosted,
                hosted.sum(1, keepdim=True) - hosted,
                2 * squash(hosted * keep * 30),
                2 * squash((1 - hosted) * join * 30),
                squash(gain / price),
                squash(move / price),
                squash(swap / price),
                squash((move - gain + swap) / price),
                squash(swap * 30),
                squash(best.clamp(min=0) / price),
                squash((entry - best) / price).clamp(min=-3) * (1 - hosted),
                squash((entry - entry.amax(1, keepdim=True)) / price).clamp(min=-3) * (1 - hosted),
                squash((swap - join) * 30) * (1 - hosted),
                weakest,
                2 * self.slowdown.log(count).clamp(max=3) - 1,
                count.log1p() - 1,
                4 * rate.log1p() - 1.5,
            ]
        )

    def basis(self, carried: Tensor) -> Tensor:
        """Whether each server runs each user's VM."""
        return hosting(carried, self.servers)[..., None]

    def outcome(self, rewards: Tensor, carried: Tensor) -> Tensor:
        """The whole reward, which is known when a placement is chosen."""
        return rewards

    @staticmethod
    def carried(actions: np.ndarray, preview: Step) -> np.ndarray:
        """The post-decision state, which is the placement itself."""
        return actions
