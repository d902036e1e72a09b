"""Layers over pairs of a server and a user, with the same weights for each pair."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

_GATES = 2
_STAY = 4.0  # a new network's lead of staying put over each other choice, as a logit


class UserLayer(nn.Module):
    """Each pair sees itself, and means over its server's users under learned and given gates."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.own = nn.Linear(width, width, bias=False)
        self.gates = nn.Linear(width, _GATES)
        self.server = nn.Linear((_GATES + 1) * (width + 1), width)

    def forward(self, pairs: Tensor, present: Tensor) -> Tensor:
        """`pairs` is (batch, servers, users, width), and `present` a given gate of width 1."""
        gates = torch.cat([(2 * self.gates(pairs) - 1).sigmoid(), present], -1).mT
        counts = gates.sum(-1, keepdim=True) + 0.1
        means = (gates / counts) @ pairs
        context = self.server(torch.cat([means.flatten(2), counts.log().flatten(2)], -1))
        return pairs + silu(self.own(pairs).add_(context[:, :, None]))


class PairLayer(nn.Module):
    """Like `UserLayer`, with contests: among a server's users, and among a user's servers.

    A pair sees its share of each contest, and the winners. That lets one user enter a server just
    as another leaves it, although each decides for itself.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.own = nn.Linear(width, width, bias=False)
        self.scores = nn.Linear(width, 4)  # a gate, two contests of users, and one of servers
        self.shares = nn.Linear(3, width, bias=False)
        self.server = nn.Linear(4 * width + 2, width)
        self.user = nn.Linear(width, width, bias=False)

    def forward(self, pairs: Tensor, present: Tensor) -> Tensor:
        """`pairs` is (batch, servers, users, width), and `present` a given gate of width 1."""
        scores = 2 * self.scores(pairs).mT.contiguous()
        gate, of_users, of_servers = scores.split([1, 2, 1], 2)
        of_users, of_servers = of_users.softmax(3), of_servers.softmax(1)
        gates = torch.cat([(gate - 1).sigmoid(), present.mT], 2)
        counts = gates.sum(-1, keepdim=True) + 0.1
        means = torch.cat([gates / counts, of_users], 2) @ pairs
        context = self.server(torch.cat([means.flatten(2), counts.log().flatten(2)], -1))
        mixed = self.shares(2 * torch.cat([of_users, of_servers], 2).mT) + self.own(pairs)
        mixed.add_(self.user((of_servers.mT * pairs).sum(1, keepdim=True)))
        return pairs + silu(mixed.add_(context[:, :, None]))


class PairNetwork(nn.Module):
    """`SetPolicy`'s actor where a user picks a server. It fits any number of both.

    Args:
        features: of one pair.
        hidden: equal widths, one for each layer.
        hosted: the feature that says where a VM runs, if that is known. Staying is then favoured.
    """

    def __init__(self, features: int, hidden: Sequence[int], hosted: int | None) -> None:
        super().__init__()
        if len(set(hidden)) > 1:
            raise ValueError(f"With several servers, net_arch needs equal widths, got {hidden}")
        self._features, self._hosted = features, hosted
        self.read = nn.Linear(features, hidden[0])
        self.layers = nn.ModuleList(PairLayer(width) for width in hidden)
        self.head = nn.Linear(hidden[0], 1)

    def forward(self, observations: Tensor, choices: int) -> tuple[Tensor, Tensor]:
        """From flat observations to logits (batch, K, choices) and states (batch, pairs, width)."""
        seen = observations.unflatten(1, (-1, choices - 1, self._features)).transpose(1, 2)
        present = torch.zeros_like(seen[..., :1])
        if self._hosted is not None:
            hosted = seen[..., self._hosted, None]
            present = (hosted > 0.5).float()  # also after VecNormalize
        pairs = self.read(seen)
        for layer in self.layers:
            pairs = layer(pairs, present)
        lead = _STAY * (present + present.amax(1, keepdim=True) - 1)
        return pad((self.head(pairs) + lead).squeeze(-1).mT, (1, 0)), pairs.flatten(1, 2)
