"""The inputs that the residual network derives from an observation: ratios, ranks and sums.

None depends on the units of bits, seconds or weights, and none solves an allocation.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping

import torch
from torch import Tensor

from ...model.sharing import ServerModel
from ..recipes import Inputs
from ..trimming import DEADLINE_MARGIN
from .slowdown import Slowdown

SPAN = 8.0  # natural logarithms are cut off here
LARGEST_LOG_SLOWDOWN = 2 * SPAN


class Terms(ABC):
    """The derived inputs of observed frames, from `users` of shape (batch, K, features).

    `amounts` (batch, K, n) are what a schedule adds up over its users: value and airtime.
    `most_users` (batch, 1) is the size of the largest schedule that meets the deadline.
    """

    amounts: Tensor

    def __init__(
        self, features: Mapping[str, float | None], users: Tensor, server: ServerModel
    ) -> None:
        self._references = features
        self._columns = dict(zip(features, users.unbind(-1), strict=True))
        self._degradation = self._log("degradation")[:, :1].exp()
        # ONNX has no log1p, and in float32 1 + d would lose a small d.
        self._slowdown = Slowdown(server, self._degradation.double())
        self.required = torch.zeros_like(users[..., 0], dtype=torch.bool)
        self.useful = ~self.required
        self.most_users = torch.full_like(self._degradation, users.shape[1])
        if server.max_vms is not None:
            self.most_users = self.most_users.clamp(max=server.max_vms)

    @abstractmethod
    def inputs(self) -> Tensor:
        """Each user's inputs to the first layer, (batch, K, n)."""

    def settle(self, guess: Tensor) -> Tensor:
        """Logits (batch, K) in which the users without a choice are certain."""
        return guess.where(self.useful, -30.0).where(~self.required, 30.0)

    def hints(self, guess: Tensor) -> Tensor:
        """A layer's extra inputs (batch, K, n): each user's rank in the `guess`, and its totals."""
        # Inference time grows with the number of operations, so similar columns share one.
        probabilities = guess.sigmoid()[:, None]
        order = guess.detach().argsort(dim=1, descending=True, stable=True)
        ranks, index = ranks_of(order)[..., None], order[..., None].expand_as(self.amounts)
        running = self.amounts.gather(1, index).cumsum(1)
        ahead = torch.empty_like(running).scatter_(1, index, running)
        sums = torch.cat([ahead, (probabilities @ self.amounts).expand_as(ahead)], -1)
        size = probabilities.sum(2, keepdim=True).expand_as(ranks)
        margins = [(size - ranks - 0.5) / 2, self.most_users[..., None] - ranks - 0.5]
        columns = [
            ranks.log1p() / 2 - 1,
            cut(self._slowdown.log(torch.cat([ranks, size], -1))),
            torch.cat(margins, -1).tanh(),
            (sums + 1e-3).log() / 2,
        ]
        return torch.cat(columns, -1)

    def fitting(self, order: Tensor, ranked: Tensor) -> Tensor:
        """Which prefixes meet the deadline, for schedules (batch, samples, K) sorted by `order`."""
        return ranked.cumsum(2) <= self.most_users[..., None]

    def _of_the_frame(self, count: Tensor) -> list[Tensor]:
        growth = self._slowdown.growth
        return [(self._degradation + 0.004).log() / 2 + 1, 4 * growth, count.log() / 2 - 1]

    def _of_whole_tasks(self, length: str) -> tuple[Tensor, Tensor, Tensor]:
        """Each task's time on the link and on a VM that runs alone, and the energy it saves.

        Times are shares of the feature `length`, and the energy is a share of E_local.
        """
        task, log_length = self._log("task_bits"), self._log(length)
        on_link = (task + self._log("airtime") - log_length).exp()
        on_vm = (task - self._log("service_rate") - log_length).exp()
        local_energy = (task + self._log("local_energy")).logsumexp(1, keepdim=True)
        saving = (task + self._log("energy_difference") - local_energy).exp()
        return on_link, on_vm, saving * (2 * self._columns["saves_energy"] - 1)

    def _log(self, name: str) -> Tensor:
        """The natural logarithm of a feature in SI units."""
        return self._columns[name] * math.log(10) + math.log(self._references[name] or 1)


