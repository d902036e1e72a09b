"""Layers over pairs of a server and a user, with the same weights for each pair."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from ...problems.network.kernels import HOSTED
from .plain import Network, mask_logits

_GATES = 2
_STAY = 4.0  # added to the logit of staying, so that an untrained network rarely moves users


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
    """Like `UserLayer`, with softmax attention over a server's users and over a user's servers.

    A pair sees its own attention weights, and the attention-weighted means. That lets one user
    enter a server just as another leaves it, although each decides for itself.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.own = nn.Linear(width, width, bias=False)
        self.scores = nn.Linear(width, 4)  # a gate, two heads over users, and one over servers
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


class PairNetwork(Network):
    """The set network where a user picks a server. It fits any number of both.

    Args:
        width: the number of inputs of one pair, in all stacked frames.
        hidden: equal widths, one for each layer.
        names: the features of one frame, if known. With `hosted`, staying is favoured.
    """

    def __init__(self, width: int, hidden: Sequence[int], names: Sequence[str]) -> None:
        super().__init__()
        if len(set(hidden)) > 1:
            raise ValueError(f"With several servers, net_arch needs equal widths, got {hidden}")
        # The index counts from the end, where the newest frame is.
        self._hosted = names.index(HOSTED.name) - len(names) if HOSTED.name in names else None
        self.read = nn.Linear(width, hidden[0])
        self.layers = nn.ModuleList(PairLayer(each) for each in hidden)
        self.head = nn.Linear(hidden[0], 1)

    def forward(self, observations: Tensor) -> tuple[Tensor, Tensor]:
        """From (batch, K, M, width) to logits (batch, K, 1 + M) and states (batch, pairs, n)."""
        seen = observations.transpose(1, 2)
        present = torch.zeros_like(seen[..., :1])
        if self._hosted is not None:
            hosted = seen[..., self._hosted, None]
            present = (hosted > 0.5).float()  # also after VecNormalize
        pairs = self.read(seen)
        for layer in self.layers:
            pairs = layer(pairs, present)
        bias = _STAY * (present + present.amax(1, keepdim=True) - 1)
        return pad((self.head(pairs) + bias).squeeze(-1).mT, (1, 0)), pairs.flatten(1, 2)

    def act(self, seen: Tensor, allowed: Tensor | None) -> Tensor:
        return mask_logits(self(seen)[0], allowed).argmax(-1)
