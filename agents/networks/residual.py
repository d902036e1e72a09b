"""The larger set network, for one policy over many settings. Its inputs are a `Terms`."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ...model.sharing import ServerModel
from ..recipes import Inputs
from .delay_terms import DelayTerms
from .plain import Network, ShareNetwork, Standardise
from .terms import DeadlineTerms, Terms
from .whole_task_terms import WholeTaskTerms


def normalise(members: Tensor) -> Tensor:
    """Layer norm over the last axis, with no weights of its own."""
    return nn.functional.layer_norm(members, members.shape[-1:])


class ResidualLayer(nn.Module):
    """The residual of each member of a set, from its own state and three pools over the set.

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

    `features`, `inputs` and `server` are the run's, and `hidden` has one equal width per layer. If
    `scale_free`, the network sees only the inputs that `Terms` derives, and no absolute size.
    """

    def __init__(
        self,
        features: Mapping[str, float | None],
        hidden: Sequence[int],
        inputs: Inputs,
        scale_free: bool,
        server: ServerModel,
    ) -> None:
        super().__init__()
        self.features, self.scale_free, width = dict(features), scale_free, hidden[0]
        self._inputs, self._server = inputs, server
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
        """The `Terms` of observations (batch, K * features), or None if the features lack them."""
        if self._inputs.value is None:
            return None
        users = observations.unflatten(-1, (-1, len(self.features)))
        if self._inputs.whole_tasks:
            return WholeTaskTerms(self.features, self._inputs, users, self._server)
        if self._inputs.local_times:
            return DelayTerms(self.features, users, self._server)
        return DeadlineTerms(self.features, self._inputs, users, self._server)

    def _guess(self, state: Tensor) -> Tensor:
        return self.head(state)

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
            guess = self._guess(state).squeeze(-1)
            if terms:
                guess = terms.settle(guess)
            users = users + layer(state, guess, terms.hints(guess) if terms else None)
        return users

    def forward(self, observations: Tensor) -> Tensor:
        """From (batch, K * features) to logits (batch, K)."""
        return self.head(self.embed(observations)).squeeze(-1)

    def trim(self, observations: Tensor, logits: Tensor, schedules: Tensor) -> Tensor:
        """Remove the users with the lowest logits from schedules that would miss the deadline."""
        terms = self.terms(observations)
        if terms is None or not self._inputs.floors:
            return schedules
        order = logits.masked_fill(terms.required, torch.inf).argsort(
            dim=1, descending=True, stable=True
        )
        order = order[:, None].expand_as(schedules)
        ranked = schedules.gather(2, order)
        ranked &= terms.fitting(order, ranked)
        return torch.empty_like(schedules).scatter_(2, order, ranked)


class ResidualShareNetwork(ShareNetwork, ResidualSetNetwork):
    """The residual network for offloading ratios. A second head guesses who will offload."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.guess_head = nn.Linear(self.head.in_features, 1)

    def _guess(self, state: Tensor) -> Tensor:
        return self.guess_head(state)
