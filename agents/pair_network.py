"""Layers over pairs of a server and a user, with the same weights for each pair."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

_GATES = 2
_STAY = 4.0  # a new network's lead of staying put over each other choice, as a logit


class PairLayer(nn.Module):
    """Each pair sees itself, gated means over its server's users, and its user's other servers."""

    def __init__(self, width: int, across_servers: bool) -> None:
        super().__init__()
        self.own = nn.Linear(width, width, bias=False)
        self.gates = nn.Linear(width, _GATES + across_servers)
        self.server = nn.Linear((_GATES + 1) * (width + 1), width)
        self.user = nn.Linear(width, width, bias=False) if across_servers else None

    def forward(self, pairs: Tensor, present: Tensor) -> Tensor:
        """`pairs` is (batch, servers, users, width), and `present` a fixed gate of width 1."""
        scores = self.gates(pairs)
        gates = torch.cat([(2 * scores[..., :_GATES] - 1).sigmoid(), present], -1).mT
        counts = gates.sum(-1, keepdim=True) + 0.1
        means = (gates / counts) @ pairs
        context = self.server(torch.cat([means.flatten(2), counts.log().flatten(2)], -1))
        mixed = self.own(pairs).add_(context[:, :, None])
        if self.user is not None:
            attention = (2 * scores[..., _GATES:]).softmax(1)
            mixed.add_(self.user((attention * pairs).sum(1, keepdim=True)))
        return pairs + silu(mixed)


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
        self.layers = nn.ModuleList(PairLayer(width, across_servers=True) for width in hidden)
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
