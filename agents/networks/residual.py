"""The larger set network, for one policy over many settings.

It works out inputs from the observation: ratios, ranks and running sums. They apply to any problem
that observes the terms of the paper's linear program. None depends on the units of bits, seconds or
weights, and none solves an allocation.
"""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from ..recipes import Inputs
from .plain import Network, Standardise

_MARGIN = 2e-5  # of the deadline, for the observation's rounding to float32
_SPAN = 8.0  # natural logarithms are cut off here


class Terms:
    """The terms of observed frames, from `users` of shape (batch, K, features).

    `amounts` (batch, K, n) are what a schedule adds up over its users: worth and airtime.
    `most_users` (batch, 1) is the size of the largest schedule that meets the deadline.
    """

    def __init__(self, features: Mapping[str, float | None], inputs: Inputs, users: Tensor) -> None:
        assert inputs.value is not None
        self._references = features
        self._columns = dict(zip(features, users.unbind(-1), strict=True))
        value = self._log(inputs.value)
        airtime, service = self._log("airtime"), self._log("service_rate")
        deadline, self._degradation = self._log("deadline"), self._log("degradation")[:, :1].exp()
        self._growth = self._degradation.log1p()  # of the slowdown's logarithm, per VM

        self.required = torch.zeros_like(value, dtype=torch.bool)
        self.useful = ~self.required
        self.most_users = torch.full_like(self._growth, users.shape[1])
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
        """What each user starts with, (batch, K, n)."""
        worths = torch.stack(self._worths, 1)
        ranks = _ranks(worths.argsort(dim=-1, descending=True, stable=True))
        count = self.useful.sum(1, keepdim=True) + 1.0
        shared = [(self._degradation + 0.004).log() / 2 + 1, 4 * self._growth, count.log() / 2 - 1]
        columns = [*_cut(worths).unbind(1), *(ranks.log1p() / 2 - 1).unbind(1), *self._more]
        columns += [*worths[:, :2].clamp(max=1).exp().unbind(1), *shared]
        return torch.stack(torch.broadcast_tensors(*columns), -1)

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

    def _log(self, name: str) -> Tensor:
        """The natural logarithm of a feature in SI units."""
        return self._columns[name] * math.log(10) + math.log(self._references[name] or 1)


def normalise(members: Tensor) -> Tensor:
    """Layer norm over the last axis, with no weights of its own."""
    return nn.functional.layer_norm(members, members.shape[-1:])


class ResidualLayer(nn.Module):
    """What to add to each member of a set, from its own state and three pools over the set.

    The pools are the mean, the maximum, and a mean weighted by a guess at who will be chosen.
    `width` is that of a member's state, and `hints` the number of further inputs per member.
    """

    def __init__(self, width: int, hints: int = 0) -> None:
        super().__init__()
        self.own = nn.Linear(width + hints, width, bias=False)
        self.pooled = nn.Linear(3 * width + 1, width)
        self.out = nn.Linear(width, width, bias=False)

    def forward(self, members: Tensor, guess: Tensor, hints: Tensor | None = None) -> Tensor:
        """From normalised `members` (..., n, width) and logits `guess` (..., n) to that shape."""
        gates = guess.sigmoid()[..., None, :]
        size = gates.sum(-1, keepdim=True) + 0.01
        weights = torch.cat([gates / size, torch.full_like(gates, 1 / guess.shape[-1])], -2)
        means = (weights @ members).flatten(-2)[..., None, :]
        largest = members.max(-2, keepdim=True).values
        pooled = self.pooled(torch.cat([means, largest, size.log()], -1))
        own = members if hints is None else torch.cat([members, hints], -1)
        return self.out(nn.functional.silu(self.own(own) + pooled))


class ResidualSetNetwork(Network):
    """One logit per user, at any number of users. Each layer refines the last one's guess.

    `features` and `inputs` are the run's, and `hidden` has one equal width per layer. If
    `scale_free`, the network sees only what `Terms` makes of the features, and no absolute size.
    """

    def __init__(
        self,
        features: Mapping[str, float | None],
        hidden: Sequence[int],
        inputs: Inputs,
        scale_free: bool,
    ) -> None:
        super().__init__()
        self.features, self.scale_free, width = dict(features), scale_free, hidden[0]
        self._inputs = inputs
        self.standardise = Standardise(len(features))
        self.observed = nn.Linear(len(features) + 1, width)
        hints = 0
        if terms := self.terms(torch.zeros(1, len(features), device="cpu")):
            self.derived = nn.Linear(terms.inputs().shape[-1], width)
            hints = terms.hints(torch.zeros(1, 1, device="cpu")).shape[-1]
        if scale_free:  # so that a later run can start from here and look at sizes too
            nn.init.zeros_(self.observed.weight)
            nn.init.zeros_(self.observed.bias)
        self.first = nn.Linear(width, width)
        self.layers = nn.ModuleList(ResidualLayer(width, hints) for _ in hidden)
        self.head = nn.Linear(width, 1)

    def terms(self, observations: Tensor) -> Terms | None:
        """The program's terms in observations (batch, K * features), if they hold them."""
        if self._inputs.value is None:
            return None
        return Terms(
            self.features, self._inputs, observations.unflatten(-1, (-1, len(self.features)))
        )

    def embed(self, observations: Tensor) -> Tensor:
        """From (batch, K * features) to each user's state, (batch, K, width)."""
        terms = self.terms(observations)
        users = self.derived(terms.inputs()) if terms else torch.zeros(())
        if not self.scale_free:
            seen = self.standardise(observations)
            log_users = torch.full_like(seen[..., :1], seen.shape[1]).log() - 2.5
            users = users + self.observed(torch.cat([seen, log_users], -1))
        users = self.first(nn.functional.silu(users))
        for layer in self.layers:
            state = normalise(users)
            guess = self.head(state).squeeze(-1)
            if terms:
                guess = terms.settle(guess)
            users = users + layer(state, guess, terms.hints(guess) if terms else None)
        return users

    def forward(self, observations: Tensor) -> Tensor:
        """From (batch, K * features) to logits (batch, K)."""
        return self.head(self.embed(observations)).squeeze(-1)

    def trim(self, observations: Tensor, logits: Tensor, schedules: Tensor) -> Tensor:
        """Drop the lowest logits' users where too many would miss the deadline."""
        terms = self.terms(observations)
        if terms is None or terms.most_users.min() >= schedules.shape[-1]:
            return schedules
        order = logits.masked_fill(terms.required, torch.inf).argsort(
            dim=1, descending=True, stable=True
        )
        order = order[:, None].expand_as(schedules)
        ranked = schedules.gather(2, order)
        ranked &= ranked.cumsum(2) <= terms.most_users[..., None]
        return torch.empty_like(schedules).scatter_(2, order, ranked)


def _cut(logarithm: Tensor) -> Tensor:
    return logarithm.clamp(-_SPAN, _SPAN) / 2


def _ranks(order: Tensor) -> Tensor:
    """From the users in order, to each user's place from 0."""
    places = torch.arange(order.shape[-1], dtype=torch.float32, device=order.device).expand_as(
        order
    )
    return torch.empty_like(places).scatter_(-1, order, places)
