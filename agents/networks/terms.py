"""What the residual network works out from an observation: ratios, ranks and running sums.

None depends on the units of bits, seconds or weights, and none solves an allocation.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from ..recipes import Inputs

_MARGIN = 2e-5  # of the deadline, for the observation's rounding to float32
_SPAN = 8.0  # natural logarithms are cut off here
_SLOWEST = 32  # users whose VMs count in (33), so that memory does not grow with K squared


class Terms(ABC):
    """The terms of observed frames, from `users` of shape (batch, K, features).

    `amounts` (batch, K, n) are what a schedule adds up over its users: worth and airtime.
    `most_users` (batch, 1) is the size of the largest schedule that meets the deadline.
    """

    amounts: Tensor

    def __init__(self, features: Mapping[str, float | None], users: Tensor) -> None:
        self._references = features
        self._columns = dict(zip(features, users.unbind(-1), strict=True))
        self._degradation = self._log("degradation")[:, :1].exp()
        self._growth = self._degradation.log1p()  # of the slowdown's logarithm, per VM
        self.required = torch.zeros_like(users[..., 0], dtype=torch.bool)
        self.useful = ~self.required
        self.most_users = torch.full_like(self._growth, users.shape[1])

    @abstractmethod
    def inputs(self) -> Tensor:
        """What each user starts with, (batch, K, n)."""

    def settle(self, guess: Tensor) -> Tensor:
        """Logits (batch, K) in which the users without a choice are certain."""
        return guess.where(self.useful, -30.0).where(~self.required, 30.0)

    def hints(self, guess: Tensor) -> Tensor:
        """Each user's place in a guess at the logits, and the guess's totals: (batch, K, n)."""
        chances = guess.sigmoid()
        size = chances.sum(1, keepdim=True)
        totals = ((chances[:, None] @ self.amounts) + 1e-3).log() / 2
        order = guess.detach().argsort(dim=1, descending=True, stable=True)
        ranks, index = _ranks(order), order[..., None].expand_as(self.amounts)
        running = self.amounts.gather(1, index).cumsum(1)
        ahead = (torch.empty_like(running).scatter_(1, index, running) + 1e-3).log() / 2
        columns = [
            ranks.log1p() / 2 - 1,
            _cut(ranks * self._growth),
            _cut(size * self._growth),
            ((size - ranks - 0.5) / 2).tanh(),
            (self.most_users - ranks - 0.5).tanh(),
        ]
        own = torch.stack(torch.broadcast_tensors(*columns), -1)
        return torch.cat([own, ahead, totals.expand_as(ahead)], -1)

    def _of_the_frame(self, count: Tensor) -> list[Tensor]:
        return [(self._degradation + 0.004).log() / 2 + 1, 4 * self._growth, count.log() / 2 - 1]

    def _log(self, name: str) -> Tensor:
        """The natural logarithm of a feature in SI units."""
        return self._columns[name] * math.log(10) + math.log(self._references[name] or 1)


class DeadlineTerms(Terms):
    """For any problem that observes the terms of the paper's linear program."""

    def __init__(self, features: Mapping[str, float | None], inputs: Inputs, users: Tensor) -> None:
        super().__init__(features, users)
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
            self._more += [_cut(supply - limits[0]), _cut(supply - limits[1])]
        value = value.where(self.useful, -100.0)
        best = (value + alone).amax(1, keepdim=True)
        self._worths = [value + bits - best for bits in (alone, *limits)]
        sums[::2] = [(worth - best).where(self.useful, -100.0) for worth in sums[::2]]
        self._more.append(_cut(sums[1]))
        self.amounts = torch.stack(sums, -1).clamp(-2 * _SPAN, _SPAN).exp()

    def inputs(self) -> Tensor:
        worths = torch.stack(self._worths, 1)
        ranks = _ranks(worths.argsort(dim=-1, descending=True, stable=True))
        shared = self._of_the_frame(self.useful.sum(1, keepdim=True) + 1.0)
        columns = [*_cut(worths).unbind(1), *(ranks.log1p() / 2 - 1).unbind(1), *self._more]
        columns += [*worths[:, :2].clamp(max=1).exp().unbind(1), *shared]
        return torch.stack(torch.broadcast_tensors(*columns), -1)

    def _add_floors(self, link_share: Tensor, vm_share: Tensor) -> None:
        """The left side of (33) grows with the schedule's size alone, so it caps that size."""
        self.required = self._columns["must_offload"] > 0.5
        self.useful = self._columns["saves_energy"] > 0.5
        least = self._log("least_bits").where(self.required, -math.inf)
        on_link, on_vm = least + link_share, least + vm_share
        spare = (1 - _MARGIN - on_link.exp().sum(1, keepdim=True)).clamp(min=1e-9).log()
        slowest, count = on_vm.amax(1, keepdim=True), self.required.sum(1, keepdim=True)
        fitting = ((spare - slowest - _MARGIN) / self._growth).floor() + 1
        self.most_users = fitting.maximum(count).minimum(self.most_users)
        room = (self.most_users - count).log1p() / 2
        self._more += [self.required.float(), self.useful.float(), _cut(on_link), _cut(on_vm)]
        self._more += [_cut(spare), _cut(slowest), room, count.log1p(), _cut(count * self._growth)]


