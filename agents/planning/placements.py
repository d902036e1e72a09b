"""The view of observations with several servers."""

import math

import numpy as np
import torch
from torch import Tensor

from ...problems.rate import REWARD_UNIT
from ...problems.steps import Step
from .view import References, View, squash, stacked


class PlacementView(View):
    """Servers: what each earns now, and what each user's joining or leaving would add."""

    sizes = (20, 17, 1)
    error_scale = 4.0
    settled_after = 40

    def __init__(self, observations: Tensor, references: References) -> None:
        super().__init__(observations, references)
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
                *self._standing(crowded),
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
                torch.full_like(alone, math.log(self.servers / 4)),
            ]
        )

    def inside(self) -> Tensor:
        hosted, work, air = self.seen["hosted"], self.work, self.air
        count = hosted.sum(-1, keepdim=True)
        slowdown, fewer, more = (
            ((count + change).clamp(min=0) * self.log_slowdown).clamp(max=40).exp()
            for change in (-1, -2, 0)
        )
        rate = (hosted * work / (slowdown + air)).amax(-1, keepdim=True)
        for _ in range(2):  # leave out those who fail (15)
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
        entry = move - gain + join.maximum(swap) - 1e3 * hosted  # the worth of coming here now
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
                2 * (count * self.log_slowdown).clamp(max=3) - 1,
                count.log1p() - 1,
                4 * rate.log1p() - 1.5,
            ]
        )

    def basis(self, carried: Tensor) -> Tensor:
        """Whether each server runs each user's VM."""
        servers = torch.arange(1, self.servers + 1)[:, None, None]
        return (carried[:, None] == servers).float()[..., None]

    def outcome(self, rewards: Tensor, carried: Tensor) -> Tensor:
        """All of it."""
        return rewards

    @staticmethod
    def carried(actions: np.ndarray, preview: Step) -> np.ndarray:
        """The placements themselves."""
        return actions