class DeadlineTerms(Terms):
    """The derived inputs for any problem that observes the terms of the paper's linear program."""

    def __init__(
        self,
        features: Mapping[str, float | None],
        inputs: Inputs,
        users: Tensor,
        server: ServerModel,
    ) -> None:
        super().__init__(features, users, server)
        assert inputs.value is not None
        value, deadline = self._log(inputs.value), self._log("deadline")
        airtime, service = self._log("airtime"), self._log("service_rate")
        self._more: list[Tensor] = []
        if inputs.floors:
            self._add_floors(airtime - deadline, -service - deadline)

        # Bits in a frame, if only the VM, only the link or only the task limited them.
        limits = [service + deadline, deadline - airtime]
        alone = -torch.logaddexp(-limits[0], -limits[1])
        sums = [value + limits[0], airtime + service]
        if inputs.supply:
            supply = self._log(inputs.supply)
            limits.append(supply)
            alone = alone.minimum(supply)
            sums += [value + supply, supply - limits[1]]
            self._more += [cut(supply - limits[0]), cut(supply - limits[1])]
        value = value.where(self.useful, -100.0)
        best = (value + alone).amax(1, keepdim=True)
        self._values = [value + bits - best for bits in (alone, *limits)]
        sums[::2] = [(each - best).where(self.useful, -100.0) for each in sums[::2]]
        self._more.append(cut(sums[1]))
        self.amounts = torch.stack(sums, -1).clamp(-2 * SPAN, SPAN).exp()

    def inputs(self) -> Tensor:
        values = torch.stack(self._values, 1)
        ranks = ranks_of(values.argsort(dim=-1, descending=True, stable=True))
        shared = self._of_the_frame(self.useful.sum(1, keepdim=True) + 1.0)
        planes = [
            cut(values),
            ranks.log1p() / 2 - 1,
            torch.stack(torch.broadcast_tensors(*self._more), 1),
            values[:, :2].clamp(max=1).exp(),
            torch.stack(shared, 1).expand(-1, -1, values.shape[2]),
        ]
        return torch.cat(planes, 1).mT.contiguous()

    def _add_floors(self, link_share: Tensor, vm_share: Tensor) -> None:
        """Add the inputs about users who must offload, and the limit on the schedule's size.

        The left side of the paper's equation (33) grows with that size alone, so it gives the
        limit.
        """
        self.required = self._columns["must_offload"] > 0.5
        self.useful = self._columns["saves_energy"] > 0.5
        least = self._log("least_bits").where(self.required, -math.inf)
        on_link, on_vm = least + link_share, least + vm_share
        spare = (1 - DEADLINE_MARGIN - on_link.exp().sum(1, keepdim=True)).clamp(min=1e-9).log()
        slowest, count = on_vm.amax(1, keepdim=True), self.required.sum(1, keepdim=True)
        fitting = self._slowdown.most_vms(spare - slowest - DEADLINE_MARGIN)
        self.most_users = fitting.minimum(self.most_users).maximum(count)
        room = (self.most_users - count).log1p() / 2
        self._more += [self.required.float(), self.useful.float(), cut(on_link), cut(on_vm)]
        self._more += [cut(spare), cut(slowest), room, count.log1p()]
        self._more.append(cut(self._slowdown.log(count)))


def cut(logarithm: Tensor) -> Tensor:
    """An input of moderate size, from a natural logarithm."""
    return logarithm.clamp(-SPAN, SPAN) / 2


def log_scaled(value: Tensor) -> Tensor:
    """An input of moderate size, from a number that is mostly between 0.001 and 1."""
    return cut((value + 1e-3).log()) + 1


def signed(value: Tensor) -> Tensor:
    """An input of moderate size, from a number of either sign."""
    return cut(value.asinh())


def ranks_of(order: Tensor) -> Tensor:
    """Each user's rank, counted from 0, given the users' indices in sorted `order`."""
    places = torch.arange(order.shape[-1], dtype=torch.float32, device=order.device).expand_as(
        order
    )
    return torch.empty_like(places).scatter_(-1, order, places)