class DelayTerms(Terms):
    """For a frame without a deadline. Times are shares of T_local, and gains are in cost."""

    def __init__(self, features: Mapping[str, float | None], users: Tensor) -> None:
        super().__init__(features, users)
        self._weight = self._columns["energy_weight"][:, :1]
        task, local_delay = self._log("task_bits"), self._log("local_delay")
        self._alone = (self._log("local_time") - local_delay).exp()
        self._on_link = (task + self._log("airtime") - local_delay).exp()
        self._on_vm = (task - self._log("service_rate") - local_delay).exp()
        local_energy = (task + self._log("local_energy")).logsumexp(1, keepdim=True)
        saving = (task + self._log("energy_difference") - local_energy).exp()
        self._gain = self._weight * saving * (2 * self._columns["saves_energy"] - 1)
        self._by_time = self._alone.argsort(dim=1, descending=True, stable=True)
        self._time_ranks = _ranks(self._by_time)

        worth = self._gain.clamp(min=0)
        amounts = [worth / self._on_vm, self._on_link / self._on_vm, worth, self._on_link]
        self.amounts = torch.stack(amounts, -1).clamp(max=math.exp(_SPAN))

    def inputs(self) -> Tensor:
        wage, gain, alone = 1 - self._weight, self._gain, self._alone
        net = gain - wage * self._on_link
        worths = torch.stack([net, net / self._on_vm, gain / self._on_vm, gain / self._on_link], 1)
        ranks = _ranks(worths.argsort(dim=-1, descending=True, stable=True))
        best = worths.amax(-1, keepdim=True).abs() + 1e-9
        columns = [*(ranks.log1p() / 2 - 1).unbind(1), *(worths / best).clamp(-2, 1).unbind(1)]
        columns += [
            _signed(50 * gain),
            _signed(50 * net),
            *_signed(3 * worths[:, 1:] / (wage + 0.01)[:, None]).unbind(1),
        ]
        columns += [_share(each) for each in (self._on_link, self._on_vm, 1 - alone)]
        columns += [_share(self._on_link / alone), _share(self._on_vm / alone), 2 * alone - 1]
        columns += [self._time_ranks.log1p() / 2 - 1, _cut(self._time_ranks * self._growth)]
        columns += [self._to_users(each) for each in self._of_the_slower()]
        columns += self._of_the_frame(self.most_users)
        columns += [2 * self._weight - 1, _share(self._weight), _share(wage)]
        return torch.stack(torch.broadcast_tensors(*columns), -1)

    def _of_the_slower(self) -> list[Tensor]:
        """In order of local time: what it takes for those ahead to be done when this user is.

        That is the left side of (33) at this user's local time.
        """
        alone, on_link, on_vm, gain = (
            each.gather(1, self._by_time)
            for each in (self._alone, self._on_link, self._on_vm, self._gain)
        )
        link = (on_link.cumsum(1) - alone * (on_link / alone).cumsum(1)).clamp(min=0)
        sent = (1 - alone[:, :, None] / alone[:, None, :_SLOWEST]).clamp(min=0)
        vm = (sent * on_vm[:, None, :_SLOWEST]).amax(2)
        ahead = torch.arange(alone.shape[1], device=alone.device)
        vm = vm * (ahead * self._growth).clamp(max=2 * _SPAN).exp()
        spare = 1 - (link + vm) / alone
        step = alone - nn.functional.pad(alone[:, 1:], (0, 1))
        shares = [_share(link / alone), _share(vm / alone), _share(step)]
        return [*shares, spare.clamp(min=-2), (20 * spare).tanh(), _signed(20 * gain.cumsum(1))]

    def hints(self, guess: Tensor) -> Tensor:
        """The usual ones, and how each user stands to the frame's length under the guess."""
        chances = guess.detach().sigmoid()
        ranked = chances.gather(1, self._by_time)
        ahead_are_in = nn.functional.pad(ranked.cumprod(1)[:, :-1], (1, 0), value=1.0)
        is_first_out = self._to_users(ahead_are_in * (1 - ranked))
        others = (is_first_out * self._alone).sum(1, keepdim=True)
        size = chances.sum(1, keepdim=True)
        slow = ((size - 1).clamp(min=0) * self._growth).clamp(max=2 * _SPAN).exp()
        columns = [
            self._to_users(ahead_are_in),
            2 * others - 1,
            (10 * (self._alone - others)).tanh(),
            _share(slow * self._on_vm),
            _share(slow * self._on_vm * (1 - others / self._alone).clamp(min=0)),
        ]
        own = torch.stack(torch.broadcast_tensors(*columns), -1)
        return torch.cat([super().hints(guess), own], -1)

    def _to_users(self, ranked: Tensor) -> Tensor:
        """From the order of local times back to that of the users."""
        return torch.empty_like(ranked).scatter_(1, self._by_time, ranked)


def _share(value: Tensor) -> Tensor:
    return _cut((value + 1e-3).log()) + 1


def _signed(value: Tensor) -> Tensor:
    return _cut(value.asinh())


def _cut(logarithm: Tensor) -> Tensor:
    return logarithm.clamp(-_SPAN, _SPAN) / 2


def _ranks(order: Tensor) -> Tensor:
    """From the users in order, to each user's place from 0."""
    places = torch.arange(order.shape[-1], dtype=torch.float32, device=order.device).expand_as(
        order
    )
    return torch.empty_like(places).scatter_(-1, order, places)
